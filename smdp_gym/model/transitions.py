"""Where each action can lead in one epoch, as a compressed sparse table.

A *pair* is a state with one of its available actions. States own consecutive pairs, in viewing
order; pairs own consecutive outcomes, sorted by next state and then by reward. A *move* is a pair
with one of its next states.

A state's last action is *forced*. Any other is a choice: *shown*, or *unseen* if it is so marked.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..support.arrays import (
    Array,
    Bools,
    Floats,
    Ints,
    bisect_each,
    frozen,
    owners,
    segment_cumsum,
    spans,
)
from .frozen import FrozenArrays

MAX_OUTCOMES = 2**31 - 1
_A = TypeVar("_A", bound=Array)


@dataclass(frozen=True, eq=False)
class Transitions(FrozenArrays):
    """Where each action can lead: the paper's G_i(j, k, t) for one t. Indices are int32."""

    first_pair: Ints  # (n_states + 1,)
    action: Ints  # (n_pairs,)
    first_outcome: Ints  # (n_pairs + 1,)
    next_state: Ints  # (n_outcomes,)
    probability: Floats  # (n_outcomes,)
    unseen: Bools | None = None  # (n_pairs,) whose outcome is never shown; None if there is none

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

    @property
    def is_terminal(self) -> Bools:
        """(n_states,) whether it has no action."""
        return np.equal(self.n_available, 0)

    @property
    def is_active(self) -> Bools:
        """(n_states,) whether it has an action."""
        return np.greater(self.n_available, 0)

    @property
    def has_unseen(self) -> bool:
        """Whether any pair is marked unseen."""
        return self.unseen is not None

    @cached_property
    def pair_marked(self) -> Bools:
        """(n_pairs,) whether it is marked unseen. A forced pair may be, too."""
        return frozen(np.zeros(self.n_pairs, bool)) if self.unseen is None else self.unseen

    @cached_property
    def pair_state(self) -> Ints:
        """(n_pairs,) the state that it belongs to."""
        return frozen(owners(self.first_pair))

    @cached_property
    def pair_phase(self) -> Ints:
        """(n_pairs,) its place in its state's viewing order, from 0."""
        return frozen(np.arange(self.n_pairs, dtype=np.int32) - self.first_pair[self.pair_state])

    @cached_property
    def pair_forced(self) -> Bools:
        """(n_pairs,) whether this is its state's last action, which is taken unseen."""
        return frozen(np.equal(self.pair_phase, self.n_available[self.pair_state] - 1))

    @cached_property
    def pair_shown(self) -> Bools:
        """(n_pairs,) whether its outcome is shown before the choice."""
        return frozen(~(self.pair_forced | self.pair_unseen))

    @cached_property
    def pair_unseen(self) -> Bools:
        """(n_pairs,) whether it is taken or passed before its outcome is drawn."""
        return frozen(~self.pair_forced & self.pair_marked)

    @property
    def outcome_forced(self) -> Bools:
        """(n_outcomes,) whether its pair is forced."""
        return self.pair_forced[self.outcome_pair]

    @property
    def outcome_shown(self) -> Bools:
        """(n_outcomes,) whether its pair is shown."""
        return self.pair_shown[self.outcome_pair]

    @property
    def outcome_offered(self) -> Bools:
        """(n_outcomes,) whether it is an offer: any shown one, or an unseen pair's first."""
        offered = self.outcome_shown
        offered[self.first_outcome[:-1][self.pair_unseen]] = True
        return offered

    @cached_property
    def outcome_pair(self) -> Ints:
        """(n_outcomes,) the pair that it belongs to."""
        return frozen(owners(self.first_outcome))

    @property
    def outcome_state(self) -> Ints:
        """(n_outcomes,) the state that it leaves."""
        return self.pair_state[self.outcome_pair]

    @cached_property
    def rank(self) -> Ints:
        """(n_outcomes,) the position among a pair's outcomes that share a next state."""
        repeats = np.zeros(self.n_outcomes, bool)  # the next state of the outcome before
        repeats[1:] = self.next_state[1:] == self.next_state[:-1]
        repeats[self.first_outcome[:-1]] = False
        if not repeats.any():
            return frozen(np.zeros(self.n_outcomes, np.int32))
        position = np.arange(self.n_outcomes, dtype=np.int32)
        first_of_move = np.maximum.accumulate(np.where(repeats, 0, position))
        return frozen(position - first_of_move)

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
        """(n_pairs,) the sum of `values`, (n_outcomes,), over each pair's outcomes."""
        return np.add.reduceat(values, self.first_outcome[:-1])

    def alike_if_unseen(self, answers: _A) -> _A:
        """`answers` by outcome, with each unseen pair's first copied to its others, in place."""
        if self.has_unseen:
            outcomes = np.flatnonzero(self.pair_unseen[self.outcome_pair])
            first_of_pair = self.first_outcome[self.outcome_pair[outcomes]]
            answers[outcomes] = answers[first_of_pair]
        return answers

    def mean_if_unseen(self, amounts: Floats) -> Floats:
        """`amounts` by outcome, with an unseen pair's mean in place of its own."""
        if not self.has_unseen:
            return amounts
        means = self.sum_by_pair(self.probability * amounts)
        pair = self.outcome_pair
        return np.where(self.pair_marked[pair], means[pair], amounts)

    def marked(self, unseen: Bools | None) -> "Transitions":
        """The same transitions, with these pairs unseen and no others."""
        if unseen is not None and not unseen.any():
            unseen = None  # There is one way to store no marks, so that equal models compare equal.
        return self if unseen is self.unseen else replace(self, unseen=unseen)

    def sum_by_state(self, values: Floats) -> Floats:
        """(n_states,) the sum of `values`, (n_outcomes,), over each state's outcomes."""
        return np.bincount(self.outcome_state, values, self.n_states).astype(np.float64)

    def first_of_move(self, pairs: Ints, next_states: Ints) -> Ints:
        """Each pair's first outcome with that next state, or -1 if it has none."""
        first = self.first_outcome[pairs].astype(np.int64)
        end = self.first_outcome[pairs + 1]

        def target_of(outcomes: Ints) -> Ints:
            return self.next_state.take(outcomes, mode="clip")

        found = bisect_each(first, end, lambda outcomes: target_of(outcomes) < next_states)
        exists = (found < end) & (target_of(found) == next_states)
        return np.where(exists, found, -1)
