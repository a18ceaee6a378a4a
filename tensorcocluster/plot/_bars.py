"""Annotations in Matplotlib: a colour for each slice, each cluster's shares, and their key."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.arrays import Integers
from ._annotations import Annotation
from ._axes import add_legend
from ._extra import matplotlib_module
from ._text import literal, text_inches


def draw_bars(
    ax: Any, bars: Sequence[Annotation], order: Integers, *, sideways: bool, named: bool
) -> None:
    image = np.array([bar.colours[order] for bar in bars])
    ax.imshow(image.swapaxes(0, 1) if sideways else image, aspect="auto", interpolation="nearest")
    ax.set(xticks=[], yticks=[], frame_on=False)
    if named:
        texts, properties = literal([bar.name for bar in bars])
        axis = ax.xaxis if sideways else ax.yaxis
        axis.set_ticks(range(len(bars)), texts, fontsize=8, rotation=90 * sideways, **properties)
        axis.set_tick_params(length=0)
        if not sideways:
            axis.tick_right()


def key_inches(bars: Sequence[Annotation]) -> tuple[float, float]:
    """Return the width and the height of the legend."""
    texts = [text for bar in bars for text in (bar.name, *(entry for entry, _ in bar.key))]
    return (text_inches(texts) + 0.6, 0.19 * len(texts) + 0.3) if bars else (0.0, 0.0)


def add_key(figure: Any, bars: Sequence[Annotation]) -> None:
    """One legend holds all the bars' keys, since several outside a figure would overlap."""
    entries: list[tuple[str, Any]] = []
    for bar in bars:
        entries += [(bar.name, None), *((text, bar.palette[shade]) for text, shade in bar.key)]
    patch = matplotlib_module("patches").Patch
    handles = [patch(visible=False) if c is None else patch(facecolor=c) for _, c in entries]
    style = {"loc": "outside right upper", "frameon": False, "handlelength": 1}
    legend = add_legend(figure, handles, [text for text, _ in entries], **style)
    for artist, (_, colour) in zip(legend.get_texts(), entries, strict=True):
        artist.set_fontweight("bold" if colour is None else "normal")
