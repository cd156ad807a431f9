"""Exact policy evaluation."""

from dataclasses import replace

import numpy as np

from smdp_gym.model.data import decision_epochs, stage_at, stages_of, transitions_of, with_stages
from smdp_gym.model.rewards import Level, Rewards
from smdp_gym.model.stage import Stage
from smdp_gym.support import frozen, weighted_sum

from ..backups.distributions import backup_for
from ..backups.threads import Threads
from ..horizons.choice import solver_for
from ..policies.plan import Evaluation, Plan, PolicyLike
from ..policies.policy import planned_of
from ..solvers.plans import policy_values
from ..wrappers.chain import Problem, exact_chain
from .agents.adapter import PolicyAdapter
from .agents.memory import require_memoryless


def evaluate(
    model: Problem,
    policy: PolicyLike,
    *,
    deterministic: bool = True,
    threads: int | None = None,
    wrapped: bool | None = None,
) -> Evaluation:
    """The exact value of `policy`, with no sampling.

    Args:
        model: A `Model`, or an environment that holds one: single, vector or Stable-Baselines3's.
            A wrapper that changes play is ignored, with a `Notice`.
        policy: An `offer_policy`, a plan's policy, anything with Stable-Baselines3's `predict`, or
            a function from a batch of observations to probabilities of accepting.
        deterministic: If False, a Stable-Baselines3 agent is taken at its true probabilities
            instead of its greedy action. Other policies always are.
        threads: All cores by default. The values are the same on any number.
        wrapped: Whether observations pass through the wrappers. By default they do for an agent
            with `predict`, and do not for a function.

    Returns:
        The values by epoch and state, and `value` for the start.

    Raises:
        InputError: For a policy that has a memory or draws at random, which `simulate` can play,
            for one that does not fit the environment, and for one that may never end.

    Example:
        >>> import planners, smdp_gym
        >>> round(planners.evaluate(smdp_gym.grid(), lambda observations: 0.5).value, 1)
        516.6
    """
    wrappers = exact_chain(model)
    with PolicyAdapter(wrappers, policy, deterministic, wrapped, Threads(threads)) as adapter:
        require_memoryless(adapter)
        return policy_values(wrappers.model, adapter.backup())


def cut_off_probability(plan: Plan) -> float | None:
    """The probability that the plan reaches the horizon before a terminal state.

    None if the model has no horizon or no terminal state.
    """
    policy = planned_of(plan.policy)
    model = policy.model
    has_terminal_state = any(each.is_terminal.any() for each in transitions_of(model))
    if solver_for(model).is_stationary or not has_terminal_state:
        return None

    # It is the plan's value in a model that pays nothing, except 1 for going on at the horizon.
    nothing = frozen(np.zeros(model.n_states))
    stages = [Stage(stage.transitions, Rewards(nothing, Level.STATE)) for stage in stages_of(model)]
    unpaid_model = replace(with_stages(model, stages), terminal_rewards=nothing, discount=1.0)
    unpaid = backup_for(unpaid_model)

    epochs = decision_epochs(model)
    probability = stage_at(model, len(epochs)).transitions.is_active.astype(np.float64)
    with unpaid.threads.started():
        for epoch in reversed(epochs):
            if not probability.any():
                break
            later = probability
            probability = np.empty(model.n_states)
            unpaid.evaluate(epoch, policy.rule(epoch, unpaid.threads), later, probability)
    return min(weighted_sum(model.start, probability), 1.0)
