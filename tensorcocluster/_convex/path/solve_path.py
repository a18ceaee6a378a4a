"""Tracing a path, and the entry point for it."""

from collections.abc import Sequence
from typing import Any

from ..._core.arrays import computing_on
from ..._input.data import read_data
from ..._input.gradients import warn_of_lost_gradients
from ..._input.options import read_flag, read_lams, read_number
from ..options import MAX_ITER, TOLERANCE, read_delta, read_options
from ..solve.prepared import PreparedProblem, prepare, warn_unconverged
from ..solve.progress import ProgressBar
from .ebic import Scorer
from .grid import FINE, Resolution, trace_chosen, trace_given
from .result import SolutionPath
from .tracers import ContractingTracer, ExactTracer


def trace(
    prepared: PreparedProblem, lams: Sequence[float] | Resolution, exact: bool = True
) -> SolutionPath:
    """Trace a path over the given λ, or over its own choice of them."""
    solutions, scorer = [], Scorer(prepared)
    with (
        computing_on(prepared.problem.values),
        (ExactTracer if exact else ContractingTracer)(prepared.quiet()) as tracer,
        ProgressBar(prepared.options, unit="λ") as bar,
    ):
        points = (
            trace_chosen(tracer, lams)
            if isinstance(lams, Resolution)
            else trace_given(tracer, lams)
        )
        for lam, outcome in points:
            solution = prepared.solution(lam, outcome, exact=exact)
            solutions.append(scorer.scored(solution, outcome.standard_loss))
            bar.show(len(solutions))
    return SolutionPath(solutions)


def warn_if_unconverged(path: SolutionPath, prepared: PreparedProblem) -> None:
    if gaps := [solution.gap for solution in path if not solution.converged]:
        what = f"{len(gaps)} of the path's {len(path)} points stopped early, the worst"
        warn_unconverged(what, max(gaps), prepared.options.tol, prepared.data)


def solve_path(
    X: Any,
    lams: Any = None,
    *,
    weights: Any = None,
    q: float = 2,
    loss: str = "squared",
    delta: float | None = None,
    entry_weights: Any = None,
    exact: bool = True,
    solver: str = "auto",
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
    engine: str = "auto",
    n_threads: int | None = None,
    progress: bool | None = None,
) -> SolutionPath:
    """Solve convex co-clustering for a range of λ, each from the solution before.

    Each point's gap proves its objective, and not its labels. To prove those of one point, pass its
    `lam` to `solve` with ``prove_labels=True``.

    Parameters
    ----------
    X : array-like
        The tensor, as for `solve`.
    lams : sequence of float, optional
        The values of λ, which are sorted and lose their repeats. By default the path runs from no
        fusion to full fusion, with more points where fusions crowd.
    weights, q, loss, delta, entry_weights
        As for `solve`.
    exact : bool, default True
        If True, every point is certified on the full problem, and clusters may split. If False,
        each fusion is kept for good, which is faster, and is exact only while the true path does
        not split.
    solver, tol, max_iter, engine, n_threads, progress
        As for `solve`. `tol` and `max_iter` hold for each λ.

    Returns
    -------
    SolutionPath

    Examples
    --------
    >>> import tensorcocluster as tcc
    >>> X, truth = tcc.datasets.make_checkerbox((20, 20, 20), (2, 3, 2), random_state=0)
    >>> path = tcc.solve_path(X)
    >>> path[0].n_clusters, path[-1].n_clusters
    ((20, 20, 20), (1, 1, 1))
    >>> bool((path.cut(1, 3) == truth[1]).all())
    True
    """
    grid = FINE if lams is None else read_lams(lams)
    q, exact, delta = read_number("q", q, 1), read_flag("exact", exact), read_delta(loss, delta)
    data = read_data(X)
    warn_of_lost_gradients(X=X, lams=lams, weights=weights, entry_weights=entry_weights)
    options = read_options(
        data.values, q=q, solver=solver, tol=tol, max_iter=max_iter, engine=engine,
        n_threads=n_threads, progress=progress,
    )  # fmt: skip
    prepared = prepare(
        data, weights, q, options, loss_name=loss, delta=delta, entry_weights=entry_weights
    )
    path = trace(prepared, grid, exact)
    warn_if_unconverged(path, prepared)
    return path
