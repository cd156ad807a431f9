"""How a stage's rewards are stored: an amount for each outcome, or shared distributions.

A move (a state, an action and a next state) that draws from a shared distribution is stored as
one outcome. *Expanding* it gives an outcome for each of the distribution's values. The position of
a value, counted from the smallest, is its *rank*.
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
_RELATIVE_ROUNDING = 1e-15
_PEAK_BYTES_AN_OUTCOME = 64

# Sums a distribution up in one number, such as its mean or its largest value.
Measure = Callable[["Support"], float]


class Level(IntEnum):
    """Whether rewards are stored with one amount for each state, each pair or each outcome."""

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
        """(4, n + 1) a column for each value v, and a last one for infinity.

        The rows are v itself, P(X < v), P(X >= v), and the partial mean E[X; X >= v].
        """
        tails = np.zeros((4, len(self.values) + 1))
        values, below, above, partial = tails
        values[:] = np.append(self.values, np.inf)
        below[1:] = _compensated_cumsum(self.probabilities)
        above[:-1] = _compensated_cumsum(self.probabilities[::-1])[::-1]
        partial[:-1] = _compensated_cumsum((self.probabilities * self.values)[::-1])[::-1]
        # Whatever the rounding, all the probabilities sum to 1.
        below[-1] = 1.0
        above[0] = 1.0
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
        measures = [measure(support) for support in self.supports]
        return np.array([*measures, fixed])[self.support]  # An index of -1 picks `fixed`.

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
        """The fixed part of what `outcomes` pay, to which any draw is added."""
        if self.level == Level.OUTCOME:
            return self.amount[outcomes]
        pair = transitions.outcome_pair[outcomes]
        if self.level == Level.PAIR:
            return self.amount[pair]
        return self.amount[transitions.pair_state[pair]]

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
        """(n_outcomes,) the variance of each outcome's reward, or one number for them all."""
        return 0.0

    def tail_mean(self, offset: Floats, threshold: Floats) -> Floats:
        """(n_outcomes,) E[|x|; |x| > threshold], where x = offset + reward - mean reward.

        Both arguments are (n_outcomes,). A fixed amount is its own mean, so there x is `offset`.
        """
        return np.where(np.abs(offset) > threshold, np.abs(offset), 0.0)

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
        """Batches of (lower, upper): amounts of neighbouring ranks that a shown move can pay.

        All neighbours that are at most `within` apart are among them, and others may be.
        """
        later = np.flatnonzero(transitions.outcome_shown & (transitions.rank > 0))
        yield self.fixed(transitions, later - 1), self.fixed(transitions, later)

    def magnitudes(self) -> "Rewards":
        """The mean absolute size of each reward, to which rounding errors are proportional."""
        return Rewards(np.abs(self.amount), self.level)

    def take(self, states: Ints, pairs: Ints, outcomes: Ints) -> "Rewards":
        """The rewards of a selection of the transitions, given at each level."""
        selected = {Level.STATE: states, Level.PAIR: pairs, Level.OUTCOME: outcomes}
        return Rewards(self.amount[selected[self.level]], self.level)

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
    """Whether `values` change only where a segment starts. `first` has the segments' offsets."""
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
    def tail_mean(self, offset: Floats, threshold: Floats) -> Floats:
        shared = self.distributions
        means = super().tail_mean(offset, threshold)
        for index, rows in grouped(shared.support):
            if index < 0:  # Fixed amounts.
                continue
            support = shared.supports[index]
            scale = shared.scale[rows]
            shift = offset[rows] - scale * support.mean  # x is this plus the scaled draw.

            # x is below -threshold at ranks before `low`, and above threshold from `high` on.
            low = np.searchsorted(support.values, (-threshold[rows] - shift) / scale)
            high = np.searchsorted(support.values, (threshold[rows] - shift) / scale, "right")

            _, below, above, partial = support.tails
            lower_tail = shift * below[low] + scale * (partial[0] - partial[low])
            upper_tail = shift * above[high] + scale * partial[high]
            means[rows] = upper_tail - lower_tail  # In the lower tail, |x| is -x.
        return means

    @override
    def neighbours(
        self, transitions: Transitions, within: float
    ) -> Iterator[tuple[Floats, Floats]]:
        yield from super().neighbours(transitions, within)

        # Each distinct (support, scale, shift) that is shown, sorted by support.
        shared = self.distributions
        uses = np.column_stack([shared.support, shared.scale, self.amount])
        uses = np.unique(uses[transitions.outcome_shown & (shared.counts > 1)], axis=0)
        for support, group in groupby(uses.tolist(), itemgetter(0)):
            values = shared.supports[int(support)].values
            gaps = np.diff(values)
            ranks_by_gap = np.argsort(gaps)
            gaps = gaps[ranks_by_gap]
            largest = max(-values[0], values[-1])
            for _, scale, shift in group:
                rounding = _RELATIVE_ROUNDING * (scale * largest + abs(shift))
                n_close = np.searchsorted(gaps, (within + rounding) / scale, "right")
                close = ranks_by_gap[:n_close]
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
        supports = shared.supports
        count = int(shared.counts.sum())
        require_memory(_PEAK_BYTES_AN_OUTCOME * count, f"{EXPANDING}, which this needs,")
        if count > MAX_OUTCOMES:
            raise InputError(f"{EXPANDING} gives over {MAX_OUTCOMES:,} outcomes: use fewer values")

        # All supports end to end, and then a certain 0 for the fixed amounts, whose support is -1.
        values = np.concatenate([*(each.values for each in supports), [0.0]])
        shares = np.concatenate([*(each.probabilities for each in supports), [1.0]])
        first_value = offsets(np.array([len(each.values) for each in supports]))

        # For each new outcome: its place among those values, and the outcome that it comes from.
        place = spans(first_value[shared.support], shared.counts)
        first_new = offsets(shared.counts)
        source = owners(first_new)
        expanded = replace(
            transitions,
            first_outcome=first_new[transitions.first_outcome],
            next_state=transitions.next_state[source],
            probability=transitions.probability[source] * shares[place],
        )
        return expanded, Rewards(shared.scale[source] * values[place] + self.amount[source])
