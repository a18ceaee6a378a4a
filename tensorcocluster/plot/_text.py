"""Names as short, literal text."""

import functools
import unicodedata
from collections.abc import Sequence
from typing import Any

from .._input.names import as_text
from ._extra import matplotlib_module


def _has_glyph(file: str, character: str) -> bool:
    font_manager = matplotlib_module("font_manager")
    try:
        return bool(font_manager.get_font(file).get_char_index(ord(character)))
    except (OSError, RuntimeError):  # Matplotlib's list of fonts outlives the fonts
        return False


@functools.cache
def _fallback_family(character: str) -> str | None:
    font_manager = matplotlib_module("font_manager")
    fonts = [
        font
        for font in font_manager.fontManager.ttflist
        if (font.style, font.weight) == ("normal", 400) and "Last Resort" not in font.name
    ]
    fonts.sort(key=lambda font: ("Sans" not in font.name, "Mono" in font.name, font.name))
    return next((font.name for font in fonts if _has_glyph(font.fname, character)), None)


def literal(texts: Sequence[str]) -> tuple[list[str], dict[str, Any]]:
    """Return the texts and the properties with which Matplotlib draws them as they are.

    A character that no installed font has becomes its Python escape, in place of an empty box.
    """
    font_manager = matplotlib_module("font_manager")
    default = font_manager.FontProperties()
    file, families, escapes = font_manager.findfont(default), list(default.get_family()), {}
    for character in sorted(set("".join(texts))):
        if _has_glyph(file, character):
            continue
        family = _fallback_family(character) if character.isprintable() else None
        if family is None:
            escapes[ord(character)] = character.encode("unicode_escape").decode()
        elif family not in families:
            families.append(family)
    properties = {"parse_math": False, "usetex": False, "fontfamily": families}
    return [as_text(text.translate(escapes), max(len(text), 36)) for text in texts], properties


def text_inches(texts: Sequence[str]) -> float:
    """Estimate the width of the longest text in small type, before there is a figure to ask."""
    widths = [
        sum(1.6 if unicodedata.east_asian_width(character) in "WF" else 1 for character in text)
        for text in literal(texts)[0]
    ]
    return 0.07 * max(widths, default=0)


def write(setter: Any, text: str, **style: Any) -> None:
    """Call a method such as ``ax.set_title`` with literal text."""
    (text,), properties = literal([text])
    setter(text, **properties, **style)
