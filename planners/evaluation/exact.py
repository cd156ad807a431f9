"""Exact policy evaluation."""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from smdp_gym.model.data import averaged, expanded, stage_at, stages_of, transitions_of, with_stages
from smdp_gym.model.rewards import Level, Rewards
from smdp_gym.model.stage import Stage
from smdp_gym.support import Bools, Floats, frozen, weighted_sum

from ..backups import distributions as draws
from ..backups import kernels
from ..backups.threads import Sweeper, discounted, flow, stored_flow, values_after
from ..policies.plan import Evaluation, Plan, PolicyLike
from ..policies.policy import ThresholdPolicy
from ..solvers.chains import runs_until_end, value_until_end
from ..solvers.discounted import BellmanOperator, backward_induction
from ..wrappers.chain import Problem, exact_stack
from .agents.adapter import Decider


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
    stack = exact_stack(model)
    with (
        Sweeper(stack.model, threads) as sweep,
        Decider(stack, policy, deterministic, wrapped) as decider,
    ):
        return follow(sweep, decider)


def follow(sweep: Sweeper, decider: Decider, kept: dict[int, Bools] | None = None) -> Evaluation:
    """The values of the decider's policy. `kept` receives each epoch's table, if it has no coin."""
    decider.require_memoryless()
    if runs_until_end(sweep.model):
        values, error_bound = value_until_end(*decider.rule(sweep))
        return Evaluation(sweep.model, frozen(values[None]), error_bound)
    model, table, own = sweep.model, lru_cache(1)(partial(decider.table, sweep)), decider.native
    by_cutoffs, cutoffs = decider.goes_by_cutoffs, lru_cache(1)(decider.cutoffs)

    def own_flow(values: Floats) -> Floats:
        if by_cutoffs:
            return stored_flow(sweep, 0, draws.followed(sweep, 0, values, cutoffs(0)).accept)
        return flow(sweep, 0, table(0))

    def step(epoch: int, next_values: Floats, values: Floats) -> None:
        if by_cutoffs:
            draws.step(sweep, epoch, next_values, values, cutoffs(epoch))
        elif type(own) is ThresholdPolicy:
            planned_values = discounted(values_after(own._values, epoch), model.discount)
            sweep(kernels.follow_thresholds, epoch, next_values, values, planned_values)
        else:
            sweep(kernels.follow, epoch, next_values, values, table(epoch), None)
            if kept is not None and np.array_equal(sure := table(epoch) == 1, table(epoch) > 0):
                kept[epoch] = sure

    operator = BellmanOperator("Evaluating", step, own_flow, stored=by_cutoffs)
    return Evaluation(model, *backward_induction(model, operator))


def cut_off_probability(plan: Plan) -> float | None:
    """The probability of reaching the horizon before a terminal state; None without either.

    It is the plan's value if only that pays, and takes one backward pass that keeps one row.
    """
    model = averaged(plan.model)
    if model.horizon is None or all(
        each.n_available.all() for each in transitions_of(expanded(model))
    ):
        return None
    nothing = frozen(np.zeros(model.n_states))
    stages = [
        Stage(stage.transitions, Rewards(nothing, Level.STATE))
        for stage in stages_of(expanded(model))
    ]
    unpaid = replace(with_stages(model, stages), terminal_rewards=nothing, discount=1.0)
    probability = (stage_at(model, model.horizon).expanded().transitions.n_available > 0).astype(
        np.float64
    )
    with Sweeper(plan.model) as sweep, Sweeper(unpaid) as unpaid_sweep:
        for epoch in reversed(range(model.horizon)):
            if not probability.any():
                break
            later, probability = probability, np.empty(model.n_states)
            accept = plan.policy._stored_table(sweep, epoch)
            unpaid_sweep(kernels.follow, epoch, later, probability, accept, None)
    return min(weighted_sum(model.start, probability), 1.0)
