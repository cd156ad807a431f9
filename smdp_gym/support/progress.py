"""A progress bar that appears only in a terminal, and only once the work has proved long."""

import sys
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any, Self, TypeVar

_T = TypeVar("_T")

_PATIENCE_SECONDS = 0.7
_terminal = threading.Lock()


class Progress:
    """A context manager that shows `done` of `total` on standard error; the outermost one wins."""

    def __init__(self, description: str, total: float | None = None) -> None:
        self._description = description
        self._total = total
        self._bar: Any = None

    def __enter__(self) -> Self:
        self._due = time.monotonic() + _PATIENCE_SECONDS
        in_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._owner = in_terminal and _terminal.acquire(blocking=False)
        return self

    def update(self, done: float = 0) -> None:
        """Report how much is done in all."""
        if not self._owner or time.monotonic() < self._due:
            return
        if self._bar is None:
            from rich import console, markup, progress

            self._bar = progress.Progress(
                console=console.Console(stderr=True), transient=True, redirect_stdout=False
            )
            self._task = self._bar.add_task(markup.escape(self._description), total=self._total)
            self._bar.start()
        self._bar.update(self._task, completed=done)

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.stop()
        if self._owner:
            _terminal.release()


def track(items: Sequence[_T], description: str) -> Iterator[_T]:
    """Yield `items` under a `Progress`."""
    with Progress(description, len(items)) as progress:
        for done, item in enumerate(items):
            progress.update(done)
            yield item
