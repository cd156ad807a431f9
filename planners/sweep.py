"""Run a kernel over an epoch's states, on several threads if there is enough to do."""

from typing import Any

import numpy as np

from smdp_gym import Model
from smdp_gym.internal import Level, Transitions, stage_at
from smdp_gym.support import Floats, Kernel, frozen

from .kernels import Arrays
from .workers import Workers

# The calling thread's extra share of inner-loop turns, which it does while the others wake.
_HEAD_START = 60_000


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
            discounted(next_values, model.discount),
        )
        work = effort * transitions.n_outcomes + model.n_states
        self.run(kernel.for_work(work), self._balanced(transitions, work), arrays, *outputs)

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
