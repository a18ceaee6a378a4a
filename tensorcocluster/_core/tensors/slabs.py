"""A dense tensor, cut into slabs along its longest mode, in this process or on Dask's workers.

Each pass applies one function to every slab. So it needs little memory beside the tensor, Ctrl-C
stops it soon, and on Dask it takes one round trip through the scheduler.
"""

import functools
import itertools
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..arrays import (
    Array,
    Floats,
    Integers,
    along,
    library,
    namespace,
    other_modes,
    slice_sums,
    to_host,
    unfold,
)
from .base import UnfoldableTensor, membership

# The size of a slab in this process.
_LOCAL_ENTRIES = 2**18
# A slab on Dask should have at least this many entries, since a task's overhead is about the time
# of a pass over so many.
_FEWEST_REMOTE_ENTRIES = 2**21
# It should have at most about this many.
_MOST_REMOTE_ENTRIES = 2**23
# The fewest slices in a local slab. With fewer, a slab's partial results would be larger than it.
_THINNEST = 16
# On Dask, partial results are added in a tree with this many branches at each node.
_ADDED_AT_ONCE = 16


def _product(slab: Floats, matrix: Floats, mode: int) -> Floats:
    """Return slab ×_mode matrixᵀ, without moving an axis."""
    before = slab.shape[:mode]
    after = slab.shape[mode + 1 :]
    if math.prod(after) == 1:
        product = slab.reshape(-1, len(matrix)) @ matrix
    else:
        product = matrix.T @ slab.reshape(-1, len(matrix), math.prod(after))
    return product.reshape(*before, -1, *after)


def _folded(rows: Floats, mode: int, shape: tuple[int, ...]) -> Floats:
    return np.moveaxis(rows.reshape(len(rows), *shape[:mode], *shape[mode + 1 :]), 0, mode)


def _slice_sums(slab: Floats, mode: int) -> Floats:
    if library(slab) != "numpy":
        return slice_sums(slab, mode)
    return np.einsum(slab, list(range(slab.ndim)), [mode])  # type: ignore[arg-type]


def _centre_sums(slab: Floats, weights: Floats, mode: int, is_complete: bool) -> Floats:
    """Return the weighted sum of the slices' observed entries, stacked on the weights' sum."""
    if is_complete:
        sums = _product(slab, weights[:, None], mode)
        return np.stack([sums, np.full_like(sums, weights.sum())])
    is_seen = ~np.isnan(slab)
    parts = np.where(is_seen, slab, 0.0), is_seen.astype(np.float64)
    return np.stack([_product(part, weights[:, None], mode) for part in parts])


def _total(*parts: Floats) -> Floats:
    return functools.reduce(np.add, parts)


