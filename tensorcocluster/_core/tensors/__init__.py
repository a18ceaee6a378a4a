"""The passes over a whole tensor that finding weights and clusters needs, however it is held."""

from .base import WholeTensor
from .slabs import SlabTensor
from .sparse import SparseTensor
from .thin import ThinTensor
from .unfoldable import UnfoldableTensor, unfoldable

__all__ = [
    "SlabTensor",
    "SparseTensor",
    "ThinTensor",
    "UnfoldableTensor",
    "WholeTensor",
    "unfoldable",
]
