"""What may have spoilt a fit, and what its covariates held."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from ..._convex.solve.solution import Solution
from ..._core.arrays import Array, Integers, evenly, is_sparse, to_host
from ..._core.clustering.sizes import FEWEST_MEASURED
from ..._input.covariates import Covariate, Covariates
from ..._input.data import Data
from ..._input.names import as_text, listed
from ..evidence.verdicts import Evidence
from ..normalize import Recipe

# Ratings take at most this many values.
_MOST_STARS = 20
# The highest is at least this share as common as the lowest.
_TOP_RATED = 0.2
# Two groups nearly coincide if one holds this share of the other.
_NEARLY_ALL = 0.9


def ratings_notes(data: Data) -> Iterator[str]:
    """Counts thin out towards their largest value. Ratings take a few values, and often the top."""
    if not is_sparse(data.values):
        return
    some = data.values.data[evenly(data.values.nnz, 10_000)]
    counts = np.unique_counts(np.sort(some[some > 0])).counts
    if 3 <= len(counts) <= _MOST_STARS and counts[-1] >= _TOP_RATED * counts[0]:
        yield (
            "X looks like ratings, and an entry that a sparse X lacks counts as a rating of zero. "
            "If it means unrated, pass a dense array with NaN there."
        )


def result_notes(solution: Solution, observed: Array) -> Iterator[str]:
    if empty := int(np.sum(to_host(observed) < 0.5)):
        yield (
            f"{empty:,} of {observed.size:,} blocks are unobserved, and their means are guesses. "
            "See block_table(observed=True)."
        )
    if math.isnan(solution.gap):
        yield "No λ gives these clusters, so the result is not certified."
    elif not solution.converged:
        yield f"The result is not certified: its duality gap is {solution.gap:.1e}."


def stability_notes(levels: Iterable[Evidence]) -> Iterator[str]:
    if any(each.n_separated and each.stabilities is None for each in levels):
        yield "Not every verdict takes in stability, which needs refits. evidence() makes them."


def _title(covariate: Covariate) -> str:
    name = as_text(covariate.name)
    return f"column {name}" if name.isdigit() else name


def _lying_within(groups: Integers, others: Integers) -> Integers:
    """Return the groups that nearly all lie in one of the `others`, where most slices do not."""
    table = np.zeros((groups.max() + 1, others.max() + 1))
    np.add.at(table, (groups, others), 1)
    sizes, hosts = table.sum(axis=1), table.argmax(axis=1)
    is_within = table.max(axis=1) >= _NEARLY_ALL * sizes
    is_chance = (table.sum(axis=0)[hosts] / len(groups)) ** sizes > 1 - _NEARLY_ALL
    is_everyones = table.sum(axis=0)[hosts] >= _NEARLY_ALL * len(groups)
    return np.flatnonzero(is_within & (sizes >= FEWEST_MEASURED) & ~is_chance & ~is_everyones)


def _confounding(covariate: Covariate, labels: Integers) -> Iterator[str]:
    name, values = _title(covariate), covariate.values
    if not np.ptp(values):
        return
    if not labels.any():
        yield f"any groups that coincide with {name} were taken out with it"
    elif covariate.levels is None:
        means = np.bincount(labels, values) / np.bincount(labels)
        if np.var(means[labels]) > _NEARLY_ALL**2 * np.var(values):
            yield f"the clusters follow {name} closely"
    else:
        if len(batches := _lying_within(values, labels)):
            names = listed([as_text(covariate.levels[each]) for each in batches])
            yield f"{name} {names} {'each hold' if len(batches) > 1 else 'holds'} just one cluster"
        if len(clusters := _lying_within(labels, values)):
            subject = "clusters {} each lie" if len(clusters) > 1 else "cluster {} lies"
            yield f"{subject.format(listed(clusters))} in just one level of {name}"


def covariate_notes(covariates: Covariates, recipe: Recipe, solution: Solution) -> Iterator[str]:
    for mode, columns in covariates.items():
        title = solution._names.title(mode)
        taken = ", ".join(
            _title(each) + (f" ({len(each.levels):,} batches)" if each.levels else "")
            for each in columns
        )
        yield f"Taken out of {title}: {taken}, with {recipe.share_taken(mode):.0%} of the variance."
        signs = [sign for each in columns for sign in _confounding(each, solution.labels[mode])]
        if signs:
            yield (
                f"Clusters of {title} and covariates cannot be told apart where they are "
                f"confounded: {'; '.join(signs)}."
            )
