"""What of a result goes into a file, and how it is put together again."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._convex.path.result import SolutionPath
from .._convex.solve.solution import Proof, Solution
from .._core.arrays import Array, library, precision, to_host
from .._core.graph import Graph
from .._input.covariates import Covariate
from .._input.names import Names
from . import archive
from .checks import check_estimator, check_solutions
from .graphs import with_storable_graphs
from .values import Encoder, decode

# These lists are the file format. A change to one needs a new version, and a reader for the old.
_NAMES = ("container", "dims", "indexes", "name", "coords")
_SOLUTION = (
    "labels", "block_means", "lam", "objective", "gap", "converged", "exact", "n_iter", "duals",
    "history", "delta", "_loss_name", "_ebic", "labels_proved",
)  # fmt: skip
_TREE, _GRAPH = ("linkage", "originals", "point_of_slice"), ("heads", "tails", "weights")
_EMBEDDING = ("mode", "origin", "factors", "centre", "directions", "spreads", "bases")
_PROTOTYPES = ("centres", "labels", "sizes")
_CLASSIFIER = ("reaches", "prints", "confidences", "shares", "noise", "means")


def _fields(item: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(item, name) for name in names}


def _solution_fields(solution: Solution) -> dict[str, Any]:
    fields = _fields(solution, _SOLUTION) | {"proof": None}
    if proof := solution.proof:
        own = [Z if Z is None else to_host(Z) for Z in solution.duals or ()]
        # The duals are most of a file, so those that it has already are not stored again.
        is_same = precision(solution.block_means) == np.float64 and len(own) == len(proof.duals)
        is_same = is_same and all(map(np.array_equal, own, proof.duals))  # type: ignore[arg-type]
        fields["proof"] = proof.centre, proof.block_means, None if is_same else proof.duals
    return fields


def _findings(model: Any) -> dict[tuple[str, int | None], Any]:
    """Return the evidence so far, and what places new slices. The recipe is stored only once."""
    if library(model._values) == "dask":  # without the data, nothing can be worked out later
        for mode in model._clustered:
            model._classifier(mode, "save"), model._levels(mode), model._groups(mode)
    found = model._findings()
    for (kind, mode), each in list(found.items()):
        if kind == "classifier":
            parts = _fields(each.embedding, _EMBEDDING), _fields(each.prototypes, _PROTOTYPES)
            found[kind, mode] = (*parts, _fields(each, _CLASSIFIER))
        elif kind == "principal":
            found[kind, mode] = (_fields(each.embedding, _EMBEDDING), *each[1:])
    return found  # type: ignore[no-any-return]


def _contents(result: Any) -> tuple[str, Names, dict[str, Any]]:
    if isinstance(result, Solution):
        return "solution", result._names, {"solution": _solution_fields(result)}
    if isinstance(result, SolutionPath):
        return "path", result[0]._names, {"path": list(map(_solution_fields, result))}
    estimators = sys.modules.get("tensorcocluster._auto.estimator")
    if estimators is None or not isinstance(result, estimators.ConvexCoClustering):
        raise TypeError(
            "result must be a Solution, a SolutionPath or a fitted ConvexCoClustering, not "
            f"{type(result).__name__}. The result comes first, then the file."
        )
    estimators.check_is_fitted(result)
    # A Dask array is not saved, so compute now all that would need it later.
    is_dask = library(result._values) == "dask"
    has_path = is_dask or "path_" in vars(result)
    trees = {
        mode: _fields(tree, _TREE) | _fields(tree.graph, _GRAPH)
        for mode, tree in result._hierarchies.items()
    }
    contents = _contents(result._solution)[2] | {
        "parameters": with_storable_graphs(result._parameters(), result._solution._names),
        "weights": result.weights_,
        "path": _contents(result.path_)[2]["path"] if has_path else None,
        "scores": result.scores_ if has_path else None,
        "data": None if is_dask else result._values,
        "solving": None if has_path else result._solving,
        "trees": trees,
        "observed": result._observed if is_dask else vars(result).get("_observed"),
        "findings": _findings(result),
        "steps": result.normalize_,
        "connected": result._connected,
        "levelled": list(result._levelled),
        "covariates": {j: list(map(tuple, each)) for j, each in result._covariates.items()},
    }
    return "estimator", result._solution._names, contents


def _solution(fields: dict[str, Any], names: Names) -> Solution:
    if stored := fields.pop("proof", None):  # format 4 has neither this nor "labels_proved"
        centre, means, duals = stored
        fields["proof"] = Proof(centre, means, duals or fields["duals"])
    return Solution(**fields, _names=names)


def _estimator(
    contents: dict[str, Any], names: Names, path: SolutionPath | None, version: int
) -> Any:
    from .._auto.estimator import ConvexCoClustering
    from .._auto.levels import Levels
    from .._auto.normalize import Recipe, read_steps
    from .._auto.predict.classifier import Classifier
    from .._auto.predict.embedding import Embedding, Placed, Principal
    from .._auto.predict.prototypes import Prototypes
    from .._core.clustering.grow import Hierarchy

    def hierarchy(tree: dict[str, Any]) -> Hierarchy:
        graph = Graph(len(tree["originals"]), *(tree[name] for name in _GRAPH))
        return Hierarchy(graph=graph, **{name: tree[name] for name in _TREE})

    # Format 1 has no "solving", "trees", "observed" or "findings", and format 2 no "steps" or
    # "connected". Format 3 has no "covariates", and format 6 no "levelled".
    steps = read_steps(contents.get("steps", []), names, "steps") or []
    model, trees = ConvexCoClustering(**contents["parameters"]), contents.get("trees")
    model._keep(
        _solution(contents["solution"], names), contents["weights"], contents["data"],
        contents.get("solving"), steps, contents.get("connected", ()), path_=path,
        scores_=contents["scores"],
        _hierarchies=trees and {mode: hierarchy(tree) for mode, tree in trees.items()},
        _observed=contents.get("observed"),
    )  # fmt: skip
    model._covariates = {
        mode: [Covariate(*each) for each in columns]
        for mode, columns in contents.get("covariates", {}).items()
    }
    model._levelled = contents.get("levelled", [])
    model._has_earlier_rules, findings = version < 6, contents.get("findings", {})
    recipe = Recipe(*findings.get(("recipe", None), ()))
    for (kind, mode), each in findings.items():
        if kind == "recipe":
            each = recipe
        elif kind == "classifier":
            if len(each) > 3:  # formats 3 to 5 have the recipe only here
                recipe = model._known["recipe", None] = Recipe(*each[3])
            each = Classifier(Embedding(**each[0], recipe=recipe), Prototypes(**each[1]), **each[2])
        elif kind == "principal":
            each = Principal(Embedding(**each[0], recipe=recipe), Placed(*each[1]), *each[2:])
        elif kind == "levels":
            each = Levels(*each)
        model._known[kind, mode] = each
    return model


def _rebuild(manifest: dict[str, Any], read_array: Callable[[int], np.ndarray]) -> Any:
    names, kind = Names(**decode(manifest["names"], read_array)), manifest["kind"]
    contents = decode(manifest["contents"], read_array)
    points = [_solution(point, names) for point in contents.get("path") or ()]
    if kind == "estimator":
        path = SolutionPath(points) if points else None
        check_estimator(model := _estimator(contents, names, path, manifest["version"]))
        return model
    if kind == "path":
        check_solutions(points)
        return SolutionPath(points)
    check_solutions([solution := _solution(contents["solution"], names)])
    return solution


def _check_it_will_load(entry: Any, arrays: Sequence[Array]) -> None:
    try:
        decode(entry, lambda number: to_host(arrays[number]))
    except Exception as error:
        raise TypeError(
            f"result has names or parameters that would not load again ({error}). Use text, "
            "numbers, dates or tuples of them."
        ) from error


def save(result: Any, file: Any) -> None:
    """Write a solution, a path or a fitted estimator to a file, with its names and no pickle.

    If saving fails, an existing file stays as it was. An estimator's file includes the data that
    it was fitted on, for the pictures, unless that was a Dask array. It also has what `predict`
    and `cut` need, which takes one or two fits to learn.

    Parameters
    ----------
    result : Solution, SolutionPath or ConvexCoClustering
        What to save.
    file : str, path or binary file object
        Where to save it. No suffix is added; ``.tcc`` is the custom.

    Examples
    --------
    >>> import io
    >>> import tensorcocluster as tcc
    >>> file = io.BytesIO()
    >>> tcc.save(tcc.solve([0.0, 0.1, 5.0], 1.0), file)
    >>> file.getvalue()[:2]
    b'PK'
    """
    (kind, names, contents), encode = _contents(result), Encoder()
    manifest = {"kind": kind, "names": encode(_fields(names, _NAMES)), "contents": encode(contents)}
    _check_it_will_load(manifest["names"], encode.arrays)
    if kind == "estimator":
        _check_it_will_load((own := Encoder())(contents["parameters"]), own.arrays)
    archive.write(file, manifest, encode.arrays)


def load(file: Any) -> Any:
    """Read what `save` wrote, in this release or any earlier one. Its arrays are NumPy arrays.

    Parameters
    ----------
    file : str, path or binary file object
        The file. One that is truncated, foreign or from a newer format raises ValueError.

    Returns
    -------
    Solution, SolutionPath or ConvexCoClustering

    Examples
    --------
    >>> import io
    >>> import tensorcocluster as tcc
    >>> file = io.BytesIO()
    >>> tcc.save(tcc.solve([0.0, 0.1, 5.0], 1.0), file)
    >>> tcc.load(file).lam
    1.0
    """
    return archive.read(file, _rebuild)
