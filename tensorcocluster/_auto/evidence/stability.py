"""How well each cluster comes back when the fit is repeated on other slices (Hennig, 2007)."""

import dataclasses
import math

import numpy as np

from ..._convex.solve.progress import one_stage
from ..._core.arrays import Floats, Integers, computable, take
from ..._core.partition import n_groups
from ..._core.regions import among
from ..._core.units import Units
from ..._input.covariates import of_slices
from ..._input.data import Data
from ..pipeline import Task, find_labels

REFITS = 5
_FOLDS_LEFT_OUT = 2


def _best_jaccard(labels: Integers, others: Integers, count: int) -> Floats:
    """Return each of `count` clusters' Jaccard index with its best match in `others`, or 0."""
    keys, shared = np.unique_counts(labels * n_groups(others) + others)
    cluster, match = np.divmod(keys, n_groups(others))
    unions = np.bincount(labels)[cluster] + np.bincount(others)[match] - shared
    best = np.zeros(count)
    np.maximum.at(best, cluster, shared / unions)
    return best


def stabilities(
    data: Data,
    mode: int,
    labels: Integers,
    task: Task,
    rng: np.random.Generator,
    n_threads: int | None,
) -> Floats:
    """Return each cluster's mean Jaccard index with its best match in the refits.

    `task` fixes the normalising steps and the counts of clusters, since a refit that chose another
    count would lower the index of every cluster alike.

    A bootstrap would repeat slices, and the repeats would be tight clusters of their own. So each
    refit has three fifths of the slices, about as many as a bootstrap has distinct ones, and every
    slice is in equally many refits.
    """
    folds, count = np.zeros(len(labels), np.int64), n_groups(labels)
    folds[np.lexsort((rng.random(len(labels)), labels))] = np.arange(len(labels)) % REFITS
    sums, refits = np.zeros(count), np.zeros(count)
    for refit in range(REFITS):
        with one_stage(f"refitting mode {mode}"):
            kept = np.flatnonzero((folds - refit) % REFITS >= _FOLDS_LEFT_OUT)
            if not len(kept):
                continue
            values = take(computable(data.values), kept, mode)
            covariates = of_slices(data.covariates, mode, kept)
            part = dataclasses.replace(
                data, values=values, units=Units.of(values), covariates=covariates
            )
            if part.units.n_missing < math.prod(part.shape):
                graphs = {
                    j: among(g, kept) if j == mode else g for j, g in task.connectivity.items()
                }
                found = find_labels(
                    part, task._replace(connectivity=graphs), n_threads, is_strict=False
                )
                sums += _best_jaccard(labels[kept], found.labels[mode], count)
                refits += np.bincount(labels[kept], minlength=count) > 0
    return sums / np.maximum(refits, 1)
