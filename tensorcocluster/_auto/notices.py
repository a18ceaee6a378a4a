"""What a caller must hear about a fit."""

import math
from collections.abc import Mapping
from typing import Any

from .._convex.options import MAX_ITER, TOLERANCE
from .._convex.path.lone import lone_modes, warn_of_lone_slices
from .._convex.solve.prepared import warn_unconverged
from .._convex.solve.solution import Solution
from .._convex.solve.warning import ConvergenceWarning
from .._core.clustering.grow import MOST_CLUSTERS
from .._core.warning import warn
from .._input.data import Data
from .._input.names import listed
from .normalize import warn_of_codes, warn_of_unmeasured_zeros
from .request import Request
from .selection import Selected

# The arguments that only a solver reads, with their defaults.
_USUAL = {"q": 2, "solver": "auto", "tol": TOLERANCE, "max_iter": MAX_ITER, "engine": "auto"}


def warn_of_idle_arguments(request: Request, options: Mapping[str, Any]) -> None:
    """Name the arguments that cannot affect the clusters. `options` are as the caller gave them."""
    given = [
        f"{name}={options[name]!r}" for name, usual in _USUAL.items() if options[name] != usual
    ]
    if given and not request.is_convex and request.selection == "auto":
        warn(
            f"{', '.join(given)} cannot affect the clusters, since the automatic fit runs no "
            "solver; only path_ and the problem that is built afterwards depend on it. To solve "
            "the convex problem, pass selection='ebic', lam or weights."
        )
    # Beside counts alone, "ebic" still has an effect: it asks for a solver.
    is_switch = request.selection == "ebic" and request.graphs is None and request.lam is None
    if request.selection != "auto" and not request.free_modes and not is_switch:
        settled = "n_clusters" if request.lam is None else "lam"
        warn(
            f"selection={request.selection!r} cannot affect the clusters, since {settled} leaves "
            "nothing to select. Leave one of them out."
        )


def _warn_if_useless(solution: Solution, request: Request) -> None:
    free = request.free_modes
    if request.selection == "holdout":
        remedy = "Small clusters often predict best. Use selection='auto' or 'ebic'."
        warn_of_lone_slices(solution, free, "selection='holdout'", remedy)
    elif request.is_convex:
        remedy = "One λ seldom suits all modes. Give n_clusters, which seeks a λ for each."
        warn_of_lone_slices(solution, free, f"selection={request.selection!r}", remedy)
    # The automatic fit judges each mode by itself, so it has failed only if all are like that.
    elif lone_modes(solution, free) == list(request.task.modes):
        warn_of_lone_slices(solution, free, "The automatic fit", "Give n_clusters.")


def give_notices(selected: Selected, data: Data, request: Request, tol: float) -> None:
    solution, names = selected.solution, data.names
    if selected.found and request.task.steps is None:  # the fit chose how to normalise
        warn_of_codes(data, selected.found.codes)
        if ("log", None) in selected.steps:
            warn_of_unmeasured_zeros(data)
    for mode, clusters in selected.found.clusters.items() if selected.found else ():
        if len(unseen := clusters.unseen):
            index = names.indexes[mode]
            warn(
                f"X has no observed entry in {len(unseen):,} slices of mode {mode}: "
                f"{listed(unseen if index is None else index[unseen])}. They are put in "
                "another slice's cluster, so their labels mean nothing. Drop them from X."
            )
        if clusters.is_at_limit:
            warn(
                f"Mode {mode} may have more clusters than the {MOST_CLUSTERS} that the fit looks "
                "for. Give n_clusters, which has no limit."
            )
    _warn_if_useless(solution, request)
    if math.isnan(solution.gap):
        warn(
            "No λ gives these clusters, so gap_ is NaN and block_means_ are the data's own means. "
            "Two clusters have equal means in every block. Change n_clusters.",
            ConvergenceWarning,
        )
    elif not (solution.converged or solution.n_iter):
        warn_unconverged("The block means are the optimum only", solution.gap, tol, data)
