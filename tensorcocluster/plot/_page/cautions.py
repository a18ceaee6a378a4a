"""The summary's evidence and notes, sorted by the clusters that they hold for."""

from typing import Any

import numpy as np

from ..._auto.normalize import in_words
from ..._auto.summary.notes import covariate_notes, ratings_notes, result_notes
from ..._auto.summary.summary import mode_heading, p_texts
from ..._convex.solve.solution import Solution
from .._subject import Subject


class Cautions:
    def __init__(self, subject: Subject) -> None:
        self._subject, self._model = subject, subject.model

    def on_data(self) -> list[str]:
        """Return the notes that hold whatever the clusters are."""
        steps, names = self._model.normalize_, self._subject.solution._names
        notes = [f"Normalised first: {in_words(steps, names)}."] if steps else []
        if self._subject.values is None:
            return [*notes, "The file has no data, so there are no markers or blocks."]
        return [*notes, *ratings_notes(self._model._data("The report"))]

    def on_mode(self, solution: Solution, mode: int) -> list[str]:
        """Return the notes that rest on the clusters of one mode alone."""
        if not (columns := self._model._covariates.get(mode)):
            return []
        return list(covariate_notes({mode: columns}, self._model._recipe(), solution))

    def on_result(self, solution: Solution) -> list[str]:
        """Return the notes on the fit or on a point of its path. A cut has no gap to speak of."""
        if self._subject.values is not None:
            observed = self._subject.tensor.observed().cell_sums(solution.labels)
        elif solution is self._subject.solution:
            observed = vars(self._model).get("_observed", np.empty(0))
        else:
            observed = np.empty(0)
        return list(result_notes(solution, observed))

    def evidence(self, mode: int) -> dict[str, Any] | None:
        """Return what is known of a mode's fitted clusters."""
        subject = self._subject
        if (p_values := subject.p_values(mode)) is None:
            return None
        has_data, sizes = subject.values is not None, np.bincount(subject.solution.labels[mode])
        stabilities = self._model._stabilities(mode) if has_data else subject.stabilities(mode)
        agreement = self._model._agreement(mode)
        return {
            "verdict": mode_heading(subject.solution, mode, p_values, [], agreement),
            "p": [text.removeprefix("p ").removeprefix("= ") for text in p_texts(sizes, p_values)],
            "stability": None if stabilities is None else stabilities.tolist(),
        }
