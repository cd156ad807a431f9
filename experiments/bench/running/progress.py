"""The benchmark's progress bar, which moves while the runs train in other processes.

A run appends a byte to its tally, a scratch file, for each hundredth of its budget. So the file's
size is the run's progress, and can never be read half written.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from smdp_gym.support import Progress

_MARKS = 100  # in the tally of a run that has spent its budget
_LOOK_SECONDS = 0.2


class StepTally:
    """Where one run tells how far it is. It travels to the run's process."""

    def __init__(self, path: Path, budget: int) -> None:
        self._path = path
        self._budget = budget
        self._marks = 0

    def mark(self, steps: int) -> None:
        """Tell that so many steps have been taken in all."""
        marks = _MARKS * steps // self._budget
        if marks > self._marks:
            # A full disk should cost the bar, and not the run.
            with suppress(OSError), self._path.open("ab") as file:
                file.write(bytes(marks - self._marks))
            self._marks = marks

    def close(self) -> None:
        """The run has ended, and from now on counts as a whole one."""
        self._path.unlink(missing_ok=True)


class RunCounter:
    """How many runs are done, with the shares of those that are training."""

    def __init__(self, folder: Path, ended: int, has_tallies: bool) -> None:
        self._folder = folder
        self._ended = ended
        self._has_tallies = has_tallies
        self._tallies: dict[object, StepTally] = {}
        self._lock = threading.Lock()

    def tally_for(self, run: object, budget: int) -> StepTally | None:
        """A tally for the run with this key, unless nobody would see it."""
        if not self._has_tallies:
            return None
        self._tallies[run] = StepTally(self._folder / str(len(self._tallies)), budget)
        return self._tallies[run]

    def end(self, run: object) -> None:
        """Count the run with this key as done, however far it got."""
        with self._lock:
            self._ended += 1
            if run in self._tallies:
                self._tallies[run].close()

    def done(self) -> float:
        with self._lock:
            marks = sum(path.stat().st_size for path in self._folder.iterdir())
            return self._ended + marks / _MARKS


@contextmanager
def showing_progress(total: int, ended: int, *, is_local: bool) -> Iterator[RunCounter]:
    """In a terminal, show a bar for `total` runs. A cluster's runs count only once they end."""
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    stop = threading.Event()

    # A run that was just killed may still hold its tally open.
    scratch = TemporaryDirectory(ignore_cleanup_errors=True)
    with scratch as folder, Progress("Benchmarking", total) as bar:
        counter = RunCounter(Path(folder), ended, in_terminal and is_local)

        def refresh() -> None:
            while in_terminal and not stop.wait(_LOOK_SECONDS):
                with suppress(OSError):  # Scratch folders may be swept during a long benchmark.
                    bar.update(counter.done())

        thread = threading.Thread(target=refresh, daemon=True)
        thread.start()
        try:
            yield counter
        finally:
            stop.set()
            thread.join()
