"""The colour bar of a grid of panels, and what else explains them."""

import textwrap
from typing import Any

import numpy as np

from .._core.arrays import Floats
from ._colours import MISSING
from ._extra import matplotlib_module
from ._panels import Panels
from ._subject import Subject
from ._text import literal

_LABEL_WIDTH = 50


def add_keys(figure: Any, subject: Subject, panels: Panels, images: Floats, drawn: list) -> None:
    norm = drawn[0].norm
    has_lower, has_higher = bool((images < norm.vmin).any()), bool((images > norm.vmax).any())
    inches = figure.bbox.width / figure.dpi
    bar = figure.colorbar(
        drawn[0], ax=[image.axes for image in drawn], shrink=0.6, aspect=30, pad=0.25 / inches,
        extend=("neither", "min", "max", "both")[has_lower + 2 * has_higher],
    )  # fmt: skip
    lines, properties = literal(textwrap.wrap(subject.quantity, _LABEL_WIDTH))
    bar.set_label("\n".join(lines), **properties)
    if np.isnan(images).any():
        patch = matplotlib_module("patches").Patch(facecolor=MISSING, edgecolor="0.4")
        bar.ax.legend(
            [patch], ["missing"], loc="upper left", bbox_to_anchor=(0, -0.06), frameon=False,
            fontsize="small", borderpad=0, borderaxespad=0, handlelength=1,
        )  # fmt: skip
    if panels.count < panels.total:
        figure.suptitle(f"{panels.count} of {panels.total:,} panels: those of the largest clusters")
