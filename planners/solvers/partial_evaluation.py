"""Steps of one fixed rule, for modified policy iteration.

A rule takes few of a state's outcomes, so its step is several times cheaper than a full one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from smdp_gym.model.data import stage_at
from smdp_gym.support import Floats, Kernel

from ..backups.kernels import Arrays
from ..backups.threads import Sweeper, split_states

_index = np.uint64
_ONE = _index(1)


class Moves(NamedTuple):
    """A sparse matrix. Each piece of states packs its rows from its own first outcome on."""

    count: Any  # by state
    next_state: Any
    probability: Any


class OneRule:
    """The rule of the last `step`."""

    def __init__(self, sweep: Sweeper, kernel: Kernel) -> None:
        self._sweep, self._kernel, self._stage = sweep, kernel, stage_at(sweep.model, 0).expanded()
        size, counts = self._stage.transitions.n_outcomes, np.empty(sweep.model.n_states, np.uint32)
        self._accept = np.empty(size, bool)
        self._moves = Moves(counts, np.empty(size, np.uint32), np.empty(size))

    def step(self, epoch: int, next_values: Floats, values: Floats) -> None:
        """A full step, which is a little slower for marking what it accepts."""
        self._sweep(self._kernel, epoch, next_values, values, self._accept)

    def following(self) -> Callable[[Floats], Floats]:
        """x -> discount * P x, for the rule's moves P."""
        sweep, transitions, moves = self._sweep, self._stage.transitions, self._moves
        model = sweep.model
        work, arrays = transitions.n_outcomes, sweep.arrays(self._stage, model.terminal_rewards)
        bounds = split_states(transitions, sweep.count_pieces(work))
        sweep.run(_pack.for_work(work), bounds, arrays, self._accept, model.discount, moves)
        work = int(moves.count.sum()) + model.n_states

        def step(amounts: Floats) -> Floats:
            result = np.empty_like(amounts)
            sweep.run(_multiply.for_work(work), bounds, arrays, moves, amounts, result)
            return result

        return step


@Kernel
def _pack(low: int, high: int, arrays: Arrays, accept: Any, discount: float, moves: Moves) -> None:
    first_pair, first_outcome = arrays.first_pair, arrays.first_outcome
    place = _index(first_outcome[first_pair[low]])
    for state in range(_index(low), _index(high)):
        start, reached = place, discount
        for pair in range(_index(first_pair[state]), _index(first_pair[state + _ONE])):
            first, end = _index(first_outcome[pair]), _index(first_outcome[pair + _ONE])
            onward, takes_any = 0.0, False
            for outcome in range(first, end):
                takes_any |= accept[outcome]
            if not takes_any:
                continue
            for outcome in range(first, end):
                share = reached * arrays.probability[outcome]
                moves.next_state[place], moves.probability[place] = (
                    arrays.next_state[outcome],
                    share,
                )
                place += _index(accept[outcome])
                onward += share * (1.0 - accept[outcome])
            if (reached := onward) == 0:
                break
        moves.count[state] = place - start


@Kernel
def _multiply(low: int, high: int, arrays: Arrays, moves: Moves, amounts: Any, result: Any) -> None:
    end = _index(arrays.first_outcome[arrays.first_pair[low]])
    for state in range(_index(low), _index(high)):
        start, end, total = end, end + _index(moves.count[state]), 0.0
        for place in range(start, end):
            total += moves.probability[place] * amounts[moves.next_state[place]]
        result[state] = total
