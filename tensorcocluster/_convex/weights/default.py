"""The default weights: each mode's neighbours in a low-rank approximation of the data."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..._core.arrays import Array, Floats, computing_on, namespace, settled, strided, to_host
from ..._core.distinct import DistinctSlices, on_slices
from ..._core.graph import Graph
from ..._core.neighbours import gaussian_weighted
from ..._core.tensors import where_it_lies
from ..._core.tensors.sampling import shortest_first
from ..._core.tucker import Coordinates, Tucker
from ..._input.data import Data, reread
from ..problem.far_entries import nearest_fence
from .cleaning import additive_fill, require_room_to_clean, trim
from .robust import centre_and_spread, deviation

_FILLING_ROUNDS, _WINSORISING_ROUNDS = 8, 4
# Under the Huber loss an entry is drawn in to this many deviations, or δs, from the signal.
_REACH, _REACH_IN_DELTAS, _SAMPLE = 2.5, 1.5, 4096


def balancing_factor(graph: Graph, width: float) -> float:
    """Scale a mode's weights so that all modes fuse at about one λ. A slice has `width` entries.

    At this scale λ is the pull of a slice's edges on each of its entries, in the units of X.
    """
    return math.sqrt(width) / (2 * graph.weights.sum() / graph.n or 1.0)


def _slice_squares(tensor: Array) -> list[Floats]:
    return where_it_lies(tensor, int(np.argmax(tensor.shape)), is_complete=False).sums(2)


def _winsorised(tensor: Array, signal: Array, delta: float) -> Array:
    """Draw in the entries that are far from the signal, by δ and beside the other residuals."""
    residuals = tensor - signal
    spread = deviation(np.abs(to_host(strided(residuals, _SAMPLE))).ravel())
    reach = max(_REACH * spread, _REACH_IN_DELTAS * delta)
    return tensor - (residuals - residuals.clip(-reach, reach))


def cleaned_tucker(data: Data, delta: float) -> Tucker:
    """Return a low-rank approximation of X, with its gaps filled and far slices drawn in."""
    if (fence := nearest_fence(data.units, delta)) is not None:
        data = reread(fence.clip(data.values), data.names)  # or the others would lose their digits
    values, xp, is_incomplete = data.values, namespace(data.values), data.units.n_missing > 0
    require_room_to_clean(
        values, "Pass your own weights, fewer slices, or a Dask array with a cluster."
    )
    delta /= data.units.scale
    is_robust = delta < data.units.box[1] - data.units.box[0]
    with computing_on(values):
        tensor = settled(data.units.standardise(values))
        if is_robust:
            centre, _ = centre_and_spread(to_host(strided(tensor, _SAMPLE)))
            raw = tensor - centre
            tensor = settled(_winsorised(raw, 0.0, delta))
        order = shortest_first(data.shape, lambda: _slice_squares(tensor))
        influence = [np.ones(n) for n in data.shape]
        if is_incomplete:
            observed = ~xp.isnan(tensor)
            tensor = additive_fill(tensor, observed, order)
        for mode in reversed(order):
            tensor, is_far = trim(tensor, mode)
            influence[mode][is_far] = 0
        mean = xp.mean(tensor)
        tensor = settled(tensor - mean)
        rounds = max(_FILLING_ROUNDS * is_incomplete, _WINSORISING_ROUNDS * is_robust)
        for _ in range(rounds if values.ndim > 1 else 0):
            rough = Tucker(where_it_lies(tensor, order[-1]), order, influence, roughly=True)
            signal = rough.approximation(tensor)
            tensor = _winsorised(raw - mean, signal, delta) if is_robust else tensor
            tensor = settled(xp.where(observed, tensor, signal) if is_incomplete else tensor)
        return Tucker(where_it_lies(tensor, order[-1]), order, influence)


def mode_graph(
    coordinates: Coordinates, width: int, n_neighbors: int | None, connectivity: Graph | None
) -> Graph:
    """Return the default weights of one mode, whose slices have `width` entries."""
    signal = coordinates.rows[:, : coordinates.rank]
    if (graph := connectivity) is not None:
        if graph.n_edges and not graph.is_chain:
            graph = gaussian_weighted(graph, signal)
        return graph.reweighted(balancing_factor(graph, width))
    distinct = DistinctSlices(signal)
    graph = distinct.graph(n_neighbors or distinct.usual_neighbours())
    factor = balancing_factor(graph, width)
    return on_slices(graph, distinct.point_of_slice, distinct.originals).reweighted(factor)


def default_graphs(
    data: Data,
    modes: Sequence[int],
    n_neighbors: int | None,
    connectivity: Mapping[int, Graph],
    delta: float = math.inf,
) -> list[Graph]:
    """`delta` is that of the Huber loss, if the weights are for it."""
    graphs, tucker = [Graph.unclustered(n) for n in data.shape], cleaned_tucker(data, delta)
    for mode in modes:
        coordinates, width = tucker.coordinates(mode), tucker.width(mode)
        graphs[mode] = mode_graph(coordinates, width, n_neighbors, connectivity.get(mode))
    return graphs
