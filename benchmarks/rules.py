"""Each rule of the automatic fit, and how to leave it out: a private name, and its stand-in."""

import contextlib
import math
from unittest import mock

import numpy as np

from tensorcocluster._fit.choose import consensus

_STEPS, _SLICES = "_normalize.automatic.", "_normalize.far_slices."
_EMBED, _GROW = "_fit.embed.embedding.", "_fit.grow."
_CHOOSE, _REFINE = "_fit.choose.", "_fit.refine.refinement."
_NO_SLICES = np.empty(0, int)


def _without_criterion(name):
    kept = {key: each for key, each in consensus.CRITERIA.items() if key != name}
    return {_CHOOSE + "consensus.CRITERIA": kept}


def _filled_by_means(tensor, mode, ranking):
    n = tensor.shape[mode]
    return tensor.filled(mode, np.zeros((n, 1)), np.zeros((tensor.size // n, 1))), 8, False


def _giving(value):
    return lambda *_: value


RULES = {
    "nothing": {},
    "copies count once": {"_fit.pipeline.find_copies": _giving({})},
    "codes": {_STEPS + "may_have_codes": _giving(False)},
    "Pearson residuals": {_STEPS + "_has_sizes": _giving(False)},
    "logarithms": {_STEPS + "needs_logarithms": _giving(False)},
    "winsorising": {_STEPS + "has_heavy_tails": _giving(False)},
    "standardising": {_STEPS + "mode_of_units": _giving(None)},
    "removing levels": {_STEPS + "nuisance_levels": _giving([])},
    "drawing in far slices": {_SLICES + "_FAR": 1e100},
    "weights for uneven noise": {_SLICES + "_UNEVEN": math.inf},
    "strong markers": {_SLICES + "strong_markers": _giving((_NO_SLICES, 1.0))},
    "weak markers": {_SLICES + "weak_markers": _giving((_NO_SLICES, 1.0))},
    "the fit to observed entries": {_EMBED + "completed": _filled_by_means},
    "rank by spacing": {_EMBED + "_rank_by_spacing": _giving(0)},
    "deflating fitted noise": {_EMBED + "_deflated": lambda coordinates, *_: coordinates},
    "weights that fall with distance": {_GROW + "tree._DECAY": 0.0},
    "the equalised view": {_GROW + "cluster_tree._equalised": lambda points: points},
    "settling on the graph": {_GROW + "divisive._SETTLING_ROUNDS": 0},
    "Ward's partitions": {
        _GROW + "cluster_tree.ClusterTree.merged": lambda self, count, view=0: self.divided(count)
    },
    "mixtures": {_CHOOSE + "noise.Residuals.are_independent": _giving(False)},
    "BIC beyond the fewest clusters": {_CHOOSE + "noise.Residuals.are_gaussian": _giving(False)},
    "the test for Gaussian noise": {_CHOOSE + "noise.Residuals.are_gaussian": _giving(True)},
    "distinct clusters under any noise": {
        _CHOOSE + "mixture.Mixture.are_clear_of_each_other": _giving(False)
    },
    "the test for a tiled continuum": {_CHOOSE + "means_model._is_plausible": _giving(True)},
    "valleys: dips": {_CHOOSE + "valleys._dip": _giving(0.0)},
    "valleys: saddles": {_CHOOSE + "valleys._saddle": _giving(0.0)},
    "valleys: disconnected parts": {_CHOOSE + "valleys._LOOSE": 0.0},
    "valleys: curves side by side": {_CHOOSE + "valleys._run_side_by_side": _giving(False)},
    **{f"the criterion of {name}": _without_criterion(name) for name in consensus.CRITERIA},
    "passing over uneven partitions": {_CHOOSE + "consensus._LEAST_EVEN": 0.0},
    "alternating between modes": {_REFINE + "alternate": lambda _, __, labels, *rest: dict(labels)},
    "the joint test against chance": {_REFINE + "explain_only_chance": _giving(False)},
    "a continuum follows": {_REFINE + "following": _giving({})},
    "rare groups": {_REFINE + "RareGroups._with_groups": lambda self, labels, most: labels},
    "lone slices": {"_fit.refine.rare.with_lone_slices": lambda _, labels, most: labels},
    "k-means on observed entries": {_REFINE + "by_observed_entries": lambda _, labels: labels},
    "merging patterns of gaps": {_REFINE + "without_patterns": lambda _, labels: labels},
}


@contextlib.contextmanager
def left_out(rule):
    with contextlib.ExitStack() as stack:
        for name, stand_in in RULES[rule].items():
            stack.enter_context(mock.patch(f"tensorcocluster.{name}", stand_in))
        yield
