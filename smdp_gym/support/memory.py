"""Refuse work that cannot fit in memory, before any of it is allocated.

Linux control groups count too: they limit memory and cores in a container or under Slurm.
"""

import math
import re
from collections.abc import Iterable, Iterator, Sized
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path, PurePosixPath
from typing import TypeVar

from .errors import OutOfMemoryError

_T = TypeVar("_T")

_ALWAYS_FITS = 64 * 2**20  # bytes; for less, asking the system is not worth its time
_ITEMS_A_CHECK = 2**16

_PROCESS = Path("/proc/self")
_UNREADABLE = (OSError, ValueError)  # A group without a limit has no file, or says "max".


def require_memory(n_bytes: int, what: str) -> None:
    """Raise unless `n_bytes` more can be allocated for `what`."""
    if n_bytes <= _ALWAYS_FITS:
        return
    free = _free_bytes()
    if n_bytes > free:
        needed = f"about {n_bytes / 1e9:,.1f}" if n_bytes < 10**18 else "over a billion"
        raise OutOfMemoryError(
            what
            + f" is too large: it needs {needed} GB of memory, and {free / 1e9:,.1f} GB is free"
        )


def within_memory(items: Iterable[_T], bytes_each: int, name: str) -> Iterable[_T]:
    """`items`, or an error once they cannot fit. An iterator may be endless, so it is watched."""
    if isinstance(items, Sized):
        try:
            count = len(items)
        except OverflowError:  # A range can be longer than `len` can say.
            count = 2**63
        require_memory(bytes_each * count, name)
        return items

    def pieces(rest: Iterator[_T]) -> Iterator[Iterable[_T]]:
        # Each piece is read to its end before the loop takes the first item of the next.
        for n_pieces, first in enumerate(rest):
            count = n_pieces * _ITEMS_A_CHECK
            require_memory(bytes_each * count, name + f", with no end after {count:,} items,")
            yield chain([first], islice(rest, _ITEMS_A_CHECK - 1))

    return chain.from_iterable(pieces(iter(items)))


def _free_bytes() -> int:
    """What this process may still allocate, under the tightest of all its limits."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    free: list[int] = [psutil.virtual_memory().available]

    left_in_group = memory_left(used.rss)
    if left_in_group is not None:
        free.append(left_in_group)

    if hasattr(psutil, "RLIMIT_AS"):  # `ulimit -v` and `ulimit -d`
        for kind, held in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            soft_limit, _ = process.rlimit(kind)
            if soft_limit > 0:
                free.append(soft_limit - held)
    return max(min(free), 0)


def memory_left(own_bytes: int, process: Path = _PROCESS) -> int | None:
    """The bytes to spare in the tightest group, for a process that holds `own_bytes`."""
    left = []
    for folder in _folders("memory", process):
        for name in ("memory.max", "memory.limit_in_bytes"):  # Versions 2 and 1 of control groups.
            with suppress(*_UNREADABLE):
                limit = int((folder / name).read_text())
                left.append(limit - max(own_bytes, _held_bytes(folder)))
    return min(left, default=None)


def core_quota(process: Path = _PROCESS) -> int | None:
    """The tightest quota of processor time, rounded up to whole cores."""
    quotas = []
    for folder in _folders("cpu", process):
        # Version 2 has the quota and the period in one file, and version 1 in two.
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(*_UNREADABLE):
                words = " ".join((folder / name).read_text() for name in names).split()
                quota, period = map(int, words)
                if quota > 0 and period > 0:
                    quotas.append(math.ceil(quota / period))
    return min(quotas, default=None)


def _held_bytes(folder: Path) -> int:
    """What all the group's processes hold. Cached files do not count, as they make way."""
    found = re.search(r"^(?:anon|total_rss) (\d+)$", _text(folder / "memory.stat"), re.MULTILINE)
    return int(found[1]) if found else 0


def _folders(controller: str, process: Path) -> Iterator[Path]:
    """The folders of the process's own group and its ancestors, as far as they are mounted."""
    groups = _own_groups(controller, process)
    for line in _text(process / "mountinfo").splitlines():
        with suppress(ValueError):
            # Such as "36 25 0:31 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw".
            mount, _, file_system = line.partition(" - ")
            kind, _, options = file_system.split()
            root, mount_point = mount.split()[3:5]
            if kind in groups and (kind == "cgroup2" or controller in options.split(",")):
                top = Path(_unescaped(mount_point))
                yield top
                # A container mounts only its own part of the tree.
                own = groups[kind].relative_to(_unescaped(root))
                yield from (top / each for each in (own, *own.parents) if each.parts)


def _own_groups(controller: str, process: Path) -> dict[str, PurePosixPath]:
    """The process's group for `controller`, by the kind of file system: "cgroup" or "cgroup2"."""
    groups = {}
    for line in _text(process / "cgroup").splitlines():
        # Such as "4:cpu,cpuacct:/job" in version 1, and "0::/job" in version 2.
        _, _, after_number = line.partition(":")
        controllers, _, group = after_number.partition(":")
        if not controllers:
            groups["cgroup2"] = PurePosixPath(group)
        elif controller in controllers.split(","):
            groups["cgroup"] = PurePosixPath(group)
    return groups


def _unescaped(path: str) -> str:
    """A path from mountinfo, which writes a space or a tab as a backslash and octal digits."""
    return re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), path)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""
