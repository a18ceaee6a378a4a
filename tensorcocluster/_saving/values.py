"""Arrays, names and parameters as JSON: a plain value, or {tag: content}.

Content in brackets is an encoded tuple.

    array                the number of an .npy member
    list, tuple, dict    a list of values; for dict, of [key, value] pairs
    range                (start, stop, step); before format 7, a range is stored as a list
    float                a number that is not finite, as text
    decimal, bytes       digits; hexadecimal
    date, time, datetime ISO 8601
    entries              a sparse tensor: (coordinates, values, shape)
    csr                  (data, indices, indptr, shape)
    objects              an object array: (items, shape)
    scalar               the array that holds one NumPy value, such as a date or a duration
    timedelta            (days, seconds, microseconds)
    generator            the state of a NumPy bit generator
    zoned                a Python datetime with a zone: (local time, offset, zone)
    pd.missing           "NA" or "NaT"
    pd.Timestamp         (NumPy date in UTC, zone)
    pd.Period            (ordinal, frequency as text)
    pd.times             an index of dates or durations: (NumPy array, zone, name, frequency)
    pd.PeriodIndex       (ordinals, frequency as text, name)
    pd.IntervalIndex     (left, right, closed, name)
    pd.arrow_times       an index of Arrow's times: (integers, gaps, type, zone's name, name)
    pd.RangeIndex        (start, stop, step, name)
    pd.MultiIndex        (levels, codes, names)
    pd.CategoricalIndex  (codes, categories, ordered, name)
    pd.Index             any other index: (items, dtype, name, null)
    pd.Timedelta, pd.Interval, pd.DataFrame, pd.array
                         (the constructor's arguments)

A zone is (library, name or offset), or null. A frequency is (class, n, normalize, keywords).

In formats 1 and 2, pd.Timestamp and pd.Period hold pandas' text, and every index of dates, periods
or intervals is a pd.Index, with any frequency last. In format 1 that frequency is pandas' text.
"""

import datetime
import decimal
import math
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.arrays import Array, library
from .._core.entries import Entries
from .._input.names import import_extra
from . import dates
from .indexes import frequency_parts, rebuilt_index, with_frequency

_FROM_TEXT: dict[str, Callable[[str], Any]] = {
    "float": float,
    "bytes": bytes.fromhex,
    "decimal": decimal.Decimal,
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
}
_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")


class Encoder:
    def __init__(self) -> None:
        self.arrays: list[Array] = []

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            if value.dtype.kind in "mM" or isinstance(value.item(), np.generic):
                return {"scalar": self(np.asarray(value))}
            return self(value.item())
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": repr(value)}
        if type(value).__module__.startswith("pandas"):
            return self._pandas(value)
        if isinstance(value, range):
            return {"range": self((value.start, value.stop, value.step))}
        if isinstance(value, list | tuple | set):
            return {"tuple" if isinstance(value, tuple) else "list": [self(each) for each in value]}
        if isinstance(value, Mapping):
            return {"dict": [[self(key), self(each)] for key, each in value.items()]}
        if isinstance(value, Entries):
            return {"entries": self((value.coords, value.data, value.shape))}
        if sp.issparse(value):
            matrix = sp.csr_array(value)
            return {"csr": self((matrix.data, matrix.indices, matrix.indptr, matrix.shape))}
        if isinstance(value, np.ndarray) and value.dtype.hasobject:
            return {"objects": self((value.ravel().tolist(), value.shape))}
        if isinstance(value, np.ndarray) or library(value) != "numpy":
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        return self._standard_library(value)

    def _standard_library(self, value: Any) -> Any:
        if isinstance(value, bytes):
            return {"bytes": value.hex()}
        if isinstance(value, decimal.Decimal):
            return {"decimal": str(value)}
        if type(value) is datetime.datetime and value.tzinfo is not None:
            zone = dates.zone_parts(value.tzinfo)
            return {"zoned": self((value.replace(tzinfo=None), value.utcoffset(), zone))}
        if type(value) in (datetime.datetime, datetime.date, datetime.time):
            return {type(value).__name__: value.isoformat()}
        if isinstance(value, datetime.timedelta):
            return {"timedelta": self((value.days, value.seconds, value.microseconds))}
        if isinstance(value, np.random.Generator):
            return {"generator": self(value.bit_generator.state)}
        if isinstance(value, np.random.RandomState):
            return {"generator": self(value.get_state(legacy=False))}
        raise _refusal(value)

    def _pandas(self, value: Any) -> Any:
        pd = sys.modules["pandas"]
        if value is pd.NA or value is pd.NaT:
            return {"pd.missing": "NA" if value is pd.NA else "NaT"}
        if isinstance(value, pd.Timestamp):
            return {"pd.Timestamp": self((value.asm8, dates.zone_parts(value.tz)))}
        if isinstance(value, pd.Timedelta):
            return {"pd.Timedelta": self((value.to_timedelta64(),))}
        if isinstance(value, pd.Period):
            return {"pd.Period": self((value.ordinal, value.freqstr))}
        if isinstance(value, pd.Interval):
            return {"pd.Interval": self((value.left, value.right, value.closed))}
        if isinstance(value, pd.DataFrame):
            return {"pd.DataFrame": self((value.to_numpy(), value.index, value.columns))}
        if isinstance(value, pd.MultiIndex):
            return {
                "pd.MultiIndex": self((list(value.levels), list(value.codes), list(value.names)))
            }
        if isinstance(value, pd.CategoricalIndex):
            return {
                "pd.CategoricalIndex": self(
                    (value.codes, value.categories, value.ordered, value.name)
                )
            }
        if isinstance(value, pd.RangeIndex):
            return {"pd.RangeIndex": self((value.start, value.stop, value.step, value.name))}
        if isinstance(value, pd.DatetimeIndex | pd.TimedeltaIndex):
            zone = dates.zone_parts(getattr(value, "tz", None))
            frequency = frequency_parts(value.freq) if value.freq else None
            moments = (value if zone is None else value.tz_convert(None)).to_numpy()
            return {"pd.times": self((moments, zone, value.name, frequency))}
        if isinstance(value, pd.PeriodIndex):
            return {"pd.PeriodIndex": self((value.asi8, value.freqstr, value.name))}
        if isinstance(value, pd.IntervalIndex):
            return {"pd.IntervalIndex": self((value.left, value.right, value.closed, value.name))}
        if isinstance(value, pd.Index) and (parts := dates.arrow_parts(value)):
            return {"pd.arrow_times": self((*parts, value.name))}
        if isinstance(value, pd.Index):
            dtype = str(value.dtype)
            dtype += f"[{value.dtype.storage}]" if dtype == "string" else ""
            return {"pd.Index": self((list(value), dtype, value.name, None))}
        if isinstance(value, pd.api.extensions.ExtensionArray):
            return {"pd.array": self((pd.Index(value),))}
        raise _refusal(value)


