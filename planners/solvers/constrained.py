"""The best policy under caps on density and budgets, or why there is none."""

import decimal
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from smdp_gym import InputError, Model, SolverError
from smdp_gym.envs.base_encoding import ModelEncoding
from smdp_gym.model.core import with_rewards
from smdp_gym.model.data import decision_epochs, expanded, stage_at, total_outcomes
from smdp_gym.support import Floats, frozen, quote, require_memory, weighted_sum, whole_number

from ..backups.distributions import backup_for
from ..backups.rule import DecisionRule
from ..policies.markov import PlannedPolicy
from ..policies.plan import Plan
from ..policies.policy import Policy, planned_of
from ..wrappers.chain import Problem, exact_chain
from .constrained_program import Budget, Program, read_budgets, read_caps
from .highs import LARGE, LinearProgram, Vertex, sparse_matrix
from .horizons import rule_values
from .linear_program import acceptance
from .solve import solve

_TOLERANCE = 1e-7  # as a share of each cap and budget, and of the value
_CANCELLING = 1e-13  # the rounding of a total, as a share of its terms' absolute values
# A phase that the program reaches less often than this is within the solver's rounding of never.
_NEVER = 1e-12
_BYTES_PER_OUTCOME = 4000
_NEGLIGIBLE = 1e-11
_TOO_WIDE = (
    "the linear program found no answer that passes the exact check: a cap or budget is only just "
    "feasible, or the rewards, costs or probabilities span too many orders of magnitude. Ease the "
    "limit, or remove a forbidden action instead of giving it a huge cost"
)


@dataclass(frozen=True, eq=False, repr=False)
class ConstrainedPlan(Plan):
    """A plan that is optimal for the start distribution, within its constraints.

    A shadow price is what the value gains for each unit by which a constraint is eased.

    Attributes:
        density_prices: (horizon, n_states) the caps' shadow prices; row t is epoch t + 1.
        budget_prices: Each budget's shadow price, by name.
        budget_totals: What the policy spends of each budget, in expectation.

    Example:
        >>> import planners, smdp_gym
        >>> tolls = {"tolls": (lambda state, action, next_state: action == "Tunnel", 0.05)}
        >>> plan = planners.solve_constrained(smdp_gym.routing(), budgets=tolls)
        >>> round(plan.budget_prices["tolls"], 3)
        5.9
    """

    density_prices: Floats
    budget_prices: dict[Any, float]
    budget_totals: dict[Any, float]


def solve_constrained(
    model: Problem,
    max_density: Any = None,
    budgets: Mapping[Any, tuple[Any, float]] | None = None,
    *,
    seed: int = 0,
) -> ConstrainedPlan:
    """The optimal, in general randomised, plan under constraints, by one linear program.

    The policy is checked exactly: it exceeds no cap or budget by more than 1e-7 of that limit.
    Where the program never comes, the policy follows the threshold rule for the rewards less the
    shadow prices. A request that cannot be met is an `InputError` that says what could be.

    Args:
        model: A `Model` with a finite horizon, or an environment that holds one.
        max_density: Caps on the probability of being in a state in epochs 1 to the horizon: a
            number, a mapping of labels, (n_states,) or (horizon, n_states). A terminal state
            counts only in the epoch of arrival, and a single number does not cap it.
        budgets: `{name: (costs, limit)}` limits the expected, undiscounted total of `costs`: an
            array shaped as rewards are for `Model.from_arrays`, or a function of the labels
            `(state, action, next_state)`.
        seed: Seeds the policy's own randomness.

    Returns:
        The plan, with the shadow price of each constraint.

    Raises:
        InputError: If no policy meets the constraints, or there is no horizon.
        SolverError: If the linear program fails its own check.

    Example:
        >>> import planners, smdp_gym
        >>> tolls = {"tolls": (lambda state, action, next_state: action == "Tunnel", 0.05)}
        >>> plan = planners.solve_constrained(smdp_gym.routing(), budgets=tolls)
        >>> round(plan.value, 3)
        -23.196
    """
    encoding = exact_chain(model).encoding
    seed = whole_number("seed", seed)
    model = encoding.model
    require_memory(_BYTES_PER_OUTCOME * total_outcomes(model), "the constrained linear program")
    caps = read_caps(model, max_density)
    limits = read_budgets(model, budgets)
    program = Program(model, caps, limits)
    objective = program.coefficients([_present_values(model, t) for t in decision_epochs(model)])
    is_infeasible = False
    for solution in program.solutions(objective):
        if solution is None:
            is_infeasible = True
            if limits:  # The solver drops tiny costs, and negative ones may be what makes room.
                continue
            break
        # A tiny probability is mostly the solver's noise, but a tight limit may call for one.
        for rounded in (True, False):
            if plan := _checked_plan(encoding, program, solution, caps, limits, seed, rounded):
                return plan
    _require_affordable(model, limits)
    if is_infeasible:
        raise diagnose(model, program, caps, np.isscalar(max_density), limits)
    raise SolverError(_TOO_WIDE)


