"""That the parts of a file fit each other. Compiled kernels will trust every index in them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._convex.solve.solution import HISTORY, Solution
from .._input.covariates import NEWEST_RULES
from .._input.options import lams_by_mode


def _require(condition: Any, part: str) -> None:
    if not condition:
        raise ValueError(f"its {part} do not fit the rest")


def _are_indices(array: Any, length: int, bound: int) -> bool:
    is_whole = array.shape == (length,) and array.dtype.kind == "i"
    return bool(is_whole and array.min(initial=0) >= 0 and array.max(initial=-1) < bound)


def _check_duals(duals: Sequence[Any], shape: tuple[int, ...]) -> None:
    for mode, Z in enumerate(duals):
        fits = Z is None or Z.shape == (*shape[:mode], Z.shape[mode], *shape[mode + 1 :])
        _require(fits and len(duals) == len(shape), "duals")


def check_solutions(solutions: Sequence[Solution]) -> None:
    for solution in solutions:
        names, shape, counts = solution._names, solutions[0]._shape, solution.n_clusters
        _require(len(names.dims) == len(names.indexes) == len(shape) > 0, "names")
        _require(solution.block_means.dtype.kind == "f" and solution.block_means.size, "means")
        for labels, n, count, index in zip(
            solution.labels, shape, counts, names.indexes, strict=True
        ):
            _require(_are_indices(labels, n, count) and len(np.unique(labels)) == count, "labels")
            _require(index is None or len(index) == n, "names")
        for _, dims, values in names.coords:
            _require(np.shape(values) == tuple(shape[names.dims.index(d)] for d in dims), "names")
        _check_duals(solution.duals or (), shape)
        _require(isinstance(solution.labels_proved, bool), "proofs")
        if (proof := solution.proof) is not None:
            _require(
                isinstance(proof.centre, float) and proof.block_means.shape == counts, "proofs"
            )
            _check_duals(proof.duals, shape)
        lams = lams_by_mode(solution.lam, len(shape))
        _require(len(lams) == len(shape), "numbers")
        numbers = (
            *lams,
            solution.objective,
            solution.gap,
            solution.n_iter,
            solution.delta or 0,
            solution._ebic,
        )
        _require(all(isinstance(number, int | float) for number in numbers), "numbers")
        _require(solution.history.dtype.names == HISTORY.names, "records")


def _check_tree(tree: Any, n: int) -> None:
    count, graph = len(tree.originals), tree.graph
    _require(_are_indices(tree.originals, count, n), "trees")
    _require(_are_indices(tree.point_of_slice, n, count), "trees")
    _require(np.array_equal(tree.point_of_slice[tree.originals], np.arange(count)), "trees")
    _require(
        all(_are_indices(e, graph.n_edges, count) for e in (graph.heads, graph.tails)), "trees"
    )
    _require(tree.linkage.shape == (count - 1, 4), "trees")
    children = tree.linkage[:, :2]
    _require(np.array_equal(np.sort(children, axis=None), np.arange(2 * count - 2)), "trees")
    _require((np.arange(count, 2 * count - 1) > children.T).all(), "trees")


def _check_embedding(embedding: Any, mode: int, shape: tuple[int, ...], n_directions: int) -> None:
    widths = [basis.shape[1] for basis in embedding.bases] or shape
    fits = embedding.directions.shape == (int(np.prod(widths)) // widths[mode], n_directions)
    fits = fits and embedding.mode == mode and tuple(map(len, embedding.factors)) == shape
    _require(fits and tuple(map(len, embedding.bases)) in ((), shape), "findings")


def _check_classifier(classifier: Any, mode: int, shape: tuple[int, ...], count: int) -> None:
    n_prototypes, n_directions = classifier.prototypes.centres.shape
    _check_embedding(classifier.embedding, mode, shape, n_directions)
    fits = len(classifier.prints) == len(classifier.confidences) == shape[mode]
    fits = fits and (classifier.means is None or classifier.means.shape[mode] == count)
    _require(fits and _are_indices(classifier.prototypes.labels, n_prototypes, count), "findings")


def _check_levels(levels: Any, labels: Any) -> None:
    sources, count = levels.sources, labels.max() + 1
    fits = _are_indices(sources, len(sources), len(sources)) and count <= levels.most
    fits = fits and (sources <= np.arange(len(sources))).all()
    fits = fits and _are_indices(levels.finest, len(labels), levels.most)
    fits = fits and len(np.unique(levels.finest)) == levels.most
    _require(fits and np.array_equal(levels.labels(count), labels), "levels")


def check_estimator(model: Any) -> None:
    known, shape, counts = vars(model), model._solution._shape, model.n_clusters_
    check_solutions([model._solution, *known.get("path_", ())])
    _require(len(known.get("scores_", ())) == len(known.get("path_", ())), "scores")
    _require(model._values is None or model._values.shape == shape, "data")
    _require("_observed" not in known or model._observed.shape == counts, "counts")
    for matrix, n in zip(model.weights_, shape, strict=True):
        _require(matrix is None or matrix.shape == (n, n), "weights")
    _require(set(model._connected) <= set(model._clustered), "weights")
    _require(set(model._levelled) <= set(known.get("_hierarchies", ())), "levels")
    adjusted = {mode for method, mode in model.normalize_ if method == "covariates"}
    _require(adjusted == set(model._covariates), "covariates")
    for mode, columns in model._covariates.items():
        for _, values, levels, rules in columns:
            _require(rules in (1, NEWEST_RULES), "covariates")
            _require(values.shape == (shape[mode],), "covariates")
            _require(levels is None or _are_indices(values, shape[mode], len(levels)), "covariates")
    for mode, tree in known.get("_hierarchies", {}).items():
        _check_tree(tree, shape[mode])
    for (kind, mode), found in model._known.items():
        if kind == "classifier":
            _check_classifier(found, mode, shape, counts[mode])
        elif kind == "principal":
            _check_embedding(found.embedding, mode, shape, found.placed.coordinates.shape[1])
            _require({len(each) for each in found.placed} == {shape[mode]}, "findings")
        elif kind == "recipe":
            _require(list(found.steps) == model.normalize_, "steps")
        elif kind == "levels":
            _check_levels(found, model.mode_labels_[mode])
        elif kind in ("group_p_values", "group_stabilities"):
            fits = found.shape == model._known["group_p_values", mode].shape
            _require(fits and found.ndim == 1 and len(found) < counts[mode], "findings")
        elif kind == "agreement":  # formats 4 to 6 have it, and nothing reads it
            _require(found.shape == (1,), "findings")
        elif kind == "support":
            _require(found.ndim == 2 and found.shape[1] == 2, "findings")
        elif kind == "other_counts":
            _require(_are_indices(found - 1, len(found), shape[mode]), "findings")
        else:
            _require(found.shape == (counts[mode],), "findings")
