"""Match one labelled axis to another. Every argument that may come with names is matched here.

An axis is a pandas index, or None if it has no names.
"""

import re
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Integers
from .._core.warning import warn
from .names import is_named, listed

# What xarray calls a dimension that came without a name.
_PLACEHOLDER = re.compile(r"index|dim_\d+")


class Rules(NamedTuple):
    """What one kind of argument allows."""

    may_lack: bool = False
    """It may lack some of the wanted names, though not all."""
    may_add: bool = False
    """It may have further names, and one of its rows may serve several slices."""
    prefers_position: bool = False
    """Default numbers that may or may not be the wanted names go by position, and not by name."""
    needs_names: bool = False
    """Default numbers that are not the wanted names are refused. Otherwise they go by position."""
    owner: str = "X"
    """What has the wanted names, for messages."""
    remedy: str = "Give it the names of X, or pass a bare array in the order of X."


def is_title(name: Any) -> bool:
    """Return whether the name of an index or a dimension is one that the caller chose."""
    return name is not None and not _PLACEHOLDER.fullmatch(str(name))


def _is_default(index: Any) -> bool:
    """Return whether an index is pandas' default. With a title, 0, 1, 2, … are ids."""
    return not is_named(index) and not is_title(index.name)


def _kind(names: Any) -> str:
    """Return pandas' word for what a flat index holds, such as "string", "integer" or "date"."""
    if names.dtype.kind == "O":  # categories and Arrow's dictionaries would hide their values
        names = names.astype(object)
    return str(sys.modules["pandas"].api.types.infer_dtype(names))


def _levels_like(index: Any, model: Any) -> Any:
    """Return a MultiIndex with each level where `model` has the level of that name."""
    shared = [
        name
        for name in model.names
        if name is not None and index.names.count(name) == model.names.count(name) == 1
    ]
    others = (level for level, name in enumerate(index.names) if name not in shared)
    return index.reorder_levels(
        [index.names.index(name) if name in shared else next(others) for name in model.names]
    )


def comparable(indexes: Sequence[Any]) -> list[Any]:
    """Return the indexes in a form in which the same name is the same value.

    Levels come in the order of the first index. If some hold text, the others are written as they
    would be in a CSV file. Reading the text instead would have to guess what 01/02/03 means.
    """
    pandas, first = sys.modules["pandas"], indexes[0]
    if first.nlevels > 1 and all(index.nlevels == first.nlevels for index in indexes):
        ordered = [_levels_like(index, first) for index in indexes]
        by_level = [comparable([each.levels[j] for each in ordered]) for j in range(first.nlevels)]
        return [
            index.set_levels(levels, verify_integrity=False)
            for index, *levels in zip(ordered, *by_level, strict=True)
        ]
    flat = [each.to_flat_index() if each.nlevels > 1 else each for each in indexes]
    flat = [each.get_level_values(0) for each in flat]
    if len(kinds := set(map(_kind, flat))) == 1:
        return flat
    for place, each in enumerate(flat):
        if _kind(each) == "date":
            days = np.array(each.to_numpy(object, na_value=None), "datetime64[s]")
            flat[place] = pandas.DatetimeIndex(days, name=each.name)
    return [each.astype(str) for each in flat] if "string" in kinds else flat


def _exactly_comparable(first: Any, second: Any) -> tuple[Any, Any]:
    """Return two flat indexes of one type, in which pandas compares names as they are.

    Between two types it would convert, and so round. In an IntervalIndex it would look for the
    interval that contains a name.
    """
    first, second = (each.to_flat_index() for each in comparable([first, second]))
    if first.dtype != second.dtype or first.dtype.kind == "O":
        return first.astype(object), second.astype(object)
    return first, second


def are_same(first: Any, second: Any) -> bool:
    """Return whether two indexes have the same names in the same order."""
    if len(first) != len(second):
        return False
    if first.dtype != second.dtype or first.nlevels > 1:
        first, second = _exactly_comparable(first, second)
    return bool(first.equals(second))


