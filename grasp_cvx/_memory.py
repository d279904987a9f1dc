"""Refuse work that cannot fit in memory, before the system or a solver ends the process."""

import os
from contextlib import suppress
from pathlib import Path

CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
ALWAYS_FITS = 2e8  # bytes: the system is not asked about less


def limit() -> float:
    """The least of the machine's memory and any limits on this process."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])  # negative if there is none
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(each for each in limits if each > 0)


def fits(size: float) -> bool:
    return size <= ALWAYS_FITS or size <= limit()


def require(size: float, what: str, cure: str) -> None:
    if not fits(size):
        amounts = f"about {size / 1e9:,.1f} GB of memory, and the limit is {limit() / 1e9:,.1f} GB"
        raise MemoryError(f"{what} would need {amounts}. {cure}")
