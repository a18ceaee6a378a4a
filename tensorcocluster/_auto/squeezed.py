"""The way into the stages. They never see a mode of one slice that a matrix would not have."""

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


def _narrowed(task: Task, kept: list[int]) -> Task:
    steps = task.steps and [(name, j if j is None else kept.index(j)) for name, j in task.steps]
    return task._replace(
        modes=[kept.index(j) for j in task.modes if j in kept],
        counts=[task.counts[j] for j in kept],
        connectivity={kept.index(j): g for j, g in task.connectivity.items() if j in kept},
        steps=steps,
    )


def _widened(found: Found, task: Task, kept: list[int]) -> Found:
    def by_mode(values: Mapping[int, Value]) -> dict[int, Value]:
        return {kept[j]: value for j, value in values.items()}

    labels, only = by_mode(dict(enumerate(found.labels))), np.arange(1)
    lone = Hierarchy(np.empty((0, 4)), Graph.edgeless(1), only, only)
    return replace(
        found,
        labels=[labels.get(j, only.copy()) for j in range(len(task.counts))],
        hierarchies={j: lone for j in task.modes if j not in kept} | by_mode(found.hierarchies),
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
    squeezed, kept = without_unit_modes(data, [mode for _, mode in task.steps or ()])
    if squeezed is data:
        return pipeline.find_labels(data, task, n_threads, is_strict)
    found = pipeline.find_labels(squeezed, _narrowed(task, kept), n_threads, is_strict)
    return _widened(found, task, kept)
