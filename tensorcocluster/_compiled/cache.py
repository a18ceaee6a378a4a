"""A cache of compiled kernels that notices a change in any code that goes into them.

Numba's own looks only at the kernel's file, though it compiles in callees and constants of others.
"""

import functools
import hashlib
import inspect
import re
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@functools.cache
def _source_and_imports(file: Path) -> tuple[str, list[Path]]:
    source, found = file.read_text(encoding="utf-8"), []
    for dots, module, names in _IMPORT.findall(source):
        base = file.parents[len(dots) - 1].joinpath(*module.split("."))
        submodules = [base / f"{name}.py" for name in re.findall(r"\w+", names)]
        found += [base.with_suffix(".py"), base / "__init__.py", *submodules]
    return source, [path for path in found if path.is_file()]


@functools.cache
def _digest(file: Path) -> str:
    """Hash a module and all of the package that it imports, directly or not."""
    reached, digest = [file], hashlib.sha256()
    for each in reached:
        source, imports = _source_and_imports(each)
        digest.update(source.encode())
        reached += [path for path in dict.fromkeys(imports) if path not in reached]
    return digest.hexdigest()


class WholeSourceCache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._file = Path(inspect.getfile(function))

    def _index_key(self, *arguments: Any) -> Any:
        return super()._index_key(*arguments), _digest(self._file)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba's own first imports all that it could compile, which takes a third of a second."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)
