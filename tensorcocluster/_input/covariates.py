"""Covariates: what is known of a mode's slices, and is not to be clustered on."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Integers
from .._core.warning import warn
from .columns import Column, read_columns
from .matching import Rules
from .names import Names, as_text, listed
from .spreadsheets import STORED_INDEX
from .tables import is_instance

NEWEST_RULES = 2
_MATCHING = Rules(may_add=True, prefers_position=True)
# What a whole number gains in a column of floats, and a day in a column of times.
_PADDING = re.compile(r"(?<=\d)(\.0| 00:00:00)$")


class Covariate(NamedTuple):
    """One column, with a value for each slice. Files and pickles hold these fields."""

    name: str
    values: np.ndarray
    """Numbers, or for a batch each slice's place among the `levels`. A new level has −1."""
    levels: Sequence[str] | None
    """The batches, as text, or None for a numeric covariate."""
    rules: int = 1
    """1 in a model of a release up to 0.4, whose adjustment `earlier_releases` learns again."""


Covariates = Mapping[int, Sequence[Covariate]]
"""By mode."""


def of_slices(covariates: Covariates, mode: int, slices: Integers) -> Covariates:
    """Return the covariates that remain if only some slices of a mode are kept."""
    if mode not in covariates:
        return covariates
    kept = [each._replace(values=each.values[slices]) for each in covariates[mode]]
    return {**covariates, mode: kept}


def _title(column: Column) -> str:
    return f"The column {column.name!r} of covariates"


def _columns(
    tables: Mapping[int, Any], mode: int, names: Names, n: int, wanted: Sequence[str] = ()
) -> list[Column]:
    """Return a mode's columns, named by text. If it has all that are `wanted`, only those."""
    columns = [
        each._replace(name=str(0 if each.name is None else each.name))
        for each in read_columns(tables, mode, names, n, "covariates", _MATCHING, wanted)
    ]
    if wanted and set(wanted) <= {each.name for each in columns}:
        columns = [each for each in columns if each.name in wanted]
    if len({each.name for each in columns}) < len(columns):
        raise ValueError(
            f"covariates, with the columns {listed([each.name for each in columns])}, uses one "
            "name twice. Give each column its own."
        )
    for column in columns:
        if column.is_missing.any():
            places = np.flatnonzero(column.is_missing)
            raise ValueError(
                f"{_title(column)} has a missing value for {listed(names.texts(mode, places))}. "
                'Fill it in, as with a batch named "unknown", or drop those slices.'
            )
    return columns


def _numbers(column: Column) -> np.ndarray:
    if column.kind != "numbers":
        raise ValueError(
            f"{_title(column)} must hold real numbers, but starts with {column.cells[0]!r}. "
            "Convert it to numbers, or in a fit to text, if its values are batches."
        )
    values = column.cells.astype(np.float64)
    if not np.isfinite(values).all():
        raise ValueError(f"{_title(column)} has an infinite value. Replace it with a finite one.")
    return values


def _batches(column: Column) -> tuple[list[str], Integers]:
    cells = column.cells
    if cells.dtype.kind == "O":  # NumPy cannot write a tuple as one text
        cells = np.array([str(cell) if isinstance(cell, tuple) else cell for cell in cells], object)
    levels, codes = np.unique(cells.astype(str), return_inverse=True)
    return levels.tolist(), codes.astype(np.int64)


def _for_fit(column: Column) -> Covariate:
    if STORED_INDEX.fullmatch(column.name):
        warn(
            f"{_title(column)} is an index that pandas wrote to the file. It is taken as a "
            "covariate, and not as the rows' names. Read the file with pandas or Arrow."
        )
    if column.kind != "categories":
        return Covariate(column.name, _numbers(column), None, NEWEST_RULES)
    levels, codes = _batches(column)
    if len(levels) == len(codes) > 1:
        raise ValueError(
            f"{_title(column)} has a level for each of the {len(codes):,} slices, so taking it out "
            "would leave nothing. Leave it out, or pass numbers if it is a measurement."
        )
    return Covariate(column.name, codes, levels, NEWEST_RULES)


def _by_mode(given: Any, names: Names, default_mode: int) -> dict[int, Any]:
    if not isinstance(given, Mapping) or is_instance(given, "xarray", "Dataset"):
        return {} if given is None else {default_mode: given}
    try:
        tables = names.by_mode(given, "covariates")
    except ValueError as error:
        raise ValueError(f"{error} A dict is by mode: pass columns as a DataFrame.") from error
    return {mode: table for mode, table in enumerate(tables) if table is not None}


def read_covariates(given: Any, names: Names, shape: Sequence[int]) -> Covariates:
    """Read the argument of a fit. A bare table is for mode 0."""
    tables = _by_mode(given, names, 0)
    return {
        mode: [_for_fit(column) for column in _columns(tables, mode, names, shape[mode])]
        for mode in tables
    }


def _as_fitted(column: Column, fitted: Covariate) -> Covariate:
    if fitted.levels is None:
        return fitted._replace(values=_numbers(column))
    levels, codes = _batches(column)
    known = {_PADDING.sub("", level): place for place, level in enumerate(fitted.levels)}
    known |= {level: place for place, level in enumerate(fitted.levels)}
    places = np.array([known.get(each, known.get(_PADDING.sub("", each), -1)) for each in levels])
    if new := [as_text(levels[place]) for place in np.flatnonzero(places < 0)]:
        warn(
            f"{_title(column)} has {listed(new)}, which the fit did not. The effect of a new batch "
            "is unknown, so its slices are treated as from an average one. Fit again with them, if "
            "they may differ."
        )
    return fitted._replace(values=places[codes])


def read_new_covariates(
    given: Any, fitted: Covariates, names: Names, mode: int, n: int
) -> Covariates:
    """Read those of n new slices of a mode. The other modes keep their fitted ones."""
    tables = _by_mode(given, names, mode)
    if mode not in fitted:
        if mode in tables:
            raise ValueError(
                f"covariates were given, but the model was fitted with none for "
                f"{names.title(mode)}. Leave them out."
            )
        return fitted
    wanted = [each.name for each in fitted[mode]]
    if mode not in tables:
        raise ValueError(
            f"The model was fitted with the covariates {listed(wanted)} for {names.title(mode)}, "
            "so new slices need them too. Pass covariates=, with a row for each new slice."
        )
    columns = _columns(tables, mode, names, n, wanted)
    by_name, numbered = {each.name: each for each in columns}, list(map(str, range(len(wanted))))
    has_other_names = len(columns) == len(wanted) and set(by_name) != set(wanted)
    if has_other_names and numbered in (list(by_name), wanted):
        by_name = dict(zip(wanted, columns, strict=True))  # one side has no names
    if lacking := [name for name in wanted if name not in by_name]:
        raise ValueError(
            f"covariates lacks the column {listed(lacking)}, which the model was fitted with. "
            f"Pass the columns {listed(wanted, len(wanted))}."
        )
    return {**fitted, mode: [_as_fitted(by_name[each.name], each) for each in fitted[mode]]}
