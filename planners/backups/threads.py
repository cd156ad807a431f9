"""One epoch's sweep over the states, on threads, and what follows from it for a given policy."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import Any, Self

import numpy as np

from smdp_gym import Model
from smdp_gym.model.data import averaged, stage_at
from smdp_gym.model.rewards import Level
from smdp_gym.model.stage import Stage
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Array, Floats, Kernel, core_quota, frozen, whole_number

from . import kernels
from .kernels import Arrays

# In inner-loop turns. Less does not repay waking a thread; more would keep Ctrl-C waiting.
SMALLEST_PIECE = 200_000
LARGEST_PIECE = 2_000_000

_core_quota = cache(core_quota)  # Reading it takes longer than a small solve.


def usable_cores() -> int:
    """The number of cores that this process may run on, within its quota of processor time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _core_quota() or cores or 1)


class Sweeper:
    """Applies kernels to a model. Threads never change a result.

    They live only as long as the `with` block, so that a process can fork between calls.
    """

    def __init__(self, model: Model, threads: int | None = None) -> None:
        self.model = model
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
        pieces, helping = list(pairwise(bounds)), []
        unclaimed = iter(pieces)

        def work() -> None:
            for piece in unclaimed:
                function(*piece, *arguments)

        try:
            for _ in range(min(self.threads, len(pieces)) - 1):
                self._pool = self._pool or ThreadPoolExecutor(self.threads - 1)
                with suppress(RuntimeError):  # Once the main thread has ended, none can start.
                    helping.append(self._pool.submit(work))
            work()
        finally:
            pieces.clear()
        for each in helping:
            each.result()

    def __call__(
        self, kernel: Kernel, epoch: int, next_values: Floats, *outputs: Any, effort: int = 1
    ) -> None:
        """Run `kernel` on `epoch`; each outcome costs it `effort` inner-loop turns."""
        self.over(
            stage_at(self.model, epoch).expanded(), kernel, next_values, *outputs, effort=effort
        )

    def over(
        self, stage: Stage, kernel: Kernel, next_values: Floats, *outputs: Any, effort: int = 1
    ) -> None:
        """The same for a given stage, listed or stored."""
        transitions, arrays = stage.transitions, self.arrays(stage, next_values)
        work = effort * transitions.n_outcomes + self.model.n_states
        bounds = split_states(transitions, self.count_pieces(work))
        self.run(kernel.for_work(work), bounds, arrays, *outputs)

    def arrays(self, stage: Stage, next_values: Floats) -> Arrays:
        """What a kernel reads of `stage`."""
        model, transitions = self.model, stage.transitions
        return Arrays(
            transitions.first_pair.view(np.uint32),
            transitions.first_outcome.view(np.uint32),
            transitions.next_state.view(np.uint32),
            transitions.probability,
            stage.rewards.amount,
            stage.rewards.level != Level.STATE,
            stage.rewards.amount if stage.rewards.level == Level.OUTCOME else None,
            model.terminal_rewards,
            discounted(next_values, model.discount),
        )


def discounted(values: Floats, discount: float) -> Floats:
    # Frozen, as numba would compile again for a writable array.
    return frozen(values.view() if discount == 1 else discount * values)


def split_states(transitions: Transitions, n_pieces: int) -> list[int]:
    """The bounds of at most `n_pieces` runs of states with about equal numbers of outcomes."""
    if n_pieces == 1:
        return [0, transitions.n_states]
    marks = [transitions.n_outcomes * piece // n_pieces for piece in range(1, n_pieces)]
    pairs = transitions.first_outcome.searchsorted(np.array(marks, np.int32)).astype(np.int32)
    return sorted({0, *transitions.first_pair.searchsorted(pairs).tolist(), transitions.n_states})


def values_after(values: Floats, epoch: int) -> Floats:
    """V[epoch + 1]. With no horizon, `values` has a single row that holds for every epoch."""
    row: Floats = values[min(epoch + 1, len(values) - 1)]
    return row


def outcome_values(model: Model, epoch: int, next_values: Floats) -> Floats:
    """(n_outcomes,) Q(k, o): what accepting each outcome is worth."""
    stage = stage_at(model, epoch).expanded()
    return stage.outcome_rewards() + (model.discount * next_values)[stage.transitions.next_state]


def rejection_values(sweep: Sweeper, epoch: int, next_values: Floats, accept: Array) -> Floats:
    """(n_pairs,) W(k + 1): what rejecting each pair is worth; NaN where it is forced."""
    transitions = stage_at(sweep.model, epoch).expanded().transitions
    continuations = np.empty(transitions.n_pairs)
    sweep(kernels.follow, epoch, next_values, np.empty(transitions.n_states), accept, continuations)
    continuations[transitions.pair_forced] = np.nan
    return continuations


def offer_probabilities(sweep: Sweeper, epoch: int, accept: Array) -> Floats:
    """(n_outcomes,) the probability that each outcome is drawn, given its state."""
    transitions = stage_at(sweep.model, epoch).expanded().transitions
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
