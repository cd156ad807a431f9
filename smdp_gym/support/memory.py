"""Refuse work that cannot fit in memory, before any of it is allocated."""

from .cgroups import memory_left
from .errors import OutOfMemoryError

_ALWAYS_FITS = 64 * 2**20


def require_memory(n_bytes: int, what: str) -> None:
    """Raise unless `n_bytes` more can be allocated for `what`."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (free := _free_bytes()):
        raise OutOfMemoryError(
            f"{what} is too large: it needs about {min(n_bytes, 10**30) / 1e9:,.1f} GB of memory, "
            f"and {free / 1e9:,.1f} GB is free"
        )


def _free_bytes() -> int:
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    free: list[int] = [psutil.virtual_memory().available]
    if (left := memory_left(used.rss)) is not None:
        free.append(left)
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free.append(limit - used.vms)
    return max(min(free), 0)
