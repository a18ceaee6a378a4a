"""What a caller must hear about a fit."""

import math

from .._convex.solve.prepared import warn_unconverged
from .._convex.solve.warning import ConvergenceWarning
from .._core.clustering.grow import MOST_CLUSTERS
from .._core.warning import warn
from .._input.data import Data
from .._input.names import listed
from .normalize.codes import warn_of_codes, warn_of_unmeasured_zeros
from .selection import Selected


def give_notices(selected: Selected, data: Data, tol: float, is_automatic: bool) -> None:
    """`is_automatic` says that the caller did not ask for the steps."""
    solution, names = selected.solution, data.names
    if selected.found and is_automatic:
        warn_of_codes(data, selected.found.codes)
        if ("log", None) in selected.steps:
            warn_of_unmeasured_zeros(data)
    for mode, unseen in selected.found.unseen.items() if selected.found else ():
        if len(unseen):
            index = names.indexes[mode]
            warn(
                f"X has no observed entry in {len(unseen):,} slices of mode {mode}: "
                f"{listed(unseen if index is None else index[unseen])}. They are put in "
                "another slice's cluster, so their labels mean nothing. Drop them from X."
            )
    for mode in selected.found.at_limit if selected.found else ():
        warn(
            f"Mode {mode} may have more clusters than the {MOST_CLUSTERS} that the fit looks for. "
            "Give n_clusters, which has no limit."
        )
    if math.isnan(solution.gap):
        warn(
            "No λ gives these clusters, so gap_ is NaN and block_means_ are the data's own means. "
            "Either the weights allow no such counts, or two clusters have equal means in every "
            "block. Change n_clusters or the weights.",
            ConvergenceWarning,
        )
    elif not (solution.converged or solution.n_iter):
        warn_unconverged("The block means are the optimum only", solution.gap, tol, data)
