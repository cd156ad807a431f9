"""One epoch of a model: where actions lead, and what they pay."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..support.arrays import Bools, Floats, Ints, offsets, spans
from .frozen import FrozenArrays
from .rewards import (
    Distributions,
    Level,
    Measure,
    Rewards,
    SharedRewards,
    Support,  # noqa: F401
)

# Older pickles name these here.
from .rewards import Distributions as Draws  # noqa: F401
from .transitions import Transitions


@dataclass(frozen=True, eq=False, init=False)
class Stage(FrozenArrays):
    """One epoch's transitions and rewards. Stages share whichever of the two does not vary."""

    transitions: Transitions
    rewards: Rewards

    def __init__(self, transitions: Transitions, rewards: Rewards, *older: Any) -> None:
        if older:  # Older pickles give the fields of the rewards one by one.
            has_distributions = any(older[1:])
            kind = SharedRewards if has_distributions else Rewards
            rewards = kind(rewards, *older)  # type: ignore[arg-type]
        object.__setattr__(self, "transitions", transitions)
        object.__setattr__(self, "rewards", rewards)

    @property
    def counts(self) -> Ints:
        """(n_outcomes,) how many amounts each outcome can pay."""
        return self.rewards.counts(self.transitions)

    @cached_property
    def n_expanded(self) -> int:
        """The number of outcomes, counting each value of a distribution."""
        if self._averaged is None:
            return self.transitions.n_outcomes
        return int(self.counts.sum())

    def outcome_rewards(self, outcomes: Ints | slice = slice(None)) -> Floats:
        """The fixed part of what `outcomes` pay. In an expanded stage, there is no other part."""
        return self.rewards.fixed(self.transitions, outcomes)

    def amounts(self, outcomes: Ints, ranks: Ints) -> Floats:
        """What `outcomes` pay at these ranks among their amounts."""
        return self.rewards.amounts(self.transitions, outcomes, ranks)

    def measured(self, measure: Measure) -> Floats:
        """(n_outcomes,) each reward, with `measure` of a support in place of a draw from it."""
        return self.rewards.measured(self.transitions, measure)

    def reward_range(self) -> tuple[Floats, Floats]:
        """(n_outcomes,) the least and the most that each outcome can pay."""
        least = self.measured(lambda support: support.values[0])
        most = self.measured(lambda support: support.values[-1])
        return least, most

    def top_probabilities(self) -> Floats | float:
        """(n_outcomes,) the probability that each outcome pays the most that it can."""
        drawn = self.rewards.distributions
        return 1.0 if drawn is None else drawn.each(lambda each: each.probabilities[-1], 1.0)

    def averaged(self) -> "Stage":
        """The stage with each distribution replaced by its mean."""
        return self if self._averaged is None else self._averaged

    def expanded(self) -> "Stage":
        """The stage with an outcome for each value of each distribution, which may be huge."""
        return self if self._averaged is None else self._expanded

    def coarsened(self) -> "Stage":
        """The same stage with its rewards at the coarsest level."""
        return Stage(self.transitions, self.rewards.coarsened(self.transitions))

    def take(self, states: Ints, active: Bools | None = None) -> "Stage":
        """The stage with its states in this order, and actions only for the `active` ones."""
        old = self.transitions
        n_available = old.n_available[states]
        if active is not None:
            n_available = np.where(active, n_available, 0)
        pairs = spans(old.first_pair[states], n_available)
        outcomes = old.outcomes_in(pairs)
        new_index = np.argsort(states).astype(np.int32)

        new = Transitions(
            first_pair=offsets(n_available),
            action=old.action[pairs],
            first_outcome=offsets(np.diff(old.first_outcome)[pairs]),
            next_state=new_index[old.next_state[outcomes]],
            probability=old.probability[outcomes],
        )
        if old.has_unseen:
            new = new.marked(old.pair_marked[pairs])
        return Stage(new, self.rewards.take(states, pairs, outcomes))

    @cached_property
    def _averaged(self) -> "Stage | None":
        """None if there is no distribution. Caching `self` would keep its arrays in memory."""
        rewards = self.rewards.averaged(self.transitions)
        return None if rewards is self.rewards else Stage(self.transitions, rewards)

    @cached_property
    def _expanded(self) -> "Stage":
        transitions, rewards = self.rewards.expanded(self.transitions)
        return Stage(transitions, rewards)


def share(stages: list[Stage]) -> tuple[Stage, ...]:
    """Store what several epochs have in common once. One stage stands for all if none differs."""
    if len(stages) == 1:
        return tuple(stages)

    by_content: dict[Transitions, Transitions] = {}
    by_identity: dict[int, Transitions] = {}
    amounts: dict[int, Floats] = {}
    distinct: dict[tuple[int, int, Level, Distributions | None], Stage] = {}
    shared = []
    for stage in stages:
        # Comparing transitions takes long, so each object is looked up by its content only once.
        if id(stage.transitions) not in by_identity:
            twin = by_content.setdefault(stage.transitions, stage.transitions)
            by_identity[id(stage.transitions)] = twin
        transitions = by_identity[id(stage.transitions)]

        rewards = stage.rewards
        amount = amounts.setdefault(hash(rewards.amount.tobytes()), rewards.amount)
        if np.array_equal(amount, rewards.amount):  # Otherwise only the hashes were equal.
            rewards = replace(rewards, amount=amount)

        key = (id(transitions), id(rewards.amount), rewards.level, rewards.distributions)
        shared.append(distinct.setdefault(key, Stage(transitions, rewards)))
    return tuple(shared[:1] if len(distinct) == 1 else shared)
