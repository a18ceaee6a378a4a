"""A digest of all the source that goes into a module's kernels, as this process imported it."""

import contextlib
import functools
import hashlib
import os
import re
from pathlib import Path

_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def _stamp(file: str | Path) -> tuple[int, ...]:
    """Return a file's times and size, which change when it is edited."""
    status = os.stat(file)
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size


def _package_stamps() -> dict[str, tuple[int, ...]]:
    stamps = {}
    for folder, subfolders, names in os.walk(Path(__file__).parents[2]):
        subfolders[:] = set(subfolders) - {"__pycache__"}
        for file in (os.path.join(folder, name) for name in names):
            with contextlib.suppress(OSError):
                stamps[file] = _stamp(file)
    return stamps


_STAMPS_AT_IMPORT = _package_stamps()


@functools.cache
def _source_and_imports(file: Path) -> tuple[str, list[Path]]:
    """Return a module's source, and the files of the package that its relative imports name."""
    source = file.read_text(encoding="utf-8")
    found = []
    if _stamp(file) != _STAMPS_AT_IMPORT.get(str(file)):
        raise OSError(f"{file} has changed since the package was imported.")
    for dots, module, names in _IMPORT.findall(source):
        base = file.parents[len(dots) - 1].joinpath(*module.split("."))
        submodules = [base / f"{name}.py" for name in re.findall(r"\w+", names)]
        found += [base.with_suffix(".py"), base / "__init__.py", *submodules]
    return source, [path for path in found if str(path) in _STAMPS_AT_IMPORT]


@functools.cache
def source_digest(file: Path) -> bytes:
    """Return a hash of a module and of all modules of the package that it imports, at any depth.

    Raise OSError if one of those files has changed since the import, and so may not be the code
    that runs.
    """
    reached = [file]
    digest = hashlib.sha256()
    for each in reached:
        source, imports = _source_and_imports(each)
        digest.update(source.encode())
        reached += [path for path in dict.fromkeys(imports) if path not in reached]
    return digest.digest()
