"""Stages in another viewing order."""

from typing import Any

import numpy as np

from smdp_gym.internal import Level, Stage, Transitions
from smdp_gym.support import Ints, Kernel

from ..sweep import Sweeper, split_states

_index = np.uint64
_ONE = _index(1)


class Rearranger:
    """Stages that share something and get the same order still share it."""

    def __init__(self, sweep: Sweeper) -> None:
        self._sweep = sweep
        self._moved: dict[tuple[int, bytes], Transitions] = {}
        self._made: dict[tuple[int, int], Stage] = {}
        self._alike: dict[int, bool] = {}

    def __call__(self, stage: Stage, pairs: Ints) -> Stage:
        """`pairs` permutes each state's own."""
        old, pairs = stage.transitions, pairs.astype(np.int32, copy=False)
        if (key := (id(old), pairs.tobytes())) not in self._moved:
            self._moved[key] = self._permuted(old, pairs)
        new, reward = self._moved[key], stage.reward
        if (twin := (id(stage), id(new))) not in self._made:
            if stage.level != Level.STATE:
                reward = reward[pairs if stage.level == Level.PAIR else old.outcomes_in(pairs)]
            self._made[twin] = Stage(new, reward, stage.level)
        return self._made[twin]

    def _permuted(self, old: Transitions, pairs: Ints) -> Transitions:
        sweep, work = self._sweep, old.n_outcomes
        before = old.first_pair, old.action, old.first_outcome, old.next_state, old.probability
        if id(old) not in self._alike:
            self._alike[id(old)] = _actions_are_alike.for_work(work)(before)
        links = None if self._alike[id(old)] else (before[2].copy(), np.empty_like(before[3]))
        action, probability = np.empty_like(old.action), np.empty(work)
        bounds = split_states(old, sweep.count_pieces(work))
        sweep.run(_move.for_work(work), bounds, pairs, before, (action, probability), links)
        first_outcome, next_state = links or before[2:4]
        if links and np.array_equal(first_outcome, old.first_outcome):
            first_outcome = old.first_outcome
        return Transitions(old.first_pair, action, first_outcome, next_state, probability)


@Kernel
def _actions_are_alike(before: Any) -> bool:
    """Whether each state's actions share their next states, so that no order moves those."""
    first_pair, _, first_outcome, next_state, _ = before
    for state in range(len(first_pair) - 1):
        for pair in range(first_pair[state] + 1, first_pair[state + 1]):
            first, end = first_outcome[pair], first_outcome[pair + 1]
            if end - first != first - first_outcome[pair - 1]:
                return False
            for outcome in range(first, end):
                if next_state[outcome] != next_state[outcome - (end - first)]:
                    return False
    return True


@Kernel
def _move(low: int, high: int, pairs: Any, before: Any, after: Any, links: Any) -> None:
    """`after` gets actions and probabilities; `links`, unless None, bounds and next states."""
    first_pair, action, first_outcome, next_state, probability = before
    place = _index(first_outcome[first_pair[low]])
    for pair in range(_index(first_pair[low]), _index(first_pair[high])):
        old = _index(pairs[pair])
        after[0][pair] = action[old]
        if links is not None:
            links[0][pair] = place
        for outcome in range(_index(first_outcome[old]), _index(first_outcome[old + _ONE])):
            after[1][place] = probability[outcome]
            if links is not None:
                links[1][place] = next_state[outcome]
            place += _ONE
