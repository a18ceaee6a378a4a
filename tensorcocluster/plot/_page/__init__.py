"""The web page. Python works out what it may show, and its scripts show one state of that."""

import hashlib
import json
from importlib import resources

from ..._input.names import import_extra
from .._annotations import Annotation
from .._subject import Subject
from .content import page_content

# They share one scope, and each uses only those before it.
_SCRIPTS = (
    "content",
    "state",
    "cells",
    "axes",
    "annotations",
    "overlays",
    "maps",
    "tip",
    "path",
    "tables",
    "csv",
    "main",
)


def _read(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")


def page(subject: Subject, annotations: dict[int, list[Annotation]]) -> str:
    """Return the whole page, with its style, its scripts and Plotly inside."""
    plotly = import_extra("plotly.offline", "plot", "The report").get_plotlyjs()
    content = page_content(subject, annotations)
    # With no "<" in it, no name can end the script element that holds it.
    data = json.dumps(content, separators=(",", ":")).replace("<", "\\u003c")
    template = (
        _read("page.html")
        .replace("/* style */", _read("page.css"))
        .replace("/* scripts */", "\n".join(_read(f"{name}.js") for name in _SCRIPTS))
        .replace("/* fingerprint */", hashlib.sha256(data.encode()).hexdigest())
    )
    head, middle, tail = template.split("/* inserted */")
    return head + data + middle + plotly + tail