def _refusal(value: Any) -> TypeError:
    return TypeError(
        f"result has a name or parameter of the type {type(value).__name__}, which cannot be saved "
        f"without pickle: {value!r}. Use text, numbers, dates or tuples of them."
    )


def _decode_pandas(tag: str, content: Any) -> Any:
    pd = import_extra("pandas", "pandas", "A saved result with names")
    match tag, content:
        case "pd.missing", "NA" | "NaT":
            return getattr(pd, content)
        case "pd.Timestamp", str():
            return dates.timestamp_from_text(pd, content)
        case "pd.Timestamp", (moment, zone):
            return dates.in_zone(pd.Timestamp(moment), zone)
        case "pd.Period", (str() as text, frequency):
            return dates.period_from_text(pd, text, frequency)
        case "pd.Period", (ordinal, frequency):
            return pd.Period(ordinal=ordinal, freq=frequency)
        case "pd.times", (moments, zone, name, frequency):
            return with_frequency(pd, dates.in_zone(pd.Index(moments, name=name), zone), frequency)
        case "pd.PeriodIndex", (ordinals, frequency, name):
            return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency, name=name)
        case "pd.IntervalIndex", (left, right, closed, name):
            return pd.IntervalIndex.from_arrays(left, right, closed, name)
        case "pd.arrow_times", (*parts, name):
            return pd.Index(dates.from_arrow_parts(pd, *parts), name=name)
        case "pd.Timedelta" | "pd.Interval" | "pd.DataFrame" | "pd.array", tuple():
            return getattr(pd, tag.removeprefix("pd."))(*content)
        case "pd.MultiIndex", (levels, codes, names):
            return pd.MultiIndex(levels, codes, names=names)
        case "pd.CategoricalIndex", (codes, categories, ordered, name):
            return pd.CategoricalIndex(
                pd.Categorical.from_codes(codes, categories, ordered), name=name
            )
        case "pd.RangeIndex", (start, stop, step, name):
            return pd.RangeIndex(start, stop, step, name=name)
        case "pd.Index", (items, dtype, name, frequency):
            return rebuilt_index(pd, items, dtype, name, frequency)
    raise ValueError(f"unknown entry {tag!r}")


def decode(entry: Any, read_array: Callable[[int], np.ndarray]) -> Any:
    if not isinstance(entry, dict):
        return entry
    [(tag, content)] = entry.items()
    if tag in _FROM_TEXT:
        return _FROM_TEXT[tag](content)
    if tag == "array":
        return read_array(content)
    if tag == "dict":
        return {decode(key, read_array): decode(each, read_array) for key, each in content}
    if tag in ("list", "tuple"):
        items = [decode(each, read_array) for each in content]
        return items if tag == "list" else tuple(items)
    content = decode(content, read_array)
    match tag, content:
        case "scalar", _:
            return content[()]
        case "range", tuple():
            return range(*content)
        case "timedelta", tuple():
            return datetime.timedelta(*content)
        case "zoned", (wall, offset, zone):
            moment = wall.replace(tzinfo=datetime.timezone(offset))
            return moment.astimezone(dates.rebuilt_zone(*zone))
        case "objects", (items, shape):
            return np.fromiter(items, object, len(items)).reshape(shape)
        case "entries", (coords, values, shape):
            if any(
                len(c) != len(values) or ((c < 0) | (c >= n)).any()
                for c, n in zip(coords, shape, strict=True)
            ):
                raise ValueError("its entries lie outside their shape")
            return Entries.of(coords, values, shape)
        case "csr", (values, indices, starts, shape):
            matrix = sp.csr_array((values, indices, starts), shape=shape)
            matrix.check_format()
            return matrix
        case "generator", {"bit_generator": name} if name in _BIT_GENERATORS:
            bits = getattr(np.random, name)()
            bits.state = content
            return np.random.Generator(bits)
    return _decode_pandas(tag, content)
