"""A checkerbox as TensorLy's Tucker tensor."""

from typing import Any

import numpy as np

from ..._core.arrays import Array, Labels, beside, computing_on, library, to_host
from ..._core.memory import require_memory


def tucker_tensor(block_means: Array, labels: Labels) -> Any:
    """Return it on TensorLy's current backend, since its functions take no other arrays."""
    import tensorly
    from tensorly.tucker_tensor import TuckerTensor

    if len(labels) < 2:
        raise ValueError(
            "X is a vector, and TensorLy's Tucker tensors have two modes or more. Use the block "
            "means and the labels, or solve X[:, None]."
        )
    counts = block_means.shape
    require_memory(
        8 * sum(len(own) * count for own, count in zip(labels, counts, strict=True)),
        f"There are {tuple(counts)} clusters, so the Tucker tensor, whose factors are dense,",
        "Use the block means and the labels, which hold the same.",
    )
    is_native = library(block_means) == tensorly.get_backend().replace("pytorch", "torch")
    core = block_means + 0 if is_native else tensorly.tensor(to_host(block_means).copy())
    with computing_on(core):
        members = (own[:, None] == np.arange(n) for own, n in zip(labels, counts, strict=True))
        return TuckerTensor((core, [beside(core, each, core.dtype) for each in members]))
