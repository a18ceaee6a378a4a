"""PyTorch tensors that say they are on a GPU, and are as strict as if they were.

They cannot become NumPy arrays, or meet a tensor of the host. Their numbers are on the host, so
this shows where data go and in what order kernels run, and nothing about speed or races.
"""

import contextlib
import types

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

CUDA = torch.device("cuda", 0)
PROPERTIES = {"device": CUDA, "is_cuda": True, "is_cpu": False}
MAY_MIX = {"__getitem__", "copy_", "new_tensor"}


class OnGPU(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl


class Graph:
    """A CUDA graph: its launches do nothing while it is captured, and are replayed as they were."""

    def __init__(self, gpu):
        self.gpu, self.launches = gpu, []

    def capture_begin(self, capture_error_mode):
        self.gpu.capturing = self

    def capture_end(self):
        self.gpu.capturing = None

    def replay(self):
        self.gpu.n_replays += 1
        for launch in self.launches:
            launch()


class PretendedGPU(TorchFunctionMode):
    """`fetched` has the size of each tensor that has gone to the host."""

    def __init__(self, patch):
        super().__init__()
        self.fetched, self.free_bytes, self.capturing, self.n_replays = [], 2**40, None, 0
        stream = types.SimpleNamespace(wait_stream=lambda other: None)
        for name, function in {
            "is_available": lambda: True,
            "device": contextlib.nullcontext,
            "stream": contextlib.nullcontext,
            "Stream": lambda: stream,
            "current_stream": lambda: stream,
            "CUDAGraph": lambda: Graph(self),
            "mem_get_info": lambda: (self.free_bytes, 2**40),
            "memory_reserved": lambda: 0,
            "memory_allocated": lambda: 0,
        }.items():
            patch.setattr(torch.cuda, name, function)

    def launching(self, run):
        """Wrap the method that runs a Triton kernel."""

        def checked(kernel, *arguments, **options):
            def launch():
                with torch._C.DisableTorchFunction():
                    run(kernel, *arguments, **options)

            assert all(isinstance(each, OnGPU) for each in arguments if torch.is_tensor(each))
            return self.capturing.launches.append(launch) if self.capturing else launch()

        return checked

    def __torch_function__(self, function, kinds, args=(), kwargs=None):
        name, kwargs = function.__name__, dict(kwargs or {})
        given = [a for a in tree_leaves((args, kwargs)) if isinstance(a, torch.Tensor | np.ndarray)]
        was_there = any(isinstance(each, OnGPU) for each in given)
        if name == "__get__" and was_there and function.__self__.__name__ in PROPERTIES:
            return PROPERTIES[function.__self__.__name__]
        if was_there and name in ("numpy", "__array__"):
            raise TypeError("can't convert a tensor on a GPU to numpy")
        if name in ("cpu", "cuda"):
            function, kwargs["device"] = torch.Tensor.to, name
        elif name == "to" and args[1:] and isinstance(args[1], str | torch.device):
            args, kwargs["device"] = (args[0], *args[2:]), args[1]
        is_there = was_there
        if kwargs.get("device") is not None:
            is_there, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", "cpu"
        elif was_there and name not in MAY_MIX:
            assert all(isinstance(each, OnGPU) or not each.ndim for each in given), name
        result = function(*args, **kwargs)
        assert not (self.capturing and torch.is_tensor(result)), "a capture allows only kernels"
        if was_there and (not is_there or name in ("tolist", "item", "__float__", "__int__")):
            self.fetched.append(given[0].numel())
        if is_there != was_there:
            result = result.clone()
        kind = OnGPU if is_there else torch.Tensor
        return tree_map_only(
            torch.Tensor, lambda a: a if type(a) is kind else a.as_subclass(kind), result
        )
