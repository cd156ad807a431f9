"""Stages in another viewing order."""

from typing import Any

import numpy as np

from smdp_gym.model.rewards import Level, Rewards
from smdp_gym.model.stage import Stage
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Ints, Kernel

from ..backups.kernels import share_next_states
from ..backups.threads import Threads, by_outcomes

_index = np.uint64
_ONE = _index(1)


class Rearranger:
    """Stages that share something and get the same order still share it."""

    def __init__(self, threads: Threads) -> None:
        self._threads = threads
        self._moved: dict[tuple[int, bytes], Transitions] = {}
        self._made: dict[tuple[int, int], Stage] = {}
        self._alike: dict[int, bool] = {}

    def __call__(self, stage: Stage, pairs: Ints) -> Stage:
        """`pairs` permutes each state's own."""
        old = stage.transitions
        pairs = pairs.astype(np.int32, copy=False)
        if (key := (id(old), pairs.tobytes())) not in self._moved:
            self._moved[key] = self._permuted(old, pairs)
        new = self._moved[key]
        reward = stage.rewards.amount
        if (twin := (id(stage), id(new))) not in self._made:
            if stage.rewards.level != Level.STATE:
                reward = reward[
                    pairs if stage.rewards.level == Level.PAIR else old.outcomes_in(pairs)
                ]
            self._made[twin] = Stage(new, Rewards(reward, stage.rewards.level))
        return self._made[twin]

    def _permuted(self, old: Transitions, pairs: Ints) -> Transitions:
        threads = self._threads
        work = old.n_outcomes
        kept = old.first_outcome, old.next_state
        if id(old) not in self._alike:
            self._alike[id(old)] = _actions_are_alike.for_work(work)(old.first_pair, *kept)
        links = None if self._alike[id(old)] else tuple(map(np.copy, kept))
        before = old.first_pair, old.action, old.first_outcome, old.next_state, old.probability
        action = np.empty_like(old.action)
        probability = np.empty(work)
        threads.share(_move, by_outcomes(old), work, pairs, before, (action, probability), links)
        first_outcome, next_state = map(_shared, kept, links) if links else kept
        unseen = None if old.unseen is None else old.unseen[pairs]
        return Transitions(old.first_pair, action, first_outcome, next_state, probability, unseen)


def _shared(old: Ints, new: Ints) -> Ints:
    return old if np.array_equal(old, new) else new


@Kernel
def _actions_are_alike(first_pair: Ints, first_outcome: Ints, next_state: Ints) -> bool:
    """Whether each state's actions share their next states, so that no order moves those."""
    for state in range(len(first_pair) - 1):
        first = _index(first_pair[state])
        last = _index(first_pair[state + 1])
        if first < last and not share_next_states(first_outcome, next_state, first, last):
            return False
    return True


@Kernel
def _move(low: int, high: int, pairs: Ints, before: Any, after: Any, links: Any) -> None:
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
