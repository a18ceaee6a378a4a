"""What the caller of the estimator has settled, read against the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.clustering.counts import up_to
from .._core.graph import Graph
from .._input.data import Data
from .._input.options import (
    Lam,
    read_choice,
    read_count,
    read_count_ranges,
    read_lam,
    read_number,
    read_seed,
    require_clustered,
)
from .._input.weights import read_connectivity, read_weights
from .normalize import read_steps, with_covariates
from .pipeline import Task


@dataclass(frozen=True)
class Request:
    task: Task
    graphs: Sequence[Graph] | None
    lam: Lam | None
    q: float
    selection: str
    generator: np.random.Generator

    @property
    def is_convex(self) -> bool:
        """Whether a solver finds the clusters, and not the automatic fit."""
        return self.lam is not None or self.graphs is not None or self.selection == "ebic"

    @property
    def free_modes(self) -> list[int]:
        """The clustered modes whose count is left to the selection."""
        return [j for j in self.task.modes if self.lam is None and not self.task.told[j]]


def _read_selection(selection: Any) -> str:
    if isinstance(selection, str) and selection == "bic":  # the first release's name for "auto"
        return "auto"
    return read_choice("selection", selection, ("auto", "ebic", "holdout"))


def _read_ordered(
    asked: Any, data: Data, modes: Sequence[int], graphs: Sequence[Graph] | None
) -> list[int]:
    ordered = [] if asked is None else data.names.modes(asked, "ordered")
    for mode in ordered:
        if mode not in modes:
            raise ValueError(
                f"ordered names mode {mode}, which `modes` or `weights` leaves unclustered. "
                "Cluster it, or leave it out of ordered."
            )
        if graphs is not None and graphs[mode].n_edges and not graphs[mode].follows_order:
            raise ValueError(
                f"ordered names mode {mode}, but its weights join slices that are not neighbours. "
                "Pass a chain as its weights, or no weights at all."
            )
    return ordered if graphs is None else [mode for mode in modes if graphs[mode].follows_order]


def _require_within(weights: Graph, graph: Graph, mode: int) -> None:
    own, allowed = (each.heads * each.n + each.tails for each in (weights, graph))
    if not np.isin(own, allowed).all():
        raise ValueError(
            f"The weights of mode {mode} join slices that its connectivity does not. Pass "
            "fusion_weights(X, connectivity=connectivity), or no weights at all."
        )


def _read_neighbours(
    parameters: Mapping[str, Any], data: Data, task: Task, graphs: Sequence[Graph] | None
) -> dict[int, Graph]:
    """Return the graph in which each mode's clusters must be connected: a chain, if ordered."""
    given = read_connectivity(parameters["connectivity"], data.names, data.shape, task.modes)
    named = _read_ordered(parameters["ordered"], data, task.modes, None)
    for mode, graph in given.items():
        if mode in named:
            raise ValueError(
                f"Mode {mode} is in both ordered and connectivity, and ordered is the connectivity "
                "of a chain. Leave it out of one."
            )
        if (counts := task.counts[mode]) and counts[-1] < graph.n_pieces:
            raise ValueError(
                f"n_clusters asks for {counts[-1]} clusters of mode {mode}, but its connectivity "
                f"has {graph.n_pieces:,} pieces, and no cluster spans two. Ask for at least that "
                "many, or join the pieces."
            )
        if graphs is not None:
            _require_within(graphs[mode], graph, mode)
    ordered = _read_ordered(parameters["ordered"], data, task.modes, graphs)
    return {mode: Graph.chain(data.shape[mode]) for mode in ordered} | given


def read_least_sizes(asked: Any, data: Data, modes: Sequence[int]) -> dict[int, int]:
    if not isinstance(asked, Mapping | list | tuple):
        asked = dict.fromkeys(modes, asked)
    sizes = {
        mode: read_count("min_cluster_size", each)
        for mode, each in enumerate(data.names.by_mode(asked, "min_cluster_size"))
        if each is not None
    }
    if unclustered := sorted(sizes.keys() - set(modes)):
        raise ValueError(
            f"min_cluster_size has a size for mode {unclustered[0]}, which `modes` or `weights` "
            "leaves unclustered. Leave it out, or cluster it."
        )
    return {mode: size for mode, size in sizes.items() if size > 1}


def _with_least_sizes(task: Task, asked: Any, data: Data) -> Task:
    """Return the task with the sizes, and with only the counts that leave room for them."""
    sizes, counts = read_least_sizes(asked, data, task.modes), list(task.counts)
    for mode, least in sizes.items():
        graph, n = task.connectivity.get(mode), data.shape[mode]
        pieces = np.bincount(graph.components()) if graph else np.array([n])
        if pieces.min() < least:
            whole = f"mode {mode}" if len(pieces) == 1 else f"a piece of mode {mode}'s connectivity"
            raise ValueError(
                f"min_cluster_size is {least}, but {whole} has only {pieces.min():,} slices. Lower "
                "it, or give it for some modes alone, as in min_cluster_size={0: 10}."
            )
        most = int(np.sum(pieces // least))
        if wish := counts[mode]:
            counts[mode] = up_to(wish, most)
            if not counts[mode]:
                raise ValueError(
                    f"With min_cluster_size={least}, the {n:,} slices of mode {mode} make at most "
                    f"{most} cluster{'s' * (most > 1)}, but n_clusters asks for {wish[0]}. Lower "
                    "one of them."
                )
    return task._replace(counts=counts, least_sizes=sizes)


def solving_of(parameters: Mapping[str, Any], request: Request) -> dict[str, Any]:
    """Return the estimator's parameters that `read_options` takes."""
    names = ("solver", "tol", "max_iter", "engine", "n_threads", "progress")
    return {"q": request.q} | {name: parameters[name] for name in names}


def read_request(parameters: Mapping[str, Any], data: Data) -> Request:
    modes, graphs, lam = data.names.modes(parameters["modes"]), None, parameters["lam"]
    if parameters["weights"] is not None:
        given = read_weights(parameters["weights"], data.names, data.shape)
        bare = [mode for mode in modes if not given[mode].clustered]
        if parameters["modes"] is not None and bare:
            raise ValueError(f"modes includes mode {bare[0]}, but weights has None for it.")
        modes = [mode for mode in modes if mode not in bare]
        graphs = [g if mode in modes else Graph.unclustered(g.n) for mode, g in enumerate(given)]
    selection = _read_selection(parameters["selection"])
    counts = read_count_ranges(parameters["n_clusters"], data.names, data.shape)
    require_clustered(counts, modes)
    if any(counts) and lam is not None:
        raise ValueError("lam and n_clusters each settle the result. Give only one of them.")
    steps = read_steps(parameters["normalize"], data.names, "normalize")
    if steps is None and (lam is not None or graphs is not None or selection == "ebic"):
        steps = []  # the convex problem is solved for X as it is
    task = Task(modes, counts, steps=None if steps is None else with_covariates(steps, data))
    task = task._replace(connectivity=_read_neighbours(parameters, data, task, graphs))
    return Request(
        _with_least_sizes(task, parameters["min_cluster_size"], data),
        graphs,
        None if lam is None else read_lam(lam, data.names),
        read_number("q", parameters["q"], 1),
        selection,
        read_seed(parameters["random_state"]),
    )
