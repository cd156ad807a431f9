"""One epoch's sweep over the states, on threads, and what follows from it for a given policy."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from queue import SimpleQueue
from threading import Thread
from typing import Any, Self

import numpy as np

from smdp_gym import Model
from smdp_gym.internal import Level, Stage, Transitions, averaged, stage_at
from smdp_gym.support import Array, Floats, Kernel, core_quota, frozen, whole_number

from . import kernels
from .kernels import Arrays

# In inner-loop turns. Less does not repay waking a thread; more would keep Ctrl-C waiting.
SMALLEST_PIECE = 200_000
LARGEST_PIECE = 2_000_000

_core_quota = cache(core_quota)  # Reading it takes longer than a small solve.
# The calling thread's extra share of inner-loop turns, which it does while the others wake.
_HEAD_START = 60_000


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
        self.over(stage_at(self.model, epoch), kernel, next_values, *outputs, effort=effort)

    def over(
        self, stage: Stage, kernel: Kernel, next_values: Floats, *outputs: Any, effort: int = 1
    ) -> None:
        """The same for a given stage, listed or stored."""
        transitions, arrays = stage.transitions, self.arrays(stage, next_values)
        work = effort * transitions.n_outcomes + self.model.n_states
        self.run(kernel.for_work(work), self._balanced(transitions, work), arrays, *outputs)

    def arrays(self, stage: Stage, next_values: Floats) -> Arrays:
        """What a kernel reads of `stage`."""
        model, transitions = self.model, stage.transitions
        return Arrays(
            transitions.first_pair.view(np.uint32),
            transitions.first_outcome.view(np.uint32),
            transitions.next_state.view(np.uint32),
            transitions.probability,
            stage.reward,
            stage.level != Level.STATE,
            stage.reward if stage.level == Level.OUTCOME else None,
            model.terminal_rewards,
            discounted(next_values, model.discount),
        )

    def _balanced(self, transitions: Transitions, work: int) -> list[int]:
        key = (id(transitions), work)
        if key not in self._bounds:
            count = min(self.count_pieces(work), transitions.n_states)
            self._bounds[key] = split_states(transitions, count, _HEAD_START / work)
        return self._bounds[key]


def discounted(values: Floats, discount: float) -> Floats:
    # Frozen, as numba would compile again for a writable array.
    return frozen(values.view() if discount == 1 else discount * values)


def split_states(transitions: Transitions, n_pieces: int, extra: float = 0.0) -> list[int]:
    """The bounds of at most `n_pieces` runs of states with about equal numbers of outcomes.

    The last run also gets the share `extra` of all outcomes.
    """
    if n_pieces == 1:
        return [0, transitions.n_states]
    shared = (1 - extra) * transitions.n_outcomes
    marks = np.linspace(0, shared, n_pieces + 1)[1:-1].astype(np.int32)
    pairs = np.searchsorted(transitions.first_outcome, marks).astype(np.int32)
    inner = np.searchsorted(transitions.first_pair, pairs).tolist()
    return sorted({0, *inner, transitions.n_states})


def values_after(values: Floats, epoch: int) -> Floats:
    """V[epoch + 1]. With no horizon, `values` has a single row that holds for every epoch."""
    row: Floats = values[min(epoch + 1, len(values) - 1)]
    return row


def outcome_values(model: Model, epoch: int, next_values: Floats) -> Floats:
    """(n_outcomes,) Q(k, o): what accepting each outcome is worth."""
    stage = stage_at(model, epoch)
    return stage.outcome_rewards() + (model.discount * next_values)[stage.transitions.next_state]


def rejection_values(sweep: Sweeper, epoch: int, next_values: Floats, accept: Array) -> Floats:
    """(n_pairs,) W(k + 1): what rejecting each pair is worth; NaN where it is forced."""
    transitions = stage_at(sweep.model, epoch).transitions
    continuations = np.empty(transitions.n_pairs)
    sweep(kernels.follow, epoch, next_values, np.empty(transitions.n_states), accept, continuations)
    continuations[transitions.pair_forced] = np.nan
    return continuations


def offer_probabilities(sweep: Sweeper, epoch: int, accept: Array) -> Floats:
    """(n_outcomes,) the probability that each outcome is drawn, given its state."""
    transitions = stage_at(sweep.model, epoch).transitions
    reach_probability = np.empty(transitions.n_pairs)
    sweep(kernels.carry, epoch, sweep.model.terminal_rewards, accept, reach_probability)
    return (
        np.repeat(reach_probability, np.diff(transitions.first_outcome)) * transitions.probability
    )


def flow(sweep: Sweeper, epoch: int, accept: Array) -> Floats:
    """(n_outcomes,) the probability that the epoch ends with each outcome, given its state."""
    taken: Floats = offer_probabilities(sweep, epoch, accept) * accept
    return taken


def stored_flow(sweep: Sweeper, epoch: int, accept: Array) -> Floats:
    """`flow` for the probabilities of accepting each stored outcome."""
    with Sweeper(averaged(sweep.model), sweep.threads) as plain:
        return flow(plain, epoch, accept)


def flow_matrix(transitions: Transitions, taken: Floats) -> Any:
    """The sparse matrix whose entry (i, j) is the probability of moving from state i to j."""
    from scipy import sparse

    matrix = sparse.csr_array(
        (taken, transitions.next_state, transitions.first_outcome[transitions.first_pair]),
        shape=(transitions.n_states, transitions.n_states),
        copy=True,
    )
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return matrix


def next_density(transitions: Transitions, density: Floats, taken: Floats) -> Floats:
    """x(t + 1) from x(t) and the flow."""
    mass = density[transitions.outcome_state] * taken
    return np.bincount(transitions.next_state, mass, transitions.n_states).astype(np.float64)
