"""A stand-in for CuPy: NumPy's functions, on arrays that refuse to be or to meet NumPy's own."""

import contextlib
import sys
import types

import numpy as np


class Device(contextlib.nullcontext):
    mem_info = 2**40, 2**40

    def __repr__(self):
        return "<CUDA Device 0>"

    def __eq__(self, other):
        return True


def unwrapped(item, takes_numpy=False):
    if isinstance(item, list | tuple):
        return type(item)(unwrapped(each, takes_numpy) for each in item)
    if isinstance(item, np.ndarray) and not takes_numpy:
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return item.numbers if isinstance(item, ndarray) else item


def wrapped(item):
    if isinstance(item, list | tuple):
        return tuple(map(wrapped, item))
    return ndarray(np.asarray(item)) if isinstance(item, np.ndarray | np.generic) else item


def on_arrays(function, takes_numpy=False):
    def call(*arguments, **keywords):
        keywords = {key: unwrapped(value, takes_numpy) for key, value in keywords.items()}
        with np.errstate(all="ignore"):
            return wrapped(function(*unwrapped(arguments, takes_numpy), **keywords))

    return call


class ndarray(np.lib.mixins.NDArrayOperatorsMixin):
    device = Device()

    def __init__(self, numbers):
        self.numbers = numbers

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __array_ufunc__(self, ufunc, method, *arguments, **keywords):
        return on_arrays(getattr(ufunc, method))(*arguments, **keywords)

    def get(self):
        return self.numbers.copy()

    def __getitem__(self, key):
        return wrapped(self.numbers[unwrapped(key, takes_numpy=True)])

    def __setitem__(self, key, value):
        self.numbers[unwrapped(key, takes_numpy=True)] = unwrapped(value)

    def __dlpack_device__(self):
        return self.numbers.__dlpack_device__()


for _name in "shape", "ndim", "size", "dtype", "T":
    setattr(ndarray, _name, property(on_arrays(getattr(np.ndarray, _name).__get__)))
for _name in "__len__ __bool__ __int__ __float__ __dlpack__ all astype clip copy reshape".split():  # noqa: SIM905
    setattr(ndarray, _name, on_arrays(getattr(np.ndarray, _name)))


def like(module, name):
    """Return a module with the names of one of NumPy's."""
    copy = types.ModuleType(name)
    for key in set(module.__all__) & set(vars(module)) - {"__array_namespace_info__"}:
        item = getattr(module, key)
        is_kept = not callable(item) or isinstance(item, type) or key in ("result_type", "can_cast")
        setattr(copy, key, item if is_kept else on_arrays(item, key in ("array", "asarray")))
    copy.__all__ = [key for key in vars(copy) if not key.startswith("_")]
    return copy


def install():
    """From now on `import cupy` finds the stand-in, in this process."""
    cupy = like(np, "cupy")
    cupy.ndarray, cupy.asnumpy = ndarray, ndarray.get
    cupy.from_dlpack = lambda array: ndarray(np.from_dlpack(array))
    cupy.get_default_memory_pool = lambda: types.SimpleNamespace(free_bytes=lambda: 0)
    cupy.linalg, cupy.fft = like(np.linalg, "cupy.linalg"), like(np.fft, "cupy.fft")
    cupy.cuda = types.SimpleNamespace(Device=Device)
    modules = {"cupy": cupy, "cupy.linalg": cupy.linalg, "cupy.fft": cupy.fft}
    modules |= {"cupy.cuda": cupy.cuda, "cupy.cuda.device": cupy.cuda}
    modules |= {
        name: types.ModuleType(name) for name in ("cupyx", "cupyx.scipy", "cupyx.scipy.special")
    }
    sys.modules.update(modules)
    return cupy
