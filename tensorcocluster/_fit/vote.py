"""Clusters with structure of their own, for which no one criterion serves: several vote.

Each criterion names its favourite among the tree's partitions. The answer is the partition that
agrees most with the favourites.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from .._arrays import Floats, Integers
from .._problem.partition import agreement, n_groups
from .grow import Grown
from .mixture import ladder
from .points import cluster_means, moved_to_means, silhouette

_FREE_DIMENSIONS = 8
_CLEAR = 0.6  # a silhouette
_ALIKE = 0.9  # an adjusted Rand index


class Candidate:
    """A partition of the points, with what the criteria share. For each, higher is better."""

    def __init__(self, labels: Integers, grown: Grown) -> None:
        self.labels, self._grown = labels, grown
        self._masses = grown.points.masses
        self._sizes = np.bincount(labels, self._masses)

    @cached_property
    def _flows(self) -> tuple[float, float]:
        """The share of the graph's weight between clusters, and what chance would leave within."""
        graph, labels = self._grown.neighbours, self.labels
        shares = graph.weights / graph.weights.sum()
        volumes = np.bincount(labels, graph.degrees(shares)) / 2
        return shares @ (labels[graph.heads] != labels[graph.tails]), float(volumes @ volumes)

    def modularity(self, resolution: float) -> float:
        between, chance = self._flows
        return -(between + resolution * chance)

    @cached_property
    def silhouette(self) -> float:
        return silhouette(self._grown.views[-1], self.labels, self._masses)

    def _scatter(self, points: Floats) -> tuple[Floats, Floats]:
        residuals = points - cluster_means(points, self.labels, self._masses)[self.labels]
        floor = (1e-4 * points.var() + 1e-300) * np.eye(points.shape[1])
        return residuals, (residuals.T * self._masses) @ residuals / self._sizes.sum() + floor

    def _bic(self, log_volumes: float, parameters: float) -> float:
        n, sizes = self._sizes.sum(), self._sizes
        return 2 * sizes @ np.log(sizes / n) - log_volumes - len(sizes) * parameters * math.log(n)

    def shared_covariance(self) -> float:
        """The BIC of Gaussians with one covariance."""
        shared = self._scatter(self._grown.views[-1])[1]
        return self._bic(self._sizes.sum() * np.linalg.slogdet(shared)[1], len(shared) + 1)

    def own_covariances(self) -> float:
        """The BIC of Gaussians with a covariance each, drawn towards the shared one."""
        residuals, shared = self._scatter(self._grown.views[0][:, :_FREE_DIMENSIONS])
        d, sizes = len(shared), self._sizes[:, None, None]
        products = (residuals[:, :, None] * residuals[:, None]).reshape(-1, d * d)
        own = cluster_means(products, self.labels, self._masses).reshape(-1, d, d)
        log_volumes = np.linalg.slogdet((sizes * own + d * shared) / (sizes + d))[1]
        return self._bic(self._sizes @ log_volumes, (d + 1) * (d + 2) / 2)


CRITERIA: dict[str, Callable[[Candidate], float]] = {
    "modularity at 0.1": lambda candidate: candidate.modularity(0.1),
    "modularity at 0.7": lambda candidate: candidate.modularity(0.7),
    "the silhouette": lambda candidate: candidate.silhouette,
    "BIC with one covariance": Candidate.shared_covariance,
    "BIC with a covariance each": Candidate.own_covariances,
}


def _partitions(grown: Grown, count: int) -> list[Integers]:
    divided = grown.divided(count)
    if grown.is_ordered:
        return [divided]
    starts = [(grown.views[-1], divided)]
    starts += [(view, grown.merged(count, j)) for j, view in enumerate(grown.views)]
    return [divided, *(moved_to_means(view, start, grown.points.masses) for view, start in starts)]


def _elect(
    candidates: Sequence[Candidate], nominees: Sequence[Candidate] = ()
) -> tuple[Candidate, list[Candidate]]:
    """Return the winner and the favourites. The root rewards some agreement with all of them."""
    favourites = [*(max(candidates, key=criterion) for criterion in CRITERIA.values()), *nominees]

    def support(candidate: Candidate) -> float:
        return sum(math.sqrt(max(agreement(candidate.labels, f.labels), 0)) for f in favourites)

    clearest = max(candidates, key=lambda candidate: candidate.silhouette)
    # Criteria that prefer few clusters would merge many, however far apart they are.
    fewest = n_groups(clearest.labels) if clearest.silhouette >= _CLEAR else 0
    return max((c for c in candidates if n_groups(c.labels) >= fewest), key=support), favourites


def _by_majority(winner: Candidate, candidates: Sequence[Candidate]) -> Integers:
    """Candidates that differ only at the borders win by chance, so all of them place each point."""
    labels, count = winner.labels, n_groups(winner.labels)
    votes = np.eye(count)[labels] / 2
    for other in candidates:
        if n_groups(other.labels) == count and agreement(other.labels, labels) >= _ALIKE:
            shared = np.bincount(other.labels * count + labels, minlength=count * count)
            votes[
                np.arange(len(labels)), shared.reshape(count, -1).argmax(axis=1)[other.labels]
            ] += 1
    chosen = votes.argmax(axis=1)
    return chosen if len(np.unique(chosen)) == count else labels


def _candidates(grown: Grown, counts: Sequence[int]) -> list[Candidate]:
    return [Candidate(labels, grown) for count in counts for labels in _partitions(grown, count)]


def vote_at(grown: Grown, count: int) -> Integers:
    """Return the points' labels for a given count."""
    if count == 1:
        return grown.divided(1)
    candidates = _candidates(grown, [count])
    return _by_majority(_elect(candidates)[0], candidates)


def vote(grown: Grown, nominated: Sequence[Integers]) -> Integers:
    """Return the points' labels for two clusters or more. The `nominated` have a vote each."""
    n = grown.points.n
    rungs = ladder(2, min(max(n // 3, min(n // 2, 4), 2), grown.most))
    nominees = [Candidate(labels, grown) for labels in nominated if labels.any()]
    candidates = _candidates(grown, rungs) + nominees
    winner, favourites = _elect(candidates, nominees)
    # The ladder skips large counts, so look between the rungs on either side of the winner.
    found = n_groups(winner.labels)
    low = max((count for count in rungs if count < found), default=found)
    high = min((count for count in rungs if count > found), default=found)
    between = _candidates(grown, [count for count in range(low + 1, high) if count not in rungs])
    return _by_majority(_elect([winner, *favourites, *between], nominees)[0], candidates + between)
