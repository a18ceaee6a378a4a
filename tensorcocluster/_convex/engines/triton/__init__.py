"""The Triton engine: fused kernels over PyTorch tensors on a CUDA GPU.

Every kernel reads a mode's slices as the rows of a matrix. No kernel adds atomically, so a call
gives the same digits each time. Loops use `while`, since Triton's interpreter cannot run a `range`
whose bounds are known only at run time.

None of this has run on a real GPU, so the tile sizes and the limit on colours are estimates. Once
`tests/gpu` and `benchmarks/gpu.py` have passed on one, tune them there, and let `default_engine`
pick this engine.
"""

from .engine import TritonEngine
from .launching import require_gpu
