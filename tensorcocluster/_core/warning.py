"""Warnings that point at the user's line of code, however deep in the package they arise."""

import sys
import warnings
from pathlib import Path


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    package = str(Path(__file__).parents[1])
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
