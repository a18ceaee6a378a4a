"""The engines by name, and the one that suits an array."""

from ..._core.arrays import Array, is_on_host, library
from ..._input.names import import_extra
from .base import Engine

ENGINES = ("numba", "tensorly", "dask", "triton")


def default_engine(values: Array) -> str:
    """Return the name of the engine that "auto" stands for."""
    if library(values) == "dask":
        return "dask"
    # "triton" is to take the place of "tensorly" on a CUDA GPU, once it has been run on one.
    return "numba" if is_on_host(values) else "tensorly"


def can_run(name: str) -> bool:
    """Say whether this machine has what an engine needs. For "auto" it always does."""
    try:
        engine_class(name)
    except (ImportError, ValueError):
        return False
    return True


def engine_class(name: str) -> type[Engine]:
    """Return the engine of that name, or raise an error that says what this machine lacks for it.

    Each is imported on use, since some take seconds.
    """
    if name == "numba":
        from .numba import NumbaEngine

        return NumbaEngine
    if name == "dask":
        import_extra("dask.array", "dask", "engine='dask'")
        from .dask import DaskEngine

        return DaskEngine
    if name == "triton":
        for module in "torch", "triton":
            import_extra(module, "triton", "engine='triton'")
        from .triton import TritonEngine, require_gpu

        require_gpu()
        return TritonEngine
    from .tensorly import TensorLyEngine

    return TensorLyEngine
