"""Share pieces of work among threads."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from queue import SimpleQueue
from threading import Thread
from typing import Any, Self

from smdp_gym.support import core_quota, whole_number

# In inner-loop turns. Less does not repay waking a thread; more would keep Ctrl-C waiting.
SMALLEST_PIECE = 200_000
LARGEST_PIECE = 2_000_000

_core_quota = cache(core_quota)  # Reading it takes longer than a small solve.


class Workers:
    """Threads that live for one call only, so that a process can fork between calls.

    They are fed through bare queues: an executor's futures cost as much as a small epoch.
    """

    def __init__(self, threads: int | None) -> None:
        self.threads = usable_cores() if threads is None else whole_number("threads", threads, 1)
        self._helpers: list[Thread] = []
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._errors: SimpleQueue[BaseException | None] = SimpleQueue()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for _ in self._helpers:
            self._jobs.put(None)
        while self._helpers:
            self._helpers.pop().join()

    def count_pieces(self, work: int) -> int:
        """How many pieces to cut `work` into."""
        if work > self.threads * LARGEST_PIECE:
            return self.threads * -(-work // (self.threads * LARGEST_PIECE))
        return max(min(self.threads, work // SMALLEST_PIECE), 1)

    def run(self, function: Callable[..., None], bounds: Sequence[int], *arguments: Any) -> None:
        """Call `function(low, high, *arguments)` for each two neighbours in `bounds`.

        The calling thread starts at once, on the last piece.
        """
        pieces = deque(pairwise(bounds))
        own = pieces.pop()

        def work() -> None:
            while pieces:
                try:
                    piece = pieces.pop()
                except IndexError:  # Another thread took the last one.
                    return
                function(*piece, *arguments)

        count = min(self.threads - 1, len(pieces))
        while len(self._helpers) < count:
            helper = Thread(target=self._serve, daemon=True)
            helper.start()
            self._helpers.append(helper)
        try:
            for _ in range(count):
                self._jobs.put(work)
            function(*own, *arguments)
            work()
        finally:
            pieces.clear()
        for _ in range(count):
            if (error := self._errors.get()) is not None:
                raise error

    def _serve(self) -> None:
        while (job := self._jobs.get()) is not None:
            try:
                job()
            except BaseException as error:
                self._errors.put(error)
            else:
                self._errors.put(None)


def usable_cores() -> int:
    """The number of cores that this process may run on, within its quota of processor time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _core_quota() or cores or 1)
