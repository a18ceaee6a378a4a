"""One screen of text, or a table for a notebook."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._convex.solve.solution import Solution
from ..._core.arrays import Floats
from ..._core.clustering.ensemble import SHAKY
from ..._core.tensors import WholeTensor
from ..evidence.valley import LEVEL, are_tested, p_texts
from ..normalize import Step, in_words
from .descriptions import few_members, marks

_WIDTH, _CLUSTER_LINES, _MARKS_WIDTH, _MEMBERS = 100, 16, 70, 40
_BLOCKS = "The blocks that stand out most:"
_COLUMNS = ("cluster", "size", "valley", "marked by [members]")


class _Section(NamedTuple):
    heading: str
    rows: list[tuple[str, ...]]


class Summary:
    """What a fit found. Print it, or leave it as the last line of a notebook's cell."""

    def __init__(
        self, title: str, sections: Sequence[_Section], notes: Sequence[str], blocks: Sequence[str]
    ) -> None:
        self._title, self._sections, self._notes, self._blocks = title, sections, notes, blocks

    def __repr__(self) -> str:
        lines = textwrap.wrap(self._title, _WIDTH)
        for heading, rows in self._sections:
            lines += ["", *textwrap.wrap(heading, _WIDTH)]
            for cluster, size, valley, words in [_COLUMNS, *rows] if rows else []:
                lines.append(f"  {cluster:>7} {size:>7}  {valley:<9}  {words}".rstrip())
        for place, note in enumerate(self._notes):
            lines += [""] * (not place) + textwrap.wrap(
                f"Note: {note}", _WIDTH, subsequent_indent="  "
            )
        lines += ["", _BLOCKS, *(f"  {block}" for block in self._blocks)] if self._blocks else []
        return "\n".join(
            line if len(line) <= _WIDTH else line[: _WIDTH - 1] + "…" for line in lines
        )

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
        if self._blocks:
            parts += [
                tag("p", _BLOCKS),
                "<ul>",
                *(tag("li", each) for each in self._blocks),
                "</ul>",
            ]
        # The classes keep a notebook from reading "$" in a name as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _verdict(sizes: np.ndarray, p_values: Floats) -> str:
    if len(sizes) == 1:
        return "No groups were found"
    separated = int(np.sum(p_values < LEVEL))
    small = int(np.sum(~are_tested(sizes, p_values)))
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


def _fitting(members: str, phrases: Sequence[str]) -> str:
    """Join as many whole phrases as fit in a line."""
    text = " ".join(filter(None, [", ".join(phrases), members and f"[{members}]"]))
    return (
        text if len(text) <= _MARKS_WIDTH or len(phrases) < 2 else _fitting(members, phrases[:-1])
    )


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _section(
    solution: Solution,
    mode: int,
    p_values: Floats,
    other_counts: Sequence[int],
    agreement: float | None,
    tensor: WholeTensor | None,
    lines: int,
) -> _Section:
    names, labels = solution._names, solution.labels[mode]
    sizes = np.bincount(labels)
    heading = f"{names.title(mode)}: {len(labels):,} slices in {len(sizes):,} cluster"
    heading += f"{'s' * (len(sizes) > 1)}. {_verdict(sizes, p_values)}."
    if agreement is not None:
        verdict = "agree" if agreement >= SHAKY else "disagree, so the clusters are shaky"
        heading += f" Methods {verdict} ({agreement:.2f})."
    if other_counts:
        heading += f" Also plausible: {' or '.join(map(str, other_counts))}."
    if len(sizes) == 1:
        return _Section(_printable(heading), [])
    shown = np.sort(np.argsort(-sizes, kind="stable")[: lines - (len(sizes) > lines)])
    valleys, found = p_texts(sizes, p_values), marks(solution, tensor, mode, shown)
    rows: list[tuple[str, ...]] = [
        (
            str(c),
            f"{sizes[c]:,}",
            valleys[c],
            _printable(_fitting(few_members(solution, mode, c, _MEMBERS), own)),
        )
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
    agreements: Mapping[int, float],
    tensor: WholeTensor | None,
    blocks: Sequence[str],
    notes: Sequence[str],
    steps: Sequence[Step],
) -> Summary:
    """`p_values` and `other_counts` have an entry for each clustered mode.

    `agreements` has one for each that an ensemble chose.
    """
    title = " × ".join(f"{n:,}" for n in solution._shape) + " entries in "
    title += " × ".join(f"{n:,}" for n in solution.n_clusters) + " clusters"
    counts, lines = [solution.n_clusters[mode] for mode in p_values], _CLUSTER_LINES
    while lines > 3 and np.minimum(counts, lines).sum() > _CLUSTER_LINES:
        lines -= 1
    sections = [
        _section(
            solution, mode, p_values[mode], other_counts[mode], agreements.get(mode), tensor, lines
        )
        if mode in p_values
        else _Section(_printable(f"{solution._names.title(mode)}: not clustered."), [])
        for mode in range(len(solution.labels))
    ]
    if steps:
        words = f"Normalised first: {in_words(steps, solution._names)}."
        sections.append(_Section(_printable(words), []))
    return Summary(title, sections, list(map(_printable, notes)), list(map(_printable, blocks)))
