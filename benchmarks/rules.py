"""Each rule of the automatic fit, and how to leave it out: a name in `_fit`, and its stand-in."""

import contextlib
import math
from unittest import mock

import numpy as np

from tensorcocluster._fit import vote


def _without_voter(name):
    return {"vote.CRITERIA": {key: each for key, each in vote.CRITERIA.items() if key != name}}


def _filled_by_means(tensor, mode, ranking):
    n = tensor.shape[mode]
    return tensor.filled(mode, np.zeros((n, 1)), np.zeros((tensor.size // n, 1))), 8, False


RULES = {
    "nothing": {},
    "drawing in far slices": {"describe._FAR": math.inf},
    "the fit to observed entries": {"describe.completed": _filled_by_means},
    "rank by spacing": {"describe._rank_by_spacing": lambda coordinates: 0},
    "deflating fitted noise": {"describe._deflated": lambda coordinates, *_: coordinates},
    "weights that fall with distance": {"tree._DECAY": 0.0},
    "the evened view": {"grow._evened": lambda points: points},
    "settling on the graph": {"levels._SETTLING_ROUNDS": 0},
    "Ward's partitions": {"grow.Grown.merged": lambda self, count, view=0: self.divided(count)},
    "mixtures": {"noise.Residuals.are_independent": lambda self, labels: False},
    "BIC beyond the fewest clusters": {"noise.Residuals.are_gaussian": lambda *_: False},
    "the test for Gaussian noise": {"noise.Residuals.are_gaussian": lambda *_: True},
    "the test for a tiled continuum": {"explain._is_plausible": lambda *_: True},
    "valleys: dips": {"valleys._dip": lambda *_: 0.0},
    "valleys: saddles": {"valleys._saddle": lambda *_: 0.0},
    "valleys: loose parts": {"valleys._LOOSE": 0.0},
    **{f"the vote of {name}": _without_voter(name) for name in vote.CRITERIA},
    "the floor of a clear silhouette": {"vote._CLEAR": math.inf},
    "the majority at borders": {"vote._ALIKE": math.inf},
    "refinement": {"labels.refine": lambda description, choices, labels, counts: dict(labels)},
    "the joint test against chance": {"labels.explain_only_chance": lambda *_: False},
    "rare groups": {"rare.RareGroups.carved": lambda self, labels, most=None: labels},
    "merging patterns of gaps": {"labels.without_patterns": lambda profile, labels: labels},
}


@contextlib.contextmanager
def left_out(rule):
    with contextlib.ExitStack() as stack:
        for name, stand_in in RULES[rule].items():
            stack.enter_context(mock.patch(f"tensorcocluster._fit.{name}", stand_in))
        yield
