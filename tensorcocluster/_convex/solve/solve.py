"""One λ: check the input once, run the loop, return a certified solution."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..._core.arrays import Floats
from ..._core.compiled.ahead import compiling_ahead
from ..._core.warning import warn
from ..._input.data import read_data
from ..._input.gradients import warn_of_lost_gradients
from ..._input.options import Lam, read_flag, read_lam, read_number
from ..engines.numba.threads import core_count
from ..options import MAX_ITER, TOLERANCE, read_delta, read_options
from .loop import Outcome
from .prepared import PreparedProblem, prepare, warn_unconverged
from .proof.budget import proof_budget
from .proof.prove import prove
from .solution import Solution


def warn_if_stopped_early(solution: Solution, prepared: PreparedProblem) -> None:
    if not solution.converged:
        what = f"The solve stopped after {solution.n_iter} iterations"
        warn_unconverged(what, solution.gap, prepared.options.tol, prepared.data)


def warn_unproved(failure: str) -> None:
    from .warning import ConvergenceWarning

    warn(f"The labels are not proved: {failure}", ConvergenceWarning)


def solve_plainly(
    prepared: PreparedProblem, radii: Floats, warm_start: Any = None, keep_duals: bool = True
) -> Outcome:
    with prepared.loop(warm_start, radii) as loop:
        outcome = loop.run(radii)
        outcome = loop.with_duals(outcome) if keep_duals else outcome
    return prepared.unfenced(outcome, radii)


def solve_prepared(
    prepared: PreparedProblem,
    lam: Lam,
    warm_start: Any = None,
    keep_duals: bool = True,
    prove_labels: bool | None = False,
    searched: int = 0,
) -> Solution:
    """`prove_labels` and `searched` are as for `proof_budget`."""
    for mode, each in enumerate(lam if isinstance(lam, tuple) else ()):
        if each and not prepared.graphs[mode].clustered:
            warn(
                f"lam[{mode}]={each:g} has no effect, since mode {mode} is not clustered. Give it "
                "weights, or a λ of 0."
            )
    radii, budget = prepared.radii(lam), proof_budget(prepared, prove_labels, searched)
    outcome = solve_plainly(prepared, radii, warm_start, keep_duals or not budget.is_spent)
    outcome, failure = prove(prepared, radii, outcome, budget)
    solution = prepared.solution(lam, outcome)
    warn_if_stopped_early(solution, prepared)
    if prove_labels and failure:
        warn_unproved(failure)
    return solution if keep_duals else replace(solution, duals=None, proof=None)


def solve(
    X: Any,
    lam: Any,
    *,
    weights: Any = None,
    q: float = 2,
    loss: str = "squared",
    delta: float | None = None,
    entry_weights: Any = None,
    prove_labels: bool = False,
    solver: str = "auto",
    accelerate: bool = True,
    rho: float | None = None,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
    warm_start: Solution | None = None,
    engine: str = "auto",
    n_threads: int | None = None,
    progress: bool | None = None,
    callback: Callable[[Any], Any] | None = None,
) -> Solution:
    """Solve convex co-clustering for one λ, with a proof of the objective or the clusters too.

    Minimises ``Σ c ℓ(X − U) + λ Σ_modes Σ_{i<k} w_ik ‖U_i − U_k‖_q``, where ``U_i`` is a slice of
    the mode. The first sum runs over the observed entries, and by default is ``½‖X − U‖²``.

    Parameters
    ----------
    X : array-like
        A tensor of order 1 or more: NumPy, pandas, Polars, Arrow, xarray, AnnData, SciPy or pydata
        sparse, PyTorch, JAX, CuPy, Dask or nested lists. NaN or a mask marks a missing entry. It is
        never changed. No gradient reaches it: for that, use `operators.fuse`.
    lam : float, sequence or dict
        λ, zero or more. Larger values fuse more. A sequence has one λ for each mode, and so has a
        dict by mode number or dimension name, in which a mode that is left out gets zero.
    weights : list or dict, optional
        One entry a mode: a symmetric non-negative matrix, dense or sparse, or None to leave the
        mode unclustered. The diagonal is ignored. A dict goes by mode number or dimension name. The
        default is ``fusion_weights(X, loss=loss, delta=delta)``.
    q : float, default 2
        The norm of the penalty, from 1 to ``inf``. 1, 2 and ``inf`` are fast.
    loss : {"squared", "huber"}, default "squared"
        ℓ(r) is ``r²/2``. For "huber" it is ``delta * (|r| − delta/2)`` beyond `delta`, so that a
        wild entry pulls no harder than one at that distance.
    delta : float, optional
        For the Huber loss, in the units of X. The default is 1.345 times a robust estimate of the
        noise's standard deviation. The result records it.
    entry_weights : array-like, optional
        c, such as numbers of replicates or inverse variances: finite, not negative, and of a shape
        that broadcasts to X. Named ones are aligned by name. Zero makes an entry missing.
    prove_labels : bool, default False
        Go on until the labels are proved to be those of the exact optimum. The gap proves only the
        objective, and on real data a count is often slightly off. A proof typically takes several
        times as long, and far longer close to a fusion. If none is found within `max_iter`, a
        `ConvergenceWarning` says why. It needs q = 2, the squared loss and no missing entries, and
        does not run on Dask.
    solver : {"auto", "admm", "generalized_admm", "davis_yin", "cobra"}, default "auto"
        The default is a self-tuning primal-dual method; the others are those of Weylandt (2019).
        "davis_yin" and "cobra" take neither the Huber loss nor unequal entry weights.
    accelerate : bool, default True
        Use momentum. Without it, or with `rho`, "auto" means "generalized_admm".
    rho : float, optional
        Fix the step ρ. One that is not safe is refused.
    tol : float, default 1e-6
        Stop at this relative duality gap.
    max_iter : int, default 100000
        Stop after this many iterations, with a `ConvergenceWarning`.
    warm_start : Solution, optional
        Start from a solution for data of the same shape.
    engine : {"auto", "numba", "tensorly", "dask", "triton"}, default "auto"
        "auto" is Dask for a Dask array, TensorLy for a tensor on a GPU, and otherwise Numba.
        "triton" runs fused kernels on a CUDA GPU. They have not yet been tried on a real one.
    n_threads : int, optional
        The most threads that the compiled kernels use. The default is all cores. The result is the
        same for any number.
    progress : bool, optional
        Show a progress bar. By default it appears after a second, in a terminal or notebook.
    callback : callable, optional
        Called at each evaluation of the gap with a named tuple
        ``(iteration, seconds, objective, gap)``. Returning True stops the solve.

    Returns
    -------
    Solution

    Examples
    --------
    >>> import tensorcocluster as tcc
    >>> X, truth = tcc.datasets.make_checkerbox((20, 20, 20), (2, 3, 2), random_state=0)
    >>> solution = tcc.solve(X, 3.0)
    >>> solution.n_clusters, solution.gap <= 1e-6
    ((2, 3, 2), True)
    >>> tcc.solve(X, (3.0, 0.0, 3.0)).n_clusters
    (2, 20, 2)
    >>> tcc.solve(X, 3.0, prove_labels=True).labels_proved
    True
    """
    q, delta = read_number("q", q, 1), read_delta(loss, delta)
    prove_labels = read_flag("prove_labels", prove_labels)
    data = read_data(X)
    warn_of_lost_gradients(X=X, lam=lam, weights=weights, entry_weights=entry_weights)
    lam = read_lam(lam, data.names)
    options = read_options(
        data.values, q=q, solver=solver, accelerate=accelerate, rho=rho, tol=tol,
        max_iter=max_iter, engine=engine, n_threads=n_threads, progress=progress, callback=callback,
    )  # fmt: skip
    cores = options.n_threads or core_count() if options.engine == "numba" else 1
    with compiling_ahead(__package__, cores):
        prepared = prepare(
            data, weights, q, options, loss_name=loss, delta=delta, entry_weights=entry_weights,
            must_prove_labels=prove_labels,
        )  # fmt: skip
        return solve_prepared(prepared, lam, warm_start, prove_labels=prove_labels)
