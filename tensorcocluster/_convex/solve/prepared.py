"""Turn a caller's data into a `Problem`, and the loop's `Outcome` into a `Solution`."""

import copy
import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._core.arrays import (
    Array,
    Floats,
    beside,
    computing_on,
    expand,
    is_on_host,
    library,
    namespace,
    precision,
    take,
)
from ..._core.graph import Graph
from ..._core.partition import equal_slices, first_members
from ..._core.warning import warn
from ..._input.data import Data
from ..._input.entry_weights import read_entry_weights
from ..._input.options import Lam, lams_by_mode
from ..._input.weights import read_weights
from ..engines import default_engine, engine_class
from ..options import Options
from ..problem import LARGEST_RADIUS, Problem
from ..problem.empty_runs import EmptyRuns
from ..problem.far_entries import Fence, cold_start, fenced
from ..problem.losses import LOSSES, SQUARED, Loss, Squared
from ..problem.norms import make_norm
from ..solvers import SOLVERS
from ..weights.default import default_graphs
from ..weights.robust import default_delta
from .loop import Loop, Outcome
from .memory import check_before_weights
from .proof.scope import require_provable
from .solution import HISTORY, Proof, Solution


def _longest_first(shape: Sequence[int], ratio: float) -> tuple[int, ...]:
    """Return the modes, with the longest first if it is over `ratio` times as long as mode 0."""
    longest = int(np.argmax(shape))
    if shape[longest] <= ratio * shape[0]:
        return tuple(range(len(shape)))
    return (longest, *(mode for mode in range(len(shape)) if mode != longest))


def _permuted(array: Array, axes: Sequence[int]) -> Array:
    return (
        array if list(axes) == sorted(axes) else namespace(array).permute_dims(array, tuple(axes))
    )


def warn_unconverged(what: str, gap: float, tol: float, data: Data) -> None:
    from .warning import ConvergenceWarning

    message = f"{what} with a relative duality gap of {gap:.2e}, above tol={tol:g}."
    message += " Raise max_iter or tol."
    if data.units.has_far_entries:
        message += (
            f" X has entries as far as {data.units.farthest:.3g} from its median, whose rounding "
            "may allow no less: mark them as missing, or use loss='huber' with a larger lam."
        )
    elif data.units.rounding(precision(data.values)) ** 2 > 1e-4 * tol:
        message += (
            " The precision of X may allow no less, since the centroids are rounded to it: "
            "subtract the mean of X, or pass float64 data."
        )
    warn(message, ConvergenceWarning)


def prepare(
    data: Data,
    weights: Any,
    q: float,
    options: Options,
    *,
    loss_name: str = "squared",
    delta: float | None = math.inf,
    entry_weights: Any = None,
    modes: Sequence[int] | None = None,
    find_graphs: Callable[..., list[Graph]] = default_graphs,
    must_prove_labels: bool = False,
) -> "PreparedProblem":
    """Read the weights, fill in the defaults that depend on the data, and return the problem.

    `delta` is what `read_delta` returned for this loss. Only `modes` are clustered, by default
    all. `find_graphs` stands in for `default_graphs` where there are no weights.
    """
    data, entry_weights = read_entry_weights(entry_weights, data)
    if must_prove_labels:
        require_provable(data, q, loss_name, options.engine)
    loss = LOSSES[loss_name](delta or default_delta(data))
    is_squared = isinstance(loss, Squared)
    if SOLVERS[options.solver].needs_plain_terms and not (is_squared and entry_weights is None):
        what = "unequal entry_weights" if is_squared else f"loss={loss.name!r}"
        raise ValueError(
            f"solver={options.solver!r} does not take {what}. Use solver='auto', "
            "'generalized_admm' or 'admm'."
        )
    modes = range(len(data.shape)) if modes is None else modes
    if weights is None:
        for mode in modes:
            SOLVERS[options.solver].check_length(data.shape[mode])
        check_before_weights(data, modes, options)
        graphs = find_graphs(data, modes, None, {}, loss.delta)
    else:
        given = enumerate(read_weights(weights, data.names, data.shape))
        graphs = [graph if j in modes else Graph.unclustered(graph.n) for j, graph in given]
    return PreparedProblem(data, graphs, q, options, loss, entry_weights)


