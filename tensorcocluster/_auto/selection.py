"""From a request to a result: the automatic clusters, or a solution of the convex problem."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._convex.options import Options
from .._convex.path import trace, warn_if_unconverged
from .._convex.path.ebic import Scorer
from .._convex.path.grid import FINE
from .._convex.path.result import SolutionPath
from .._convex.search import search, warn_of_missed_counts
from .._convex.solve import solve_prepared, warn_if_stopped_early
from .._convex.solve.memory import check_before_weights
from .._convex.solve.prepared import PreparedProblem
from .._convex.solve.progress import begin_stage, one_stage
from .._convex.solve.solution import Solution
from .._convex.solvers import SOLVERS
from .._convex.weights.default import default_graphs
from .._core.arrays import Floats, Integers, Labels, beside, library
from .._core.clustering.grow import Hierarchy
from .._core.graph import Graph
from .._core.partition import n_groups
from .._input.data import Data, reread
from .._input.options import lams_by_mode
from .normalize import Recipe, Step, in_own_units
from .pipeline import STAGES, Found, find_labels
from .request import Request
from .solutions.certify import Certificate, certify
from .solutions.paths import disagreements, holdout_errors, path_through


@dataclass(frozen=True)
class Selected:
    found: Found | None
    solution: Solution
    graphs: Sequence[Graph]
    path: SolutionPath | None = None
    scores: Floats | None = None
    steps: Sequence[Step] = ()


def _eligible(path: SolutionPath, is_allowed: Callable[[Labels], bool]) -> Integers:
    """Return the places of the points that are allowed, or of all points if none is."""
    places = np.flatnonzero([is_allowed(point.labels) for point in path])
    return places if len(places) else np.arange(len(path))


def _best_point(path: SolutionPath, scores: Floats, slack: Floats, eligible: Integers) -> Solution:
    """Among the `eligible` points, return the simplest within slack of the best."""
    counts = path.n_clusters
    last = eligible[scores[eligible] <= scores[eligible].min() + slack[eligible]][-1]
    alike = np.flatnonzero((counts == counts[last]).all(axis=1) & (np.arange(len(path)) <= last))
    # The first λ with these clusters shrinks them least, but may lie right at a fusion.
    return path[int(alike[1 if len(alike) > 2 else 0])]


def _automatic(
    data: Data, request: Request, options: Options, attenuation: float | None = None
) -> tuple[Found, Certificate]:
    found = find_labels(data, request.task, options.n_threads)
    begin_stage("certifying")
    trees = found.hierarchies | dict(request.task.connectivity)
    return found, certify(data, found.labels, trees, request.q, options.tol, attenuation)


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
    eligible = _eligible(path, request.task.allows if automatic else request.task.has_sizes)
    return _best_point(path, errors, slack, eligible), scores


def _on_path(prepared: PreparedProblem, request: Request, found: Found | None) -> Selected:
    begin_stage("tracing the path")
    path = trace(prepared, FINE, exact=request.selection == "ebic")
    warn_if_unconverged(path, prepared)
    eligible = _eligible(path, request.task.has_sizes)
    if found is None:
        best, scores = SolutionPath([path[i] for i in eligible])._least_ebic(), path.ebic
    elif request.selection == "holdout":
        best, scores = _held_out(prepared, path, request)
    else:
        scores = disagreements(path, found.labels, prepared.graphs)
        best = _best_point(path, scores, np.zeros(len(path)), eligible)
    return Selected(found, best, prepared.graphs, path, scores)


def _best_count(chosen: Selected, mode: int, wish: range | None) -> int:
    """Return the chosen count if it is allowed, or else the best scored one, or the nearest."""
    count = chosen.solution.n_clusters[mode]
    if not wish or count in wish:
        return count
    assert chosen.path is not None and chosen.scores is not None
    counts = chosen.path.n_clusters[:, mode]
    if (is_allowed := np.isin(counts, wish)).any():
        return int(counts[is_allowed][np.argmin(chosen.scores[is_allowed])])
    return min(wish, key=lambda allowed: abs(allowed - count))


def _with_counts(prepared: PreparedProblem, request: Request, found: Found | None) -> Selected:
    """Search a λ for each mode. A mode without one count aims at that which the selection gives.

    `lam_` is one number, so the ratios of the modes' λ go into the weights.
    """
    counts, wishes, free = request.task.told, request.task.counts, request.free_modes
    if found is not None and request.selection == "auto":
        counts = [n_groups(found.labels[j]) if j in free else k for j, k in enumerate(counts)]
    elif free:
        chosen = _on_path(prepared, request, found)
        for j in free:
            counts[j] = _best_count(chosen, j, wishes[j])
    begin_stage("searching for the counts")
    solution = search(prepared, counts, optional=[j for j in free if not wishes[j]]).solution
    warn_if_stopped_early(solution, prepared)
    wanted = [
        (own if own in wish else count) if wish else None
        for count, wish, own in zip(counts, wishes, solution.n_clusters, strict=True)
    ]
    warn_of_missed_counts(solution, wanted, prepared.graphs)
    lams = lams_by_mode(solution.lam, len(counts))
    graphs = [
        graph.reweighted(lam / max(lams)) if lam else Graph.edgeless(graph.n, graph.clustered)
        for graph, lam in zip(prepared.graphs, lams, strict=True)
    ]
    return Selected(found, replace(solution, lam=max(lams), duals=None, proof=None), graphs)


def _by_solver(data: Data, request: Request, options: Options) -> Selected:
    """Solve the convex problem for X as it is, on the caller's weights or the default ones."""
    task, graphs = request.task, request.graphs
    if graphs is None:
        begin_stage("finding weights")
        graphs = default_graphs(data, task.modes, None, task.connectivity)
    prepared = PreparedProblem(data, graphs, request.q, options)
    if request.lam is not None:
        begin_stage("solving")
        solution = solve_prepared(prepared, request.lam, keep_duals=False, prove_labels=None)
        path = SolutionPath([Scorer(prepared).scored(solution)])
        return Selected(None, solution, graphs, path, np.array([math.nan]))
    found = None if request.selection == "ebic" else find_labels(data, task, options.n_threads)
    if any(task.counts):
        return _with_counts(prepared, request, found)
    chosen = _on_path(prepared, request, found)
    begin_stage("solving")
    assert chosen.path is not None
    fresh = solve_prepared(
        prepared, chosen.solution.lam, keep_duals=False, prove_labels=None,
        searched=sum(point.n_iter for point in chosen.path),
    )  # fmt: skip
    # Right at a fusion, both answers may be within `tol`. It is the point's that was scored.
    is_other = chosen.solution.exact and fresh.n_clusters != chosen.solution.n_clusters
    if is_other and not fresh.labels_proved and chosen.solution.objective < fresh.objective:
        return chosen
    return replace(chosen, solution=fresh) if task.has_sizes(fresh.labels) else chosen


