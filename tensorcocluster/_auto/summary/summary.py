"""One screen of text, or a table for a notebook."""

import html
import textwrap
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._convex.solve.solution import Solution
from ..._core.arrays import Floats, Integers
from ..._core.clustering.ensemble import SHAKY
from ..._core.tensors import WholeTensor
from ..normalize import Step, in_words
from .descriptions import marks, members_in_words

_LINE_WIDTH = 100
_MARKS_WIDTH = 70
_MEMBERS_WIDTH = 40
# The rows of clusters, for all modes together.
_MOST_ROWS = 16
_FEWEST_ROWS_A_MODE = 3
_BLOCKS = "The blocks that stand out most:"
_COLUMNS = ("cluster", "size", "valley", "marked by [members]")
LEVEL = 0.05
# With fewer slices, even a wide gap is seldom significant.
_FEWEST_TESTED = 8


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
        lines = textwrap.wrap(self._title, _LINE_WIDTH)
        for heading, rows in self._sections:
            lines += ["", *textwrap.wrap(heading, _LINE_WIDTH)]
            for cluster, size, valley, words in [_COLUMNS, *rows] if rows else []:
                lines.append(f"  {cluster:>7} {size:>7}  {valley:<9}  {words}".rstrip())
        lines += [""] if self._notes else []
        for note in self._notes:
            lines += textwrap.wrap(f"Note: {note}", _LINE_WIDTH, subsequent_indent="  ")
        lines += ["", _BLOCKS, *(f"  {block}" for block in self._blocks)] if self._blocks else []
        return "\n".join(
            line if len(line) <= _LINE_WIDTH else line[: _LINE_WIDTH - 1] + "…" for line in lines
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


def _are_tested(sizes: Integers, p_values: Floats) -> np.ndarray:
    """Say which p-values are worth showing.

    Exactly 1 stands for no test. A tiny cluster's is shown only if it is significant.
    """
    return (p_values < LEVEL) | ((p_values < 1) & (sizes >= _FEWEST_TESTED))


def p_texts(sizes: Integers, p_values: Floats) -> list[str]:
    def text(p: float) -> str:
        return (
            "p < 0.001" if p < 0.001 else "p > 0.99" if p > 0.99 else f"p = {p:.{2 + (p < 0.1)}f}"
        )

    pairs = zip(p_values.tolist(), _are_tested(sizes, p_values), strict=True)
    return [text(p) if is_tested else "no test" for p, is_tested in pairs]


def _verdict(sizes: Integers, p_values: Floats) -> str:
    if len(sizes) == 1:
        return "No groups were found"
    separated = int(np.sum(p_values < LEVEL))
    untested = int(np.sum(~_are_tested(sizes, p_values)))
    if separated == len(sizes):
        return "All are separated"
    if untested == len(sizes):
        return "They cannot be tested on so few slices"
    if not separated and not untested:
        return "No valley parts them: they may only divide a continuum"
    kinds = [
        (separated, f"{'is' if separated == 1 else 'are'} separated"),
        (len(sizes) - separated - untested, "may only divide a continuum"),
        (untested, f"{'is' if untested == 1 else 'are'} too small to test"),
    ]
    # A bare count would read as a cluster's number, which stands in the table below it.
    return ", ".join(f"{count} of them {text}" for count, text in kinds if count)


def _joined_to_fit(phrases: Sequence[str], members: str) -> str:
    """Join as many whole phrases as fit in a line with the members, but at least one."""
    text = " ".join(filter(None, [", ".join(phrases), members and f"[{members}]"]))
    if len(text) <= _MARKS_WIDTH or len(phrases) < 2:
        return text
    return _joined_to_fit(phrases[:-1], members)


def _printable(text: str) -> str:
    """Write line breaks and other control characters in a name as their escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def mode_heading(
    solution: Solution,
    mode: int,
    p_values: Floats,
    other_counts: Sequence[int],
    agreement: float | None,
) -> str:
    sizes = np.bincount(solution.labels[mode])
    heading = f"{solution._names.title(mode)}: {sizes.sum():,} slices in {len(sizes):,} cluster"
    heading += f"{'s' * (len(sizes) > 1)}. {_verdict(sizes, p_values)}."
    if agreement is not None:
        verdict = "agree" if agreement >= SHAKY else "disagree, so the clusters are shaky"
        heading += f" Methods {verdict} ({agreement:.2f})."
    if other_counts:
        heading += f" Also plausible: {' or '.join(map(str, other_counts))}."
    return _printable(heading)


def _rows(
    solution: Solution,
    mode: int,
    p_values: Floats,
    tensor: WholeTensor | None,
    modes_in_runs: Collection[int],
    most_rows: int,
) -> list[tuple[str, ...]]:
    sizes = np.bincount(solution.labels[mode])
    if len(sizes) == 1:
        return []
    n_shown = len(sizes) if len(sizes) <= most_rows else most_rows - 1
    shown = np.sort(np.argsort(-sizes, kind="stable")[:n_shown])
    valleys, found = p_texts(sizes, p_values), marks(solution, tensor, mode, shown, modes_in_runs)
    rows: list[tuple[str, ...]] = []
    for cluster, phrases in zip(shown, found, strict=True):
        members = members_in_words(solution, mode, cluster, _MEMBERS_WIDTH, mode in modes_in_runs)
        words = _printable(_joined_to_fit([phrase.text for phrase in phrases], members))
        rows.append((str(cluster), f"{sizes[cluster]:,}", valleys[cluster], words))
    if n_shown < len(sizes):
        n_slices = sizes.sum() - sizes[shown].sum()
        rows.append((f"{len(sizes) - n_shown:,} more", f"{n_slices:,}", "", ""))
    return rows


def _rows_a_mode(counts: Sequence[int]) -> int:
    most = _MOST_ROWS
    while most > _FEWEST_ROWS_A_MODE and np.minimum(counts, most).sum() > _MOST_ROWS:
        most -= 1
    return most


def _what_is_proved(solution: Solution) -> str:
    if solution.labels_proved:
        return "Proved: these are the clusters of the convex problem's exact optimum."
    if solution.converged and solution.exact:
        return (
            "Proved: the objective, but not the clusters. The exact optimum's may differ a little."
        )
    return "Proved: neither the objective nor the clusters."


def summarise(
    solution: Solution,
    p_values: Mapping[int, Floats],
    other_counts: Mapping[int, Sequence[int]],
    agreements: Mapping[int, float | None],
    tensor: WholeTensor | None,
    blocks: Sequence[str],
    notes: Sequence[str],
    steps: Sequence[Step],
    modes_in_runs: Collection[int] = (),
    is_solved: bool = False,
) -> Summary:
    """Each mapping has an entry for each clustered mode.

    `modes_in_runs` are described by their ranges. `is_solved` is True if a solver ran.
    """
    title = " × ".join(f"{n:,}" for n in solution._shape) + " entries in "
    title += " × ".join(f"{n:,}" for n in solution.n_clusters) + " clusters"
    most_rows, sections = _rows_a_mode([solution.n_clusters[mode] for mode in p_values]), []
    for mode in range(len(solution.labels)):
        if mode in p_values:
            heading = mode_heading(
                solution, mode, p_values[mode], other_counts[mode], agreements[mode]
            )
            rows = _rows(solution, mode, p_values[mode], tensor, modes_in_runs, most_rows)
        else:
            heading, rows = _printable(f"{solution._names.title(mode)}: not clustered."), []
        sections.append(_Section(heading, rows))
    if steps:
        words = f"Normalised first: {in_words(steps, solution._names)}."
        sections.append(_Section(_printable(words), []))
    if is_solved:
        sections.append(_Section(_what_is_proved(solution), []))
    return Summary(title, sections, list(map(_printable, notes)), list(map(_printable, blocks)))
