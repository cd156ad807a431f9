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
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1

    quota = _core_quota()
    return min(cores, quota) if quota else cores


class Threads:
    """Runs a kernel on pieces of a job, side by side.

    The threads live for one `run`, or for a `started` block. So a process can fork between calls.

    Args:
        count: How many threads may work, the caller's own included. By default, one for each core.
        splits: If false, a job is always one piece, as a sweep that works in place needs.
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
        most_in_a_round = self.count * LARGEST_PIECE
        if work > most_in_a_round:
            n_rounds = (work + most_in_a_round - 1) // most_in_a_round
            return self.count * n_rounds
        return max(min(self.count, work // SMALLEST_PIECE), 1)

    def share(self, kernel: Kernel, bounds: Split, work: int, *arguments: object) -> None:
        """Call `kernel(low, high, *arguments)` on pieces of a job of `work` inner-loop turns.

        `bounds(n_pieces)` says where to cut: see `evenly` and `by_outcomes`.
        """
        self.run(kernel.for_work(work), bounds(self.count_pieces(work)), *arguments)

    def run(self, function: Callable[..., None], bounds: Sequence[int], *arguments: object) -> None:
        """Call `function(low, high, *arguments)` for each two neighbours in `bounds`."""
        pieces = list(pairwise(bounds))
        unclaimed = iter(pieces)

        def take_pieces() -> None:
            for low, high in unclaimed:
                function(low, high, *arguments)

        # The calling thread works too.
        n_helpers = min(self.count, len(pieces)) - 1
        if n_helpers < 1:
            take_pieces()
            return

        futures = []
        with nullcontext(self._pool) if self._pool else ThreadPoolExecutor(n_helpers) as pool:
            try:
                with suppress(RuntimeError):  # Once the main thread has ended, none can start.
                    for _ in range(n_helpers):
                        futures.append(pool.submit(take_pieces))
                take_pieces()
            finally:
                pieces.clear()  # After an error or Ctrl-C, the helpers find no more to take.
            for future in futures:
                future.result()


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
        # Find the outcome at each cut, then the pair and the state that begin there or next.
        outcomes = [transitions.n_outcomes * piece // n_pieces for piece in range(1, n_pieces)]
        pairs = transitions.first_outcome.searchsorted(np.array(outcomes, np.int32))
        states = transitions.first_pair.searchsorted(pairs.astype(np.int32)).tolist()
        return sorted({0, *states, transitions.n_states})

    return bounds
