"""The entry point for wanted counts."""

from collections.abc import Sequence
from typing import Any

from ..._core.graph import Graph
from ..._core.warning import warn
from ..._input.data import read_data
from ..._input.gradients import warn_of_lost_gradients
from ..._input.options import lams_by_mode, read_counts, read_flag, read_number, require_clustered
from ..options import MAX_ITER, TOLERANCE, read_delta, read_options
from ..solve import warn_if_stopped_early, warn_unproved
from ..solve.prepared import prepare
from ..solve.progress import StageBar, begin_stage
from ..solve.solution import Solution
from .search import search


def _cause_of_miss(found: int, wanted: int, graph: Graph, lam: float) -> str:
    if wanted < graph.n_pieces:
        return f"since its weights have {graph.n_pieces:,} pieces, which no λ joins"
    if lam == 0 and found < wanted:
        return "since equal slices share a label"
    return "as when several clusters fuse at about one λ"


def warn_of_missed_counts(
    solution: Solution, counts: Sequence[int | None], graphs: Sequence[Graph]
) -> None:
    """`solution` is what `search` returned for these counts."""
    lams = lams_by_mode(solution.lam, len(graphs))
    missed = [
        f"mode {mode} has {found:,} clusters and not {wanted:,}, "
        + _cause_of_miss(found, wanted, graphs[mode], lams[mode])
        for mode, (wanted, found) in enumerate(zip(counts, solution.n_clusters, strict=True))
        if wanted not in (None, found)
    ]
    if missed:
        from ..solve.warning import ConvergenceWarning

        warn(
            f"No λ was found that gives n_clusters={tuple(counts)}. The nearest solution has "
            f"{solution.n_clusters}: {'; '.join(missed)}. Ask for other counts, or change the "
            "weights: those of fusion_weights(X, method='consensus') allow most.",
            ConvergenceWarning,
        )


def solve_for(
    X: Any,
    n_clusters: Any,
    *,
    weights: Any = None,
    q: float = 2,
    loss: str = "squared",
    delta: float | None = None,
    entry_weights: Any = None,
    prove_labels: bool | None = None,
    solver: str = "auto",
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
    engine: str = "auto",
    n_threads: int | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve convex co-clustering at a λ for each mode that gives the wanted numbers of clusters.

    The search takes about a dozen solves, each from the one before, and settles on λ well inside
    the range that gives the counts. Its result is a fresh `solve` there. If it finds no λ for the
    counts, as when three clusters fuse at once, it returns the nearest solution with a
    `ConvergenceWarning`.

    Parameters
    ----------
    X : array-like
        The tensor, as for `solve`.
    n_clusters : int, list or dict
        One count a mode, or a dict by mode number or dimension name. A bare integer counts mode 0.
        A mode with None, or one that is left out, is not clustered.
    weights : list or dict, optional
        As for `solve`. The default is
        ``fusion_weights(X, method="consensus", loss=loss, delta=delta)``.
    prove_labels : bool, optional
        Prove the clusters, as `solve` does. By default that is done where it is possible and costs
        little beside the search, and `labels_proved` of the result says whether it was.
    q, loss, delta, entry_weights, solver, tol, max_iter, engine, n_threads, progress
        As for `solve`. `tol` and `max_iter` hold for each solve.

    Returns
    -------
    Solution
        Its `lam` has one λ for each mode, which is zero where the mode is not clustered.

    Examples
    --------
    >>> import tensorcocluster as tcc
    >>> X, _ = tcc.datasets.make_checkerbox((30, 20, 10), (4, 3, 2), random_state=0)
    >>> solution = tcc.solve_for(X, (4, 3, None))
    >>> solution.n_clusters, solution.labels_proved, solution.lam[2]
    ((4, 3, 10), True, 0.0)
    """
    from ..weights.consensus import consensus_graphs  # SciPy's clustering is slow to import

    q, delta = read_number("q", q, 1), read_delta(loss, delta)
    prove_labels = None if prove_labels is None else read_flag("prove_labels", prove_labels)
    data = read_data(X)
    warn_of_lost_gradients(X=X, weights=weights, entry_weights=entry_weights)
    counts = read_counts(n_clusters, data.names, data.shape)
    if not any(counts):
        raise ValueError("n_clusters has no count. Give one for at least one mode.")
    options = read_options(
        data.values, q=q, solver=solver, tol=tol, max_iter=max_iter, engine=engine,
        n_threads=n_threads, progress=progress,
    )  # fmt: skip
    modes = [mode for mode, count in enumerate(counts) if count]
    with StageBar(options, 2):
        begin_stage("finding weights")
        prepared = prepare(
            data, weights, q, options, loss_name=loss, delta=delta, entry_weights=entry_weights,
            modes=modes, find_graphs=consensus_graphs, must_prove_labels=bool(prove_labels),
        )  # fmt: skip
        require_clustered(counts, [mode for mode in modes if prepared.graphs[mode].clustered])
        begin_stage("searching for the counts")
        solution, plain_counts, failure = search(prepared, counts, prove_labels=prove_labels)
    warn_if_stopped_early(solution, prepared)
    warn_of_missed_counts(solution, counts, prepared.graphs)
    if prove_labels and failure:
        warn_unproved(failure)
    is_hit = all(count in (None, n) for count, n in zip(counts, solution.n_clusters, strict=True))
    if is_hit and solution.labels_proved and plain_counts != solution.n_clusters:
        warn(
            f"The counts {solution.n_clusters} lie close to a fusion, where a plain solve at this "
            f"lam finds {plain_counts}. To get them again, pass prove_labels=True to solve."
        )
    return solution
