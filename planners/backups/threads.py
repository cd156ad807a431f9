"""Divide a kernel's work among threads. They never change a result."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from itertools import pairwise

import numpy as np

from smdp_gym.model.transitions import Transitions
from smdp_gym.support import core_quota, whole_number

# In inner-loop turns. Less does not repay waking a thread; more would keep Ctrl-C waiting.
SMALLEST_PIECE = 200_000
LARGEST_PIECE = 2_000_000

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


def split_states(transitions: Transitions, n_pieces: int) -> list[int]:
    """The bounds of at most `n_pieces` runs of states with about equal numbers of outcomes."""
    if n_pieces == 1:
        return [0, transitions.n_states]
    marks = [transitions.n_outcomes * piece // n_pieces for piece in range(1, n_pieces)]
    pairs = transitions.first_outcome.searchsorted(np.array(marks, np.int32)).astype(np.int32)
    return sorted({0, *transitions.first_pair.searchsorted(pairs).tolist(), transitions.n_states})
