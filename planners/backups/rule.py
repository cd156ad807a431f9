"""What a policy does in one epoch."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from smdp_gym.model.stage import Stage
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Array, Bools, Floats, Ints

from .kernels import TIE


@dataclass(frozen=True, eq=False)
class DecisionRule:
    """Which of a stage's outcomes to accept. A policy is a function from the epoch to one of these.

    Attributes:
        accept: (n_outcomes,) the probability of accepting each outcome once it is drawn. It is 1
            for a state's last action, and the same for all outcomes of an unseen one.
        cutoffs: (n_outcomes,) the least amount accepted, if the rule goes by amounts. Without
            them, it treats all values of a distribution alike.
        order: (n_pairs,) each state's pairs in viewing order, if the rule chooses that.
    """

    accept: Floats | Bools
    cutoffs: Floats | None = None
    order: Ints | None = None

    def probabilities(self, stage: Stage, outcomes: Ints, amounts: Floats) -> Floats:
        """The probability of accepting these outcomes of `stage`, when they pay these amounts."""
        answers = self.accept[outcomes].astype(np.float64)
        if self.cutoffs is not None:
            drawn = (stage.counts[outcomes] > 1) & ~np.isnan(amounts)
            answers[drawn] = amounts[drawn] >= self.cutoffs[outcomes[drawn]]
        return answers

    def expanded(self, stage: Stage) -> "DecisionRule":
        """The same rule, by the outcomes of `stage.expanded()`."""
        if (listed := stage.expanded()) is stage:
            return self
        outcomes = np.repeat(np.arange(len(self.accept)), stage.counts)
        return DecisionRule(self.probabilities(stage, outcomes, listed.outcome_rewards()))

    def where(
        self, transitions: Transitions, states: Bools, other: "DecisionRule"
    ) -> "DecisionRule":
        """This rule in the marked `states`, and `other` in the rest."""

        def mixed(owners: Ints, own: Array | None, others: Array | None) -> Any:
            return None if own is None or others is None else np.where(states[owners], own, others)

        by_outcome = partial(mixed, transitions.outcome_state)
        return DecisionRule(
            by_outcome(self.accept, other.accept),
            by_outcome(self.cutoffs, other.cutoffs),
            mixed(transitions.pair_state, self.order, other.order),
        )


def cutoffs_for(
    transitions: Transitions, continuation: Floats, next_values: Floats, accept: Array
) -> Floats:
    """(n_outcomes,) the least amounts that are worth as much as rejecting, ties included.

    `continuation` is what rejecting each pair is worth, and NaN for a last action, whose cut-off is
    -inf. `next_values` are discounted. A blind action's is -inf or inf, as `accept` says.
    """
    least = np.where(np.isnan(continuation), -np.inf, continuation - TIE * np.abs(continuation))
    blind = transitions.pair_unseen
    least[blind] = np.where(accept[transitions.first_outcome[:-1][blind]], -np.inf, np.inf)
    return least[transitions.outcome_pair] - next_values[transitions.next_state]