def _tied_to(
    data: Data, inner: Selected, request: Request, tol: float
) -> tuple[Sequence[Graph], Solution]:
    """Return weights on which X has the clusters of its normalised form, at the same λ."""
    hierarchies = {
        mode: Hierarchy.without_merges(graph)
        for mode, graph in enumerate(inner.graphs)
        if graph.clustered
    }
    trees, lam = hierarchies | dict(request.task.connectivity), inner.solution.lam
    graphs, solution, _ = certify(data, inner.solution.labels, trees, request.q, tol)
    built, wanted = (lams_by_mode(each, len(graphs)) for each in (solution.lam, lam))
    graphs = [
        graph.reweighted(built[j] / wanted[j]) if 0 < wanted[j] < math.inf else graph
        for j, graph in enumerate(graphs)
    ]
    return graphs, replace(solution, lam=lam)


def _on_normalized(data: Data, request: Request, options: Options) -> Selected:
    """Solve the normalised data as asked, and then tie those clusters to X."""
    steps = request.task.steps or ()
    values = in_own_units(data, Recipe(steps)).whole()
    values = values if library(values) == "dask" else beside(data.values, values, data.values.dtype)
    inner = _by_solver(
        reread(values, data.names), replace(request, task=request.task._replace(steps=())), options
    )
    lam = inner.solution.lam
    if not np.any(lam):  # no weights can make this λ fuse anything
        graphs = inner.graphs
        prepared = PreparedProblem(data, graphs, request.q, options)
        solution = solve_prepared(prepared, lam, keep_duals=False)
    else:
        graphs, solution = _tied_to(data, inner, request, options.tol)
    is_same = all(map(np.array_equal, solution.labels, inner.solution.labels))
    solution = replace(solution, labels_proved=inner.solution.labels_proved and is_same)
    if request.lam is not None:
        path = SolutionPath(
            [Scorer(PreparedProblem(data, graphs, request.q, options)).scored(solution)]
        )
        return Selected(None, solution, graphs, path, inner.scores, steps)
    if request.selection != "auto":
        return Selected(inner.found, solution, graphs, inner.path, inner.scores, steps)
    return Selected(inner.found, solution, graphs, steps=steps)


def _require_sizes(solution: Solution, request: Request) -> None:
    """An optimum cannot be mended as the automatic fit's clusters are, or it would be none."""
    for mode, least in request.task.least_sizes.items():
        if request.task.is_strict and (size := np.bincount(solution.labels[mode]).min()) < least:
            raise ValueError(
                f"min_cluster_size is {least}, but the convex problem's optimum has a cluster of "
                f"only {size} in mode {mode}. Use a larger lam, fewer n_clusters, or the automatic "
                "fit, which has no lam, weights or 'ebic'."
            )


def planned_stages(request: Request) -> int:
    if request.lam is not None:
        return 1 + (request.graphs is None)
    if request.selection == "ebic":
        return 2 + (request.graphs is None)
    is_held_out = request.selection == "holdout"
    has_path = is_held_out or (request.is_convex and not any(request.task.counts))
    return STAGES + 1 + has_path + is_held_out * (2 + (not request.is_convex))


def select(data: Data, request: Request, options: Options) -> Selected:
    if request.is_convex and request.graphs is None:
        check_before_weights(data, request.task.modes, options)
    if request.is_convex or request.selection == "holdout":
        # A chain may lose its empty slices, so its length is checked only by the solve.
        for mode in set(request.task.modes) - set(request.task.connectivity):
            SOLVERS[options.solver].check_length(data.shape[mode])
        data = data.dense(
            "A fit with lam, weights, selection='ebic' or selection='holdout'",
            "Leave those out: the default fit keeps X sparse.",
        )
    if request.is_convex:
        solved = (_on_normalized if request.task.steps else _by_solver)(data, request, options)
        _require_sizes(solved.solution, request)
        return solved
    found, automatic = _automatic(data, request, options)
    graphs, solution = automatic.graphs, automatic.solution
    if request.selection != "holdout":
        return Selected(found, solution, graphs, steps=found.steps)
    prepared = PreparedProblem(data, graphs, request.q, options)
    begin_stage("tracing the path")
    path = path_through(prepared, solution, is_built=True)
    best, scores = _held_out(prepared, path, request, automatic)
    if best.n_clusters != solution.n_clusters:
        begin_stage("solving")
        other = solve_prepared(prepared, best.lam, keep_duals=False)
        if request.task.allows(other.labels):
            solution = other
    return Selected(found, solution, prepared.graphs, path, scores, found.steps)
