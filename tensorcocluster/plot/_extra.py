"""Matplotlib, imported only when a picture is drawn."""

from typing import Any

from .._input.names import import_extra


def matplotlib_module(name: str) -> Any:
    return import_extra(f"matplotlib.{name}", "plot", "This picture")
