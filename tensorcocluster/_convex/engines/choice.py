"""The engines by name, and the one that suits an array."""

from ..._core.arrays import Array, is_on_host, library
from ..._input.names import import_extra
from .base import Engine

ENGINES = ("numba", "tensorly", "dask")


def default_engine(values: Array) -> str:
    """Return the name of the engine that "auto" stands for."""
    if library(values) == "dask":
        return "dask"
    return "numba" if is_on_host(values) else "tensorly"


def engine_class(name: str) -> type[Engine]:
    """Return the engine of that name. Each is imported on use, since Dask takes a second."""
    if name == "numba":
        from .numba import NumbaEngine

        return NumbaEngine
    if name == "dask":
        import_extra("dask.array", "dask", "engine='dask'")
        from .dask import DaskEngine

        return DaskEngine
    from .tensorly import TensorLyEngine

    return TensorLyEngine
