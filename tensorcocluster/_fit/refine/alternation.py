"""Refine: describe each slice by its means over the other modes' clusters, and choose again.

Those means hold far less noise than any mode's own coordinates.
"""

import math
from collections.abc import Mapping

import numpy as np

from ..._arrays import Floats, Integers
from ..._problem.partition import n_groups, renumber
from ..._weights.tucker import principal
from ..centres import cluster_means, nearest_centre
from ..choose.choice import Choice, Kind
from ..choose.means_model import are_many, mixture_on
from ..embed.embedding import Description, Profile, above_rounding
from ..grow.cluster_tree import grow

_ROUNDS = 4
# The least share of the differences between clusters that the new coordinates must keep.
_KEPT = 0.5
# So few slices show no covariance, and only the other modes' clusters can tell them apart.
_SHORT_MODE = 10
# Where its noise is not Gaussian, it is taken to be this many times the noisiest slice's.
_CAUTION = 3

Partitions = dict[int, Integers]


def _bases(
    description: Description, profile: Profile, labels: Partitions, averaged: set[int]
) -> list[Floats]:
    """Average the modes in `averaged` over their clusters. Reduce the others to their signal."""
    bases: list[Floats] = []
    for mode, n in enumerate(profile.tucker.shape):
        original = description.twins.get(mode, mode)
        # Averaging removes no noise where the clusters are nearly single slices.
        if original in averaged and n_groups(own := labels[original]) <= max(n / 3, 4):
            members = np.zeros((n, n_groups(own)))
            members[description.profiles[original].seen, own] = np.bincount(own)[own] ** -0.5
            bases.append(members)
        else:
            bases.append(profile.tucker.signal_basis(mode, least=2))
    return bases


def _between(coordinates: Floats, labels: Integers) -> float:
    means = cluster_means(coordinates, labels, np.ones(len(labels)))
    return float(np.bincount(labels) @ (means**2).sum(axis=1))


def _again(
    profile: Profile, bases: list[Floats], choice: Choice, own: Integers, count: int | None
) -> Integers:
    if are_many(profile, own) and not choice.is_faint:
        return own  # they were kept only because they are clearly apart
    rows = profile.tucker.project(profile.mode, bases)[profile.seen]
    vectors, values = principal(rows - rows.mean(axis=0))
    coordinates, dimension = above_rounding(vectors * values, profile.tucker), rows.shape[1]
    if not choice.is_faint and _between(coordinates, own) < _KEPT * _between(profile.signal, own):
        return own  # the other modes' clusters are too coarse to show these
    grown = grow(coordinates, choice.grown.is_ordered)
    outside = profile.energies - (coordinates**2).sum(axis=1)
    is_gaussian = choice.kind is Kind.GAUSSIAN
    noise = outside.mean() if is_gaussian or profile.n > _SHORT_MODE else _CAUTION * outside.max()
    mixture = mixture_on(profile, grown, dimension, float(noise))
    if not is_gaussian and profile.n > _SHORT_MODE:
        count = n_groups(own)
    if (count := count or mixture.best_count()) > grown.most:
        return own
    candidates = mixture.candidates(count)[:1] if is_gaussian else []
    kept, points = own, grown.points
    if not grown.is_ordered:
        kept = nearest_centre(points.points, cluster_means(points.slices, own, np.ones(len(own))))
    if n_groups(kept := renumber(kept)) == count:
        candidates.append(mixture.reassigned(kept))
    if not candidates and profile.n > _SHORT_MODE:
        return own
    return mixture.on_slices(min(candidates or mixture.candidates(count), key=mixture.score))


def refine(
    description: Description,
    choices: Mapping[int, Choice],
    labels: Partitions,
    counts: Mapping[int, int | None],
) -> Partitions:
    labels = dict(labels)
    mixtures = [mode for mode, choice in choices.items() if choice.kind.is_mixture]
    seen_with: dict[int, list[bytes]] = {}
    for mode in mixtures * _ROUNDS:
        profile = description.profiles[mode]
        averaged = set(choices if profile.n <= _SHORT_MODE else mixtures)
        others = [
            labels[j].tobytes() for j in averaged if j != mode or j in description.twins.values()
        ]
        if profile.width > 1 and others and seen_with.get(mode) != others:
            bases, seen_with[mode] = _bases(description, profile, labels, averaged), others
            labels[mode] = _again(profile, bases, choices[mode], labels[mode], counts.get(mode))
    return labels


def explain_only_chance(description: Description, labels: Partitions) -> bool:
    """Modes that are fitted in turn can fit each other's noise, so judge them once together."""
    profile = next(iter(description.profiles.values()))
    if profile.width == 1 or profile.n <= _SHORT_MODE:
        return False  # there is no measure of the noise
    bases = _bases(description, profile, labels, set(labels))
    explained = np.sum((bases[0].T @ profile.tucker.project(0, bases)) ** 2)
    # What the best of all such checkerboxes explains of noise: a union bound on χ² tails.
    freedom = math.prod(basis.shape[1] for basis in bases)
    choices = 5 + sum(len(own) * math.log(n_groups(own)) for own in labels.values())
    price = freedom + 2 * math.sqrt(freedom * choices) + 2 * choices
    price *= 1 + len(description.twins)  # twins hold each entry twice
    return bool(explained < price * profile.tucker.noise / profile.observed_share**2)
