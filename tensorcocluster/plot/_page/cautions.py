"""The summary's evidence and notes, sorted by the clusters that they hold for."""

from typing import Any

import numpy as np

from ..._auto.evidence.verdicts import Evidence, p_texts
from ..._auto.normalize import in_words
from ..._auto.summary.headings import mode_heading
from ..._auto.summary.notes import covariate_notes, ratings_notes, result_notes
from ..._convex.solve.solution import Solution
from .._subject import Subject


def _cells(evidence: Evidence, verdict: str) -> dict[str, Any]:
    texts, stabilities = p_texts(evidence.sizes, evidence.p_values), evidence.stabilities
    return {
        "verdict": verdict,
        "p": [text.removeprefix("p ").removeprefix("= ") for text in texts],
        "stability": None if stabilities is None else stabilities.tolist(),
    }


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

    def evidence(self, mode: int) -> dict[int, dict[str, Any]]:
        """Return what is known of a mode's fitted clusters and of its groups, by their count."""
        subject, names = self._subject, self._subject.solution._names
        if subject.p_values(mode) is None:
            return {}
        if subject.values is not None:
            self._model._stabilities(mode)
        fitted, groups = self._model._evidence(mode, "The report"), self._model._groups(mode)
        found = {len(fitted.p_values): _cells(fitted, mode_heading(names, mode, fitted, groups))}
        if groups:
            found[len(groups.p_values)] = _cells(groups, mode_heading(names, mode, groups))
        return found
