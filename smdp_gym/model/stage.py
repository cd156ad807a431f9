"""The sparse arrays of one epoch.

A *pair* is a state with one of its available actions. States own consecutive pairs, in viewing
order; pairs own consecutive outcomes, sorted by next state and then by reward.

A *stored* stage may hold a whole distribution of rewards as one outcome, which is then its pair's
only one with that next state. Its *listed* twin has an outcome for each value.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
from typing_extensions import override

from ..support.arrays import (
    Array,
    Bools,
    Floats,
    Ints,
    frozen,
    offsets,
    owners,
    segment_cumsum,
    spans,
)
from ..support.errors import InputError
from ..support.memory import require_memory

MAX_OUTCOMES = 2**31 - 1


class Level(IntEnum):
    """What a stage stores one reward for: the coarsest level that loses nothing."""

    STATE = 0
    PAIR = 1
    OUTCOME = 2


class FrozenArrays:
    """Base of dataclasses whose arrays stay read-only, also after pickling or copying."""

    def __post_init__(self) -> None:
        for value in self._field_values():
            if isinstance(value, np.ndarray):
                frozen(value)

    def _field_values(self, compared_only: bool = True) -> tuple[Any, ...]:
        own = fields(self)  # type: ignore[arg-type]
        return tuple(getattr(self, each.name) for each in own if each.compare or not compared_only)

    @override
    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._field_values(compared_only=False)

    def __deepcopy__(self, memo: object) -> "FrozenArrays":
        return self

    @override
    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FrozenArrays) or type(other) is not type(self):
            return NotImplemented
        return self is other or all(
            np.array_equal(ours, theirs) if isinstance(ours, np.ndarray) else ours == theirs
            for ours, theirs in zip(self._field_values(), other._field_values(), strict=True)
        )

    @override
    def __hash__(self) -> int:
        values = self._field_values()
        keys = (hash((x + 0).tobytes()) if isinstance(x, np.ndarray) else x for x in values)
        return hash(tuple(keys))


@dataclass(frozen=True, eq=False)
class Transitions(FrozenArrays):
    """Where each action can lead: the paper's G_i(j, k, t) for one t. Indices are int32."""

    first_pair: Ints  # (n_states + 1,)
    action: Ints  # (n_pairs,)
    first_outcome: Ints  # (n_pairs + 1,)
    next_state: Ints  # (n_outcomes,)
    probability: Floats  # (n_outcomes,)

    @property
    def n_states(self) -> int:
        return len(self.first_pair) - 1

    @property
    def n_pairs(self) -> int:
        return len(self.action)

    @property
    def n_outcomes(self) -> int:
        return len(self.next_state)

    @cached_property
    def n_available(self) -> Ints:
        """(n_states,) the number of actions in each state; 0 makes it terminal."""
        return frozen(np.diff(self.first_pair))

    @cached_property
    def pair_state(self) -> Ints:
        """(n_pairs,)"""
        return frozen(owners(self.first_pair))

    @cached_property
    def pair_phase(self) -> Ints:
        """(n_pairs,)"""
        return frozen(np.arange(self.n_pairs, dtype=np.int32) - self.first_pair[self.pair_state])

    @cached_property
    def pair_forced(self) -> Bools:
        """(n_pairs,) whether this is its state's last action, which is taken unseen."""
        return frozen(np.equal(self.pair_phase, self.n_available[self.pair_state] - 1))

    @cached_property
    def outcome_pair(self) -> Ints:
        """(n_outcomes,)"""
        return frozen(owners(self.first_outcome))

    @property
    def outcome_state(self) -> Ints:
        """(n_outcomes,)"""
        return self.pair_state[self.outcome_pair]

    @cached_property
    def rank(self) -> Ints:
        """(n_outcomes,) the position among a pair's outcomes that share a next state."""
        repeats = np.append(False, self.next_state[1:] == self.next_state[:-1])[: self.n_outcomes]
        repeats[self.first_outcome[:-1]] = False
        if not repeats.any():
            return frozen(np.zeros(self.n_outcomes, np.int32))
        position = np.arange(self.n_outcomes, dtype=np.int32)
        return frozen(position - np.maximum.accumulate(np.where(repeats, 0, position)))

    @cached_property
    def cumulative(self) -> Floats:
        """(n_outcomes,) running sums of each pair's probabilities."""
        return frozen(segment_cumsum(self.probability, self.first_outcome))

    def pairs_of(self, state: int) -> range:
        return range(self.first_pair[state], self.first_pair[state + 1])

    def outcomes_of(self, pair: int) -> slice:
        return slice(int(self.first_outcome[pair]), int(self.first_outcome[pair + 1]))

    def outcomes_in(self, pairs: Ints) -> Ints:
        """The outcomes of `pairs`, one pair after the other."""
        first = self.first_outcome[pairs]
        return spans(first, self.first_outcome[pairs + 1] - first)

    def sum_by_pair(self, values: Floats) -> Floats:
        """(n_outcomes,) -> (n_pairs,)"""
        return np.add.reduceat(values, self.first_outcome[:-1])


