"""How a stage's rewards are stored: an amount for each outcome, or shared distributions.

An outcome that draws from a shared distribution is its move's only one. It stands for one
*expanded* outcome for each value, and the position of that value is its *rank*.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from itertools import groupby
from operator import itemgetter

import numpy as np
from typing_extensions import override

from ..support.arrays import Array, Floats, Ints, frozen, grouped, offsets, owners, spans
from ..support.errors import InputError
from ..support.memory import require_memory
from .frozen import FrozenArrays
from .transitions import MAX_OUTCOMES, Transitions

EXPANDING = "listing each distribution in each state"
_NEIGHBOURS_AT_ONCE = 2**16

Measure = Callable[["Support"], float]


class Level(IntEnum):
    """What there is one amount for: the coarsest level that loses nothing."""

    STATE = 0
    PAIR = 1
    OUTCOME = 2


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
    def variance(self) -> float:
        return float(self.probabilities @ (self.values - self.mean) ** 2)

    @cached_property
    def negated(self) -> "Support":
        return Support(0.0 - self.values[::-1], self.probabilities[::-1].copy())

    @cached_property
    def tails(self) -> Floats:
        """(4, n + 1) by position: the value, the mass below, and the mass and sum from it on."""
        tails = np.zeros((4, len(self.values) + 1))
        tails[0] = np.append(self.values, np.inf)
        tails[1, 1:] = _compensated_cumsum(self.probabilities)
        for row, terms in ((2, self.probabilities), (3, self.probabilities * self.values)):
            tails[row, -2::-1] = _compensated_cumsum(terms[::-1])
        tails[1, -1] = tails[2, 0] = 1.0
        return frozen(tails)


def _compensated_cumsum(terms: Floats) -> Floats:
    """Running sums that stay right to the last digit over millions of terms.

    Knuth's TwoSum gives the exact rounding error of each addition, and those are added back.
    `np.longdouble` would not do, as it is only float64 on Windows and Apple Silicon.
    """
    sums = np.cumsum(terms)
    before = sums[:-1]
    after = sums[1:]
    added = after - before
    errors = (before - (after - added)) + (terms[1:] - added)
    sums[1:] += np.cumsum(errors)
    return sums


@dataclass(frozen=True, eq=False)
class Distributions(FrozenArrays):
    """Which distribution each outcome draws from, and what the draw is multiplied by."""

    supports: tuple[Support, ...]
    support: Ints  # (n_outcomes,) -1 for an outcome with a fixed amount
    scale: Floats  # (n_outcomes,) positive; 0 for an outcome with a fixed amount

    def each(self, measure: Measure, fixed: float = 0.0) -> Array:
        """(n_outcomes,) a measure of each outcome's support, and `fixed` where it has none."""
        return np.array([*map(measure, self.supports), fixed])[self.support]

    @cached_property
    def counts(self) -> Ints:
        """(n_outcomes,) the number of values."""
        return self.each(lambda support: len(support.values), 1)