@dataclass(frozen=True, eq=False)
class SlabTensor(UnfoldableTensor):
    """A dense tensor as a list of slabs, each of which holds a span of the longest mode.

    A function that is mapped over the slabs must not refer to `self`, or Dask would send the whole
    tensor with each task.
    """

    shape: tuple[int, ...]
    longest: int
    slabs: list[Any]
    """Arrays, or Dask's delayed arrays."""
    spans: list[slice]
    """The slices of the longest mode that each slab holds."""
    is_complete: bool
    is_kept: bool = True
    """Whether Dask's workers keep the slabs in memory. Otherwise each pass recomputes them."""

    @classmethod
    def of(
        cls,
        array: Array,
        longest: int,
        convert: Callable[[Floats], Floats] = np.asarray,
        is_complete: bool = True,
        is_kept: bool = True,
    ) -> "SlabTensor":
        """Return an array cut into slabs, with `convert` applied to each."""
        shape = tuple(array.shape)
        n = array.shape[longest]
        if library(array) == "dask":
            size = math.prod(shape)
            count = min(array.npartitions, max(size // _FEWEST_REMOTE_ENTRIES, 2))
            length = -(-n // max(count, -(-size // _MOST_REMOTE_ENTRIES)))
            array = array.rechunk(dict.fromkeys(range(array.ndim), -1) | {longest: length})
        else:
            length = max(_LOCAL_ENTRIES * n // math.prod(shape), _THINNEST)
            array = to_host(array)
        spans = [slice(first, min(first + length, n)) for first in range(0, n, length)]
        if library(array) == "dask":
            slabs = array.to_delayed().ravel().tolist()
        else:
            slabs = [array[(slice(None),) * longest + (span,)] for span in spans]
        return cls(shape, longest, slabs, spans, is_complete, is_kept)._mapped(convert)

    @property
    def _is_remote(self) -> bool:
        return not isinstance(self.slabs[0], np.ndarray)

    def _on_each_slab(self, function: Callable[..., Any], *arguments: Sequence[Any]) -> Any:
        """Return the lazy results of function(slab, *shares) for each slab.

        Each of `arguments` is a list with one share for each slab.
        """
        calls = zip(self.slabs, *arguments, strict=True)
        if not self._is_remote:
            return itertools.starmap(function, calls)
        delayed = sys.modules["dask"].delayed
        return [
            delayed(functools.partial(lambda share, slab: function(slab, *share), share))(slab)
            for slab, *share in calls
        ]

    def _run(self, lazy: Any, verb: str = "compute") -> list[Any]:
        """Return the evaluated results of `_on_each_slab`. On Dask, `verb` may be "persist"."""
        if not self._is_remote:
            return list(lazy)
        dask = sys.modules["dask"]
        # Silence Dask's warning about large graphs: a task's arguments are far smaller than its
        # slab.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return list(getattr(dask, verb)(*lazy))

    def _summed(self, function: Callable[..., Floats], *arguments: Sequence[Any]) -> Floats:
        parts = self._on_each_slab(function, *arguments)
        while self._is_remote and len(parts) > _ADDED_AT_ONCE:
            add = sys.modules["dask"].delayed(_total)
            starts = range(0, len(parts), _ADDED_AT_ONCE)
            parts = [add(*parts[first : first + _ADDED_AT_ONCE]) for first in starts]
        return functools.reduce(np.add, self._run(parts) if self._is_remote else parts)

    def _by_slice(
        self, mode: int, function: Callable[..., Floats], *arguments: Sequence[Any]
    ) -> Floats:
        """Return a function's results on all slabs, combined into one row for each slice of a mode.

        They are concatenated for the longest mode, and summed for any other.
        """
        if mode != self.longest:
            return self._summed(function, *arguments)
        parts = self._on_each_slab(function, *arguments)
        whole = np.empty(0)
        for span, part in zip(
            self.spans, self._run(parts) if self._is_remote else parts, strict=True
        ):
            whole = whole if span.start else np.empty((self.shape[mode], *part.shape[1:]))
            whole[span] = part
        return whole

    def _mapped(self, function: Callable[..., Floats], *arguments: Sequence[Any]) -> Self:
        slabs = self._on_each_slab(
            lambda *given: np.ascontiguousarray(function(*given)), *arguments
        )
        return replace(self, slabs=self._run(slabs, "persist") if self.is_kept else list(slabs))

    def _row_shares(self, mode: int, rows: Any) -> list[Any]:
        """Return each slab's share of an array that has a row for each slice of a mode."""
        is_cut = mode == self.longest and rows is not None
        return [rows[span] if is_cut else rows for span in self.spans]

    def _all_row_shares(self, by_mode: Sequence[Any]) -> list[Any]:
        return list(zip(*itertools.starmap(self._row_shares, enumerate(by_mode)), strict=True))

    def _column_shares(self, mode: int, columns: Floats) -> list[Floats]:
        """Return each slab's share of an array that has a row for each column of the unfolding."""
        if mode == self.longest:
            return [columns] * len(self.spans)
        before = math.prod(self.shape[j] for j in range(self.longest) if j != mode)
        grid = columns.reshape(before, self.shape[self.longest], -1, columns.shape[1])
        return [grid[:, span].reshape(-1, columns.shape[1]) for span in self.spans]

    def _sums(self, power: int, factors: Sequence[Floats] | None) -> list[Floats]:
        modes = range(self.ndim)
        is_complete = self.is_complete
        if is_complete and not power and factors is None:
            return [np.full(n, self.size / n) for n in self.shape]

        def add(slab: Floats, share: Sequence[Floats | None]) -> list[Floats]:
            xp, terms = namespace(slab), slab if power == 1 else slab**power
            terms = terms if is_complete else xp.where(xp.isnan(slab), 0.0, terms)
            for mode in modes if share[0] is not None else ():
                terms = terms * along(share[mode], mode, slab.ndim)
            return [_slice_sums(terms, mode) for mode in modes]

        parts = self._run(
            self._on_each_slab(add, self._all_row_shares(factors or [None] * self.ndim))
        )
        return [
            np.concatenate(each) if mode == self.longest else _total(*each)
            for mode, each in enumerate(zip(*parts, strict=True))
        ]

    def _centre(self, mode: int, weights: Floats) -> Callable[[Floats], Floats]:
        """Return a function that takes a slab to its part of the weighted mean slice."""
        add = functools.partial(_centre_sums, mode=mode, is_complete=self.is_complete)
        totals_of_all = (
            self._summed(add, self._row_shares(mode, weights)) if mode == self.longest else None
        )
        slab_weights = weights if totals_of_all is None else weights[:0]

        def centre(slab: Floats) -> Floats:
            sums, totals = add(slab, slab_weights) if totals_of_all is None else totals_of_all
            return sums / np.maximum(totals, 1e-300)

        return centre

    def deviations(self, mode: int, weights: Floats) -> Floats:
        centre = self._centre(mode, weights)
        is_complete = self.is_complete

        def measure(slab: Floats) -> Floats:
            squares = slab - centre(slab)
            squares *= squares
            return _slice_sums(squares if is_complete else np.fmax(squares, 0.0), mode)

        return self._by_slice(mode, measure)

    def drawn_in(self, mode: int, weights: Floats, factors: Floats) -> Self:
        centre = self._centre(mode, weights)

        def draw(slab: Floats, share: Floats) -> Floats:
            middle = centre(slab)
            return middle + (slab - middle) * along(share, mode, slab.ndim)

        return self._mapped(draw, self._row_shares(mode, factors))

    def scaled(self, mode: int, factors: Floats) -> Self:
        return self._mapped(
            lambda slab, share: slab * along(share, mode, slab.ndim),
            self._row_shares(mode, factors),
        )

    def _broadcast_shares(self, arrays: Sequence[Floats]) -> list[list[Floats]]:
        before = (slice(None),) * self.longest
        return [
            [a if a.shape[self.longest] == 1 else a[*before, span] for a in arrays]
            for span in self.spans
        ]

    def entrywise(
        self, function: Callable[..., Floats], *arrays: Floats, makes_gaps: bool = False
    ) -> Self:
        mapped = self._mapped(
            lambda slab, share: function(slab, *share), self._broadcast_shares(arrays)
        )
        return replace(mapped, is_complete=self.is_complete and not makes_gaps)

    def plus(self, *factors: Floats) -> Self:
        return self.entrywise(lambda slab, *share: slab + math.prod(share), *factors)

    def in_pieces(self, function: Callable[..., Any], *arrays: Floats) -> Floats:
        pieces = self._on_each_slab(
            lambda slab, share: function(slab, *share), self._broadcast_shares(arrays)
        )
        return np.array(self._run(pieces))

    def of_longest(self, function: Callable[[Floats], Floats]) -> Floats:
        longest = self.longest
        return self._by_slice(longest, lambda slab: function(unfold(slab, longest)))

    def cell_sums(self, cells: Sequence[Integers]) -> Floats:
        matrices = list(map(membership, cells))
        longest = self.longest
        order = np.argsort([matrix.shape[0] / matrix.shape[1] for matrix in matrices]).tolist()
        by_slab = matrices[longest].tocsc()
        matrices[longest] = by_slab[:, :0]
        # A slab adds only to the cells of the slices that it holds, which may be few of many.
        filled = [np.unique(by_slab[:, span].indices) for span in self.spans]
        shares = [
            by_slab[:, span].tocsr()[rows] for span, rows in zip(self.spans, filled, strict=True)
        ]

        def add(slab: Floats, share: Any) -> Floats:
            slab = np.where(np.isnan(slab), 0.0, slab)
            for mode in order if share.nnz else ():
                matrix = share if mode == longest else matrices[mode]
                slab = _folded(matrix @ unfold(slab, mode), mode, slab.shape)
            return slab

        sums = np.zeros([matrix.shape[0] for matrix in matrices])
        for rows, part in zip(filled, self._run(self._on_each_slab(add, shares)), strict=True):
            if len(rows):
                np.moveaxis(sums, longest, 0)[rows] += np.moveaxis(part, longest, 0)
        return sums

    def whole(self) -> Array:
        if not self._is_remote:
            return np.concatenate(self.slabs, self.longest)
        da = sys.modules["dask.array"]
        shape = list(self.shape)
        parts = []
        for slab, span in zip(self.slabs, self.spans, strict=True):
            shape[self.longest] = span.stop - span.start
            parts.append(da.from_delayed(slab, tuple(shape), np.float64))
        return da.concatenate(parts, self.longest)

    def squared(self) -> Self:
        return self._mapped(np.square)

    def observed(self) -> Self:
        return replace(self._mapped(lambda slab: 1.0 - np.isnan(slab)), is_complete=True)

    def _with_fit(
        self, mode: int, left: Floats, right: Floats, merge: Callable[[Floats, Floats], Floats]
    ) -> Self:
        """Return the complete tensor merge(entries, fit), for the fit left rightᵀ of T."""
        merged = self._mapped(
            lambda slab, rows, columns: merge(slab, _folded(rows @ columns.T, mode, slab.shape)),
            self._row_shares(mode, left),
            self._column_shares(mode, right),
        )
        return replace(merged, is_complete=True)

    def residual(self, mode: int, left: Floats, right: Floats) -> Self:
        return self._with_fit(mode, left, right, lambda x, fit: np.where(np.isnan(x), 0.0, x - fit))

    def minus(self, mode: int, left: Floats, right: Floats) -> Self:
        return replace(self._with_fit(mode, left, right, np.subtract), is_complete=self.is_complete)

    def filled(self, mode: int, left: Floats, right: Floats) -> Self:
        return self._with_fit(mode, left, right, lambda x, fit: np.where(np.isnan(x), fit, x))

    def part(self, indices: Sequence[Integers]) -> Floats:
        chosen = indices[self.longest]
        longest = self.longest
        others = list(indices)
        others[longest] = chosen[:0]

        def take(slab: Floats, share: Integers) -> Floats:
            return slab[np.ix_(*others[:longest], share, *others[longest + 1 :])]

        shares = [chosen[(s.start <= chosen) & (chosen < s.stop)] - s.start for s in self.spans]
        return np.concatenate(self._run(self._on_each_slab(take, shares)), axis=longest)

    def combined(self, mode: int, factors: Floats) -> Floats:
        def combine(slab: Floats, share: Floats) -> Floats:
            return namespace(slab).moveaxis(_product(slab, share, mode), mode, -1)

        if mode == self.longest:
            whole = self._summed(combine, self._row_shares(mode, factors))
        else:
            parts = self._run(self._on_each_slab(combine, self._row_shares(mode, factors)))
            whole = np.concatenate(parts, axis=self.longest - (mode < self.longest))
        return np.ascontiguousarray(whole).reshape(-1, factors.shape[1])

    def times(self, mode: int, columns: Floats) -> Floats:
        return self._by_slice(
            mode, lambda slab, share: unfold(slab, mode) @ share, self._column_shares(mode, columns)
        )

    def gram(self, mode: int) -> Floats:
        is_longest = mode == self.longest

        def multiply(slab: Floats) -> Floats:
            rows = unfold(slab, mode)
            return rows.T @ rows if is_longest else rows @ rows.T

        return self._summed(multiply)

    def gram_times(self, mode: int, factors: Floats) -> Floats:
        if mode == self.longest:
            return super().gram_times(mode, factors)

        def multiply(slab: Floats, share: Floats) -> Floats:
            rows = unfold(slab, mode)
            return rows @ (rows.T @ share)

        return self._summed(multiply, self._row_shares(mode, factors))

    def project(self, mode: int, bases: Sequence[Floats | None]) -> Floats:
        bases = [None if j == mode else basis for j, basis in enumerate(bases)]
        reduced = [j for j in other_modes(mode, self.ndim) if bases[j] is not None]
        assert mode == self.longest or self.longest in reduced

        def reduce(slab: Floats, share: Sequence[Floats]) -> Floats:
            for j in sorted(reduced, key=lambda j: share[j].shape[1] / len(share[j])):
                slab = _product(slab, share[j], j)
            return unfold(slab, mode)

        return self._by_slice(mode, reduce, self._all_row_shares(bases))
