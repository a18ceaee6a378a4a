"""Fusion weights from the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._core.arrays import library, to_host, unfold
from ..._core.graph import Graph
from ..._core.warning import warn
from ..._input.data import read_data
from ..._input.options import read_choice, read_count
from ..._input.weights import read_connectivity
from ..options import read_delta
from .default import default_graphs
from .robust import default_delta


def as_matrices(graphs: Sequence[Graph]) -> list[sp.csr_array | None]:
    return [graph.matrix() if graph.clustered else None for graph in graphs]


def fusion_weights(
    X: Any,
    *,
    modes: Any = None,
    method: str = "auto",
    n_neighbors: int | None = None,
    connectivity: Any = None,
    loss: str = "squared",
    delta: float | None = None,
) -> list[sp.csr_array | None]:
    """Build a sparse, connected graph of similar slices for each mode.

    Parameters
    ----------
    X : array-like
        The tensor, as for `solve`.
    modes : int, str or list of them, optional
        The modes to cluster, by number or dimension name. The default is all.
    method : {"auto", "consensus", "clustrviz"}, default "auto"
        "auto" finds neighbours in a low-rank approximation of X, and weighs an edge by the
        neighbours that its ends share. It does not depend on the offset or the units of X.
        "consensus" also weighs an edge by how often an ensemble of partitions puts its ends
        together. It takes longer, and suits `solve_for`, since its clusters fuse far apart.
        "clustrviz" is the Gaussian kernel of the R package clustRviz, on all pairs of raw slices.
    n_neighbors : int, optional
        How many nearest slices each is joined to. The default for "auto" is 10, or the square
        root of the mode's length if that is less; for "clustrviz", the fewest that connect it.
    connectivity : dict, optional
        From a mode to an adjacency matrix, symmetric or not. That mode gets exactly those edges,
        which weigh more between similar slices. In a chain they weigh alike, as for `ordered`.
    loss, delta
        As for `solve`. For the Huber loss, wild entries are drawn in before slices are compared.

    Returns
    -------
    list
        A symmetric ``scipy.sparse.csr_array`` for each clustered mode and None for the others.

    Examples
    --------
    >>> import tensorcocluster as tcc
    >>> X, _ = tcc.datasets.make_checkerbox((30, 20, 10), 2, random_state=0)
    >>> [None if W is None else W.shape for W in tcc.fusion_weights(X, modes=[0, 2])]
    [(30, 30), None, (10, 10)]
    """
    method = read_choice("method", method, ("auto", "consensus", "clustrviz"))
    n_neighbors = None if n_neighbors is None else read_count("n_neighbors", n_neighbors)
    wanted, data = read_delta(loss, delta), read_data(X)
    chosen = data.names.modes(modes)
    graphs = read_connectivity(connectivity, data.names, data.shape, chosen)
    if n_neighbors is not None and graphs and set(graphs) == set(chosen):
        warn("n_neighbors has no effect, since connectivity gives all the edges. Leave it out.")
    if method == "auto":
        delta = wanted or default_delta(data)
        return as_matrices(default_graphs(data, chosen, n_neighbors, graphs, delta))
    if method == "consensus":
        from .consensus import consensus_graphs  # SciPy's clustering is slow to import

        delta = wanted or default_delta(data)
        return as_matrices(consensus_graphs(data, chosen, n_neighbors, graphs, delta))
    if graphs or loss != "squared":
        raise ValueError("method='clustrviz' has no connectivity or Huber loss. Use method='auto'.")
    if library(data.values) == "dask":
        raise ValueError("method='clustrviz' would gather the Dask array X. Use method='auto'.")
    from .clustrviz import clustrviz_graph  # SciPy's distances are slow to import

    values = to_host(data.values).astype(np.float64, copy=False)
    return [
        clustrviz_graph(unfold(values, mode), n_neighbors).matrix() if mode in chosen else None
        for mode in range(values.ndim)
    ]
