"""Far entries: those so far from the rest that they would ruin the precision and the gap.

Under the Huber loss, an entry beyond δ has the same gradient however far it is. So X can be clipped
to an interval, the fence. That lowers F by a constant K, as long as U stays well within the fence.

The certificate carries over. Let such a U be within ε of the clipped problem's bound, and let the
farthest entry be t times as far out as the fence. By convexity, U is within 2tε of the unclipped
problem's bound at the same Z, and that bound is at least K. So if the clipped problem's gap is
measured relative to K/2t, it holds for the unclipped problem too.
"""

from dataclasses import replace
from typing import NamedTuple

from ..._core.arrays import (
    Array,
    Floats,
    all_to_host,
    along,
    beside,
    computing_on,
    namespace,
    settled,
)
from ..._core.units import Units
from .losses import Loss, Squared
from .problem import Problem

# The fence is at least this many spreads out, and U may use this share of the room within it.
_LEAST_REACH, _INNER_SHARE = 2048, 0.25
# Clipping pays only if the farthest entry is this many times as far out as the fence.
_WORTH_CLIPPING = 8
_START_REACH = 5  # spreads


class Fence(NamedTuple):
    """The interval `middle` ± `reach` to which X is clipped, in the caller's units."""

    middle: float
    reach: float

    def clip(self, array: Array) -> Array:
        return array.clip(self.middle - self.reach, self.middle + self.reach)

    def followed(self, centroids: Array, values: Array) -> Array:
        """Move the centroids that have followed a clipped entry on to the entry itself."""
        xp, cut_off = namespace(values), values - self.clip(values)
        has_followed = xp.abs(centroids - self.clip(values)) < (1 - _INNER_SHARE) * self.reach
        return centroids + xp.where(has_followed, cut_off, 0.0)

    def is_clear_of(self, centroids: Array) -> bool:
        xp = namespace(centroids)
        ends = all_to_host(xp.min(centroids), xp.max(centroids))
        return all(abs(float(end) - self.middle) <= _INNER_SHARE * self.reach for end in ends)


def nearest_fence(units: Units, delta: float) -> Fence | None:
    """Return the closest fence that suits this δ, or None if no entry is far beyond it."""
    reach = _LEAST_REACH * max(units.spread, delta)
    return Fence(units.middle, reach) if 0 < _WORTH_CLIPPING * reach < units.farthest else None


def _weighted_sum(problem: Problem, terms: Array) -> float:
    xp, weights = namespace(terms), problem.entry_weights
    terms = xp.where(xp.isnan(terms), 0.0, terms)
    return float(xp.sum(terms if weights is None else terms * weights / problem.units.weight))


def _shares(problem: Problem, values: Array) -> Array:
    """Return how far out each entry is, as a share of the farthest."""
    xp, units = namespace(values), problem.units
    return xp.abs(xp.astype(values, xp.float64) / units.farthest - units.middle / units.farthest)


def fenced(problem: Problem, loss: Loss) -> tuple[Problem, Fence] | None:
    """Return the problem on clipped data and the fence, or None if clipping does not help.

    `loss` is the problem's loss in the caller's units.
    """
    units = problem.units
    if not loss.has_clipped_slope or (fence := nearest_fence(units, loss.delta)) is None:
        return None
    with computing_on(problem.values):
        shares = _shares(problem, problem.values)
        n_farthest = _weighted_sum(problem, shares * (shares > 0.25))
        # Here K/2t is about the loss of the bulk, so the gap is no harder to close than usual.
        wanted = 2 * problem.size / max(n_farthest, 1e-30) * max(units.spread, loss.delta)
        fence = fence._replace(reach=max(fence.reach, wanted))
        if _WORTH_CLIPPING * fence.reach > units.farthest:
            return None
        values = settled(fence.clip(problem.values))
        cut_off = _weighted_sum(problem, shares - _shares(problem, values))
    clipped_units = replace(
        Units.of(values), weight=units.weight, middle=units.middle, spread=units.spread
    )
    loss = loss.in_units_of(clipped_units.scale)
    slope = loss.delta * cut_off / clipped_units.scale
    clipped = replace(
        problem,
        values=values,
        units=clipped_units.about_the_bulk(),
        loss=loss,
        constant=slope * units.farthest,
        gap_ceiling=slope * fence.reach / 2,
    )
    return clipped, fence


def cold_start(problem: Problem, radii: Floats) -> Array | None:
    """Return centroids to start from, or None to start from X.

    Under a robust loss, a centroid that starts at a far entry takes many steps to come back. So it
    starts near the other entries, unless the optimum leaves it at its entry. That is so where the
    loss's slope, cδ, exceeds the sum of the radii of all its edges.
    """
    units, values = problem.units, problem.values
    if not units.has_far_entries or isinstance(problem.loss, Squared):
        return None
    with computing_on(values):
        xp = namespace(values)
        summed_radii = xp.zeros_like(values, dtype=xp.float64)
        for mode, (graph, edges) in enumerate(
            zip(problem.graphs, problem.edge_slices, strict=True)
        ):
            summed_radii = summed_radii + beside(
                values, along(graph.degrees(radii[edges]), mode, values.ndim)
            )
        weights = 1.0 if problem.entry_weights is None else problem.entry_weights / units.weight
        stays = summed_radii < weights * problem.loss.delta
        near = Fence(units.middle, _START_REACH * units.spread).clip(values)
        return xp.where(xp.isnan(values), units.middle, xp.where(stays, values, near))