@dataclass(frozen=True, eq=False)
class Support(FrozenArrays):
    """The distinct values of a distribution, ascending, with their probabilities."""

    values: Floats
    probabilities: Floats

    @override
    def __hash__(self) -> int:
        return hash((len(self.values), self.values[0], self.values[-1], self.probabilities[0]))

    @cached_property
    def mean(self) -> float:
        return float(np.sum(self.probabilities * self.values))

    @cached_property
    def negated(self) -> "Support":
        return Support(0.0 - self.values[::-1], self.probabilities[::-1].copy())

    @cached_property
    def tails(self) -> Floats:
        """(4, n + 1) by position: the value, the mass below, and the mass and sum from it on."""
        tails = np.zeros((4, len(self.values) + 1))
        tails[0] = np.append(self.values, np.inf)
        # Extra digits keep a sum of millions of terms right to the last one.
        tails[1, 1:] = np.cumsum(self.probabilities, dtype=np.longdouble)
        for row, terms in ((2, self.probabilities), (3, self.probabilities * self.values)):
            tails[row, -2::-1] = np.cumsum(terms[::-1], dtype=np.longdouble)
        tails[1, -1] = tails[2, 0] = 1.0
        return frozen(tails)


@dataclass(frozen=True, eq=False)
class Draws(FrozenArrays):
    """The outcomes that are distributions. Each pays its `scale` times a value, plus its reward."""

    supports: tuple[Support, ...]
    support: Ints  # (n_outcomes,) -1 for a plain outcome
    scale: Floats  # (n_outcomes,) positive; 0 for a plain outcome

    def each(self, measure: Callable[[Support], Any], plain: Any = 0.0) -> Array:
        """(n_outcomes,) a measure of each outcome's support."""
        return np.array([*map(measure, self.supports), plain])[self.support]

    @cached_property
    def sizes(self) -> Ints:
        """(n_outcomes,) the number of listed outcomes that each stands for."""
        return self.each(lambda support: len(support.values), 1)


