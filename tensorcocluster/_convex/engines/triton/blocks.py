"""The block means of a tensor under a partition of each mode, and the differences between them."""

import functools

import numpy as np
import torch

from ...._core.arrays import Labels, other_modes
from ...problem import Problem
from .certificate import row_norms
from .row_sums import RowSums


class Blocks:
    def __init__(self, problem: Problem, labels: Labels) -> None:
        self._problem = problem
        device = problem.values.device
        self._labels = [torch.tensor(groups, device=device) for groups in labels]
        self._masses = [
            torch.tensor(np.bincount(groups, graph.sizes), device=device)
            for groups, graph in zip(labels, problem.graphs, strict=True)
        ]

    def means(self, U: torch.Tensor) -> torch.Tensor:
        """Return the block means of U, in double precision. Each mode is summed as it leads."""
        for graph, labels, masses in zip(
            self._problem.graphs, self._labels, self._masses, strict=True
        ):
            rows = U.reshape(graph.n, -1).contiguous()
            roots = (
                masses.new_ones(graph.n)
                if graph.masses is None
                else masses.new_tensor(graph.masses).sqrt()
            )
            sums = masses.new_empty((len(masses), rows.shape[1]))
            RowSums(labels, len(masses)).write(rows, roots, sums)
            U = sums.div_(masses[:, None]).T.contiguous()
        return U.view([len(masses) for masses in self._masses])

    def expanded(self, means: torch.Tensor) -> torch.Tensor:
        for mode, labels in reversed(list(enumerate(self._labels))):
            means = means.index_select(mode, labels)
        return means

    def difference_norms(self, means: torch.Tensor, mode: int, ends: torch.Tensor) -> torch.Tensor:
        """Return ‖(AU)_e‖_q for a mode's edges, for the U with these means in standard units."""
        q, others = self._problem.norm.q, other_modes(mode, means.ndim)
        masses = functools.reduce(torch.kron, (self._masses[j] for j in others), means.new_ones(1))
        rows = means.movedim(mode, 0).reshape(means.shape[mode], -1) * masses ** (1 / q)
        return row_norms(rows.contiguous(), q, self._labels[mode][ends])
