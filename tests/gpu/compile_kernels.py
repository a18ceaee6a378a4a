"""Compile every kernel for a GPU that need not be there: python compile_kernels.py 80 90

The engine makes its passes on tensors of the host, and each launch compiles instead. So the kernels
get the very types and constants that a solve gives them. It prints a line of JSON for each.
"""

import json
import re
import sys

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget

from tensorcocluster._convex.engines.triton import launching
from tensorcocluster._convex.engines.triton.sweeping import SweepingTritonEngine
from tensorcocluster._convex.problem import Problem
from tensorcocluster._convex.problem.contraction import contracted
from tensorcocluster._convex.problem.losses import Huber
from tensorcocluster._convex.problem.norms import make_norm
from tensorcocluster._convex.solvers import Solver
from tensorcocluster._core.graph import Graph
from tensorcocluster._core.units import Units


class AbsentGPU:
    def __init__(self, capability):
        self.capability = capability

    def get_current_device(self):
        return self.capability  # Triton keeps a device's kernels under this key

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", self.capability, 32)


def problems():
    """Yield each with its precision. Programs share the rows of mode 0, and not of mode 1."""
    X = torch.ones(2, 4112)
    graphs = Graph.chain(2), Graph.chain(4112)
    plain = Problem(X, Units.of(X), graphs, make_norm(2))
    yield plain, np.float32
    yield Problem(X, plain.units, graphs, make_norm(1), 0.0, Huber(1.0), X), np.float32
    yield Problem(X, plain.units, graphs, make_norm(np.inf)), np.float32
    yield contracted(plain, tuple(map(np.arange, X.shape))), np.float64


def report(capability):
    compiled, run = {}, triton.JITFunction.run
    is_iterating = True

    def compile_only(kernel, *arguments, **options):
        binary = run(kernel, *arguments, **options | {"warmup": True})
        compiled.setdefault(binary.hash, (binary, is_iterating))

    triton.runtime.driver.set_active(AbsentGPU(capability))
    triton.JITFunction.run = compile_only
    for problem, dtype in problems():
        is_iterating = dtype == np.float32
        engine = SweepingTritonEngine(problem, np.dtype(dtype), Solver.edge_steps)
        engine.set_radii(problem.weights)
        U = engine.start(None, None)
        engine.sweep(U, U, 1.0, 1.0)
        engine.update_duals(U, 1.0)
        engine.update_primal(U, 1.0, 1.0)
        is_iterating = False
        engine.checkerbox(U, tuple(map(np.arange, problem.shape)))
        engine.dual_bound()
        engine.release_duals()
    triton.JITFunction.run = run
    for binary, is_single in compiled.values():
        ptx = binary.asm["ptx"]
        record = {
            "kernel": binary.name,
            "target": re.search(r"\.target sm_(\d+)", ptx)[1],
            "bytes": len(binary.asm["cubin"]),
            "iterates_in_single": is_single,
            "has_double": ".f64" in ptx,
            "has_atomics": bool(re.search(r"\b(atom|red)\.", ptx)),
        }
        print(json.dumps(record))


if __name__ == "__main__":
    assert not launching.IS_INTERPRETED
    for capability in sys.argv[1:]:
        report(int(capability))
