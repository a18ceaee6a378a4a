"""The parts of a pandas index that its items do not rebuild: frequencies and types."""

import contextlib
import datetime
import re
import sys
import warnings
from typing import Any

import numpy as np

_ZONED = re.compile(r"datetime64\[(\w+), (.*)\]")
_ARROW_DECIMAL = re.compile(r"(decimal\d+)\((\d+), (-?\d+)\)\[pyarrow\]")
_WIDEST_ITEM = 32


def _zones(text: str) -> list[Any]:
    """Read a zone of format 1 or 2. That of dateutil has a path, of which only the end counts."""
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?/*([\w+/-]+)'\)", text):
        return [f"dateutil/{found[1]}", found[1]]
    if found := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", text):
        return [datetime.timezone(datetime.timedelta(seconds=int(found[1])))]
    return [text] if re.fullmatch(r"\w[\w+:/-]*", text) and "//" not in text else []


def _typed(pd: Any, items: list[Any], dtype: str) -> Any:
    if found := _ZONED.fullmatch(dtype):
        moments = pd.DatetimeIndex([t if t is pd.NaT else t.tz_convert(None) for t in items])
        moments = moments.as_unit(found[1]).tz_localize("UTC")
        for zone in _zones(found[2]):
            with contextlib.suppress(Exception):  # this machine may lack the zone
                if (zoned := moments.tz_convert(zone))[:1].astype(object)[0].tz is not None:
                    return zoned
        return moments
    with contextlib.suppress(Exception):
        kind = pd.api.types.pandas_dtype(dtype) if not _ARROW_DECIMAL.fullmatch(dtype) else None
        if found := _ARROW_DECIMAL.fullmatch(dtype):
            import pyarrow

            kind = pd.ArrowDtype(getattr(pyarrow, found[1])(int(found[2]), int(found[3])))
        if not isinstance(kind, np.dtype) or kind.itemsize <= _WIDEST_ITEM:
            return pd.Index(items, dtype=kind, tupleize_cols=False)
    # If pandas cannot rebuild the type, keep the names as objects.
    return pd.Index(np.fromiter(items, object, len(items)), dtype=object)


def frequency_parts(offset: Any) -> tuple[str, int, bool, dict[str, Any]]:
    keywords = {name: each for name, each in offset.kwds.items() if name != "calendar"}
    if (calendar := getattr(offset, "calendar", None)) is not None:
        if (np.busdaycalendar(offset.weekmask).weekmask != calendar.weekmask).any():
            keywords["weekmask"] = "".join(str(int(day)) for day in calendar.weekmask)
        keywords["holidays"] = calendar.holidays
    if hasattr(keywords.get("weekday"), "n"):
        keywords["weekday"] = keywords["weekday"].weekday, keywords["weekday"].n
    return type(offset).__name__, offset.n, offset.normalize, keywords


def _frequency(pd: Any, saved: Any) -> Any:
    """Return an index's frequency. Format 1 stores it as pandas' text."""
    if isinstance(saved, str):
        if not (found := re.fullmatch(r"<(?:(-?\d+) \* )?DateOffsets?: (.*)>", saved)):
            return saved
        steps = {name: int(count) for name, count in re.findall(r"(\w+)=(-?\d+)", found[2])}
        return pd.DateOffset(int(found[1] or 1), **steps)
    name, n, normalize, keywords = saved
    if isinstance(keywords.get("weekday"), tuple):
        keywords["weekday"] = sys.modules["dateutil.relativedelta"].weekday(*keywords["weekday"])
    if "holidays" in keywords:
        keywords["holidays"] = list(keywords["holidays"])
    kind = getattr(pd.offsets, name)
    return (
        kind(n=n, normalize=normalize, **keywords)
        if issubclass(kind, pd.offsets.BaseOffset)
        else None
    )


def with_frequency(pd: Any, index: Any, frequency: Any) -> Any:
    """Return the index with its frequency, or without it if it does not fit the dates."""
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        return type(index)(index, freq=_frequency(pd, frequency)) if frequency else index
    return index


def rebuilt_index(pd: Any, items: list[Any], dtype: str, name: Any, frequency: Any) -> Any:
    index = _typed(pd, items, dtype)
    index.name = name
    return with_frequency(pd, index, frequency)
