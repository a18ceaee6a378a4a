"""Every slice's name and cluster at several levels, for the web page."""

from typing import Any

import numpy as np

from .._auto.evidence.valley import p_texts
from .._auto.summary.descriptions import marks
from .._core.arrays import Integers
from .._core.partition import first_members, renumber
from .._input.names import as_text
from ._subject import Subject

# How many levels a mode gets on either side of the fitted one. Each is a pass over its tree.
_REACH, _LONG_REACH, _LONG_MODE = 15, 3, 50_000
_WHOLE, _MOST_MARKED = 10**6, 60


def _counts(subject: Subject, mode: int) -> list[int]:
    n, found = subject.shape[mode], subject.solution.n_clusters[mode]
    reach = (_REACH if n <= _LONG_MODE else _LONG_REACH) * subject.model._has_tree(mode)
    graph = subject.model._connectivity(mode) if reach else None
    least = graph.contract(subject.solution.labels[mode]).n_pieces if graph else 1
    near = range(max(found - reach, least), min(found + reach, n) + 1)
    return sorted({*near, *subject.model.plausible_counts(mode)})


def _evidence(subject: Subject, mode: int) -> dict[str, Any] | None:
    if (p_values := subject.p_values(mode)) is None:
        return None
    has_data, sizes = subject.values is not None, np.bincount(subject.solution.labels[mode])
    stabilities = subject.model._stabilities(mode) if has_data else subject.stabilities(mode)
    marked = np.arange(len(sizes))[:_MOST_MARKED]
    found = marks(subject.solution, subject.clustered, mode, marked, subject.modes_in_runs)
    return {
        "p": [text.removeprefix("p ").removeprefix("= ") for text in p_texts(sizes, p_values)],
        "stability": None if stabilities is None else stabilities.tolist(),
        "marks": [", ".join(each.text for each in phrases) for phrases in found],
    }


def levels(subject: Subject, mode: int) -> dict[str, Any]:
    """A slice's cluster at a level is ``cuts[level][finest[slice]]``."""
    counts, index = _counts(subject, mode), subject.solution._names.indexes[mode]
    cuts = [subject.model.cut(mode, count) for count in counts]
    finest: Integers = np.zeros(subject.shape[mode], np.int64)
    for count, labels in zip(counts, cuts, strict=True):
        finest = renumber(finest * count + labels)
    members = first_members(finest)
    return {
        "counts": counts,
        "others": subject.model.plausible_counts(mode)[1:],
        "finest": finest.tolist(),
        "cuts": [labels[members].tolist() for labels in cuts],
        "names": None if index is None else [
            str(name) if isinstance(name, float) else as_text(name, _WHOLE) for name in index
        ],
        "evidence": _evidence(subject, mode),
    }  # fmt: skip
