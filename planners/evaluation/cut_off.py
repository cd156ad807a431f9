"""How likely a plan is to run out of time."""

from dataclasses import replace

import numpy as np

from smdp_gym.internal import Level, Stage, stage_at, stages_of, transitions_of
from smdp_gym.support import frozen, weighted_sum

from .. import kernels
from ..plan import Plan
from ..sweep import Sweeper


def cut_off_probability(plan: Plan) -> float | None:
    """The probability of reaching the horizon before a terminal state; None without either.

    It is the plan's value if only that pays, and takes one backward pass that keeps one row.
    """
    model = plan.model
    if model.horizon is None or all(each.n_available.all() for each in transitions_of(model)):
        return None
    nothing = frozen(np.zeros(model.n_states))
    stages = tuple(Stage(stage.transitions, nothing, Level.STATE) for stage in stages_of(model))
    unpaid = replace(model, _stages=stages, terminal_rewards=nothing, discount=1.0)
    chance = (stage_at(model, model.horizon).transitions.n_available > 0).astype(np.float64)
    with Sweeper(model) as sweep, Sweeper(unpaid) as unpaid_sweep:
        for epoch in reversed(range(model.horizon)):
            if not chance.any():
                break
            later, chance = chance, np.empty(model.n_states)
            accept = plan.policy._tabulate(sweep, epoch)
            unpaid_sweep(kernels.follow, epoch, later, chance, accept, None)
    return min(weighted_sum(model.start, chance), 1.0)
