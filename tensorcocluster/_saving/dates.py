"""Dates as numbers and a zone. pandas does not parse all of its own text back."""

import contextlib
import datetime
import importlib
import re
import zoneinfo
from typing import Any

import numpy as np

Zone = tuple[str, Any] | None
"""The library that a zone is from, and its name or its offset. pandas tells the libraries apart."""

_NAME = re.compile(r"\w[\w+:-]*(/[\w+-]+)*")
_ZONE_FILE = re.compile(r"tzfile\('(?:.*zoneinfo/)?/*([\w+/-]+)'\)")


def zone_parts(zone: datetime.tzinfo | None) -> Zone:
    if zone is None:
        return None
    library, kind = type(zone).__module__.partition(".")[0], type(zone).__name__
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return library, name
    if found := _ZONE_FILE.fullmatch(str(zone)):
        return library, found[1]
    if kind in ("tzutc", "tzlocal"):
        return kind, None
    with contextlib.suppress(AttributeError):
        return library, zone.utcoffset(None) or datetime.timedelta(0)
    return "datetime", datetime.timedelta(0)


def _in_library(library: str, detail: Any) -> Any:
    if library == "pytz":
        pytz = importlib.import_module("pytz")
        is_named = isinstance(detail, str)
        return pytz.timezone(detail) if is_named else pytz.FixedOffset(detail.total_seconds() / 60)
    if library in ("dateutil", "tzutc", "tzlocal"):
        tz = importlib.import_module("dateutil.tz")
        if detail is None:
            return getattr(tz, library)()
        return tz.gettz(detail) if isinstance(detail, str) else tz.tzoffset(None, detail)
    return zoneinfo.ZoneInfo(detail) if isinstance(detail, str) else datetime.timezone(detail)


def rebuilt_zone(library: str, detail: Any) -> Any:
    """Return the time zone, or UTC if this machine lacks it. The instants stay the same."""
    # Only a plain name is looked up, since the libraries would open a path as a file.
    if not isinstance(detail, str) or _NAME.fullmatch(detail):
        for each in (library, "datetime"):
            with contextlib.suppress(Exception):
                if (zone := _in_library(each, detail)) is not None:
                    return zone
    return datetime.UTC


def in_zone(moments: Any, zone: Zone) -> Any:
    """`moments` is a pandas Timestamp or DatetimeIndex in UTC, without a zone."""
    return moments if zone is None else moments.tz_localize("UTC").tz_convert(rebuilt_zone(*zone))


def arrow_parts(index: Any) -> tuple[Any, ...] | None:
    """Return an index of Arrow's dates or times as its integers, gaps, type and zone."""
    if (kind := getattr(index.dtype, "pyarrow_dtype", None)) is None:
        return None
    import pyarrow as pa

    if not pa.types.is_temporal(kind):
        return None
    numbers = pa.chunked_array(pa.array(index.array)).cast(f"int{kind.bit_width}")
    zone = getattr(kind, "tz", None)
    name = f"timestamp[{kind.unit}]" if zone else str(kind)
    return numbers.fill_null(0).to_numpy(), numbers.is_null().to_numpy(), name, zone


def from_arrow_parts(pd: Any, numbers: Any, gaps: Any, name: str, zone: str | None) -> Any:
    import pyarrow as pa

    kind = pa.type_for_alias(name)
    kind = pa.timestamp(kind.unit, zone) if zone else kind
    return pd.arrays.ArrowExtensionArray(pa.array(numbers, mask=gaps).cast(kind))


def timestamp_from_text(pd: Any, text: str) -> Any:
    """Read a timestamp of format 1 or 2. pandas alone would drop the sign of a year."""
    return pd.Timestamp(np.datetime64(text) if text.startswith("-") else text)


def period_from_text(pd: Any, text: str, frequency: str) -> Any:
    """Read a period of format 1 or 2. pandas alone would take a short year for a day."""
    year, rest = re.fullmatch(r"(-?\d+)([^/]*).*", text).groups()  # type: ignore[union-attr]
    if 1000 <= int(year) <= 9999:
        return pd.Period(text, frequency)
    # The calendar repeats itself every 400 years.
    late, cycles = pd.Period(f"{2000 + int(year) % 400}{rest}", frequency), int(year) // 400 - 5
    cycle = pd.Period("2400-01-03", frequency).ordinal - pd.Period("2000-01-03", frequency).ordinal
    return pd.Period(ordinal=late.ordinal + cycles * cycle, freq=frequency)
