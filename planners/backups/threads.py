"""Divide a kernel's work among threads. They never change a result."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Kernel, core_quota, whole_number

# In inner-loop turns. Less does not repay waking a thread; more would keep Ctrl-C waiting.
SMALLEST_PIECE = 200_000
LARGEST_PIECE = 2_000_000

# From a number of pieces to their bounds. It may give fewer.
Split: TypeAlias = Callable[[int], list[int]]

_core_quota = cache(core_quota)  # Reading it takes longer than a small solve.


def usable_cores() -> int:
    """The number of cores that this process may run on, within its quota of processor time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _core_quota() or cores or 1)


class Threads:
    """How many threads may work. They live for one `run`, or for a `started` block.

    So a process can fork between calls. Unless it `splits` work, all states are swept in one piece.
    """

    def __init__(self, count: int | None = None, splits: bool = True) -> None:
        self.count = usable_cores() if count is None else whole_number("threads", count, 1)
        self._splits = splits
        self._pool: ThreadPoolExecutor | None = None

    @contextmanager
    def started(self) -> Iterator[None]:
        """Keep the threads between the runs of this block."""
        if self._pool is not None or self.count == 1:
            yield
            return
        with ThreadPoolExecutor(self.count - 1) as self._pool:
            try:
                yield
            finally:
                self._pool = None

    def count_pieces(self, work: int) -> int:
        """How many pieces to cut `work` inner-loop turns into."""
        if not self._splits:
            return 1
        if work > self.count * LARGEST_PIECE:
            return self.count * -(-work // (self.count * LARGEST_PIECE))
        return max(min(self.count, work // SMALLEST_PIECE), 1)

    def share(self, kernel: Kernel, bounds: Split, work: int, *arguments: object) -> None:
        """Call `kernel(low, high, *arguments)` on pieces of a job of `work` inner-loop turns.

        `bounds(n_pieces)` says where to cut: see `evenly` and `by_outcomes`.
        """
        self.run(kernel.for_work(work), bounds(self.count_pieces(work)), *arguments)

    def run(self, function: Callable[..., None], bounds: Sequence[int], *arguments: object) -> None:
        """Call `function(low, high, *arguments)` for each two neighbours in `bounds`."""
        pieces = list(pairwise(bounds))
        helping = []
        unclaimed = iter(pieces)
        helpers = min(self.count, len(pieces)) - 1

        def work() -> None:
            for piece in unclaimed:
                function(*piece, *arguments)

        if helpers < 1:
            return work()
        with nullcontext(self._pool) if self._pool else ThreadPoolExecutor(helpers) as pool:
            try:
                with suppress(RuntimeError):  # Once the main thread has ended, none can start.
                    for _ in range(helpers):
                        helping.append(pool.submit(work))
                work()
            finally:
                pieces.clear()
            for each in helping:
                each.result()


def evenly(count: int, smallest: int = 1) -> Split:
    """Cuts `count` items into equal pieces, of at least `smallest` items if there are several."""

    def bounds(n_pieces: int) -> list[int]:
        n_pieces = max(min(n_pieces, count // smallest), 1)
        return [count * piece // n_pieces for piece in range(n_pieces + 1)]

    return bounds


def by_outcomes(transitions: Transitions) -> Split:
    """Cuts the states into runs with about equal numbers of outcomes."""

    def bounds(n_pieces: int) -> list[int]:
        if n_pieces == 1:
            return [0, transitions.n_states]
        marks = [transitions.n_outcomes * piece // n_pieces for piece in range(1, n_pieces)]
        pairs = transitions.first_outcome.searchsorted(np.array(marks, np.int32)).astype(np.int32)
        states = transitions.first_pair.searchsorted(pairs).tolist()
        return sorted({0, *states, transitions.n_states})

    return bounds
