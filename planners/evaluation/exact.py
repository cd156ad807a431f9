"""Exact policy evaluation, and where a policy's regret comes from.

Regret is the sum, over every offer, of how often the policy meets it times what its choice loses
there against the optimal rule (the performance difference lemma).
"""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.internal import (
    Level,
    Stage,
    averaged,
    decision_epochs,
    most_actions,
    stage_at,
    stages_of,
    transitions_of,
    with_stages,
)
from smdp_gym.support import Floats, Ints, frozen, require_memory, track, weighted_sum, whole_number

from .. import draws, kernels
from ..exact.bellman import BellmanOperator, backward_induction
from ..exact.chains import runs_until_end, value_until_end
from ..exact.solve import solve
from ..plan import Evaluation, Plan, PolicyLike
from ..policies import ThresholdPolicy
from ..stack import Problem, exact_stack
from ..sweep import (
    Sweeper,
    discounted,
    flow,
    next_density,
    offer_probabilities,
    outcome_values,
    rejection_values,
    stored_flow,
    values_after,
)
from .decider import Decider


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


def follow(sweep: Sweeper, decider: Decider) -> Evaluation:
    """The values of the decider's policy."""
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

    operator = BellmanOperator("Evaluating", step, own_flow, stored=by_cutoffs)
    return Evaluation(model, *backward_induction(model, operator))


class Mistake(NamedTuple):
    """One offer on which a policy loses, in the problem's own labels.

    Example:
        >>> import planners, smdp_gym
        >>> regret = planners.regret(smdp_gym.routing("three-exits"), lambda observations: 1)
        >>> regret.mistakes[0].action, regret.mistakes[0].reward
        ('Exit 1', -30.0)
    """

    epoch: int
    state: Any
    action: Any
    next_state: Any
    reward: float
    accepted: bool  # True for a wrong accept, False for a wrong reject
    regret: float  # its share of the total


@dataclass(frozen=True, eq=False, repr=False)
class Regret:
    """A policy's regret and its parts, which sum to it.

    Attributes:
        total: The optimal value less the policy's.
        wrong_accepts: (horizon, n_states, n_phases) lost by accepting what the optimum rejects.
        wrong_rejects: (horizon, n_states, n_phases) lost by rejecting what the optimum accepts.
        mistakes: The costliest offers, worst first.

    Example:
        >>> import planners, smdp_gym
        >>> regret = planners.regret(smdp_gym.routing("three-exits"), lambda observations: 1)
        >>> regret.wrong_accepts.shape
        (1, 2, 2)
    """

    total: float
    wrong_accepts: Floats
    wrong_rejects: Floats
    mistakes: tuple[Mistake, ...]

    def __repr__(self) -> str:
        return (
            f"<Regret: {self.total:.6g}, of which {self.wrong_accepts.sum():.6g} by wrong accepts "
            f"and {self.wrong_rejects.sum():.6g} by wrong rejects>"
        )


def regret(
    model: Problem,
    policy: PolicyLike,
    *,
    mistakes: int = 10,
    deterministic: bool = True,
    threads: int | None = None,
    wrapped: bool | None = None,
) -> Regret:
    """Break the exact regret of `policy` down by epoch, state and phase.

    Args:
        model: As for `evaluate`, with a horizon.
        policy: As for `evaluate`.
        mistakes: How many of the costliest offers to name.
        deterministic: As for `evaluate`.
        threads: All cores by default.
        wrapped: As for `evaluate`.

    Returns:
        The total and its parts.

    Raises:
        InputError: As `evaluate` does, and if there is no horizon.

    Example:
        >>> import planners, smdp_gym
        >>> regret = planners.regret(smdp_gym.routing("three-exits"), lambda observations: 1)
        >>> round(regret.total, 2)
        9.65
    """
    stack = exact_stack(model)
    model, count = stack.model, whole_number("mistakes", mistakes)
    if model.horizon is None:
        raise InputError("a breakdown by epoch is not defined for an infinite horizon")
    shape = (model.horizon, model.n_states, max(most_actions(model) - 1, 1))
    require_memory(16 * shape[0] * shape[1] * shape[2], "the breakdown of regret")
    plan = solve(model, threads=threads)
    accepts, rejects = np.zeros(shape), np.zeros(shape)
    worst: list[Mistake] = []
    density = model.start
    with (
        Sweeper(model, threads) as sweep,
        Decider(stack, policy, deterministic, wrapped) as decider,
    ):
        total = plan.value - follow(sweep, decider).value
        for epoch in track(decision_epochs(model), "Tracing regret"):
            transitions, next_values = stage_at(model, epoch).transitions, plan.values[epoch + 1]
            continuations = rejection_values(sweep, epoch, next_values, plan.policy._table(epoch))
            margin = np.nan_to_num(
                outcome_values(model, epoch, next_values) - continuations[transitions.outcome_pair]
            )
            accept = decider.table(sweep, epoch)
            offered = offer_probabilities(sweep, epoch, accept)
            weight = model.discount**epoch * density[transitions.outcome_state] * offered
            loss = weight * np.where(margin < 0, -margin * accept, margin * (1.0 - accept))

            shown = ~transitions.pair_forced
            place = epoch, transitions.pair_state[shown], transitions.pair_phase[shown]
            accepts[place] = transitions.sum_by_pair(loss * (margin < 0))[shown]
            rejects[place] = transitions.sum_by_pair(loss * (margin > 0))[shown]
            costly = np.flatnonzero(loss)
            costly = costly[np.argsort(-loss[costly], kind="stable")[:count]]
            worst += _named(model, epoch, costly, margin, loss)
            density = next_density(transitions, density, offered * accept)
    worst.sort(key=lambda mistake: -mistake.regret)
    return Regret(total, frozen(accepts), frozen(rejects), tuple(worst[:count]))


def _named(model: Model, epoch: int, outcomes: Ints, margin: Floats, loss: Floats) -> list[Mistake]:
    stage = stage_at(model, epoch)
    transitions = stage.transitions
    return [
        Mistake(
            epoch,
            model.states[transitions.pair_state[transitions.outcome_pair[outcome]]],
            model.actions[transitions.action[transitions.outcome_pair[outcome]]],
            model.states[transitions.next_state[outcome]],
            float(reward),
            bool(margin[outcome] < 0),
            float(loss[outcome]),
        )
        for outcome, reward in zip(outcomes, stage.outcome_rewards(outcomes), strict=True)
    ]


def cut_off_probability(plan: Plan) -> float | None:
    """The probability of reaching the horizon before a terminal state; None without either.

    It is the plan's value if only that pays, and takes one backward pass that keeps one row.
    """
    model = averaged(plan.model)
    if model.horizon is None or all(each.n_available.all() for each in transitions_of(model)):
        return None
    nothing = frozen(np.zeros(model.n_states))
    stages = [Stage(stage.transitions, nothing, Level.STATE) for stage in stages_of(model)]
    unpaid = replace(with_stages(model, stages), terminal_rewards=nothing, discount=1.0)
    probability = (stage_at(model, model.horizon).transitions.n_available > 0).astype(np.float64)
    with Sweeper(plan.model) as sweep, Sweeper(unpaid) as unpaid_sweep:
        for epoch in reversed(range(model.horizon)):
            if not probability.any():
                break
            later, probability = probability, np.empty(model.n_states)
            accept = plan.policy._stored_table(sweep, epoch)
            unpaid_sweep(kernels.follow, epoch, later, probability, accept, None)
    return min(weighted_sum(model.start, probability), 1.0)