@dataclass(frozen=True, eq=False)
class Rewards(FrozenArrays):
    """A fixed amount for each outcome. Another kind of storage overrides the methods below.

    They take the transitions that the rewards belong to; `Stage` passes those on.
    """

    amount: Floats  # (n_states,), (n_pairs,) or (n_outcomes,)
    level: Level = Level.OUTCOME
    distributions: Distributions | None = None  # Only `SharedRewards` has them.

    @property
    def is_by_state(self) -> bool:
        """Whether there is one amount for each state, which all its actions pay."""
        return self.level == Level.STATE

    def fixed(self, transitions: Transitions, outcomes: Ints | slice = slice(None)) -> Floats:
        """What `outcomes` pay beside any draw."""
        if self.level == Level.OUTCOME:
            return self.amount[outcomes]
        pair = transitions.outcome_pair[outcomes]
        return self.amount[pair if self.level == Level.PAIR else transitions.pair_state[pair]]

    def amounts(self, transitions: Transitions, outcomes: Ints, ranks: Ints) -> Floats:
        """What `outcomes` pay at these ranks, which are 0 for a fixed amount."""
        return self.fixed(transitions, outcomes)

    def counts(self, transitions: Transitions) -> Ints:
        """(n_outcomes,) how many amounts each can pay."""
        return np.broadcast_to(1, transitions.n_outcomes)

    def measured(self, transitions: Transitions, measure: Measure) -> Floats:
        """(n_outcomes,) each reward, with `measure` of a support in place of a draw from it."""
        return self.fixed(transitions)

    def variances(self) -> Floats | float:
        """(n_outcomes,) of each outcome's reward."""
        return 0.0

    def tail_mean(self, lead: Floats, reach: Floats) -> Floats:
        """(n_outcomes,) the mean of |x| where that exceeds `reach`, and of 0 elsewhere.

        x is `lead` plus the distance of the outcome's reward from its own mean.
        """
        return np.where(np.abs(lead) > reach, np.abs(lead), 0.0)

    def pair_range(self, transitions: Transitions) -> tuple[Floats, Floats]:
        """(n_pairs,) the least and the most that each pair can pay."""
        if self.level != Level.OUTCOME:
            amounts = self.amount[transitions.pair_state] if self.is_by_state else self.amount
            return amounts, amounts
        least = self.measured(transitions, lambda each: each.values[0])
        most = self.measured(transitions, lambda each: each.values[-1])
        first = transitions.first_outcome[:-1]
        return np.minimum.reduceat(least, first), np.maximum.reduceat(most, first)

    def neighbours(
        self, transitions: Transitions, within: float
    ) -> Iterator[tuple[Floats, Floats]]:
        """Batches of shown amounts and those of the next rank; at least all that are so close."""
        later = np.flatnonzero(transitions.outcome_shown & (transitions.rank > 0))
        yield self.fixed(transitions, later - 1), self.fixed(transitions, later)

    def magnitudes(self) -> "Rewards":
        """The mean absolute amounts, by which rounding goes."""
        return Rewards(np.abs(self.amount), self.level)

    def take(self, states: Ints, pairs: Ints, outcomes: Ints) -> "Rewards":
        """The rewards of a selection of the transitions, given at each level."""
        return Rewards(self.amount[(states, pairs, outcomes)[self.level]], self.level)

    def averaged(self, transitions: Transitions) -> "Rewards":
        """Each distribution replaced by its mean; `self` if there is none."""
        return self

    def expanded(self, transitions: Transitions) -> tuple[Transitions, "Rewards"]:
        """An outcome for each value of each distribution; `self` if there is none."""
        return transitions, self

    def coarsened(self, transitions: Transitions) -> "Rewards":
        """The same amounts at the coarsest level, which planners read fastest."""
        amount = self.amount
        level = self.level
        if level == Level.OUTCOME:
            if self.distributions or not _constant_within(amount, transitions.first_outcome):
                return self
            amount = amount[transitions.first_outcome[:-1]]
            level = Level.PAIR
        if level == Level.PAIR and _constant_within(amount, transitions.first_pair):
            by_state = np.zeros(transitions.n_states)
            by_state[transitions.pair_state] = amount
            amount = by_state
            level = Level.STATE
        return Rewards(amount, level)


def _constant_within(values: Floats, first: Ints) -> bool:
    changes = np.zeros(len(values) + 1, bool)
    changes[1:-1] = values[1:] != values[:-1]
    changes[first] = False
    return not changes.any()