class PreparedProblem:
    """Checked input, arranged for its engine.

    `problem` may order the modes another way, lack empty slices, and have far entries clipped.
    """

    def __init__(
        self,
        data: Data,
        graphs: Sequence[Graph],
        q: float,
        options: Options,
        loss: Loss = SQUARED,
        entry_weights: Array = None,
    ) -> None:
        norm = make_norm(q)
        if not engine_class(options.engine).has_kernels_for(norm, loss):
            options = dataclasses.replace(options, engine=default_engine(data.values))
        self.data = data
        self.graphs = graphs
        self.options = options
        self.loss = loss
        self.entry_weights = entry_weights
        engine = engine_class(options.engine)
        values = engine.placed(data.values)
        self.axes = _longest_first(values.shape, engine.longest_first)
        self._callers_axes = tuple(np.argsort(self.axes).tolist())
        arranged = tuple(graphs[mode] for mode in self.axes)
        if entry_weights is not None:
            entry_weights = _permuted(engine.placed(entry_weights), self.axes)
        # No residual of an optimum is longer than the range of the data.
        is_squared = loss.is_squared_up_to(data.units.highest - data.units.lowest)
        problem = Problem(
            _permuted(values, self.axes), data.units.about_the_bulk(), arranged, norm,
            loss=SQUARED if is_squared else loss.in_units_of(data.units.scale),
            entry_weights=entry_weights,
        )  # fmt: skip
        if (runs := EmptyRuns.of(problem)) is not None:
            problem = runs.shorter_problem(problem)
        self._runs, self._unclipped = runs, problem
        self._fence: Fence | None
        self.problem, self._fence = fenced(problem, loss) or (problem, None)

    def quiet(self) -> "PreparedProblem":
        """Return a copy with no progress bar, for a caller that shows its own."""
        prepared = copy.copy(self)
        prepared.options = dataclasses.replace(self.options, progress=False)
        return prepared

    def lams(self, lam: Lam) -> list[float]:
        """Return a λ for each mode of `problem`, given λ in the caller's order of modes."""
        lams = lams_by_mode(lam, len(self.axes))
        return [lams[mode] for mode in self.axes]

    def radii(self, lam: Lam) -> Floats:
        return self.problem.radii(self.lams(lam))

    def loop(self, warm_start: Any = None, radii: Floats | None = None) -> Loop:
        """Return a loop for the problem. The first run's `radii`, if known, give a better start."""
        if warm_start is None:
            start = None if radii is None else cold_start(self.problem, radii)
            return Loop(self.problem, self.options, start)
        centroids, duals = self._read_warm_start(warm_start)
        with computing_on(centroids):
            if self._runs is not None:
                centroids, duals = self._runs.shorter(centroids), self._runs.shorter_duals(duals)
            if self._fence is not None:
                centroids = self._fence.clip(centroids)
        return Loop(self.problem, self.options, centroids, duals)

    def unfenced(self, outcome: Outcome, radii: Floats) -> Outcome:
        """Return an outcome that is valid for X itself, and not only for the clipped data.

        It already is, unless some centroid is near a clipped entry. Then the solve continues on X.
        """
        fence, whole = self._fence, self._unclipped
        with computing_on(whole.values):
            if fence is None or fence.is_clear_of(outcome.blocks):
                return outcome
            blocks = namespace(whole.values).asarray(outcome.blocks)  # on Dask, expand lazily
            centroids = fence.followed(expand(blocks, outcome.labels), whole.values)
        ratio = self.problem.units.scale / whole.units.scale
        radii = np.where(radii < LARGEST_RADIUS, radii * ratio, radii)
        with Loop(whole, self.options, centroids, outcome.duals) as loop:
            continued = loop.run(radii)
            return continued if outcome.duals is None else loop.with_duals(continued)

    def _read_warm_start(self, start: Any) -> tuple[Array, Sequence[Array | None]]:
        shape = self.data.shape
        if not isinstance(start, Solution):
            raise TypeError(f"warm_start must be a Solution, not {type(start).__name__}.")
        if (solved := start._shape) != shape:
            raise ValueError(
                f"warm_start solves data of the shape {solved}, but X has the shape {shape}. "
                "Pass a solution for the same shape, or none."
            )
        if library(start.block_means) == "dask" != library(self.problem.values):
            raise ValueError("warm_start holds Dask arrays, and X does not. Use engine='dask'.")
        duals: list[Array | None] = []
        for mode in self.axes:
            given = None if start.duals is None else start.duals[mode]
            # Duals of another graph are no use; the centroids still are.
            usable = given is not None and given.shape[mode] == self.graphs[mode].n_edges
            duals.append(_permuted(given, self.axes) if usable else None)
        with computing_on(start.block_means):
            return _permuted(expand(start.block_means, start.labels), self.axes), duals

    def _returned(self, array: Array) -> Array:
        """Put an array back in the caller's order of modes and library."""
        array, values = _permuted(array, self._callers_axes), self.data.values
        if library(values) == "dask":
            return namespace(values).asarray(array)
        if library(values) == "torch" and library(array) == "numpy" and is_on_host(values):
            return namespace(values).asarray(array, device="cpu")  # it is ours, so needs no copy
        return beside(values, array)

    def _returned_duals(
        self, duals: Sequence[Array | None], returned: Callable[[Array], Array]
    ) -> tuple[Array | None, ...]:
        graphs = self.problem.graphs
        return tuple(returned(duals[j]) if graphs[j].n_edges else None for j in self._callers_axes)

    def _returned_proof(self, proof: Proof) -> Proof:
        permuted = partial(_permuted, axes=self._callers_axes)
        duals = self._returned_duals(proof.duals, permuted)
        return Proof(proof.centre, permuted(proof.block_means), duals)

    def solution(self, lam: Lam, outcome: Outcome, exact: bool = True) -> Solution:
        """Return an outcome in the caller's terms: every slice, and the modes in their order."""
        blocks, labels, duals = outcome.blocks, list(outcome.labels), outcome.duals
        last = outcome.history[-1]
        with computing_on(self.data.values):
            if self._runs is not None:
                labels = list(self._runs.whole_labels(outcome.labels))
                duals = None if duals is None else self._runs.whole_duals(duals)
            # Clusters that no fused edge joins may still be equal, and are then one.
            for mode, graph in enumerate(self.problem.graphs):
                if graph.clustered and blocks.shape[mode] > 1 and not outcome.proof:
                    same = equal_slices(blocks, mode)
                    if same[-1] != len(same) - 1:
                        blocks = take(blocks, first_members(same), mode)
                        labels[mode] = same[labels[mode]]
            kept = None if duals is None else self._returned_duals(duals, self._returned)
            blocks = self._returned(blocks)
        return Solution(
            labels=tuple(labels[mode] for mode in self._callers_axes),
            block_means=blocks,
            lam=lam,
            objective=last.objective,
            gap=last.gap,
            converged=last.gap <= self.options.tol,
            exact=exact,
            n_iter=last.iteration,
            duals=kept,
            history=np.array(outcome.history, dtype=HISTORY),
            delta=self.loss.delta if self.loss.has_delta else None,
            labels_proved=outcome.proof is not None,
            proof=outcome.proof and self._returned_proof(outcome.proof),
            _loss_name=self.loss.name,
            _names=self.data.names,
        )
