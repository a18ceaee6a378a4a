"""What the models of releases up to 0.4 need. A fit never calls anything here.

Such a model holds its data, and learns from them on first use what `predict` needs. It must answer
as its release did, so each rule that has changed since is kept here in its old form. If a change to
`normalize` or `embed` fails a test of those models, add the old rule here.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from .._core.arrays import Floats
from .._core.clustering.grow import Hierarchy
from .._core.tucker import LEAST_RANK
from .._input.data import Data
from .embed import TensorEmbedding, completed, embed
from .normalize import GroupSearch, Normalized, Step, normalized, without_covariates
from .pipeline import Task, find_labels


def updated_state(state: dict[str, Any]) -> dict[str, Any]:
    """Return a pickled estimator's attributes, with those that its release did not have."""
    state = {"ordered": None, "connectivity": None, "normalize": "auto"} | state
    state.setdefault("min_cluster_size", None)
    if "_solution" not in state:
        return state
    added: dict[str, Any] = {"_known": {}, "normalize_": [], "_connected": []}
    state = added | {"labels_proved_": False, "_has_earlier_rules": True} | state
    for (kind, _), found in list(state["_known"].items()):
        if kind == "classifier":  # a model without data had its recipe only there
            state["_known"].setdefault(("recipe", None), found.embedding.recipe)
    return state


class _OverlayingSearch(GroupSearch):
    """It judges groups only by how the batches overlap, and allows no usual shift."""

    def fewest_leaving_noise(self) -> None:
        return None

    def _usual_shift(self, designs: Mapping[int, Floats], slopes: Mapping[int, Floats]) -> float:
        return 0.0


def normalized_as_before(data: Data, steps: Sequence[Step]) -> Normalized:
    if all(columns[0].rules > 1 for columns in data.covariates.values()):
        return normalized(data, steps)
    adjust = partial(without_covariates, search=_OverlayingSearch)
    return normalized(data, steps, stand_ins={"covariates": adjust})


def embedded_as_before(clustered: Normalized, mode: int) -> TensorEmbedding:
    """Return a mode's embedding at the rank that 0.4 gave it.

    With gaps, that was the rank of the fit that filled them, even if that fit found no signal.
    """
    embedded = embed(clustered, [mode])
    embedding = embedded.embeddings[mode]
    if (gappy := embedding.gappy) is None or embedding.rank <= LEAST_RANK:
        return embedded
    rank = max(completed(gappy, mode, clustered.sampler.ranked[gappy.longest]).rank, LEAST_RANK)
    return replace(
        embedded, embeddings={mode: replace(embedding, signal=embedding.signal[:, :rank])}
    )


def missing_trees(data: Data, modes: Sequence[int]) -> dict[int, Hierarchy]:
    """Return the trees of a model of format 1, which has none."""
    return find_labels(data, Task(modes, [None] * len(data.shape))).hierarchies
