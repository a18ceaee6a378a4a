"""The container: a ZIP file of one JSON manifest and NumPy arrays.

Its members are `manifest.json`, `0.npy`, `1.npy` and so on. In format 7 the manifest has:

    format, version  "tensorcocluster", 7
    kind             "solution", "path" or "estimator"
    names            a dict of container, dims, indexes, name and coords
    contents         a dict of `solution`; or of `path`, a list of solutions; or for an estimator
                     of both, and the keys below

`values.py` encodes the last two, and `save_and_load.py` fills them. A solution is a dict of the
fields that `_SOLUTION` there lists, and `proof`. That is null, or (centre, block means, duals),
whose duals are null if they are the solution's own. `lam` may be a tuple, `_ebic` is NaN outside a
path, and `delta` is null under the squared loss.

An estimator also has:

    parameters, weights, data
    scores      null, as `path` is, until the path has been traced
    solving     until then, the arguments that would trace it
    trees       for each automatically clustered mode: a linkage on points; the heads, tails and
                weights of their graph; the slice that each point is (originals); point_of_slice
    observed    each block's count of observed entries, or null
    steps       `normalize_`
    connected   the modes whose weights have the edges of a connectivity other than a chain
    levelled    the modes that are cut by their levels, and not along their trees
    covariates  for each adjusted mode, a list of the fields of each `Covariate`
    findings    a dict by (kind, mode), with those of these kinds that are known:

        p_values, stabilities, other_counts
                    an array
        group_p_values, group_stabilities
                    the same for the coarser level that can be trusted; empty if there is none
        levels      the fields of `Levels`
        support     a row (count, support) for each count that was tried
        recipe      the normalising steps and the arrays that each has learnt; its mode is null
        classifier  dicts for the mode's embedding, its prototypes and the rest
        principal   in place of the classifier for a mode of over 1,000 clusters: its embedding,
                    the slices placed in it, its rank and its shrinkage

Each earlier format differs from the next in this:

    6  It lacks levelled, levels and the groups, and may have a finding `agreement`.
    5  It has a classifier only if it has no data, and the recipe as that classifier's last part.
    4  It lacks labels_proved and proof. Its covariates lack `rules`, which is 1.
    3  It lacks covariates, support, agreement, _ebic, and _loss_name, which delta implies. No step
       is "asinh".
    2  It lacks steps, connected, other_counts and delta.
    1  It lacks solving, trees, observed and findings, and always has the path.
"""

import contextlib
import io
import json
import math
import os
import stat
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any

import numpy as np

from .._core.arrays import Array, library, to_host
from .replacing import replacing

FORMAT, VERSION = "tensorcocluster", 7
_MANIFEST = "manifest.json"
# A file may inflate to this many bytes, plus this many times its own size.
_FREE_BYTES, _MOST_INFLATION = 2**24, 100
_RUN, _LONGEST_HEADER = 2**24, 2**14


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


class _Appending(io.RawIOBase):
    """A file without `seek`. A device may ignore a seek, and zipfile's offsets would be wrong."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.write = stream.write  # type: ignore[method-assign, assignment]


def write(file: Any, content: dict[str, Any], arrays: Sequence[Array]) -> None:
    manifest = json.dumps(
        {"format": FORMAT, "version": VERSION, **content}, allow_nan=False
    ).encode()
    is_believable = len(manifest) < _FREE_BYTES + _MOST_INFLATION * len(zlib.compress(manifest)) / 2
    with replacing(file) as stream:
        is_device = not hasattr(file, "write") and not stat.S_ISREG(
            os.fstat(stream.fileno()).st_mode
        )
        with zipfile.ZipFile(_Appending(stream) if is_device else stream, "w") as archive:
            kind = zipfile.ZIP_DEFLATED if is_believable else zipfile.ZIP_STORED
            archive.writestr(_MANIFEST, manifest, kind)
            for number, array in enumerate(arrays):
                with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                    _write_array(member, array)


@contextlib.contextmanager
def _refusing(message: str) -> Iterator[None]:
    """Turn any error in reading into a ValueError. A damaged file can raise nearly any kind."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(message.replace("{error}", str(error)[:200])) from error


def _check_sizes(members: Sequence[zipfile.ZipInfo], size: int) -> None:
    for member in members:
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{member.filename} is compressed in an unknown way")
    if (claimed := sum(m.file_size for m in members)) > _FREE_BYTES + _MOST_INFLATION * size:
        raise ValueError(f"its {size:,} bytes claim to hold {claimed:,}")


def _whole(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Return a member's bytes. Only reading to the end checks them against their CRC."""
    content, done = np.empty(archive.getinfo(name).file_size, np.uint8), 0
    with archive.open(name) as member:
        while run := member.read(min(_RUN, len(content) - done + 1)):
            content[done : done + len(run)] = np.frombuffer(run, np.uint8)
            done += len(run)
    if done < len(content):
        raise ValueError(f"{name} is cut short")
    return content


def _as_array(content: np.ndarray) -> np.ndarray:
    header, npy = io.BytesIO(content[:_LONGEST_HEADER].tobytes()), np.lib.format
    is_first = npy.read_magic(header) == (1, 0)
    reader = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
    shape, is_fortran, dtype = reader(header)
    entries = content[header.tell() :]
    if dtype.hasobject or not dtype.itemsize or math.prod(shape) * dtype.itemsize != len(entries):
        raise ValueError(f"an array claims the shape {shape}, and holds {len(entries):,} bytes")
    return entries.view(dtype).reshape(shape, order="F" if is_fortran else "C")


def _read(stream: IO[bytes], name: str, decode: Callable[..., Any]) -> Any:
    damaged = f"{name} is damaged ({{error}}). Restore it, or save it again."
    foreign = f"{name} is not a tensorcocluster file, or is damaged. Pass one that `save` wrote."
    stream = stream if stream.seekable() else io.BytesIO(stream.read())
    with _refusing(f"{name} is truncated, or is not a tensorcocluster file. Pass one from `save`."):
        size, archive = stream.seek(0, os.SEEK_END), zipfile.ZipFile(stream)
    with _refusing(damaged):
        _check_sizes(archive.infolist(), size)
    with _refusing(foreign):
        manifest = json.loads(_whole(archive, _MANIFEST).tobytes())
        if manifest["format"] != FORMAT:
            raise ValueError
    if not isinstance(version := manifest.get("version"), int) or version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than this release reads "
            f"(up to {VERSION}). Upgrade tensorcocluster."
        )
    unread = set(archive.namelist())

    def read_array(number: int) -> np.ndarray:
        # Each array is read once. A file that used one many times could fill the memory.
        unread.remove(f"{number}.npy")
        return _as_array(_whole(archive, f"{number}.npy"))

    with _refusing(damaged):
        return decode(manifest, read_array)


def read(file: Any, decode: Callable[[dict[str, Any], Callable[[int], np.ndarray]], Any]) -> Any:
    """Return what `decode` makes of the manifest and a function that reads the arrays."""
    if hasattr(file, "read"):
        return _read(file, "file", decode)
    with open(file := os.fsdecode(file), "rb") as stream:
        return _read(stream, f"file {file!r}", decode)
