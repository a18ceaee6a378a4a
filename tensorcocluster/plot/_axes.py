"""What the Matplotlib pictures share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.arrays import Floats
from ._extra import matplotlib_module
from ._text import literal

CHOICE = {"color": "crimson", "linestyle": "--", "linewidth": 1.0}
USUAL_SIZE = 7.0, 4.2


def new_figure(size: tuple[float, float]) -> Any:
    return matplotlib_module("pyplot").figure(figsize=size, layout="constrained")


def read_figure(fig: Any, size: tuple[float, float]) -> Any:
    if fig is None:
        return new_figure(size)
    if not isinstance(fig, matplotlib_module("figure").FigureBase):
        raise TypeError(
            f"fig must be a Matplotlib Figure or SubFigure, but its type is {type(fig).__name__}. "
            "This picture makes several axes: pass an empty figure, or None for a new one."
        )
    return fig


def read_axes(ax: Any, size: tuple[float, float] = USUAL_SIZE) -> Any:
    if ax is None:
        return new_figure(size).add_subplot()
    if not isinstance(ax, matplotlib_module("axes").Axes):
        raise TypeError(
            f"ax must be one Matplotlib Axes, but its type is {type(ax).__name__}. Pass one, or "
            "None for a new figure."
        )
    return ax


def log_range(values: Floats) -> tuple[float, float]:
    """Return limits just beyond the values that a log axis can show; 0 and ∞ go on the limits."""
    shown = values[(values > 0) & np.isfinite(values)]
    return (float(shown.min()) / 2, float(shown.max()) * 2) if shown.size else (0.5, 2.0)


def set_log_scale(axis: Any, values: np.ndarray, *, are_whole: bool = False) -> None:
    """Give an axis a log scale for these values, with a place for 0 if that is among them."""
    from ._log_ticks import RoomyLocator, RoundFormatter

    set_scale = getattr(axis.axes, f"set_{axis.axis_name}scale")
    if values.min() > 0:
        set_scale("log")
    else:
        low, high = log_range(values)
        # The gap after 0 grows with the decades, so that it keeps its share of the axis.
        set_scale("symlog", linthresh=low, linscale=max((np.log10(high) - np.log10(low)) / 8, 0.3))
    axis.set_major_locator(RoomyLocator(are_whole))
    axis.set_major_formatter(RoundFormatter())
    axis.set_minor_locator(matplotlib_module("ticker").NullLocator())


def add_legend(ax: Any, handles: Sequence[Any], labels: Sequence[str], **style: Any) -> Any:
    # Matplotlib would drop a label that starts with "_", so the texts go in afterwards.
    legend = ax.legend(handles, ["-"] * len(handles), fontsize="small", **style)
    texts, properties = literal(labels)
    for artist, text in zip(legend.get_texts(), texts, strict=True):
        artist.set(text=text, **properties)
    return legend
