"""The Dask engine: one slab of the tensor a worker."""

from .engine import DaskEngine
