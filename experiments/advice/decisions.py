"""Each decision of a plan, with what its two choices are worth."""

from dataclasses import dataclass

import numpy as np

from planners import Plan
from planners.flows import outcome_values, values_after
from smdp_gym import Model
from smdp_gym.model.core import check_epoch, stage_at
from smdp_gym.model.stage import Transitions
from smdp_gym.support.arrays import Floats


@dataclass(frozen=True)
class Decisions:
    """One epoch of a plan. Every array is (n_outcomes,)."""

    transitions: Transitions
    reward: Floats
    accept: Floats  # the probability of accepting
    if_accepted: Floats
    if_rejected: Floats  # NaN for a last action

    @staticmethod
    def of(plan: Plan, epoch: int) -> "Decisions":
        epoch = check_epoch(plan.model, epoch)
        stage = stage_at(plan.model, epoch)
        transitions = stage.transitions
        return Decisions(
            transitions,
            stage.outcome_rewards(),
            plan.policy._table(epoch).astype(np.float64),
            outcome_values(plan.model, epoch, values_after(plan.values, epoch)),
            plan.policy._rests(epoch)[transitions.outcome_pair],
        )


def is_about_costs(model: Model) -> bool:
    """Whether nothing ever pays, so that amounts read better as costs."""
    amounts = [model.terminal_rewards, *(stage.reward for stage in model._stages)]
    return not any((each > 0).any() for each in amounts) and any(each.any() for each in amounts)
