"""A result for clusters that were cut from a tree, and are no optimum of the convex problem."""

import dataclasses
import math

import numpy as np

from .._arrays import Labels, double_precision, mode_product, namespace
from .._input.data import Data
from .._problem.partition import n_groups
from .._solve.solution import Solution


def imposed(data: Data, near: Solution, labels: Labels) -> Solution:
    """Return `near` with these labels, the data's means over their blocks, and no certificate."""
    xp = namespace(data.values)
    with double_precision(data.values):
        standard = data.units.standardise(data.values)
        observed = ~xp.isnan(standard)
        sums, counts = xp.where(observed, standard, 0.0), xp.astype(observed, xp.float64)
        for mode, groups in enumerate(labels):
            if n_groups(groups) < len(groups):
                members = np.eye(n_groups(groups))[:, groups]
                sums, counts = (
                    mode_product(sums, members, mode),
                    mode_product(counts, members, mode),
                )
        means = xp.astype(data.units.restore(sums / xp.clip(counts, min=1.0)), data.values.dtype)
    return dataclasses.replace(
        near, labels=labels, block_means=means, objective=math.nan, gap=math.nan, exact=False
    )
