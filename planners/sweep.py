"""Run a kernel over an epoch's states, on several threads if there is enough to do."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise
from typing import Any, Self

import numpy as np

from smdp_gym.model.core import Model, stage_at
from smdp_gym.model.stage import Level, Transitions
from smdp_gym.support.arrays import Floats
from smdp_gym.support.compiled import Kernel
from smdp_gym.support.errors import whole_number

from .kernels import Arrays

# In inner-loop turns. Less does not repay waking a thread; more would keep Ctrl-C waiting.
SMALLEST_PIECE = 100_000
LARGEST_PIECE = 2_000_000


class Workers:
    """Threads that live for one call only, so that a process can fork between calls."""

    def __init__(self, threads: int | None) -> None:
        self.threads = usable_cores() if threads is None else whole_number("threads", threads, 1)
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None

    def count_pieces(self, work: int) -> int:
        """How many pieces to cut `work` into."""
        if work > self.threads * LARGEST_PIECE:
            return self.threads * -(-work // (self.threads * LARGEST_PIECE))
        return max(min(self.threads, work // SMALLEST_PIECE), 1)

    def run(self, function: Callable[..., None], bounds: Sequence[int], *arguments: Any) -> None:
        """Call `function(low, high, *arguments)` for each two neighbours in `bounds`."""
        if len(bounds) == 2:
            function(*bounds, *arguments)
            return
        pieces = deque(pairwise(bounds))

        def work() -> None:
            while pieces:
                piece = None
                with suppress(IndexError):  # Another thread took the last one.
                    piece = pieces.pop()
                if piece is not None:
                    function(*piece, *arguments)

        helpers = []
        for _ in range(min(self.threads, len(pieces)) - 1):
            self._pool = self._pool or ThreadPoolExecutor(self.threads - 1)
            helpers.append(self._pool.submit(work))
        try:
            work()
        finally:
            pieces.clear()
        for helper in helpers:
            helper.result()


class Sweeper(Workers):
    """Applies the kernels of `planners.kernels` to a model. Threads never change a result."""

    def __init__(self, model: Model, threads: int | None = None) -> None:
        super().__init__(threads)
        self.model = model
        self._bounds: dict[tuple[int, int], list[int]] = {}

    def __call__(
        self, kernel: Kernel, epoch: int, next_values: Floats, *outputs: Any, effort: int = 1
    ) -> None:
        """Run `kernel` on `epoch`; each outcome costs it `effort` inner-loop turns."""
        model = self.model
        stage = stage_at(model, epoch)
        transitions = stage.transitions
        arrays = Arrays(
            transitions.first_pair.view(np.uint32),
            transitions.first_outcome.view(np.uint32),
            transitions.next_state.view(np.uint32),
            transitions.probability,
            stage.reward,
            stage.level != Level.STATE,
            stage.reward if stage.level == Level.OUTCOME else None,
            model.terminal_rewards,
            _discounted(next_values, model.discount),
        )
        work = effort * transitions.n_outcomes + model.n_states
        self.run(kernel.for_work(work), self._balanced(transitions, work), arrays, *outputs)

    def _balanced(self, transitions: Transitions, work: int) -> list[int]:
        key = (id(transitions), work)
        if key not in self._bounds:
            self._bounds[key] = split_states(
                transitions, min(self.count_pieces(work), transitions.n_states)
            )
        return self._bounds[key]


def _discounted(values: Floats, discount: float) -> Floats:
    ahead = values.view() if discount == 1 else discount * values
    ahead.flags.writeable = False  # numba would compile again for a writable array.
    return ahead


def split_states(transitions: Transitions, n_pieces: int) -> list[int]:
    """The bounds of at most `n_pieces` runs of states with about equal numbers of outcomes."""
    if n_pieces == 1:
        return [0, transitions.n_states]
    marks = np.linspace(0, transitions.n_outcomes, n_pieces + 1)[1:-1].astype(np.int32)
    pairs = np.searchsorted(transitions.first_outcome, marks).astype(np.int32)
    inner = np.searchsorted(transitions.first_pair, pairs).tolist()
    return sorted({0, *inner, transitions.n_states})


def usable_cores() -> int:
    """The number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
