"""The automatic fit's main parts, and how to leave each out: a private name, and its stand-in."""

import contextlib
import math
from unittest import mock

import numpy as np

_SLICES, _EMBED = "embed.weighing.", "embed.embedding."
_CHOICE, _REFINE = "choose.choice.", "refine.refinement."
_NO_SLICES = np.empty(0, int)


def _filled_by_means(tensor, mode, ranking):
    n = tensor.shape[mode]
    return tensor.filled(mode, np.zeros((n, 1)), np.zeros((tensor.size // n, 1))), 8, False


def _giving(value):
    return lambda *_, **__: value


# In the order in which they are added to the ensemble.
RULES = {
    "the ensemble alone": {},
    "means plus noise": {_CHOICE + "fit_means_model": _giving(None)},
    "valleys": {_CHOICE + "shapes_of": lambda embedding, tree: np.zeros(embedding.n, int)},
    "gaps between discrete values": {
        _EMBED + "steps_between_values": lambda raw, _: np.zeros(raw.shape)
    },
    "steps that the values call for": {
        "normalize.preparation._with_needed_steps": lambda draft: draft,
        "pipeline.find_copies": _giving({}),
    },
    "trials of the preparation": {
        "normalize.preparation._best_supported": lambda usual, *_, **__: usual
    },
    "strays, far slices and markers": {
        "far.FAR_SLICE_FACTOR": 1e100,
        _SLICES + "_UNEVEN": math.inf,
        _SLICES + "_strong_markers": _giving((_NO_SLICES, 1.0)),
        _SLICES + "_weak_markers": _giving((_NO_SLICES, 1.0)),
    },
    "rules for gaps": {
        _EMBED + "completed": _filled_by_means,
        _REFINE + "by_observed_entries": lambda _, labels: labels,
        _REFINE + "merge_gap_clusters": lambda _, labels: labels,
    },
    "alternating between modes": {
        _REFINE + "alternate": lambda _, __, labels, *rest, **more: dict(labels),
        _REFINE + "explain_only_chance": _giving(False),
    },
    "rare groups and lone slices": {
        _REFINE + "RareGroups.split_off": lambda self, labels, most=None: labels
    },
    "variables that follow": {_REFINE + "recluster_variables": _giving({})},
}


@contextlib.contextmanager
def up_to(rule):
    """Leave out all the rules that come after one."""
    names = list(RULES)
    with contextlib.ExitStack() as stack:
        for later in names[names.index(rule) + 1 :]:
            for name, stand_in in RULES[later].items():
                stack.enter_context(mock.patch(f"tensorcocluster._auto.{name}", stand_in))
        yield