@dataclass(frozen=True, eq=False)
class Stage(FrozenArrays):
    """One epoch's transitions and rewards. Stages share whichever of the two does not vary."""

    transitions: Transitions
    reward: Floats  # (n_states,), (n_pairs,) or (n_outcomes,)
    level: Level
    draws: Draws | None = None  # Only in a stored stage, whose level is then OUTCOME.

    @property
    def n_listed(self) -> int:
        """The number of outcomes, counting each value of a distribution."""
        return self.transitions.n_outcomes if self.draws is None else int(self.draws.sizes.sum())

    def listed(self) -> "Stage":
        """The same stage with the values of its distributions as outcomes, one by one."""
        return self if self.draws is None else self._listed

    @cached_property
    def _listed(self) -> "Stage":
        assert self.draws is not None
        old, draws, what = self.transitions, self.draws, "listing each distribution in each state"
        require_memory(64 * self.n_listed, f"{what}, which this needs,")
        if self.n_listed > MAX_OUTCOMES:
            raise InputError(f"{what} gives over {MAX_OUTCOMES:,} outcomes: use fewer values")
        values = np.concatenate([*(each.values for each in draws.supports), [0.0]])
        shares = np.concatenate([*(each.probabilities for each in draws.supports), [1.0]])
        first = offsets(np.array([len(each.values) for each in draws.supports]))[draws.support]
        place, row = spans(first, draws.sizes), owners(offsets(draws.sizes))
        new = replace(
            old,
            first_outcome=offsets(draws.sizes)[old.first_outcome],
            next_state=old.next_state[row],
            probability=old.probability[row] * shares[place],
        )
        return Stage(new, draws.scale[row] * values[place] + self.reward[row], Level.OUTCOME)

    def measured(self, measure: Callable[[Support], float]) -> Floats:
        """(n_outcomes,) each reward, with `measure` of a support in place of a draw from it."""
        if self.draws is None:
            return self.outcome_rewards()
        return self.draws.scale * self.draws.each(measure) + self.reward

    def reward_range(self) -> tuple[Floats, Floats]:
        """(n_outcomes,) the least and the most that each outcome can pay."""
        return self.measured(lambda each: each.values[0]), self.measured(lambda e: e.values[-1])

    def outcome_rewards(self, outcomes: Ints | slice = slice(None)) -> Floats:
        """The reward of each of `outcomes`, whatever level it is stored at."""
        if self.level == Level.OUTCOME:
            return self.reward[outcomes]
        pair = self.transitions.outcome_pair[outcomes]
        return self.reward[pair if self.level == Level.PAIR else self.transitions.pair_state[pair]]

    def coarsened(self) -> "Stage":
        """The same stage with its rewards at the coarsest level, which planners read fastest."""
        transitions, reward, level = self.transitions, self.reward, self.level
        if level == Level.OUTCOME:
            if not _constant_within(reward, transitions.first_outcome):
                return self
            reward, level = reward[transitions.first_outcome[:-1]], Level.PAIR
        if level == Level.PAIR and _constant_within(reward, transitions.first_pair):
            by_state = np.zeros(transitions.n_states)
            by_state[transitions.pair_state] = reward
            reward, level = by_state, Level.STATE
        return Stage(transitions, reward, level)


def _constant_within(values: Floats, first: Ints) -> bool:
    changes = np.zeros(len(values) + 1, bool)
    changes[1:-1] = values[1:] != values[:-1]
    changes[first] = False
    return not changes.any()


def share(stages: list[Stage]) -> tuple[Stage, ...]:
    """Store what several epochs have in common once. One stage stands for all if none differs."""
    if len(stages) == 1:
        return tuple(stages)
    by_content: dict[Transitions, Transitions] = {}
    by_identity: dict[int, Transitions] = {}
    rewards: dict[int, Floats] = {}
    distinct: dict[tuple[int, int, Level, Draws | None], Stage] = {}
    shared = []
    for stage in stages:
        if id(stage.transitions) not in by_identity:
            twin = by_content.setdefault(stage.transitions, stage.transitions)
            by_identity[id(stage.transitions)] = twin
        transitions = by_identity[id(stage.transitions)]
        reward = rewards.setdefault(hash(stage.reward.tobytes()), stage.reward)
        if not np.array_equal(reward, stage.reward):
            reward = stage.reward
        key = (id(transitions), id(reward), stage.level, stage.draws)
        shared.append(distinct.setdefault(key, Stage(transitions, reward, *key[2:])))
    return tuple(shared[:1] if len(distinct) == 1 else shared)
