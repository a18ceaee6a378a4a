"""Run as a program, it compiles the kernels of a certificate, which a solve reaches last."""

import numpy as np

from ..._core.graph import Graph
from ..._core.units import Units
from ..engines.numba import NumbaEngine
from ..problem import Problem
from ..problem.norms import make_norm
from ..solvers import Solver

if __name__ == "__main__":
    X = np.eye(2)
    problem = Problem(X, Units.of(X), (Graph.chain(2),) * 2, make_norm(2))
    engine = NumbaEngine(problem, np.dtype(np.float32), Solver.edge_steps)
    engine.set_radii(problem.weights)
    engine.dual_bound()
    engine.release_duals()
