"""The passes over a whole tensor that weights and clusters need, for each way of storing it."""

from .base import UnfoldableTensor, WholeTensor, unfoldable
from .device import where_it_lies
from .slabs import SlabTensor
from .sparse import SparseMatrix
from .thin import ThinTensor
