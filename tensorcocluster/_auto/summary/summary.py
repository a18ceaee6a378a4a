"""One screen of text, or a table for a notebook."""

import html
import textwrap
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._convex.solve.solution import Solution
from ..._core.arrays import Integers
from ..._core.partition import first_members
from ..evidence.verdicts import Evidence
from ..normalize import Normalized, Step, in_words
from .descriptions import Nearest, Phrase, marks, members_in_words, relabelled
from .headings import mode_heading

_LINE_WIDTH = 100
# A small cluster's members are listed if they take at most this many characters.
_MEMBERS_WIDTH = 300
# The rows of clusters, for all modes together.
_MOST_ROWS = 16
_FEWEST_ROWS_A_MODE = 3
_BLOCKS = "The blocks that stand out most:"


class ModeReport(NamedTuple):
    fitted: Evidence
    groups: Evidence | None
    """A coarser level that can be trusted, if the fitted one cannot."""
    other_counts: Sequence[int]
    nearest: Nearest


class _Row(NamedTuple):
    group: str = ""
    cluster: str = ""
    size: str = ""
    verdict: str = ""
    words: Sequence[str] = ()
    """Each marker, those against the nearest cluster, and the members. Each may start a line."""


class _Section(NamedTuple):
    heading: str
    rows: Sequence[_Row] = ()

    @property
    def has_groups(self) -> bool:
        return any(row.group for row in self.rows)

    @property
    def columns(self) -> _Row:
        words = "marked by" + ", within its group" * self.has_groups + " [members]"
        return _Row("group", "cluster", "size", "verdict", [words])


def _lines(row: _Row, has_groups: bool) -> list[str]:
    start = (
        f"  {row.group:>5}" * has_groups + f"  {row.cluster:>7} {row.size:>7}  {row.verdict:<9}  "
    )
    room, lines = _LINE_WIDTH - len(start), [""]
    for words in row.words:
        if len(joined := f"{lines[-1]} {words}".lstrip()) <= room:
            lines[-1] = joined
        else:
            lines = [*filter(None, lines), *textwrap.wrap(words, room, break_on_hyphens=False)]
    return [(start + lines[0]).rstrip(), *(" " * len(start) + line for line in lines[1:])]


class Summary:
    """What a fit found. Print it, or leave it as the last line of a notebook's cell."""

    def __init__(
        self, title: str, sections: Sequence[_Section], notes: Sequence[str], blocks: Sequence[str]
    ) -> None:
        self._title, self._sections, self._notes, self._blocks = title, sections, notes, blocks

    def __repr__(self) -> str:
        lines = textwrap.wrap(self._title, _LINE_WIDTH)
        for section in self._sections:
            lines += ["", *textwrap.wrap(section.heading, _LINE_WIDTH)]
            for row in [section.columns, *section.rows] if section.rows else []:
                lines += _lines(row, section.has_groups)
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

        def line(name: str, row: _Row, has_groups: bool) -> str:
            cells = [row.group] if has_groups else []
            cells += [row.cluster, row.size, row.verdict, " ".join(row.words)]
            return f"<tr>{''.join(tag(name, cell) for cell in cells)}</tr>"

        parts = [tag("h4", self._title)]
        for section in self._sections:
            table = line("th", section.columns, section.has_groups) if section.rows else ""
            table += "".join(line("td", row, section.has_groups) for row in section.rows)
            parts.append(f"{tag('p', section.heading)}<table>{table}</table>")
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


