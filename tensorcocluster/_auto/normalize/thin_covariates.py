"""Covariates in a thin tensor.

An effect for each entry of a slice would fill the tensor. So the effects are estimated within its
Tucker approximation, and are subtracted as a few outer products of a vector for each mode.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from ..._core.arrays import Floats, along, other_modes
from ..._core.low_rank import MOST_RANK, principal
from ..._core.tensors import ThinTensor
from ..._core.thin_tucker import ThinTucker
from .parameters import Parameters
from .shared_groups import ridges, shared_groups


def _outer_products(core: Floats) -> Iterator[list[Floats]]:
    """Write a small tensor as orthogonal outer products. Each one's size is in its last vector."""
    if core.ndim == 1:
        yield [core]
        return
    left, values, right = np.linalg.svd(core.reshape(len(core), -1), full_matrices=False)
    for vector, rest in zip(left.T, values[:, None] * right, strict=True):
        for vectors in _outer_products(rest.reshape(core.shape[1:])):
            yield [vector, *vectors]


def _fitted_effects(
    tensor: ThinTensor, mode: int, design: Floats, sizes: Floats, given: Parameters
) -> dict[str | int, Floats]:
    """Return the effects' factors by mode, one column an outer product.

    Those of `mode` are coefficients of the design. "estimating" has the combinations of the slices
    that estimate such coefficients.
    """
    order = sorted(range(tensor.ndim), key=lambda j: tensor.shape[j])
    tucker = ThinTucker(tensor, order, [np.ones(n) for n in tensor.shape])
    points = tucker.coordinates(mode).rows[:, : tucker.ranks[mode]]
    within = points - design @ (design.T @ points)
    scores, lengths = principal(within)
    points = points @ (within.T @ scores / lengths)
    groups = shared_groups(points, given.covariates[mode], given, tucker.noise).labels
    columns = np.c_[design, np.eye(groups.max() + 1)[groups]] * sizes[:, None]
    gram = columns.T @ columns + np.diag(ridges(columns, design.shape[1]))
    estimating = columns @ np.linalg.pinv(gram, 1e-10, hermitian=True)[:, : design.shape[1]]

    others = other_modes(mode, tensor.ndim)
    bases = [np.eye(design.shape[1]), *(tucker.signal_basis(j, MOST_RANK) for j in others)]
    core = estimating.T @ tensor.project(mode, tucker.bases)
    products = _outer_products(core.reshape([basis.shape[1] for basis in bases]))
    largest = sorted(products, key=lambda vectors: -np.linalg.norm(vectors[-1]))[: MOST_RANK // 2]
    factors = [basis @ np.column_stack(each) for basis, *each in zip(bases, *largest, strict=True)]
    return dict(zip((mode, *others, "estimating"), (*factors, estimating), strict=True))


def without_thin_effects(
    tensor: ThinTensor, mode: int, design: Floats, given: Parameters
) -> ThinTensor:
    """An effect scales with the size of its slice, as every pattern of a thin tensor does."""
    others, tensor = other_modes(mode, tensor.ndim), tensor.with_fixed_sizes()
    usual = given.number("size", lambda: math.sqrt(np.mean(tensor.sizes[mode] ** 2)) or 1)
    sizes = tensor.sizes[mode] / usual
    fitted = functools.cache(lambda: _fitted_effects(tensor, mode, design, sizes, given))
    is_replay = ("coefficients", ()) in given.known
    coefficients = given.get("coefficients", (), lambda: fitted()[mode])
    if not is_replay:
        given.known["estimating", (mode,)] = fitted()["estimating"]

    def factor(new: int) -> Floats:
        """New slices of another mode get their least squares fit, given the rest."""
        if not is_replay:
            return fitted()[new]
        rest = {j: given.known["factor", (j,)] for j in others if j != new}
        gram = math.prod(each.T @ each for each in (coefficients, *rest.values()))
        rest[mode] = given.known["estimating", (mode,)] @ coefficients
        images = []
        for term in range(coefficients.shape[1]):
            vectors = {j: each[:, [term]] for j, each in rest.items()}
            images.append(tensor.project(new, [vectors.get(j) for j in range(tensor.ndim)]))
        return np.hstack(images) @ np.linalg.pinv(gram, hermitian=True)

    factors = {j: given.get("factor", [j], functools.partial(factor, j)) for j in others}
    factors[mode] = design @ coefficients * sizes[:, None]

    def share_of_variance() -> float:
        taken = np.sum(math.prod(each.T @ each for each in factors.values()))
        return min(float(taken / (tensor.centred().sums(2)[0].sum() + 1e-300)), 1.0)

    given.number(f"share {mode}", share_of_variance)
    for term in range(coefficients.shape[1]):
        vectors = [along(each[:, term], j, tensor.ndim) for j, each in factors.items()]
        tensor = tensor.plus(-vectors[0], *vectors[1:])
    return tensor
