"""Read the normalising steps that a caller asks for, and apply them to data or to new slices."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from ..._core.arrays import Array, precision
from ..._core.tensors import WholeTensor
from ..._input.data import Data
from ..._input.names import Names
from ..._input.options import read_choice
from .codes import without_codes
from .counts import evened_counts, pearson_residuals
from .covariates import without_covariates
from .parameters import Known, Parameters
from .sample import Sampler
from .standard_units import Origin, as_tensor, in_units, origin_of, origin_of_data, standard_tensor
from .transforms import inverse_sinh, logarithms, standardised, without_levels
from .values import holds_components, variable_likeness
from .winsorize import winsorized

Step = tuple[str, int | None]
"""A method's name, and the mode that it applies to, or None if it has none or treats all."""


Method = Callable[[WholeTensor, list[int], Parameters], WholeTensor]


class _Entry(NamedTuple):
    apply: Method
    words: str
    """How a summary describes it. The text has a {} for the modes if the method takes any."""
    default_mode: int | None = None


_METHODS = {
    "codes": _Entry(without_codes, "codes taken as missing"),
    "pearson": _Entry(pearson_residuals, "Pearson residuals"),
    "counts": _Entry(evened_counts, "totals evened{}", 0),
    "log": _Entry(logarithms, "logarithms"),
    "asinh": _Entry(inverse_sinh, "inverse hyperbolic sines"),
    "winsorize": _Entry(winsorized, "far entries winsorised{}"),
    "standard": _Entry(standardised, "standardised{}", 1),
    "levels": _Entry(without_levels, "levels removed{}"),
    "covariates": _Entry(without_covariates, "adjusted for covariates{}", 0),
}


def _read_step(asked: Any, names: Names, argument: str) -> Step:
    is_pair = isinstance(asked, list | tuple) and len(asked) == 2
    method, mode = asked if is_pair else (asked, None)
    entry = _METHODS[read_choice(argument, method, _METHODS)]
    if mode is None:
        return method, entry.default_mode and min(entry.default_mode, len(names.dims) - 1)
    if "{}" not in entry.words:
        raise ValueError(f"{argument} {method!r} treats all modes alike. Leave out its mode.")
    return method, names.mode(mode, "mode" if argument == "method" else argument)


def read_steps(asked: Any, names: Names, argument: str) -> list[Step] | None:
    """Return the steps that were passed in `argument`, or None for "auto"."""
    if isinstance(asked, str):
        read_choice(argument, asked, ("auto", *_METHODS))
        return None if asked == "auto" else [_read_step(asked, names, argument)]
    if not isinstance(asked, list | tuple | None):
        raise TypeError(
            f'{argument} must be "auto", None, a method, or a list of methods or (method, mode) '
            f"pairs, not {asked!r}."
        )
    # A tuple of two is one (method, mode) pair, unless its second item is itself a step.
    last = asked[1] if isinstance(asked, tuple) and len(asked) == 2 else ()
    is_pair = not isinstance(last, list | tuple) and not (
        isinstance(last, str) and last in _METHODS
    )
    return [_read_step(each, names, argument) for each in ([asked] if is_pair else asked or ())]


def with_covariates(steps: Sequence[Step], data: Data, argument: str = "normalize") -> list[Step]:
    """Return the steps, followed by one for each mode with covariates that has none yet."""
    for method, mode in steps:
        if method == "covariates" and mode not in data.covariates:
            raise ValueError(
                f"{argument} has the step 'covariates' for mode {mode}, but that mode has none. "
                "Pass them as covariates=, or leave out the step."
            )
    added: list[Step] = [("covariates", mode) for mode in data.covariates]
    return [*steps, *(step for step in added if step not in steps)]


def _joined(steps: Sequence[Step]) -> list[tuple[str, list[int]]]:
    """Return each step's method and modes, with consecutive "levels" steps joined into one.

    With missing entries, the levels of several modes must be fitted together.
    """
    joined: list[tuple[str, list[int]]] = []
    for method, run in itertools.groupby(steps, lambda step: step[0]):
        modes = [[] if mode is None else [mode] for _, mode in run]
        if method == "levels":
            modes = [sorted({each[0] for each in modes}) if all(modes) else []]
        joined += [(method, each) for each in modes]
    return joined


def in_words(steps: Sequence[Step], names: Names) -> str:
    return ", ".join(
        _METHODS[method].words.format(" by " * bool(modes) + " and ".join(map(names.title, modes)))
        for method, modes in _joined(steps)
    )


def applied(
    tensor: WholeTensor,
    steps: Sequence[Step],
    blank: Parameters,
    known: Sequence[Known] = (),
    stand_ins: Mapping[str, Method] | None = None,
) -> tuple[WholeTensor, list[Known]]:
    """Return the tensor after the steps, and what each step has learnt.

    `known` has what each step learnt before, which is used and not learnt again. `stand_ins` take
    the place of the methods with their names.
    """
    learnt: list[Known] = []
    for place, (name, modes) in enumerate(_joined(steps)):
        learnt.append(dict(known[place]) if known else {})
        method = (stand_ins or {}).get(name, _METHODS[name].apply)
        tensor = method(tensor, modes, replace(blank, known=learnt[-1]))
    return tensor, learnt


