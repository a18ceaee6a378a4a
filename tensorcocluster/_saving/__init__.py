"""Keeping results in files."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import library
from .._input.names import Names
from .._path.result import SolutionPath
from .._solve.solution import Solution
from . import archive
from .values import Encoder, decode

# These lists are the file format. A change to one needs a new version, and a reader for the old.
_NAMES = ("container", "dims", "indexes", "name", "coords")
_SOLUTION = (
    "labels", "block_means", "lam", "objective", "gap", "converged", "exact", "n_iter", "duals",
    "history",
)  # fmt: skip


def _fields(item: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(item, name) for name in names}


def _contents(result: Any) -> tuple[str, Names, dict[str, Any]]:
    if isinstance(result, Solution):
        return "solution", result._names, {"solution": _fields(result, _SOLUTION)}
    if isinstance(result, SolutionPath):
        return "path", result[0]._names, {"path": [_fields(point, _SOLUTION) for point in result]}
    estimators = sys.modules.get("tensorcocluster._estimator")
    if estimators is None or not isinstance(result, estimators.ConvexCoClustering):
        raise TypeError(
            "result must be a Solution, a SolutionPath or a fitted ConvexCoClustering, not "
            f"{type(result).__name__}. The result comes first, then the file."
        )
    estimators.check_is_fitted(result)
    contents = _contents(result._solution)[2] | _contents(result.path_)[2]
    contents |= {
        "parameters": result.get_params(),
        "weights": result.weights_,
        "scores": result.scores_,
    }
    contents["data"] = None if library(result._values) == "dask" else result._values
    return "estimator", result._solution._names, contents


def _rebuild(manifest: dict[str, Any], read_array: Callable[[int], np.ndarray]) -> Any:
    names, kind = Names(**decode(manifest["names"], read_array)), manifest["kind"]
    contents = decode(manifest["contents"], read_array)
    if kind == "solution":
        return Solution(**contents["solution"], _names=names)
    path = SolutionPath([Solution(**point, _names=names) for point in contents["path"]])
    if kind == "path":
        return path
    from .._estimator import ConvexCoClustering

    model, solution = (
        ConvexCoClustering(**contents["parameters"]),
        Solution(**contents["solution"], _names=names),
    )
    model._keep(solution, contents["weights"], path, contents["scores"], contents["data"])
    return model


def save(result: Any, file: Any) -> None:
    """Write a solution, a path or a fitted estimator to a file, with its names and no pickle.

    If saving fails, an existing file stays as it was. An estimator's file includes the data that
    it was fitted on, for the pictures, unless that was a Dask array.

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
