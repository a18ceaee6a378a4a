"""The loss term of a tensor or of a slab of one: its data, prox, value and share of the bound.

The plain loss is compiled, and so is the prox of the Huber loss. Everything else is evaluated by
the loss's class, on runs of slices that stay in cache, so that broadcast weights stay small.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...._core.arrays import Floats, Integers, expand
from ...._core.compiled.simd import aligned
from ...._core.graph import Graph
from ...._core.units import Units
from ...problem.contraction import root_sizes
from ...problem.losses import Loss, Squared, dual_terms
from ..base import HEAVIEST, LARGEST_DELTA
from . import certificate, iteration
from .blocks import Blocks

# About how many entries a run of slices has.
_RUN = 2**15
# A number below any entry in standard units. `fmax` with it replaces NaN much faster than `where`.
_LOWEST = -1e10


def frozen(values: Floats) -> Floats:
    """Return a contiguous read-only view, so that kernels cannot write to it and compile once."""
    view = np.require(values, requirements=["C", "A"]).view()
    view.flags.writeable = False
    return view


def _runs(first: int, end: int, row_size: int) -> Iterator[slice]:
    """Yield runs of the slices `first` to `end`, each of about `_RUN` entries."""
    step = max(_RUN // row_size, 1)
    return (slice(at, min(at + step, end)) for at in range(first, end, step))


def standardised(values: Floats, units: Units, dtype: Any) -> Floats:
    """Return `values` in standard units, with no temporary of their size."""
    result = aligned(values.size, dtype).reshape(values.shape)
    for rows in _runs(0, len(values), values[0].size):
        result[rows] = units.standardise(values[rows])
    return result


def _rows(weights: Floats, rows: slice) -> Floats:
    """Return some rows of the weights, or their only row if they broadcast along mode 0."""
    return weights if len(weights) == 1 else weights[rows]


class Fidelity:
    """The data and the loss. After `load`, `X` and `C` are as `Engine` describes them."""

    C: Any

    def __init__(
        self,
        values: Floats,
        entry_weights: Floats | None,
        units: Units,
        loss: Loss,
        graphs: Sequence[Graph],
    ) -> None:
        self.values = frozen(values)
        self.entry_weights = entry_weights
        self.units = units
        self.loss = loss
        self.row_size = values[0].size
        self.is_plain = entry_weights is None and not units.n_missing and isinstance(loss, Squared)
        is_contracted = not self.is_plain and any(graph.masses is not None for graph in graphs)
        self._roots = root_sizes(graphs) if is_contracted else None

    def load(self, dtype: Any) -> None:
        """Compute `X` and `C` in standard units and in the precision `dtype`."""
        self.X = standardised(self.values, self.units, dtype)
        self.C = 1.0
        self._empty = np.empty(0, dtype)
        if self.entry_weights is not None:
            self.C = np.empty(self.entry_weights.shape, dtype)
            for rows in _runs(0, len(self.C), self.C[0].size):
                self.C[rows] = np.minimum(self._weights(rows), HEAVIEST)
        if self.units.n_missing:
            is_observed = ~np.isnan(self.X)
            self.C = np.multiply(is_observed, self.C, dtype=dtype)
            np.fmax(self.X, _LOWEST, out=self.X)
            self.X *= is_observed

    def unload(self) -> None:
        """Free `X` and `C`."""
        self.X = self.C = self._empty

    def _weights(self, rows: slice) -> Any:
        """Return the entry weights of some slices, in standard units and double precision."""
        if self.entry_weights is None:
            return 1.0
        return np.divide(_rows(self.entry_weights, rows), self.units.weight, dtype=np.float64)

    def _data_in_double(self, rows: slice) -> tuple[Floats, Any]:
        """Return some slices of X and C in double precision. Where C is zero, X is arbitrary."""
        X = self.units.standardise(self.values[rows])
        C = self._weights(rows)
        if not self.units.n_missing:
            return X, C
        is_observed = np.equal(X, X, out=np.empty_like(X), casting="unsafe")
        return np.fmax(X, _LOWEST, out=X), is_observed if isinstance(C, float) else C * is_observed

    def primal_update(
        self, first: int, P: Floats, U_bar: Floats, V: Floats
    ) -> Callable[[Floats, float, float], float]:
        """Return `Engine.update_primal` for some slices, as a function of U, τ and θ.

        The slices start at `first`, and are as many as P holds. The function returns ‖U⁺ − U‖².
        """
        if not self.loss.has_clipped_slope:
            return partial(self._update_by_prox, first, P, U_bar, V)
        X = self.X.ravel()
        C = self.C
        size = self.row_size
        delta = 0.0 if self.is_plain else min(self.loss.delta, LARGEST_DELTA)
        if isinstance(C, float) or C.size == X.size:
            weights = self._empty if isinstance(C, float) else C.ravel()[first * size :]
            return partial(iteration.primal_pass, first * size, P, X, weights, U_bar, V, delta)

        def update_with_broadcast_weights(U: Floats, tau: float, theta: float) -> float:
            squares = 0.0
            for rows in _runs(first, first + len(P) // size, size):
                weights = np.empty_like(self.X[rows])
                weights[...] = _rows(C, rows)
                run_of_P = P[(rows.start - first) * size : (rows.stop - first) * size]
                squares += iteration.primal_pass(
                    rows.start * size, run_of_P, X, weights.ravel(), U_bar, V, delta, U, tau, theta
                )
            return squares

        return update_with_broadcast_weights

    def _update_by_prox(
        self, first: int, P: Floats, U_bar: Floats, V: Floats, U: Floats, tau: float, theta: float
    ) -> float:
        """Do what `primal_pass` does, for a loss whose prox is not compiled."""
        start = first * self.row_size
        end = first * self.row_size + len(P)
        U, U_bar, V = U[start:end], U_bar[start:end], V[start:end]
        if len(V):
            P += (U_bar - V) / tau
        rows = slice(first, end // self.row_size)
        X = self.X[rows]
        C = self.C if isinstance(self.C, float) else _rows(self.C, rows)
        new = self.loss.prox(U.reshape(X.shape), X, C, P.reshape(X.shape), tau).ravel()
        change = new - U
        U[:] = new
        U_bar[:] = new + theta * change
        if len(V):
            V[:] = U_bar
        return float(np.sum(change * change))

    def value(self, blocks: Blocks, means: Floats) -> float:
        """Return the loss at some block means, which are in the caller's units."""
        if self.is_plain:
            return blocks.squared_loss(self.values, self.units, means)
        return sum(
            self._value(blocks.labels, means, rows)
            for rows in _runs(0, len(self.values), self.row_size)
        )

    def _value(self, labels: Sequence[Integers], means: Floats, rows: slice) -> float:
        U = expand(
            self.units.standardise(means[labels[0][rows]]),
            (np.arange(rows.stop - rows.start), *labels[1:]),
        )
        residuals = self.units.standardise(self.values[rows])
        residuals -= U if self._roots is None else U * self._roots[rows]
        terms = np.fmax(self.loss.value(residuals), 0, out=residuals)
        return float(np.sum(terms if self.entry_weights is None else terms * self._weights(rows)))

    def bound(self, first: int, P: Floats) -> float:
        """Return the dual objective's terms, summed over the slices from `first` that P holds."""
        size = self.row_size
        total = 0.0
        if self.is_plain:
            values = self.values.ravel()[first * size :]
            return float(certificate.plain_bound(P, values, self.units.affine))
        P = P.reshape(-1, *self.values.shape[1:])
        for rows in _runs(first, first + len(P), size):
            roots = 1.0 if self._roots is None else self._roots[rows]
            box = self.units.box[0] * roots, self.units.box[1] * roots
            run_of_P = P[rows.start - first : rows.stop - first]
            total += float(
                np.sum(dual_terms(self.loss, *self._data_in_double(rows), run_of_P, box))
            )
        return total
