"""Convert an array of any dtype to floating point, or raise an error that says what is wrong."""

import math
import re
import sys
from typing import Any

import numpy as np

from .._core.arrays import Array, library, namespace
from .._core.memory import require_memory
from .dialects import PANDAS, Dialect

KINDS = {"U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations", "V": "records"}
REMEDY = "Drop it, move it to the index, or encode it as numbers."


def require_room(shape: tuple[int, ...], bytes_an_entry: int) -> None:
    """Raise MemoryError unless there are `bytes_an_entry` free for each entry of this shape."""
    require_memory(
        math.prod(shape) * bytes_an_entry,
        f"X has the shape {shape}, and work on it as a dense floating-point array",
        "Pass fewer slices, or a Dask array with a cluster. The default fit of ConvexCoClustering "
        "also takes a sparse matrix or tensor as it is.",
    )


def _complex_error(subject: str) -> ValueError:
    # scikit-learn's checks look for these first words.
    return ValueError(
        f"Complex data not supported: {subject} has complex values. Pass their magnitudes, or "
        "stack the real and imaginary parts as one more mode."
    )


def _is_number(text: Any) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _remedy_for(text: str, is_rare: bool, dialect: Dialect) -> str:
    """Return advice for a cell of text. `is_rare` says that most cells are numbers."""
    if re.fullmatch(r"\s*[−–][\d.,]+\s*", text):
        return "Its minus sign is a typographic one: replace it with '-', and convert the column."
    if re.fullmatch(r"\s*[-+]?[\d.'\s]*\d[,'\s][\d.,'\s]*\d\s*", text):
        return f"Read the file with {dialect.marks}."
    if is_rare:
        option = dialect.missing.format(text)
        return f"Correct it, or mark it as missing: read_csv does that with {option}."
    return f"{REMEDY} If it names the rows, {dialect.row_names}."


def _text_error(array: np.ndarray, subject: str, rows: Any, dialect: Dialect) -> ValueError:
    """Return the error for an array with text, which quotes the first cell that is no number."""
    texts = [
        (place, cell) for place, cell in enumerate(array.flat) if isinstance(cell, str | bytes)
    ]
    faults = [(place, cell) for place, cell in texts if not _is_number(cell)]
    place, cell = (faults or texts)[0]
    where = tuple(map(int, np.unravel_index(place, array.shape)))
    row = place if rows is None else rows[place]
    spot = f"in row {getattr(row, 'item', lambda: row)()!r}" if array.ndim == 1 else f"at {where}"
    remedy = f"All of it reads as numbers, so convert it with {dialect.cast}."
    if faults:
        remedy = _remedy_for(str(cell), 2 * len(faults) < array.size, dialect)
    return ValueError(f"{subject} holds text, such as {cell!r} {spot}, not numbers. {remedy}")


def from_objects(
    array: np.ndarray, subject: str, rows: Any = None, dialect: Dialect = PANDAS
) -> np.ndarray:
    """Return an array of Python objects as float64, with NaN for missing values.

    If the array is a table's column, `rows` has the rows' names, for error messages.
    """
    kinds = set(map(type, array.flat))
    if any(issubclass(kind, str | bytes) for kind in kinds):
        raise _text_error(array, subject, rows, dialect)
    if any(issubclass(kind, complex | np.complexfloating) for kind in kinds):
        raise _complex_error(subject)
    if sys.modules.get("pandas"):
        array = np.where(sys.modules["pandas"].isna(array), np.nan, array)
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise type(error)(f"{subject} holds a value that is no real number: {error}") from error


def is_extension_number(dtype: np.dtype) -> bool:
    """Return whether a type is bfloat16 or another that ml_dtypes adds with the kind of records."""
    return dtype.kind == "V" and np.can_cast(dtype, np.float32)


def floats(array: Array, subject: str = "X", rows: Any = None) -> Array:
    """Return an array in floating point: float32 for float32 or narrower, and otherwise float64.

    JAX gets float32 unless it has 64-bit types enabled. `subject` names the array in errors.
    """
    xp = namespace(array)
    if library(array) in ("torch", "jax"):
        if xp.isdtype(array.dtype, "complex floating"):
            raise _complex_error(subject)
        if array.dtype in (xp.float32, xp.float64):
            return array
        is_float = xp.isdtype(array.dtype, "real floating")
        wide = sys.modules["jax"].config.jax_enable_x64 if library(array) == "jax" else True
        return xp.astype(array, xp.float64 if wide and not is_float else xp.float32)
    kind = "f" if is_extension_number(array.dtype) else array.dtype.kind
    if kind == "c":
        raise _complex_error(subject)
    if kind in "OUST" and library(array) == "numpy":
        return from_objects(array.astype(object, copy=False), subject, rows)
    if kind in KINDS:
        raise ValueError(f"{subject} holds {KINDS[kind]}, not real numbers. {REMEDY}")
    dtype = np.dtype(np.float32 if kind == "f" and array.dtype.itemsize <= 4 else np.float64)
    if array.dtype == dtype:
        return array
    if library(array) == "numpy":
        require_room(array.shape, dtype.itemsize)
    with np.errstate(over="ignore"):  # a long double that overflows is refused as infinite
        return array.astype(dtype)
