"""The graphs among an estimator's parameters, in containers that a file can hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._input.graph_matrix import aligned_matrix, unwrap_matrix
from .._input.names import Names, import_extra
from .._input.numbers import is_extension_number
from .._input.tables import is_instance


def _storable(graph: Any, index: Any, subject: str) -> Any:
    is_plain = type(graph) is np.ndarray and not is_extension_number(graph.dtype)
    if graph is None or is_plain or is_instance(graph, "pandas", "DataFrame"):
        return graph
    matrix, names = unwrap_matrix(graph, subject)
    if all(own is None for own in names.indexes):
        return matrix
    if sp.issparse(matrix):
        # Keeping the names would take a dense table, so put it in the order of X instead.
        return aligned_matrix(graph, index, subject)
    rows, columns = names.indexes
    pandas = import_extra("pandas", "pandas", "A graph with names")
    return pandas.DataFrame(
        matrix, columns if rows is None else rows, rows if columns is None else columns
    )


def with_storable_graphs(parameters: dict[str, Any], names: Names) -> dict[str, Any]:
    stored = dict(parameters)
    for argument in "weights", "connectivity":
        graphs = parameters[argument]
        if isinstance(graphs, Mapping):
            stored[argument] = {
                key: _storable(graph, names.indexes[names.mode(key, argument)], argument)
                for key, graph in graphs.items()
            }
        elif isinstance(graphs, list | tuple) and len(graphs) == len(names.dims):
            each = [_storable(*pair, argument) for pair in zip(graphs, names.indexes, strict=True)]
            stored[argument] = tuple(each) if isinstance(graphs, tuple) else each
    return stored
