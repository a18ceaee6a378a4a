"""The passes over a whole tensor that weights and clusters need, for each way of storing it."""

from .base import WholeTensor
from .device import where_it_lies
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
    "where_it_lies",
]
