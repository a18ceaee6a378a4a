"""A cache of compiled kernels. If anything in it fails, the kernel is just compiled again.

Numba's cache checks only the kernel's file for changes, although a kernel includes functions and
constants from other files. It also numbers its files without a lock, and runs whatever it finds in
them. Here each signature has one file, which starts with a checksum of the compiled code and of all
the source behind it.
"""

import contextlib
import hashlib
import inspect
import pickle
import sys
import uuid
from pathlib import Path
from typing import Any

import numba

from .sources import source_digest

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _prepare_to_load(context: Any) -> None:
    """Initialise Numba's runtime, which loaded code needs, in the quickest way available."""
    try:
        numba.core.runtime.rtsys.initialize(context)
    except AttributeError:
        context.refresh()  # imports all that Numba could compile, which takes a third of a second


class KernelCache:
    """A replacement for a Numba dispatcher's cache, in the folder that Numba would use."""

    def __init__(self, function: Any) -> None:
        from numba.core import caching, compiler, serialize

        self._reduce = compiler.CompileResult._reduce
        self._rebuild = compiler.CompileResult._rebuild
        self._dumps = serialize.dumps
        self.cache_path = caching.FunctionCache(function).cache_path
        self._source = Path(inspect.getfile(function))
        self._name = f"{self._source.stem}.{function.__name__}"

    def _file(self, signature: Any, codegen: Any) -> Path:
        key = list(map(str, signature)), codegen.magic_tuple(), sys.version, numba.__version__
        suffix = hashlib.sha256(repr(key).encode()).hexdigest()[:24]
        return Path(self.cache_path, f"{self._name}-{suffix}.nbc")

    def _checksum(self, file: Path, code: bytes) -> bytes:
        return hashlib.sha256(source_digest(self._source) + file.name.encode() + code).digest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled kernel, or None to have it compiled."""
        with contextlib.suppress(Exception):
            file = self._file(signature, context.codegen())
            content = file.read_bytes()
            checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == self._checksum(file, code):
                _prepare_to_load(context)
                return self._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            if compiled.library.has_dynamic_globals:  # addresses that hold only in this process
                return
            file = self._file(signature, compiled.codegen)
            code = self._dumps(self._reduce(compiled))
            file.parent.mkdir(parents=True, exist_ok=True)
            draft = file.with_suffix(f".{uuid.uuid4().hex[:12]}")
            try:
                draft.write_bytes(self._checksum(file, code) + code)
                draft.replace(file)
            finally:
                draft.unlink(missing_ok=True)


def enable_cache(dispatcher: Any) -> None:
    """Give a kernel a `KernelCache`, or Numba's cache if the private hooks for that are missing.

    If no folder is writable, the kernel has no cache.
    """
    with contextlib.suppress(Exception):
        try:
            cache = KernelCache(dispatcher.py_func)
            del dispatcher._cache  # fails if Numba keeps it elsewhere
            dispatcher._cache = cache
        except (AttributeError, ImportError):
            dispatcher.enable_caching()
