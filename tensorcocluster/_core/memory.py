"""How much memory this process may still take."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

# Smaller needs, in bytes, are not checked: asking the system would cost more than a small solve.
_ALWAYS_FITS = 2**25
_SWITCH = "TENSORCOCLUSTER_MEMORY_CHECK"
_CGROUP, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For cgroups version 2 and version 1, by subfolder: the file that holds the limit, and the fields
# of `memory.stat` that count as memory in use. The file cache does not count, because the kernel
# frees it when needed.
_VERSIONS = {
    "": ("memory.max", ("anon", "shmem")),
    "memory": ("memory.limit_in_bytes", ("total_rss", "total_shmem")),
}


def _cgroup_folders() -> Iterator[tuple[str, Path]]:
    """Yield the version and folder of this process's cgroups and of all their ancestors.

    A job's memory limit may be set on any of them.
    """
    paths = dict.fromkeys(_VERSIONS, "/")
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            paths |= dict.fromkeys(set(controllers.split(",")) & set(_VERSIONS), path)
    for version, path in paths.items():
        group = Path(path.lstrip("/"))
        yield from ((version, _CGROUP / version / each) for each in (group, *group.parents))


def _cgroup_room(process_bytes: int) -> Iterator[int]:
    """Yield the bytes left under each cgroup's limit.

    Where a group's usage cannot be read, this process's usage `process_bytes` is taken for it.
    """
    for version, folder in _cgroup_folders():
        limit, kinds = _VERSIONS[version]
        used = process_bytes
        with contextlib.suppress(OSError, ValueError):
            counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            used = sum(int(counts.get(kind, 0)) for kind in kinds) or used
        with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
            yield int((folder / limit).read_text()) - used


def available_bytes() -> int:
    """Return the least of the machine's free memory and what any limit on the process leaves."""
    import psutil

    used = psutil.Process().memory_info()
    room = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        import resource

        for cap, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(cap)[0]) != resource.RLIM_INFINITY:
                room.append(limit - taken)
        room += _cgroup_room(used.rss - used.shared)
    return max(min(room), 0)


def is_checked() -> bool:
    """Return whether memory is checked, which an environment variable can turn off."""
    return os.environ.get(_SWITCH, "1").lower() not in ("0", "false", "no", "off")


def require_memory(needed: float, subject: str, remedy: str) -> None:
    """Raise MemoryError if `needed` bytes are not available.

    The message starts with `subject`, as in "<subject> needs about 3 GB", and then gives `remedy`.
    """
    if needed > _ALWAYS_FITS and is_checked() and needed > (available := available_bytes()):
        raise MemoryError(
            f"{subject} needs about {needed / 1e9:,.2f} GB of memory, and "
            f"{available / 1e9:,.2f} GB is available. {remedy} To try anyway, set {_SWITCH}=0."
        )
