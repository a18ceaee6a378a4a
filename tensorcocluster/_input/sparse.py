"""Read and rebuild the sparse arrays of SciPy, pydata/sparse and PyTorch."""

import math
import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.arrays import Array, is_sparse, library, to_host
from .._core.entries import LARGE, Entries, is_thin
from .._core.memory import require_memory
from .numbers import floats, require_room
from .tables import is_instance

# A solve, or finding weights, needs at least this many dense copies of X. Checking for that much
# memory refuses a large X before the first copy is made.
SOLVE_COPIES = 6


def is_any_sparse(X: Any) -> bool:
    if library(X) == "torch":
        return bool(X.layout != sys.modules["torch"].strided)
    return is_sparse(X) or is_instance(X, "sparse", "SparseArray")


def _stored_entries(X: Any) -> tuple[Any, np.ndarray] | None:
    """Return the coordinates and values of the stored entries, or None if X is no such list.

    That is so if its fill value is not zero, or if it is a PyTorch tensor with dense dimensions.
    Booleans stay booleans, so that repeats of True add up to True.
    """
    if library(X) == "torch":
        X = X.to_sparse_coo() if not X.is_sparse else X
        if X.dense_dim():
            return None
        is_boolean = X.dtype == sys.modules["torch"].bool
        return to_host(X._indices()), to_host(X._values() if is_boolean else floats(X._values()))
    if not is_sparse(X) and X.fill_value != 0:
        return None
    X = X.tocoo() if is_sparse(X) else X.asformat("coo")
    return X.coords, X.data if X.dtype == bool else floats(X.data)


def _canonical_matrix(matrix: sp.csr_array) -> sp.csr_array:
    """Return the matrix in floating point, sorted and without repeated entries."""
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return sp.csr_array((floats(matrix.data), matrix.indices, matrix.indptr), matrix.shape)


def _kept_sparse(X: Any) -> sp.csr_array | Entries | None:
    """Return X as a CSR matrix or as `Entries`, or None if it is better made dense."""
    shape = tuple(X.shape)
    if sp.issparse(X) and X.ndim == 2:
        matrix = sp.csr_array(X)
    elif isinstance(X, Entries):
        return _if_thin(X)
    elif len(shape) < 2 or (listed := _stored_entries(X)) is None:
        return None
    elif len(shape) > 2:
        entries = Entries.of(*listed, shape)
        return _if_thin(entries.astype(np.float64) if entries.dtype == bool else entries)
    else:
        matrix = sp.csr_array((listed[1], tuple(listed[0])), shape)
    # If half of the entries are stored, sparsity saves no memory. The mean could also be far larger
    # than the spread, and sparse centring would then lose digits.
    return _canonical_matrix(matrix) if 2 * matrix.nnz < math.prod(shape) else None


def _if_thin(entries: Entries) -> Entries | None:
    """Return the entries if the tensor is to stay thin, and otherwise None.

    Only a dense tensor's gaps can be filled, so a tensor with gaps is made dense unless it is very
    large.
    """
    has_gaps = math.prod(entries.shape) <= LARGE and np.isnan(entries.data).any()
    return entries if is_thin(entries.shape, entries.nnz) and not has_gaps else None


def from_sparse(X: Any, stays_sparse: bool) -> Array:
    """Return X as a dense array, or if `stays_sparse` and that pays, as CSR or `Entries`."""
    if sp.issparse(X) and X.format == "coo" and X.dtype.kind in "iu" and X.dtype.itemsize < 4:
        # Repeated entries could overflow a small integer type when they are added up.
        X = sp.coo_array((floats(X.data), X.coords), X.shape)
    if stays_sparse and (kept := _kept_sparse(X)) is not None:
        return kept
    is_torch = library(X) == "torch"
    bytes_an_entry = SOLVE_COPIES * (X.element_size() if is_torch else X.dtype.itemsize)
    if not (is_torch or is_sparse(X)) and X.fill_value != 0:
        require_memory(
            math.prod(X.shape) * bytes_an_entry,
            f"X has the fill value {X.fill_value}, so it is made dense, and",
            "If an absent entry counts as none, give it the fill value 0.",
        )
    require_room(tuple(X.shape), bytes_an_entry)
    return X.to_dense() if is_torch else X.toarray() if is_sparse(X) else X.todense()


def _torch_like(X: Any, entries: Any) -> Any:
    torch = sys.modules["torch"]
    result = torch.sparse_coo_tensor(
        np.array(entries.coords, np.int64), entries.data, entries.shape,
        device=X.device, check_invariants=False,
    )  # fmt: skip
    if X.is_sparse:
        return result.coalesce()
    is_blocked = X.layout in (torch.sparse_bsr, torch.sparse_bsc)
    blocks = tuple(X.values().shape[-2:]) if is_blocked else None
    # PyTorch makes batches of compressed matrices only from a dense tensor.
    source = result.coalesce() if X.ndim == 2 else result.to_dense()
    return source.to_sparse(layout=X.layout, blocksize=blocks)


def _keeps_its_zeros(X: Any, values: Array) -> bool:
    """Return whether dense `values` have no more nonzero entries than the sparse X stores."""
    if (listed := _stored_entries(X)) is None:
        return False
    return bool(np.count_nonzero(to_host(values)) <= len(listed[1]))


def sparse_like(X: Any, values: Array) -> Any:
    """Return `values` in the library and the layout of the sparse X.

    Dense values with more nonzero entries than X stay dense, unless X is SciPy's.
    """
    if sp.issparse(X) and not isinstance(values, Entries):
        return type(X)(values)
    if not (is_sparse(values) or _keeps_its_zeros(X, values)):
        return values
    entries = values.tocoo() if is_sparse(values) else Entries.of_dense(to_host(values))
    if sp.issparse(X):
        return type(X)((entries.data, entries.coords), entries.shape)
    if library(X) == "torch":
        return _torch_like(X, entries)
    result = sys.modules["sparse"].COO(np.array(entries.coords, np.int64), entries.data, X.shape)
    axes = getattr(X, "compressed_axes", None)
    return result.asformat(X.format, **({"compressed_axes": axes} if X.format == "gcxs" else {}))
