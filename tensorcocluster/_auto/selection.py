"""From a request to a result: the automatic clusters, or the best point of a path."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._convex.options import Options
from .._convex.path import trace, warn_if_unconverged
from .._convex.path.grid import FINE
from .._convex.path.result import SolutionPath
from .._convex.solve import solve_prepared
from .._convex.solve.memory import check_before_weights
from .._convex.solve.prepared import PreparedProblem
from .._convex.solve.progress import begin_stage, one_stage
from .._convex.solve.solution import Solution
from .._convex.weights.default import default_graphs
from .._core.arrays import Floats, beside, library
from .._core.clustering.grow import Hierarchy
from .._core.graph import Graph
from .._core.partition import n_groups
from .._input.data import Data, reread
from .normalize import Step, in_own_units
from .pipeline import STAGES, Found
from .request import Request
from .solutions.blocks import BlockMeans
from .solutions.certify import Certificate, certify, solution_at
from .solutions.cutting import cut_without_strays
from .solutions.holdout import holdout_errors
from .solutions.paths import disagreements, path_through
from .squeezed import find_labels


@dataclass(frozen=True)
class Selected:
    """`path` and `scores` are None where the result did not need them."""

    found: Found | None
    solution: Solution
    graphs: Sequence[Graph]
    path: SolutionPath | None = None
    scores: Floats | None = None
    steps: Sequence[Step] = ()


def _best_point(path: SolutionPath, scores: Floats, slack: Floats, request: Request) -> Solution:
    """Among points with the counts asked for, return the simplest within slack of the best."""
    counts = path.n_clusters
    misses = np.zeros(len(path))
    for mode, count in enumerate(request.task.counts):
        if count:
            # Where no point has the counts, the least overshoot is the one to cut down from.
            misses += np.where(counts[:, mode] < count, counts.max(), counts[:, mode] - count)
    eligible = np.flatnonzero(misses == misses.min())
    last = eligible[scores[eligible] <= scores[eligible].min() + slack[eligible]][-1]
    alike = np.flatnonzero((counts == counts[last]).all(axis=1) & (np.arange(len(path)) <= last))
    # The first λ with these clusters shrinks them least, but may lie right at a fusion.
    return path[int(alike[1 if len(alike) > 2 else 0])]


def _with_counts(
    prepared: PreparedProblem, path: SolutionPath, near: Solution, request: Request
) -> Solution:
    """Meet counts that no λ gives on the caller's weights, by cutting the path's trees."""
    labels = list(near.labels)
    for mode, count in enumerate(request.task.counts):
        if count and (n_groups(labels[mode]) != count or np.bincount(labels[mode]).min() == 1):
            labels[mode] = cut_without_strays(path.linkage(mode), prepared.graphs[mode], count)
    if all(map(np.array_equal, labels, near.labels)):
        return near
    means = BlockMeans.of(prepared.data, tuple(labels)).means
    return solution_at(prepared.data, tuple(labels), means, near.lam, math.nan, math.nan, 0.0)


def _automatic(
    data: Data, request: Request, options: Options, attenuation: float | None = None
) -> tuple[Found, Certificate]:
    found = find_labels(data, request.task, options.n_threads)
    begin_stage("certifying")
    labels = tuple(found.labels)
    trees = found.hierarchies | dict(request.task.connectivity)
    return found, certify(data, labels, trees, request.q, options.tol, attenuation)


def _held_out(
    prepared: PreparedProblem,
    path: SolutionPath,
    request: Request,
    automatic: Certificate | None = None,
) -> tuple[Solution, Floats]:
    def train(visible: Data) -> PreparedProblem:
        # With the same attenuation, a λ means the same on both sets of weights.
        options, attenuation = prepared.options, automatic.attenuation if automatic else None
        with one_stage("fitting without the held-out entries"):
            graphs = request.graphs or _automatic(visible, request, options, attenuation)[1].graphs
        begin_stage("predicting them")
        return PreparedProblem(visible, graphs, request.q, prepared.options)

    errors, slack = holdout_errors(prepared.data, train, path.lams.tolist(), request.generator)
    if automatic:  # fewer clusters than those must predict better, and not just nearly as well
        slack[path.n_clusters.sum(axis=1) < sum(automatic.solution.n_clusters)] = 0
    with np.errstate(over="ignore", under="ignore"):
        scores = errors * prepared.data.units.scale * prepared.data.units.scale
    return _best_point(path, errors, slack, request), scores


def _on_own_weights(prepared: PreparedProblem, request: Request) -> Selected:
    threads = prepared.options.n_threads
    found = find_labels(prepared.data, request.task, threads)
    begin_stage("tracing the path")
    path = trace(prepared, FINE, exact=False)
    warn_if_unconverged(path, prepared)
    if request.is_held_out:
        best, scores = _held_out(prepared, path, request)
    else:
        scores = disagreements(path, tuple(found.labels), prepared.graphs)
        best = _best_point(path, scores, np.zeros(len(path)), request)
    begin_stage("solving")
    # Solved afresh, this is to the last bit what a caller gets from `solve`.
    solution = _with_counts(
        prepared, path, solve_prepared(prepared, best.lam, keep_duals=False), request
    )
    return Selected(found, solution, prepared.graphs, path, scores)


def _tied_to(
    data: Data, inner: Selected, request: Request, tol: float
) -> tuple[Sequence[Graph], Solution]:
    """Return weights on which X has the clusters of its normalised form, at the same λ."""
    hierarchies = {
        mode: Hierarchy(np.empty((0, 4)), graph, np.arange(graph.n), np.arange(graph.n))
        for mode, graph in enumerate(inner.graphs)
        if graph.clustered
    }
    trees, lam = hierarchies | dict(request.task.connectivity), inner.solution.lam
    graphs, solution, _ = certify(data, inner.solution.labels, trees, request.q, tol)
    if lam < math.inf:
        graphs = [graph.reweighted(solution.lam / lam) for graph in graphs]
    return graphs, replace(solution, lam=lam)


def _on_normalized(data: Data, request: Request, options: Options) -> Selected:
    """Solve the normalised data as asked, and then tie those clusters to X."""
    steps = request.task.steps or ()
    values = in_own_units(data, steps).whole()
    values = values if library(values) == "dask" else beside(data.values, values, data.values.dtype)
    plain = replace(request, task=request.task._replace(steps=()))
    inner = select(reread(values, data.names), plain, options)
    lam = inner.solution.lam
    if lam == 0:  # no weights can make this λ fuse anything
        graphs = inner.graphs
        prepared = PreparedProblem(data, graphs, request.q, options)
        solution = solve_prepared(prepared, lam, keep_duals=False)
    else:
        graphs, solution = _tied_to(data, inner, request, options.tol)
    if request.lam is not None:
        return Selected(None, solution, graphs, SolutionPath([solution]), inner.scores, steps)
    if request.is_held_out:
        return Selected(inner.found, solution, graphs, inner.path, inner.scores, steps)
    return Selected(inner.found, solution, graphs, steps=steps)


def planned_stages(request: Request) -> int:
    if request.lam is not None:
        return 2
    has_path = request.is_held_out or request.graphs is not None
    return STAGES + (request.graphs is None) + 2 * has_path + 2 * request.is_held_out


def select(data: Data, request: Request, options: Options) -> Selected:
    if request.lam is not None and request.graphs is None:
        check_before_weights(data, request.task.modes)
    if request.lam is not None or request.graphs is not None or request.is_held_out:
        data = data.dense(
            "A fit with lam, weights or selection='holdout'",
            "Leave those out: the default fit keeps X sparse.",
        )
    if request.task.steps and (request.lam is not None or request.graphs is not None):
        return _on_normalized(data, request, options)
    if request.lam is not None:
        begin_stage("finding weights")
        graphs = request.graphs or default_graphs(
            data, request.task.modes, None, request.task.connectivity
        )
        begin_stage("solving")
        solution = solve_prepared(
            PreparedProblem(data, graphs, request.q, options), request.lam, keep_duals=False
        )
        return Selected(None, solution, graphs, SolutionPath([solution]), np.array([math.nan]))
    if request.graphs is not None:
        return _on_own_weights(PreparedProblem(data, request.graphs, request.q, options), request)
    found, automatic = _automatic(data, request, options)
    graphs, solution = automatic.graphs, automatic.solution
    if not request.is_held_out:
        return Selected(found, solution, graphs, steps=found.steps)
    prepared = PreparedProblem(data, graphs, request.q, options)
    begin_stage("tracing the path")
    path = path_through(prepared, solution)
    best, scores = _held_out(prepared, path, request, automatic)
    if best.n_clusters != solution.n_clusters:
        begin_stage("solving")
        other = solve_prepared(prepared, best.lam, keep_duals=False)
        if all(
            count in (None, n)
            for count, n in zip(request.task.counts, other.n_clusters, strict=True)
        ):
            solution = other
    return Selected(found, solution, prepared.graphs, path, scores, found.steps)
