"""From data to chosen clusters: the weights, λ and the counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Floats
from .._input.data import Data
from .._input.options import Options
from .._path import trace, warn_if_unconverged
from .._path.grid import FINE, Resolution
from .._path.result import SolutionPath
from .._problem.graph import Graph
from .._problem.partition import n_groups
from .._solve import solve_task
from .._solve.solution import Solution
from .._solve.task import Task
from .._weights.sketch import Sketch
from .cuts import Tree
from .holdout import holdout_errors
from .imposed import imposed
from .pilot import Pilot
from .sharpening import sharpened

# Edges between pilot clusters are turned down by the first of these that keeps them apart.
_ATTENUATIONS = (1e-4, 1e-8, 1e-12)
# With sharpened weights the path has one long step that matters, and needs few points to find it.
_COARSE = Resolution(share=0.6, narrowest=1.5, widest=4.0)
_COARSEST, _LARGE = Resolution(share=0.6, narrowest=2.5, widest=10.0), 2_000_000


@dataclass(frozen=True)
class Request:
    """What the caller has settled. `counts` has None for a free mode."""

    modes: Sequence[int]
    counts: Sequence[int | None]
    graphs: Sequence[Graph] | None
    q: float
    selection: str
    generator: np.random.Generator


@dataclass(frozen=True)
class Choice:
    solution: Solution
    graphs: Sequence[Graph]
    path: SolutionPath
    scores: Floats


def _pilot(data: Data, request: Request) -> Pilot:
    pilot = Pilot(Sketch(data), request.modes, request.counts)
    pilot.sketch.release()
    return pilot


def _adaptive_graphs(pilot: Pilot, attenuation: float) -> list[Graph]:
    graphs = [Graph.unclustered(n) for n in pilot.sketch.shape]
    for mode, view in pilot.views.items():
        graphs[mode] = sharpened(view.cloud, pilot.labels[mode], pilot.sketch.size, attenuation)
    return graphs


def _passes_through(path: SolutionPath, pilot: Pilot) -> bool:
    wanted = pilot.labels.items()
    return any(all(np.array_equal(p.labels[j], labels) for j, labels in wanted) for p in path)


def _adaptive_path(
    data: Data, pilot: Pilot, q: float, options: Options
) -> tuple[Task, SolutionPath, float]:
    """Trace the path on weights just sharp enough that it passes through the pilot's clusters."""
    for attenuation in _ATTENUATIONS:
        task = Task(data, _adaptive_graphs(pilot, attenuation), q, options)
        path = trace(task, _COARSE if pilot.sketch.size < _LARGE else _COARSEST, exact=False)
        if _passes_through(path, pilot):
            break
    return task, path, attenuation


def _best_point(path: SolutionPath, scores: Floats, slack: Floats, request: Request) -> int:
    """Among points with the counts asked for, return the simplest within slack of the best."""
    counts = path.n_clusters
    misses = np.zeros(len(path))
    for mode, count in enumerate(request.counts):
        if count:
            # Where no point has the counts, the least overshoot is the one to cut down from.
            misses += np.where(counts[:, mode] < count, counts.max(), counts[:, mode] - count)
    eligible = np.flatnonzero(misses == misses.min())
    last = eligible[scores[eligible] <= scores[eligible].min() + slack[eligible]][-1]
    alike = np.flatnonzero((counts == counts[last]).all(axis=1) & (np.arange(len(path)) <= last))
    # The first λ with these clusters shrinks them least, but may lie right at a fusion.
    return int(alike[1 if len(alike) > 2 else 0])


def _cut(
    data: Data, pilot: Pilot, path: SolutionPath, near: Solution, request: Request
) -> Solution:
    """Meet counts that no λ gives, from the path's trees or, failing that, from the pilot."""
    labels = list(near.labels)
    for mode, count in enumerate(request.counts):
        if count and request.graphs is None:
            labels[mode] = pilot.labels[mode]
        elif count and (n_groups(labels[mode]) != count or np.bincount(labels[mode]).min() == 1):
            cloud = pilot.views[mode].cloud
            points = cloud.points[cloud.point_of_slice]
            labels[mode] = Tree(path.linkage(mode), points, np.ones(len(points))).cut(count)
    return (
        near
        if all(map(np.array_equal, labels, near.labels))
        else imposed(data, near, tuple(labels))
    )


def choose(data: Data, request: Request, options: Options) -> Choice:
    pilot = _pilot(data, request)
    if request.graphs is None:
        task, path, attenuation = _adaptive_path(data, pilot, request.q, options)
    else:
        task = Task(data, request.graphs, request.q, options)
        path = trace(task, FINE, exact=False)
    warn_if_unconverged(path, task)

    def train(visible: Data) -> Task:
        graphs = request.graphs or _adaptive_graphs(_pilot(visible, request), attenuation)
        return Task(visible, graphs, request.q, options)

    if request.selection == "holdout":
        errors, slack = holdout_errors(data, train, path.lams.tolist(), request.generator)
        with np.errstate(over="ignore", under="ignore"):
            scores = errors * data.units.scale * data.units.scale
    else:
        scores = errors = np.array([pilot.score(solution.labels) for solution in path])
        slack = np.zeros(len(path))
    lam = float(path.lams[_best_point(path, errors, slack, request)])
    # Solved afresh, this is to the last bit what a caller gets from `solve`.
    solution = solve_task(task, lam, keep_duals=False)
    if request.graphs is None and not _passes_through(path, pilot):
        solution = imposed(
            data, solution, tuple(pilot.labels.get(j, g) for j, g in enumerate(solution.labels))
        )
    elif any(request.counts):
        solution = _cut(data, pilot, path, solution, request)
    return Choice(solution, task.graphs, path, scores)


def at_given_lam(task: Task, lam: float) -> Choice:
    solution = solve_task(task, lam, keep_duals=False)
    return Choice(solution, task.graphs, SolutionPath([solution]), np.array([math.nan]))
