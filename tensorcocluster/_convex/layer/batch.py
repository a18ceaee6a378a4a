"""Solve every member of a batch: small ones in stacks, and the others as `solve` would."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._core.arrays import (
    Array,
    Floats,
    Integers,
    expand,
    is_on_host,
    namespace,
    take,
    to_host,
    unfold,
)
from ..._core.compiled.ahead import compiling_ahead
from ..._core.graph import Graph
from ..._input.data import reread
from ..._input.names import Names
from .. import solve
from ..engines import engine_class
from ..engines.numba.threads import core_count
from ..options import Options
from ..solve.prepared import PreparedProblem
from ..solve.solve import solve_plainly
from .members import Members
from .pieces import pieces
from .stack import FEWEST_MEMBERS, Solved, solve_stacked


def _with_radii(graph: Graph, radii: Floats) -> Graph:
    kept = radii > 0
    return replace(graph, heads=graph.heads[kept], tails=graph.tails[kept], weights=radii[kept])


def _solve_alone(members: Members, number: int, options: Options, with_pieces: bool) -> Solved:
    data = reread(members.values[number], Names.anonymous(len(members.shape)))
    graphs = [_with_radii(g, r[number]) for g, r in zip(members.graphs, members.radii, strict=True)]
    prepared = PreparedProblem(data, graphs, members.norm.q, options)
    outcome = solve_plainly(prepared, prepared.radii(1.0), keep_duals=with_pieces)
    solution = prepared.solution(1.0, outcome)
    centroids, found = expand(solution.block_means, solution.labels)[None], None
    if solution.duals is not None:
        rows = [Z if Z is None else unfold(Z, j) for j, Z in enumerate(solution.duals)]
        found = pieces(graphs, [graph.weights for graph in graphs], rows, centroids)
    return Solved(np.array([number]), centroids, np.array([solution.gap]), found)


def _solve_group(
    members: Members, numbers: Integers, options: Options, with_pieces: bool
) -> Iterator[Solved]:
    is_left = np.ones(len(numbers), dtype=bool)
    if len(numbers) >= FEWEST_MEMBERS and engine_class(options.engine).for_stacks():
        for solved in solve_stacked(members.some(numbers), options, with_pieces):
            is_left[solved.numbers] = False
            yield solved._replace(numbers=numbers[solved.numbers])
    for number in numbers[is_left]:
        yield _solve_alone(members, number, options, with_pieces)


def solve_batch(
    members: Members, options: Options, with_pieces: bool
) -> tuple[Array, Floats, Integers | None]:
    """Return the members' centroids, their gaps and, if asked for, their `pieces`."""
    if on_host := is_on_host(members.values):
        members = replace(members, values=to_host(members.values))
    with compiling_ahead(solve.__name__, core_count() if on_host else 1):
        by_group = members.in_groups(
            lambda numbers: list(_solve_group(members, numbers, options, with_pieces))
        )
    numbers, centroids, gaps, found = zip(*(s for group in by_group for s in group), strict=True)
    order = np.argsort(np.concatenate(numbers))
    return (
        take(namespace(members.values).concat(centroids), order, 0),
        np.concatenate(gaps)[order],
        np.concatenate(found)[order] if with_pieces else None,
    )
