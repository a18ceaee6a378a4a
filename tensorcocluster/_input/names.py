"""The names of the data's modes and slices, and how to put them back on results."""

import datetime
import importlib
import math
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.arrays import Array, Labels, to_host


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Return an optional module, or raise an ImportError that names the extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which is not installed. Install "
            f'tensorcocluster with its "{extra}" extra: pip install ".[{extra}]" in a clone.'
        ) from error


def as_text(name: Any, longest: int = 28) -> str:
    """Return a name as text of at most `longest` characters, shortened in the middle."""
    if isinstance(name, tuple):
        text = ", ".join(as_text(part, longest) for part in name)
    elif isinstance(name, float | np.floating):
        text = f"{name:.4g}" if abs(float(name)) < 10 else f"{name:.6g}"
    elif isinstance(name, datetime.datetime):
        text = str(name).removesuffix(" 00:00:00")
    else:
        text = str(name)
    # Names that share a long beginning usually differ at the end.
    half = longest // 2
    return text if len(text) <= longest else f"{text[:half]}…{text[1 - half :]}"


def listed(names: Any, most: int = 3) -> str:
    """Return the first few names for a message, with a count of the rest."""
    some = ", ".join(repr(n.item() if isinstance(n, np.generic) else n) for n in names[:most])
    return some + (f" and {len(names) - most:,} more" if len(names) > most else "")


def is_missing_cell(cell: Any) -> bool:
    """Return whether one value of any type is None, NaN, NaT or pandas' NA."""
    return cell is None or type(cell).__name__ == "NAType" or bool(cell != cell)


def is_named(index: Any) -> bool:
    """Return whether an index has real names: it is neither None nor pandas' default numbers."""
    return index is not None and not (
        type(index).__name__ == "RangeIndex" and index.step == 1 and index.start == 0
    )


@dataclass(frozen=True, eq=False)
class Names:
    """The names that came with the data."""

    container: str
    """What results are wrapped in: "array", "masked", "series", "frame" or "xarray"."""
    dims: tuple[Hashable, ...]
    """A name for each mode."""
    indexes: tuple[Any, ...]
    """A pandas Index for each mode, or None where its slices have no names."""
    name: Hashable = None
    """The name of a Series or DataArray."""
    coords: tuple[tuple[Hashable, tuple[Hashable, ...], Any], ...] = ()
    """A DataArray's other coordinates, as (name, dims, values)."""

    @classmethod
    def anonymous(cls, order: int, container: str = "array") -> "Names":
        """Return the names of data that have none: "mode_0", "mode_1" and so on."""
        return cls(container, tuple(f"mode_{mode}" for mode in range(order)), (None,) * order)

    def mode(self, key: Any, argument: str) -> int:
        """Return the mode that a number or a dimension's name stands for."""
        order = len(self.dims)
        if isinstance(key, numbers.Integral) and not isinstance(key, bool):
            if -order <= int(key) < order:
                return int(key) % order
        elif isinstance(key, Hashable) and key in self.dims:
            return self.dims.index(key)
        raise ValueError(
            f"{argument} names the mode {key!r}, which X does not have. Use a number from 0 to "
            f"{order - 1} or one of {list(self.dims)}."
        )

    def modes(self, keys: Any, argument: str = "modes") -> list[int]:
        """Return the sorted modes for one key, for several, or for None, which means all."""
        if keys is None:
            return list(range(len(self.dims)))
        keys = [keys] if isinstance(keys, str) or not np.iterable(keys) else keys
        return sorted({self.mode(key, argument) for key in keys})

    def by_mode(self, entries: Any, argument: str) -> list[Any]:
        """Return one entry a mode, from a sequence of them or a mapping that may leave some out."""
        order = len(self.dims)
        if isinstance(entries, Mapping):
            found = {self.mode(key, argument): entry for key, entry in entries.items()}
            if len(found) < len(entries):
                raise ValueError(f"{argument} names one mode twice. Keep one entry for it.")
            return [found.get(mode) for mode in range(order)]
        if not isinstance(entries, Sequence | np.ndarray) or len(entries) != order:
            has = f"{len(entries)} entries" if isinstance(entries, list | tuple) else "another form"
            raise ValueError(
                f"{argument} must be a list with one entry for each of the {order} modes of X, "
                f"or a dict by mode, but it has {has}. Use None for a mode to leave out."
            )
        return list(entries)

    def title(self, mode: int) -> str:
        return as_text(self.dims[mode])

    def texts(self, mode: int, slices: Iterable[Any], longest: int = 28) -> list[str]:
        """Return the names of some slices as text, or their numbers if the mode has no names."""
        index = self.indexes[mode]
        return [as_text(i if index is None else index[i], longest) for i in slices]

    def wrap(self, tensor: Array) -> Any:
        """Return a tensor of the data's shape in the data's container, with its names."""
        if self.container == "masked":
            return np.ma.MaskedArray(tensor)
        if self.container == "xarray":
            xarray = import_extra("xarray", "xarray", "A result with xarray's names")
            coords = xarray.Coordinates(
                {name: (dims, values) for name, dims, values in self.coords}
            )
            for dim, index in zip(self.dims, self.indexes, strict=True):
                if index is not None and index.nlevels > 1:
                    coords.update(xarray.Coordinates.from_pandas_multiindex(index, dim))
                elif index is not None:
                    coords[dim] = (dim, index)
            return xarray.DataArray(tensor, coords, self.dims, self.name)
        if self.container == "array":
            return tensor
        pandas = import_extra("pandas", "pandas", "A result with pandas' names")
        if self.container == "series":
            return pandas.Series(tensor, self.indexes[0], name=self.name, copy=False)
        return pandas.DataFrame(tensor, *self.indexes, copy=False)

    def label_series(self, labels: Labels) -> tuple[Any, ...]:
        """Return each mode's labels as a pandas Series, indexed by the slices' names."""
        pandas = import_extra("pandas", "pandas", "named_labels")
        return tuple(
            pandas.Series(groups, index, name=dim)
            for groups, index, dim in zip(labels, self.indexes, self.dims, strict=True)
        )

    def block_table(self, labels: Labels, block_means: Array, observed: Array = None) -> Any:
        """Return a DataFrame with a row for each block: its clusters, its mean and its size."""
        pandas = import_extra("pandas", "pandas", "block_table")
        clusters = np.indices(block_means.shape).reshape(len(labels), -1)
        sizes = [np.bincount(groups)[each] for groups, each in zip(labels, clusters, strict=True)]
        table = pandas.DataFrame(clusters.T)
        counted = np.int64 if math.prod(map(len, labels)) < 2**63 else np.float64
        table["mean"] = to_host(block_means).ravel()
        table["size"] = np.prod(sizes, 0, counted)
        if observed is not None:
            table["observed"] = to_host(observed).ravel().round().astype(counted)
        measures = list(table.columns[len(labels) :])
        table.columns = [*(f"{d}_cluster" if d in measures else d for d in self.dims), *measures]
        return table
