"""The container: a ZIP file of one JSON manifest and NumPy arrays. docs/saving.md describes it."""

import contextlib
import json
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._arrays import Array, library, to_host

FORMAT, VERSION = "tensorcocluster", 2
_MANIFEST = "manifest.json"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
)


def _write_array(stream: IO[bytes], array: Array) -> None:
    if library(array) != "dask":
        np.lib.format.write_array(stream, to_host(array), allow_pickle=False)
        return
    header = {
        "descr": np.lib.format.dtype_to_descr(array.dtype),
        "fortran_order": False,
        "shape": array.shape,
    }
    np.lib.format.write_array_header_1_0(stream, header)
    for slab in array.rechunk(("auto", *[-1] * (array.ndim - 1))).blocks:
        stream.write(slab.compute().tobytes())


@contextlib.contextmanager
def replacing(file: Any) -> Iterator[IO[bytes]]:
    """Yield a stream whose content takes the file's place only once it is whole."""
    if hasattr(file, "write"):
        yield file
        return
    target = Path(os.path.realpath(os.fsdecode(file)))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"file is in the folder {str(target.parent)!r}, which does not exist. Create it first."
        )
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def write(file: Any, content: dict[str, Any], arrays: Sequence[Array]) -> None:
    manifest = json.dumps({"format": FORMAT, "version": VERSION, **content}, allow_nan=False)
    with replacing(file) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_MANIFEST, manifest, zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                _write_array(member, array)


def _manifest(archive: zipfile.ZipFile, name: str) -> dict[str, Any]:
    manifest = None
    with contextlib.suppress(*_DAMAGE):
        manifest = json.loads(archive.read(_MANIFEST))
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise ValueError(
            f"{name} is not a tensorcocluster file, or is damaged. Pass one that `save` wrote."
        )
    if not isinstance(version := manifest.get("version"), int) or version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than this release reads "
            f"(up to {VERSION}). Upgrade tensorcocluster."
        )
    return manifest


def read(file: Any, decode: Callable[[dict[str, Any], Callable[[int], np.ndarray]], Any]) -> Any:
    """Return what `decode` makes of the manifest and a function that reads the arrays."""
    name = "file" if hasattr(file, "read") else f"file {(file := os.fsdecode(file))!r}"
    try:
        archive = zipfile.ZipFile(file)
    except zipfile.BadZipFile as error:
        raise ValueError(
            f"{name} is truncated, or is not a tensorcocluster file. Pass a whole one from `save`."
        ) from error

    def read_array(number: int) -> np.ndarray:
        with archive.open(f"{number}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    with archive:
        manifest = _manifest(archive, name)
        try:
            return decode(manifest, read_array)
        except _DAMAGE as error:
            raise ValueError(
                f"{name} is damaged ({error}). Restore it, or save it again."
            ) from error
