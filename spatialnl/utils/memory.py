"""How much memory this process could have."""

import os
from contextlib import suppress
from pathlib import Path

_CONTAINER_LIMITS = "memory.max", "memory/memory.limit_in_bytes"
#: For a system that does not say.
_ASSUMED = 64e9


def memory_limit() -> float:
    """In bytes: the least of the machine's, a container's and the process's own."""
    limits: list[float] = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((limit for limit in limits if limit > 0), default=_ASSUMED)
