"""What a policy does in one epoch."""

from dataclasses import dataclass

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
        """(n,) the probability of accepting n `outcomes` of `stage`, when they pay `amounts`.

        An amount is NaN if it is not known. It matters only for an outcome that is a distribution.
        """
        probability = self.accept[outcomes].astype(np.float64)
        if self.cutoffs is not None:
            by_amount = (stage.counts[outcomes] > 1) & ~np.isnan(amounts)
            probability[by_amount] = amounts[by_amount] >= self.cutoffs[outcomes[by_amount]]
        return probability

    def expanded(self, stage: Stage) -> "DecisionRule":
        """The same rule, by the outcomes of `stage.expanded()`."""
        listed = stage.expanded()
        if listed is stage:
            return self
        outcomes = np.repeat(np.arange(len(self.accept)), stage.counts)
        return DecisionRule(self.probabilities(stage, outcomes, listed.outcome_rewards()))

    def where(
        self, transitions: Transitions, states: Bools, other: "DecisionRule"
    ) -> "DecisionRule":
        """This rule in the marked `states`, and `other` in the rest.

        It has cut-offs, or an order, only if both rules do.
        """
        is_own_outcome = states[transitions.outcome_state]
        accept = np.where(is_own_outcome, self.accept, other.accept)

        cutoffs = None
        if self.cutoffs is not None and other.cutoffs is not None:
            cutoffs = np.where(is_own_outcome, self.cutoffs, other.cutoffs)

        order = None
        if self.order is not None and other.order is not None:
            order = np.where(states[transitions.pair_state], self.order, other.order)
        return DecisionRule(accept, cutoffs, order)


def cutoffs_for(
    transitions: Transitions, continuation: Floats, next_values: Floats, accept: Array
) -> Floats:
    """(n_outcomes,) the least amounts that are worth as much as rejecting, ties included.

    Args:
        transitions: Those of the epoch.
        continuation: (n_pairs,) what rejecting is worth. It is NaN for a last action, whose
            cut-off is -inf.
        next_values: (n_states,) already discounted.
        accept: (n_outcomes,) read only for unseen actions, whose cut-off is -inf if they are
            taken and inf if not.
    """
    least_q = np.where(np.isnan(continuation), -np.inf, continuation - TIE * np.abs(continuation))

    is_unseen = transitions.pair_unseen
    is_taken = accept[transitions.first_outcome[:-1][is_unseen]]
    least_q[is_unseen] = np.where(is_taken, -np.inf, np.inf)
    return least_q[transitions.outcome_pair] - next_values[transitions.next_state]
