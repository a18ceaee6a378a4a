"""What the caller of the estimator has settled, read against the data."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._input.data import Data
from .._input.options import read_choice, read_count, read_number, read_seed
from .._input.weights import read_weights
from .._normalize import read_steps
from .._problem.graph import Graph
from .pipeline import Task


@dataclass(frozen=True)
class Request:
    task: Task
    graphs: Sequence[Graph] | None
    lam: float | None
    q: float
    is_held_out: bool
    generator: np.random.Generator


def _read_counts(asked: Any, data: Data, modes: Sequence[int]) -> list[int | None]:
    shape = data.values.shape
    if asked is None or isinstance(asked, numbers.Number):
        asked = {0: asked}
    counts = [
        c if c is None else read_count("n_clusters", c)
        for c in data.names.by_mode(asked, "n_clusters")
    ]
    for mode, count in enumerate(counts):
        if count and count > shape[mode]:
            # scikit-learn's checks look for the words in brackets.
            raise ValueError(
                f"n_clusters asks for {count} clusters of mode {mode}, which has only "
                f"{shape[mode]} slices (n_samples={shape[0]}). Ask for at most {shape[mode]}."
            )
        if count and mode not in modes:
            raise ValueError(
                f"n_clusters has a count for mode {mode}, which `modes` or `weights` leaves "
                "unclustered. Use None for it, or cluster it."
            )
    return counts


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


def read_request(parameters: Mapping[str, Any], data: Data) -> Request:
    modes, graphs, lam = data.names.modes(parameters["modes"]), None, parameters["lam"]
    if parameters["weights"] is not None:
        given = read_weights(parameters["weights"], data.names, data.shape)
        bare = [mode for mode in modes if not given[mode].clustered]
        if parameters["modes"] is not None and bare:
            raise ValueError(f"modes includes mode {bare[0]}, but weights has None for it.")
        modes = [mode for mode in modes if mode not in bare]
        graphs = [g if mode in modes else Graph.unclustered(g.n) for mode, g in enumerate(given)]
    selection = read_choice("selection", parameters["selection"], ("auto", "holdout", "bic"))
    counts = _read_counts(parameters["n_clusters"], data, modes)
    if any(counts) and lam is not None:
        raise ValueError("lam and n_clusters each settle the result. Give only one of them.")
    steps = read_steps(parameters["normalize"], data.names, "normalize")
    if steps is None and (lam is not None or graphs is not None):
        steps = []  # they are meant for X as it is
    return Request(
        Task(modes, counts, _read_ordered(parameters["ordered"], data, modes, graphs), steps),
        graphs,
        None if lam is None else read_number("lam", lam, 0),
        read_number("q", parameters["q"], 1),
        selection == "holdout",
        read_seed(parameters["random_state"]),
    )
