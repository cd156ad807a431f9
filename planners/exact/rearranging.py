"""Stages in another viewing order."""

from typing import Any

import numpy as np

from smdp_gym.internal import Level, Stage, Transitions
from smdp_gym.support import Ints, Kernel

_index = np.uint64
_ONE = _index(1)


class Rearranger:
    """Stages that share something and get the same order still share it."""

    def __init__(self) -> None:
        self._moved: dict[tuple[int, bytes], Transitions] = {}
        self._made: dict[tuple[int, int], Stage] = {}

    def __call__(self, stage: Stage, pairs: Ints) -> Stage:
        """`pairs` permutes each state's own."""
        old, pairs = stage.transitions, pairs.astype(np.int32, copy=False)
        if (key := (id(old), pairs.tobytes())) not in self._moved:
            self._moved[key] = _permuted(old, pairs)
        new, reward = self._moved[key], stage.reward
        if (twin := (id(stage), id(new))) not in self._made:
            if stage.level != Level.STATE:
                reward = reward[pairs if stage.level == Level.PAIR else old.outcomes_in(pairs)]
            self._made[twin] = Stage(new, reward, stage.level)
        return self._made[twin]


def _permuted(old: Transitions, pairs: Ints) -> Transitions:
    before: tuple[Any, ...] = old.first_outcome, old.next_state, old.probability
    after: tuple[Any, ...] = tuple(map(np.empty_like, before))
    _move.for_work(old.n_outcomes)(pairs, before, after)
    # Where all actions have the same next states, as on the grid, those need no second copy.
    kept = (a if np.array_equal(a, b) else b for a, b in zip(before[:2], after, strict=False))
    first_outcome, next_state = kept
    return Transitions(old.first_pair, old.action[pairs], first_outcome, next_state, after[2])


@Kernel
def _move(pairs: Any, before: Any, after: Any) -> None:
    first_outcome, next_state, probability = before
    place = _index(0)
    after[0][0] = 0
    for pair in range(_index(len(pairs))):
        old = _index(pairs[pair])
        for outcome in range(_index(first_outcome[old]), _index(first_outcome[old + _ONE])):
            after[1][place], after[2][place] = next_state[outcome], probability[outcome]
            place += _ONE
        after[0][pair + _ONE] = place
