"""One screen of text, or a table for a notebook."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from .._evidence.valley import LEVEL, p_text
from .._input.names import Names
from .._normalize import Step, in_words
from .._solve.solution import Solution
from .._tensors import WholeTensor
from .markers import Marker, markers

_WIDTH, _CLUSTER_LINES, _MARKERS = 100, 18, 4
# With fewer slices, even a wide gap is seldom significant.
_FEWEST_TESTED = 8
_COLUMNS = ("cluster", "size", "valley", "marked by")


class _Section(NamedTuple):
    heading: str
    rows: list[tuple[str, ...]]


class Summary:
    """What a fit found. Print it, or leave it as the last line of a notebook's cell."""

    def __init__(self, title: str, sections: Sequence[_Section], notes: Sequence[str]) -> None:
        self._title, self._sections, self._notes = title, sections, notes

    def __repr__(self) -> str:
        lines = textwrap.wrap(self._title, _WIDTH)
        for heading, rows in self._sections:
            lines += ["", *textwrap.wrap(heading, _WIDTH)]
            for cluster, size, valley, marks in [_COLUMNS, *rows] if rows else []:
                line = f"  {cluster:>7} {size:>7}  {valley:<9}  {marks}".rstrip()
                lines.append(line if len(line) <= _WIDTH else line[: _WIDTH - 1] + "…")
        for place, note in enumerate(self._notes):
            lines += [""] * (not place) + textwrap.wrap(
                f"Note: {note}", _WIDTH, subsequent_indent="  "
            )
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        def tag(name: str, text: str) -> str:
            return f'<{name} style="text-align: left">{html.escape(text)}</{name}>'

        parts = [tag("h4", self._title)]
        for heading, rows in self._sections:
            lines = [[tag("th", cell) for cell in _COLUMNS]] if rows else []
            lines += [[tag("td", cell) for cell in row] for row in rows]
            table = "".join(f"<tr>{''.join(line)}</tr>" for line in lines)
            parts.append(f"{tag('p', heading)}<table>{table}</table>")
        parts += [tag("p", f"Note: {note}") for note in self._notes]
        # The classes keep a notebook from reading "$" in a name as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _verdict(sizes: np.ndarray, p_values: Floats) -> str:
    if len(sizes) == 1:
        return "No groups were found"
    separated = int(np.sum(p_values < LEVEL))
    is_small = (sizes < _FEWEST_TESTED) | (np.sum(sizes > 1) < 2)
    small = int(np.sum((p_values >= LEVEL) & is_small))
    if separated == len(sizes):
        return "All are separated"
    if small == len(sizes):
        return "They cannot be tested on so few slices"
    if not separated and not small:
        return "No valley parts them: they may only divide a continuum"
    rest = len(sizes) - separated - small
    kinds = [
        (separated, "separated"),
        (rest, "may only divide a continuum"),
        (small, "too small to test"),
    ]
    return ", ".join(
        f"{n} {'' if text.startswith('may') else 'is ' if n == 1 else 'are '}{text}"
        for n, text in kinds
        if n
    )


def _marks(names: Names, found: Sequence[Marker]) -> str:
    """Start with the strongest of each mode, so that a long mode does not crowd out the rest."""
    firsts = {marker.mode: marker for marker in reversed(found)}.values()
    texts: dict[str, None] = {}
    for marker in sorted(found, key=lambda marker: marker not in firsts):
        name, index = names.texts(marker.mode, [marker.slice], 20)[0], names.indexes[marker.mode]
        if index is None or index.dtype.kind in "iuf":
            name = f"{names.title(marker.mode)} {name}"
        texts[f"{name} {'high' if marker.effect > 0 else 'low'}"] = None
    return ", ".join(list(texts)[:_MARKERS])


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _section(
    solution: Solution,
    mode: int,
    p_values: Floats,
    other_counts: Sequence[int],
    tensor: WholeTensor | None,
    lines: int,
) -> _Section:
    names, labels = solution._names, solution.labels[mode]
    sizes = np.bincount(labels)
    heading = f"{names.title(mode)}: {len(labels):,} slices in {len(sizes):,} cluster"
    heading += f"{'s' * (len(sizes) > 1)}. {_verdict(sizes, p_values)}."
    if other_counts:
        heading += f" Also plausible: {' or '.join(map(str, other_counts))}."
    if len(sizes) == 1:
        return _Section(_printable(heading), [])
    shown = np.sort(np.argsort(-sizes, kind="stable")[: lines - (len(sizes) > lines)])
    found = [[]] * len(shown) if tensor is None else markers(tensor, mode, labels, shown, _MARKERS)
    rows: list[tuple[str, ...]] = [
        (str(c), f"{sizes[c]:,}", p_text(p_values[c]), _printable(_marks(names, own)))
        for c, own in zip(shown, found, strict=True)
    ]
    if len(shown) < len(sizes):
        rows.append(
            (f"{len(sizes) - len(shown):,} more", f"{len(labels) - sizes[shown].sum():,}", "", "")
        )
    return _Section(_printable(heading), rows)


def summarise(
    solution: Solution,
    p_values: Mapping[int, Floats],
    other_counts: Mapping[int, Sequence[int]],
    tensor: WholeTensor | None,
    notes: Sequence[str],
    steps: Sequence[Step],
) -> Summary:
    """`p_values` and `other_counts` have an entry for each clustered mode."""
    title = " × ".join(f"{n:,}" for n in solution._shape) + " entries in "
    title += " × ".join(f"{n:,}" for n in solution.n_clusters) + " clusters"
    counts, lines = [solution.n_clusters[mode] for mode in p_values], _CLUSTER_LINES
    while lines > 3 and np.minimum(counts, lines).sum() > _CLUSTER_LINES:
        lines -= 1
    sections = [
        _section(solution, mode, p_values[mode], other_counts[mode], tensor, lines)
        if mode in p_values
        else _Section(_printable(f"{solution._names.title(mode)}: not clustered."), [])
        for mode in range(len(solution.labels))
    ]
    if steps:
        words = f"Normalised first: {in_words(steps, solution._names)}."
        sections.append(_Section(_printable(words), []))
    return Summary(title, sections, list(map(_printable, notes)))