def places_in(index: Any, names: Any) -> Integers:
    """Return where each of `names` first stands in an index, or −1 if it does not."""
    available, wanted = _exactly_comparable(index, names)
    first = np.flatnonzero(~available.duplicated())
    return np.append(first, -1)[available[first].get_indexer(wanted)]


def covers(given: Any, wanted: Any) -> bool:
    """Return whether both axes have names, and `given` has all that are `wanted`."""
    return given is not None and wanted is not None and bool((places_in(given, wanted) >= 0).all())


def _may_be_unrelated(given: Any, wanted: Any) -> bool:
    """Return whether one axis has 0, 1, 2, … and nothing says that these are the other's ids."""
    are_same_ids = is_title(given.name) and given.name == wanted.name
    are_same_ids = are_same_ids and given.dtype.kind in "iu" and wanted.dtype.kind in "iu"
    return not (is_named(given) and is_named(wanted)) and not are_same_ids


def _is_ambiguous(given: Any, wanted: Any, places: Integers) -> bool:
    """Return whether default numbers that cover the wanted ones may yet be meant by position.

    Fewer wanted numbers are a sample of the given rows. But if they run from 0 they may have been
    numbered anew, and if they have a title they may be ids of another kind.
    """
    runs_from_zero = np.array_equal(places, np.arange(len(wanted)))
    is_sample = len(wanted) != len(given) and not runs_from_zero and not is_title(wanted.name)
    return _is_default(given) and bool((places >= 0).all()) and not is_sample


def _differences(given: Any, wanted: Any, places: Integers, rules: Rules) -> str:
    """Return the words for why the names cannot be matched under the rules, or "" if they can."""
    lacking, extra = wanted[places < 0], given[places_in(wanted, given) < 0]
    has_enough = not len(lacking) or (rules.may_lack and len(lacking) < len(wanted))
    if not has_enough or (len(extra) and not rules.may_add):
        faults = [f"lacks {listed(lacking)}"] * (len(lacking) > 0)
        faults += [f"has {listed(extra)}, which {rules.owner} does not"] * (len(extra) > 0)
        return f"{', and '.join(faults)}. {rules.remedy}"
    for index in (given,) if rules.may_add else (given, wanted):
        if not index.is_unique:
            return (
                f"has its names in another order or number than {rules.owner}, and some repeat, "
                f"such as {listed(index[index.duplicated()][:1])}. Put them in the order of "
                f"{rules.owner}."
            )
    return ""


def match(given: Any, wanted: Any, subject: str, rules: Rules) -> Integers | None:
    """Return the place of each wanted name on the given axis, or −1 where that may lack it.

    Return None to go by position, and then the caller checks the length. Names that do not match
    raise an error that starts with `subject`.
    """
    if given is None or wanted is None:
        return None
    if _is_default(wanted) and _kind(given) == "string" and not rules.needs_names:
        return None  # AnnData writes its own default numbers as text, and keeps them when sorted
    if are_same(given, wanted):
        return np.arange(len(wanted))
    places = places_in(given, wanted)
    differences = _differences(given, wanted, places, rules)
    is_as_long = len(given) == len(wanted)

    if _is_ambiguous(given, wanted, places):
        is_by_number = not (differences or rules.prefers_position or _kind(wanted) == "string")
        if is_by_number or is_as_long:
            warn(
                f"{subject} has only pandas' default numbers, and {rules.owner} has "
                f"{listed(wanted)}, as after sorting or sampling. They may or may not mean the "
                f"same slices, and are matched by {'number' if is_by_number else 'position'}. To "
                "match by number, select those numbers first, as with .loc[X.index]. To go by "
                "position, put them on it, as with .set_axis(X.index)."
            )
        return places if is_by_number else None

    may_go_by_position = (is_as_long or differences) and not rules.needs_names
    if may_go_by_position and (places < 0).any() and _may_be_unrelated(given, wanted):
        if is_as_long and not (_is_default(given) or _is_default(wanted)):
            warn(
                f"{subject} has {listed(given)} and {rules.owner} has {listed(wanted)}. These "
                f"names differ, so they are matched by position. {rules.remedy}"
            )
        return None

    if differences:
        raise ValueError(f"{subject} {differences}")
    return places
