"""How much memory this process may still take, on the host or on a GPU."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from .arrays import Array, computing_on, is_on_device, library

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


def _device_room(array: Array) -> float:
    """Return what an array's library could still allocate on its device, or ∞ if it cannot say.

    That includes the memory which the library has taken from the driver, and is not using.
    """
    name, device = library(array), array.device
    if name == "jax":
        counts = device.memory_stats() or {}
        return float(counts.get("bytes_limit", math.inf) - counts.get("bytes_in_use", 0))
    with computing_on(array):
        if name == "cupy":
            pool = sys.modules["cupy"].get_default_memory_pool()
            return float(device.mem_info[0] + pool.free_bytes())
        if not array.is_cuda:
            return math.inf
        cuda = sys.modules["torch"].cuda
        return float(cuda.mem_get_info()[0] + cuda.memory_reserved() - cuda.memory_allocated())


def _host_room() -> int:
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


def available_bytes(beside: Array = None) -> float:
    """Return the free memory of the host, or of the device on which `beside` lies."""
    return _device_room(beside) if _is_device(beside) else _host_room()


def _is_device(beside: Array) -> bool:
    return beside is not None and is_on_device(beside)


def is_checked() -> bool:
    """Return whether memory is checked, which an environment variable can turn off."""
    return os.environ.get(_SWITCH, "1").lower() not in ("0", "false", "no", "off")


def require_memory(needed: float, subject: str, remedy: str, beside: Array = None) -> None:
    """Raise MemoryError if `needed` bytes are not available, on the host or `beside` an array.

    The message starts with `subject`, as in "<subject> needs about 3 GB", and then gives `remedy`.
    """
    if needed > _ALWAYS_FITS and is_checked() and needed > (available := available_bytes(beside)):
        where = "the GPU's memory" if _is_device(beside) else "memory"
        raise MemoryError(
            f"{subject} needs about {needed / 1e9:,.2f} GB of {where}, and "
            f"{available / 1e9:,.2f} GB is available. {remedy} To try anyway, set {_SWITCH}=0."
        )
