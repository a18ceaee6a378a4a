"""Connected components on the device, for a graph whose edges would take long to fetch."""

import torch

from ...._core.arrays import Integers, to_host


def components(n: int, ends: torch.Tensor) -> Integers:
    """Return the labels of n nodes, given a column of two ends for each edge.

    In each round, every root is hung under the least root that an edge joins it to. So a root is
    its component's first node. A minimum, unlike a sum, is the same in any order.
    """
    nodes = torch.arange(n, device=ends.device)
    roots, ends = nodes.clone(), ends.long()
    while ends.shape[1]:
        roots.scatter_reduce_(0, ends.amax(0), ends.amin(0), "amin")
        while not torch.equal(further := roots[roots], roots):
            roots = further
        ends = roots[ends]
        ends = ends[:, ends[0] != ends[1]]
    return to_host(((roots == nodes).cumsum(0) - 1)[roots])
