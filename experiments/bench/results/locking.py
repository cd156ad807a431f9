"""One benchmark at a time in a results folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from smdp_gym import InputError
from smdp_gym.support import SCRATCH_FILES, notify
from smdp_gym.support.messages import option

_LOCK_FILE = ".lock"


@contextmanager
def claim_folder(folder: Path) -> Iterator[None]:
    """Make the folder if need be, and keep other benchmarks out of it. Readers need no claim.

    The operating system holds the lock, and drops it when this process ends in any way. Workers
    are spawned, so they do not inherit it. The file that stays behind means nothing.
    """
    _refuse_foreign(folder)
    folder.mkdir(parents=True, exist_ok=True)
    # A soft lock is the file's mere existence, which would outlive a killed process.
    lock = FileLock(folder / _LOCK_FILE, timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{folder} is in use by another benchmark; wait for that to end, or choose another "
            + option("out")
        ) from None
    except PermissionError:
        raise
    except OSError as error:
        # Some clusters' file systems have no locks. Each run still records its source.
        notify(
            f"cannot lock {folder} ({error.strerror or error}): "
            "start no other benchmark in it until this one ends"
        )
    try:
        yield
    finally:
        lock.release()


def _refuse_foreign(folder: Path) -> None:
    """Refuse a folder that holds a user's own files, before a lock file is left among them."""
    if not folder.is_dir():
        return
    names = {path.name for path in folder.iterdir() if not path.match(SCRATCH_FILES)}
    names.discard(_LOCK_FILE)
    if names and not (folder / "settings.json").exists():
        raise InputError(
            f"{folder} holds other files, and no settings.json; choose another " + option("out")
        )