class Recipe(NamedTuple):
    """All that is needed to treat new slices as the fitted ones were."""

    steps: Sequence[Step] = ()
    learnt: Sequence[Known] = ()
    """What each step of `_joined` learnt, or nothing if they are yet to learn."""

    @property
    def codes(self) -> list[float]:
        return [float(code) for each in self.learnt for code in each.get(("codes", ()), ())]

    def share_taken(self, mode: int) -> float:
        """Return the share of the variance that a mode's covariates held."""
        return sum(float(each.get((f"share {mode}", ()), 0)) for each in self.learnt)


@dataclass(frozen=True, eq=False)
class Normalized:
    tensor: WholeTensor
    raw: Array
    """The values before any step."""
    sampler: Sampler
    origin: Origin
    """The centre and the scale that took the result of the steps to standard units."""
    order: list[int]
    recipe: Recipe
    variable_likeness: list[float]
    """For each mode, how much its slices in X look like variables, and not like samples."""
    are_components: bool
    """Whether the slices of the shortest mode are principal components."""


class Draft:
    """The data after the steps that have been applied so far.

    `standard` starts as the data in standard units, and is the result of the steps once there are
    any. Steps apply to `tensor`, which starts in the caller's units and is built only when it is
    needed. `keeps_zeros` is as in `Parameters`, and `is_kept` as in `SlabTensor`.
    """

    def __init__(self, data: Data, keeps_zeros: bool = False, is_kept: bool = True) -> None:
        self.data = data
        self._is_kept = is_kept
        self.standard, self.order = standard_tensor(data, is_kept)
        self.likeness = variable_likeness(self.standard, has_negatives=data.units.lowest < 0)
        self.are_components = holds_components(self.standard, self.order[0])
        self.sampler = Sampler(self.standard)
        self._tensor: WholeTensor | None = None
        self.blank = Parameters(self.order, precision(data.values), keeps_zeros, data.covariates)
        self.steps: list[Step] = []
        self._learnt: list[Known] = []

    @classmethod
    def of(cls, data: Data, steps: Sequence[Step], **options: bool) -> Self:
        """Start a draft for these steps. Two methods need dense arrays as large as a slice."""
        wide = [method for method, _ in steps if method in ("counts", "winsorize")]
        if wide and len(data.shape) > 2:
            data = data.dense(f"The method {wide[0]!r}", 'Use "pearson", which keeps it sparse.')
        return cls(data, **options)

    @property
    def tensor(self) -> WholeTensor:
        if self._tensor is None:
            self._tensor = as_tensor(self.data, self.order[-1], is_kept=self._is_kept)
        return self._tensor

    def apply(
        self,
        steps: Sequence[Step],
        known: Sequence[Known] = (),
        stand_ins: Mapping[str, Method] | None = None,
    ) -> Self:
        if steps:
            self._tensor, learnt = applied(self.tensor, steps, self.blank, known, stand_ins)
            self.standard = self._tensor
            self.steps += steps
            self._learnt += learnt
        return self

    def finished(self) -> Normalized:
        tensor = self.standard
        sampler = self.sampler
        origin = origin_of_data(self.data)
        if self.steps:
            origin = origin_of(tensor)
            tensor = in_units(tensor, origin)
            sampler = Sampler(tensor)
        return Normalized(
            tensor=tensor,
            raw=self.data.values,
            sampler=sampler,
            origin=origin,
            order=self.order,
            recipe=Recipe(self.steps, self._learnt),
            variable_likeness=self.likeness,
            are_components=self.are_components,
        )


def in_own_units(data: Data, recipe: Recipe, keeps_zeros: bool = False) -> WholeTensor:
    """Return the result of the steps, without converting it to standard units.

    The result is meant to be used once, so Dask's workers do not keep it in memory.
    """
    if not recipe.steps:
        return as_tensor(data, is_kept=False)
    draft = Draft.of(data, recipe.steps, keeps_zeros=keeps_zeros, is_kept=False)
    return draft.apply(*recipe).tensor


def replayed(data: Data, recipe: Recipe, mode: int, origin: Origin) -> WholeTensor:
    """Return new slices of a mode, normalised as the fitted data were and in their units.

    Numbers that belong to a single slice of that mode, such as its level, are learnt from the new
    slice. All others come from the `recipe`.
    """
    if not recipe.steps:
        return as_tensor(data, None, origin)
    known = [{key: a for key, a in each.items() if mode not in key[1]} for each in recipe.learnt]
    blank = Parameters(range(len(data.shape)), precision(data.values), covariates=data.covariates)
    return in_units(applied(as_tensor(data), recipe.steps, blank, known)[0], origin)
