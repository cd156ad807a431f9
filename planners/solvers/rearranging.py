"""Stages in another viewing order."""

from typing import NamedTuple

import numpy as np

from smdp_gym.model.rewards import Level, Rewards
from smdp_gym.model.stage import Stage
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Floats, Ints, Kernel

from ..backups.kernels import share_next_states
from ..backups.threads import Threads, by_outcomes

_index = np.uint64
_ONE = _index(1)


class _Choices(NamedTuple):
    """The arrays of `Transitions` that every new order changes."""

    action: Ints  # (n_pairs,)
    probability: Floats  # (n_outcomes,)


class _Links(NamedTuple):
    """Those that no order changes if each state's actions share their next states."""

    first_outcome: Ints  # (n_pairs + 1,)
    next_state: Ints  # (n_outcomes,)


class Rearranger:
    """Puts stages in another viewing order.

    It remembers what it has made. So stages that share their transitions and get the same order
    still share them, which saves memory over a long horizon.
    """

    def __init__(self, threads: Threads) -> None:
        self._threads = threads
        self._transitions: dict[tuple[int, bytes], Transitions] = {}  # by the old ones and order
        self._stages: dict[tuple[int, int], Stage] = {}  # by the old one and new transitions
        self._has_fixed_links: dict[int, bool] = {}  # by the old transitions

    def __call__(self, stage: Stage, pairs: Ints) -> Stage:
        """`stage` with its pairs in the order `pairs` (n_pairs,), which permutes each state's."""
        pairs = pairs.astype(np.int32, copy=False)
        order_key = (id(stage.transitions), pairs.tobytes())
        if order_key not in self._transitions:
            self._transitions[order_key] = self._permuted(stage.transitions, pairs)
        transitions = self._transitions[order_key]

        stage_key = (id(stage), id(transitions))
        if stage_key not in self._stages:
            self._stages[stage_key] = Stage(transitions, _permuted_rewards(stage, pairs))
        return self._stages[stage_key]

    def _permuted(self, old: Transitions, pairs: Ints) -> Transitions:
        """`old` in the order `pairs`. It shares the links that stay the same."""
        work = old.n_outcomes
        if id(old) not in self._has_fixed_links:
            are_alike = _actions_are_alike.for_work(work)
            self._has_fixed_links[id(old)] = are_alike(
                old.first_pair, old.first_outcome, old.next_state
            )

        old_choices = _Choices(old.action, old.probability)
        old_links = _Links(old.first_outcome, old.next_state)
        choices = _Choices(np.empty_like(old.action), np.empty(old.n_outcomes))
        links = None
        if not self._has_fixed_links[id(old)]:
            links = _Links(old.first_outcome.copy(), old.next_state.copy())
        self._threads.share(
            _permute,
            by_outcomes(old),
            work,
            pairs,
            old.first_pair,
            old_choices,
            old_links,
            choices,
            links,
        )

        first_outcome = old.first_outcome
        next_state = old.next_state
        if links is not None:
            first_outcome = _old_if_equal(first_outcome, links.first_outcome)
            next_state = _old_if_equal(next_state, links.next_state)
        unseen = old.pair_marked[pairs] if old.has_unseen else None
        return Transitions(
            old.first_pair, choices.action, first_outcome, next_state, choices.probability, unseen
        )


def _permuted_rewards(stage: Stage, pairs: Ints) -> Rewards:
    """The stage's rewards, with its pairs in the order `pairs`."""
    amount = stage.rewards.amount
    level = stage.rewards.level
    if level == Level.PAIR:
        amount = amount[pairs]
    elif level == Level.OUTCOME:
        amount = amount[stage.transitions.outcomes_in(pairs)]
    return Rewards(amount, level)


def _old_if_equal(old: Ints, new: Ints) -> Ints:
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
def _permute(
    low: int,
    high: int,
    pairs: Ints,
    first_pair: Ints,
    old_choices: _Choices,
    old_links: _Links,
    choices: _Choices,
    links: _Links | None,
) -> None:
    """Fill `choices`, and `links` unless it is None, for the states from `low` to `high - 1`."""
    first_outcome = old_links.first_outcome
    place = _index(first_outcome[first_pair[low]])
    for pair in range(_index(first_pair[low]), _index(first_pair[high])):
        old = _index(pairs[pair])
        choices.action[pair] = old_choices.action[old]
        if links is not None:
            links.first_outcome[pair] = place
        for outcome in range(_index(first_outcome[old]), _index(first_outcome[old + _ONE])):
            choices.probability[place] = old_choices.probability[outcome]
            if links is not None:
                links.next_state[place] = old_links.next_state[outcome]
            place += _ONE
