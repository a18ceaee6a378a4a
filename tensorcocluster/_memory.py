"""How much memory this process may still take."""

import contextlib
import sys
from pathlib import Path

# Asking the system costs more than a small solve does.
_ALWAYS_FITS = 2**25
_CGROUP = Path("/sys/fs/cgroup")


def available_bytes() -> int:
    """The least of the machine's free memory and what is left under any cap on the process."""
    import psutil

    used, room = psutil.Process().memory_info(), [psutil.virtual_memory().available]
    if sys.platform == "linux":
        import resource

        for cap, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(cap)[0]) != resource.RLIM_INFINITY:
                room.append(limit - taken)
        for name in ("memory.max", "memory/memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                room.append(int((_CGROUP / name).read_text()) - used.rss)
    return max(min(room), 0)


def require_memory(needed: float, subject: str, remedy: str) -> None:
    if needed > _ALWAYS_FITS and needed > (available := available_bytes()):
        raise MemoryError(
            f"{subject} needs about {needed / 1e9:,.2f} GB of memory, and "
            f"{available / 1e9:,.2f} GB is available. {remedy}"
        )
