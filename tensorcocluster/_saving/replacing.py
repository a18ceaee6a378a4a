"""Writing a file so that a failure leaves the old one whole."""

import contextlib
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any


def _take_permissions(stream: IO[bytes], draft: Path, old: os.stat_result) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "fchown") and os.fstat(stream.fileno()).st_gid != old.st_gid:
        try:
            os.fchown(stream.fileno(), -1, old.st_gid)
        except OSError:
            # The file stays in another group, which must not get the old group's permissions.
            mode &= ~stat.S_IRWXG
    draft.chmod(mode)


@contextlib.contextmanager
def replacing(file: Any) -> Iterator[IO[bytes]]:
    """Yield a stream whose content takes the file's place only once it is whole."""
    if hasattr(file, "write"):
        yield file
        return
    old = os.stat(file) if os.path.exists(file := os.fsdecode(file)) else None
    if old is not None and not stat.S_ISREG(old.st_mode):  # a pipe or a device stays what it is
        with open(file, "wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(file))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"file is in the folder {str(target.parent)!r}, which does not exist. Create it first."
        )
    draft, mode = target.with_name(f".{uuid.uuid4().hex}.tmp"), 0o666 if old is None else 0o600
    try:
        with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
            if old is not None:
                _take_permissions(stream, draft, old)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