def _printable(text: str) -> str:
    """Write line breaks and other control characters in a name as their escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _words(phrases: Sequence[Phrase], members: str) -> list[str]:
    ends = [";" if each.is_contrast else "," for each in phrases[1:]]
    words = [each.text + end for each, end in zip(phrases, [*ends, ""], strict=False)]
    return [_printable(each) for each in (*words, members and f"[{members}]") if each]


def _level_rows(
    solution: Solution,
    clustered: Normalized | None,
    mode: int,
    evidence: Evidence,
    shown: Integers,
    modes_in_runs: Collection[int],
    nearest: Nearest | None = None,
    groups: Integers | None = None,
) -> dict[int, _Row]:
    """Return the rows of the `shown` clusters of one level, by cluster."""
    solution = relabelled(
        solution, [*solution.labels[:mode], evidence.labels, *solution.labels[mode + 1 :]]
    )
    sizes, verdicts, rows = evidence.sizes, evidence.verdicts, {}
    found = marks(solution, clustered, mode, shown, modes_in_runs, nearest, groups)
    for cluster, phrases in zip(shown.tolist(), found, strict=True):
        members = members_in_words(solution, mode, cluster, _MEMBERS_WIDTH, mode in modes_in_runs)
        size, verdict = f"{sizes[cluster]:,}", verdicts[cluster].value
        rows[cluster] = _Row("", str(cluster), size, verdict, _words(phrases, members))
    return rows


def _rows(
    solution: Solution,
    clustered: Normalized | None,
    mode: int,
    report: ModeReport,
    modes_in_runs: Collection[int],
    most_rows: int,
) -> list[_Row]:
    """Return the largest clusters' rows, under those of their groups if there are any."""
    fitted, groups, sizes = report.fitted, report.groups, report.fitted.sizes
    if len(sizes) == 1:
        return []
    rows_of = partial(_level_rows, solution, clustered, mode, modes_in_runs=modes_in_runs)
    n_shown = len(sizes) if len(sizes) <= most_rows else most_rows - 1
    shown = np.sort(np.argsort(-sizes, kind="stable")[:n_shown])
    group_of = groups and groups.labels[first_members(fitted.labels)]
    clusters = rows_of(fitted, shown, nearest=report.nearest, groups=group_of)
    rows = [] if groups else list(clusters.values())
    if groups:
        for group, row in rows_of(groups, np.arange(len(groups.p_values))).items():
            own = np.flatnonzero(group_of == group).tolist()
            within = [clusters[cluster] for cluster in own if cluster in clusters]
            if len(own) == 1:  # the group is that cluster
                rows.append(row._replace(group=str(group), cluster=str(own[0])))
            else:
                rows += [row._replace(group=str(group), cluster="all"), *within]
    if n_shown < len(sizes):
        n_slices = sizes.sum() - sizes[shown].sum()
        rows.append(_Row(cluster=f"{len(sizes) - n_shown:,} more", size=f"{n_slices:,}"))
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
    reports: Mapping[int, ModeReport],
    clustered: Normalized | None,
    blocks: Sequence[str],
    notes: Sequence[str],
    steps: Sequence[Step],
    modes_in_runs: Collection[int] = (),
    is_solved: bool = False,
) -> Summary:
    """`reports` has an entry for each clustered mode.

    `modes_in_runs` are described by their ranges. `is_solved` is True if a solver ran.
    """
    title = " × ".join(f"{n:,}" for n in solution._shape) + " entries in "
    title += " × ".join(f"{n:,}" for n in solution.n_clusters) + " clusters"
    most_rows, sections = _rows_a_mode([solution.n_clusters[mode] for mode in reports]), []
    for mode in range(len(solution.labels)):
        heading, rows = f"{solution._names.title(mode)}: not clustered.", []
        if report := reports.get(mode):
            fitted, groups, other_counts, _ = report
            heading = mode_heading(solution._names, mode, fitted, groups, other_counts)
            rows = _rows(solution, clustered, mode, report, modes_in_runs, most_rows)
        sections.append(_Section(_printable(heading), rows))
    if steps:
        words = f"Normalised first: {in_words(steps, solution._names)}."
        sections.append(_Section(_printable(words)))
    if is_solved:
        sections.append(_Section(_what_is_proved(solution)))
    return Summary(title, sections, list(map(_printable, notes)), list(map(_printable, blocks)))
