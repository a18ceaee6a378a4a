"""The entry to the automatic fit, which first drops modes that have a single slice.

So an n × p × 1 tensor gets the same clusters as the n × p matrix.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._core.clustering.grow import Hierarchy
from .._core.graph import Graph
from .._input.data import Data
from .._input.unit_modes import without_unit_modes
from . import pipeline
from .pipeline import Found, Task

Value = TypeVar("Value")


def _on_kept_modes(task: Task, kept: list[int]) -> Task:
    """Return the task for the `kept` modes alone, with those numbered from 0."""
    steps = task.steps and [(name, j if j is None else kept.index(j)) for name, j in task.steps]
    return task._replace(
        modes=[kept.index(j) for j in task.modes if j in kept],
        counts=[task.counts[j] for j in kept],
        connectivity={kept.index(j): g for j, g in task.connectivity.items() if j in kept},
        steps=steps,
    )


def _on_all_modes(found: Found, task: Task, kept: list[int]) -> Found:
    """Return the result with the modes' original numbers. Each dropped mode gets one cluster."""

    def by_mode(values: Mapping[int, Value]) -> dict[int, Value]:
        return {kept[j]: value for j, value in values.items()}

    labels = by_mode(dict(enumerate(found.labels)))
    one_slice = np.arange(1)
    one_leaf = Hierarchy(np.empty((0, 4)), Graph.edgeless(1), one_slice, one_slice)
    return replace(
        found,
        labels=[labels.get(j, one_slice.copy()) for j in range(len(task.counts))],
        hierarchies={j: one_leaf for j in task.modes if j not in kept} | by_mode(found.hierarchies),
        unseen=by_mode(found.unseen),
        other_counts=by_mode(found.other_counts),
        agreements=by_mode(found.agreements),
        supports=by_mode(found.supports),
        at_limit=[kept[j] for j in found.at_limit],
        steps=[(name, j if j is None else kept[j]) for name, j in found.steps],
    )


def find_labels(
    data: Data, task: Task, n_threads: int | None = None, is_strict: bool = True
) -> Found:
    """Return `pipeline.find_labels` for data that may have modes of one slice."""
    squeezed, kept = without_unit_modes(data, [mode for _, mode in task.steps or ()])
    if squeezed is data:
        return pipeline.find_labels(data, task, n_threads, is_strict)
    found = pipeline.find_labels(squeezed, _on_kept_modes(task, kept), n_threads, is_strict)
    return _on_all_modes(found, task, kept)