def _checked_plan(
    encoding: ModelEncoding,
    program: Program,
    solution: Vertex,
    caps: Floats,
    limits: Sequence[Budget],
    seed: int,
    rounded: bool,
) -> ConstrainedPlan | None:
    """The plan of `solution`; None unless exact evaluation shows it feasible and optimal."""
    model = encoding.model
    payments = [_present_values(model, epoch) for epoch in decision_epochs(model)]
    prices = np.maximum(solution.prices, 0)
    cap_prices = np.where(program.cap_rows >= 0, prices[program.cap_rows], 0.0)
    budget_prices = (prices[program.budget_rows] / program.budget_scales).tolist()
    priced = solve(_priced(model, payments, cap_prices, limits, budget_prices))
    rules = []
    for epoch in decision_epochs(model):
        taken, reached = program.shares(solution.variables, epoch)
        default = planned_of(priced.policy).rule(epoch).accept
        if rounded:
            rules.append(DecisionRule(acceptance(taken, reached * (reached > _NEVER), default)))
        else:
            rules.append(DecisionRule(acceptance(taken, reached, default, rounding=0)))

    def total(amounts: Sequence[Floats]) -> float:
        return rule_values(with_rewards(model, amounts), rules.__getitem__).value

    backup = backup_for(expanded(model))
    values = rule_values(backup.model, rules.__getitem__).values
    policy = Policy(encoding, PlannedPolicy(model, values, backup, rules), seed)
    plan = ConstrainedPlan(
        *(model, values, 0.0, policy),
        frozen(cap_prices),
        {budget.name: price for budget, price in zip(limits, budget_prices, strict=True)},
        {budget.name: total(budget.costs) for budget in limits},
    )
    # By weak duality, nothing within the constraints earns more than the priced optimum plus
    # the price of all that they allow.
    allowed = weighted_sum(cap_prices, np.minimum(caps, 1))
    allowed += sum(plan.budget_prices[budget.name] * budget.limit for budget in limits)
    size = total([np.abs(each) for each in payments])
    gap = priced.value + allowed - plan.value
    is_optimal = gap <= _TOLERANCE * size + _CANCELLING * abs(allowed)
    is_within = (plan.density()[1:] <= caps * (1 + _TOLERANCE)).all() and all(
        plan.budget_totals[budget.name] - budget.limit
        <= _TOLERANCE * abs(budget.limit)
        + _CANCELLING * total([np.abs(each) for each in budget.costs])
        for budget in limits
    )
    return plan if is_optimal and is_within else None


def _present_values(model: Model, epoch: int) -> Floats:
    """(n_outcomes,) what the environment pays for each outcome: discounted, and with any ending."""
    stage = stage_at(model, epoch).expanded()
    ends = (stage_at(model, epoch + 1).expanded().transitions.is_terminal) | (
        epoch + 1 == model.horizon
    )
    closing = (model.discount * model.terminal_rewards * ends)[stage.transitions.next_state]
    payments: Floats = model.discount**epoch * (stage.outcome_rewards() + closing)
    return payments


def _priced(
    model: Model,
    payments: Sequence[Floats],
    cap_prices: Floats,
    budgets: Sequence[Budget],
    budget_prices: Sequence[float],
) -> Model:
    """The problem without constraints, in which each outcome pays for what it uses of them."""
    rewards = []
    for epoch, paid in enumerate(payments):
        reward = paid - cap_prices[epoch, stage_at(model, epoch).expanded().transitions.next_state]
        for budget, price in zip(budgets, budget_prices, strict=True):
            reward -= price * budget.costs[epoch]
        rewards.append(reward)
    return with_rewards(model, rewards)


def _require_affordable(model: Model, budgets: Sequence[Budget]) -> None:
    """Refuse a budget that no policy meets, even alone."""
    for budget in budgets:
        least = -solve(with_rewards(model, [-costs for costs in budget.costs])).value
        if least > budget.limit:
            raise InputError(
                f"infeasible: budget {quote(budget.name)} is {budget.limit:g}, and the lowest that "
                f"can be met is {_rounded_up(least)}"
            )


def diagnose(
    model: Model, program: Program, caps: Floats, uniform: bool, budgets: Sequence[Budget]
) -> InputError:
    """The error for a program that did not solve."""
    from scipy import sparse

    # One more variable raises every cap, and is minimised.
    rows = program.cap_rows[program.cap_rows >= 0]
    relief = sparse_matrix((len(program.low), 1), (rows, np.zeros_like(rows), -1))
    matrix = sparse.hstack([program.matrix, relief], format="csr")
    solver = LinearProgram(matrix, program.low, program.high, LARGE)
    solution = solver.maximise(np.append(np.zeros(program.n_columns), -1))
    if solution is None and len(budgets) > 1:
        return InputError("infeasible: each budget can be met, but not all of them together")
    if solution is None or solution.variables[-1] <= _NEGLIGIBLE:
        return SolverError(_TOO_WIDE)

    excess = solution.variables[-1]
    row, state = np.argwhere(program.cap_rows >= 0)[np.argmax(solution.prices[rows])]
    cap = caps[row, state]
    within = " within the budgets" * bool(budgets)
    if uniform:
        message = (
            f"a cap of {cap:g}{within}; the lowest that can be met is {_rounded_up(cap + excess)}"
        )
    else:
        message = (
            f"these caps{within}, such as {cap:g} for state {quote(model.states[state])} in epoch "
            f"{row + 1}; raising each by {_rounded_up(excess)} would do"
        )
    if cap == 0:
        message += (
            ". The last action is taken unseen, so a slip can reach a state whose cap is 0: give "
            "it a small cap, or make it an obstacle"
        )
    return InputError(f"infeasible: no policy meets {message}")


def _rounded_up(value: float) -> str:
    """Six digits that are not below `value`, but for the solver's own rounding."""
    context = decimal.Context(6, decimal.ROUND_CEILING)
    return f"{float(context.create_decimal(f'{value:.11e}')):g}"