@dataclass(frozen=True, eq=False)
class SharedRewards(Rewards):
    """Each outcome pays its amount plus a scaled draw from one of a few distributions."""

    distributions: Distributions  # type: ignore[misc]

    @override
    def amounts(self, transitions: Transitions, outcomes: Ints, ranks: Ints) -> Floats:
        shared = self.distributions
        drawn = np.zeros(len(outcomes))
        support = shared.support[outcomes]
        for index, rows in grouped(support):
            if index >= 0:
                drawn[rows] = shared.supports[index].values[ranks[rows]]
        return shared.scale[outcomes] * drawn + self.amount[outcomes]

    @override
    def counts(self, transitions: Transitions) -> Ints:
        return self.distributions.counts

    @override
    def measured(self, transitions: Transitions, measure: Measure) -> Floats:
        return self.distributions.scale * self.distributions.each(measure) + self.amount

    @override
    def variances(self) -> Floats:
        return self.distributions.scale**2 * self.distributions.each(lambda each: each.variance)

    @override
    def tail_mean(self, lead: Floats, reach: Floats) -> Floats:
        shared = self.distributions
        means = super().tail_mean(lead, reach)
        for index, rows in grouped(shared.support):
            if index >= 0:
                support = shared.supports[index]
                scale = shared.scale[rows]
                _, below, above, partial = support.tails
                shift = lead[rows] - scale * support.mean  # x is this plus the scaled draw.
                low = np.searchsorted(support.values, (-reach[rows] - shift) / scale)
                high = np.searchsorted(support.values, (reach[rows] - shift) / scale, "right")
                under = shift * below[low] + scale * (partial[0] - partial[low])
                means[rows] = shift * above[high] + scale * partial[high] - under
        return means

    @override
    def neighbours(
        self, transitions: Transitions, within: float
    ) -> Iterator[tuple[Floats, Floats]]:
        yield from super().neighbours(transitions, within)
        shared = self.distributions
        uses = np.column_stack([shared.support, shared.scale, self.amount])
        uses = np.unique(uses[transitions.outcome_shown & (shared.counts > 1)], axis=0)
        for support, group in groupby(uses.tolist(), itemgetter(0)):
            values = shared.supports[int(support)].values
            order = np.argsort(steps := np.diff(values))
            steps = steps[order]
            largest = max(-values[0], values[-1])
            for _, scale, shift in group:
                rounding = 1e-15 * (scale * largest + abs(shift))
                close = order[: np.searchsorted(steps, (within + rounding) / scale, "right")]
                for start in range(0, len(close), _NEIGHBOURS_AT_ONCE):
                    ranks = close[start : start + _NEIGHBOURS_AT_ONCE]
                    yield scale * values[ranks] + shift, scale * values[ranks + 1] + shift

    @override
    def magnitudes(self) -> Rewards:
        drawn = self.distributions.each(
            lambda each: float(np.abs(each.values) @ each.probabilities)
        )
        return Rewards(np.abs(self.amount) + self.distributions.scale * drawn)

    @override
    def take(self, states: Ints, pairs: Ints, outcomes: Ints) -> Rewards:
        old = self.distributions
        new = Distributions(old.supports, old.support[outcomes], old.scale[outcomes])
        return SharedRewards(self.amount[outcomes], self.level, new)

    @override
    def averaged(self, transitions: Transitions) -> Rewards:
        return Rewards(self.measured(transitions, lambda support: support.mean))

    @override
    def expanded(self, transitions: Transitions) -> tuple[Transitions, Rewards]:
        shared = self.distributions
        supports = self.distributions.supports
        require_memory(64 * (count := int(shared.counts.sum())), f"{EXPANDING}, which this needs,")
        if count > MAX_OUTCOMES:
            raise InputError(f"{EXPANDING} gives over {MAX_OUTCOMES:,} outcomes: use fewer values")
        values = np.concatenate([*(each.values for each in supports), [0.0]])
        shares = np.concatenate([*(each.probabilities for each in supports), [1.0]])
        first = offsets(np.array([len(each.values) for each in supports]))[shared.support]
        place = spans(first, shared.counts)
        row = owners(offsets(shared.counts))
        expanded = replace(
            transitions,
            first_outcome=offsets(shared.counts)[transitions.first_outcome],
            next_state=transitions.next_state[row],
            probability=transitions.probability[row] * shares[place],
        )
        return expanded, Rewards(shared.scale[row] * values[place] + self.amount[row])
