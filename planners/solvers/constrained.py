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
from ..horizons.choice import solver_for
from ..policies.markov import PlannedPolicy
from ..policies.plan import Plan
from ..policies.policy import Policy, planned_of
from ..wrappers.chain import Problem, exact_chain
from .constrained_program import Budget, Program, listed_transitions, read_budgets, read_caps
from .highs import LARGE, LinearProgram, Vertex, sparse_matrix
from .linear_program import acceptance
from .plans import rule_values
from .solve import solve

_TOLERANCE = 1e-7  # as a share of each cap and budget, and of the value
_CANCELLING = 1e-13  # the rounding of a total, as a share of its terms' absolute values
# A phase that the program reaches less often than this is within the solver's rounding of never.
_NEVER = 1e-12
# What the program and its solver take.
_BYTES_PER_OUTCOME = 4000
# Caps that need raising by no more than this are feasible, but for the solver's rounding.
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
    payments = [_present_values(model, epoch) for epoch in decision_epochs(model)]
    problem = _ConstrainedProblem(encoding, payments, caps, limits, program)

    seems_infeasible = False
    for solution in program.solutions(program.coefficients(payments)):
        if solution is None:
            seems_infeasible = True
            if limits:  # The solver drops tiny costs, and negative ones may be what makes room.
                continue
            break
        # A tiny probability is mostly the solver's noise, but a tight limit may call for one.
        for rounds_noise in (True, False):
            if plan := _checked_plan(problem, solution, seed, rounds_noise):
                return plan

    _require_affordable(model, limits)
    if seems_infeasible:
        raise _diagnosis(problem, has_one_cap=np.isscalar(max_density))
    raise SolverError(_TOO_WIDE)


@dataclass(frozen=True)
class _ConstrainedProblem:
    """What the user asked for, and its linear program."""

    encoding: ModelEncoding
    payments: list[Floats]  # for each epoch, (n_outcomes,) what is to be maximised
    caps: Floats  # (horizon, n_states)
    budgets: list[Budget]
    program: Program

    @property
    def model(self) -> Model:
        return self.encoding.model


def _present_values(model: Model, epoch: int) -> Floats:
    """(n_outcomes,) what each outcome pays, with any terminal reward, discounted to the start."""
    stage = stage_at(model, epoch).expanded()
    ends_episode = listed_transitions(model, epoch + 1).is_terminal
    ends_episode = ends_episode | solver_for(model).is_last(epoch)
    on_arrival = model.discount * model.terminal_rewards * ends_episode
    paid = stage.outcome_rewards() + on_arrival[stage.transitions.next_state]
    present_values: Floats = model.discount**epoch * paid
    return present_values


def _checked_plan(
    problem: _ConstrainedProblem, solution: Vertex, seed: int, rounds_noise: bool
) -> ConstrainedPlan | None:
    """The plan of `solution`; None unless exact evaluation shows it feasible and optimal."""
    model = problem.model
    program = problem.program
    prices = np.maximum(solution.prices, 0)
    cap_prices = np.where(program.is_capped, prices[program.cap_rows], 0.0)
    budget_prices = (prices[program.budget_rows] / program.budget_scales).tolist()
    relaxed = solve(_lagrangian(problem, cap_prices, budget_prices))
    rules = _rules_of(problem, solution, relaxed, rounds_noise)

    backup = backup_for(expanded(model))
    values = rule_values(backup.model, rules.__getitem__).values
    names = [budget.name for budget in problem.budgets]
    totals = [_expected_total(model, rules, budget.costs) for budget in problem.budgets]
    plan = ConstrainedPlan(
        model=model,
        values=values,
        error_bound=0.0,
        policy=Policy(problem.encoding, PlannedPolicy(model, values, backup, rules), seed),
        density_prices=frozen(cap_prices),
        budget_prices=dict(zip(names, budget_prices, strict=True)),
        budget_totals=dict(zip(names, totals, strict=True)),
    )

    if _is_optimal(problem, plan, rules, relaxed.value) and _is_feasible(problem, plan, rules):
        return plan
    return None


def _lagrangian(
    problem: _ConstrainedProblem, cap_prices: Floats, budget_prices: Sequence[float]
) -> Model:
    """The problem without constraints, in which each outcome pays for what it uses of them."""
    rewards = []
    for epoch, paid in enumerate(problem.payments):
        next_state = listed_transitions(problem.model, epoch).next_state
        reward = paid - cap_prices[epoch, next_state]
        for budget, price in zip(problem.budgets, budget_prices, strict=True):
            reward -= price * budget.costs[epoch]
        rewards.append(reward)
    return with_rewards(problem.model, rewards)


def _rules_of(
    problem: _ConstrainedProblem, solution: Vertex, relaxed: Plan, rounds_noise: bool
) -> list[DecisionRule]:
    """Each epoch's rule in `solution`. Where that never comes, it is the rule of `relaxed`."""
    rules = []
    for epoch in decision_epochs(problem.model):
        taken, reached = problem.program.by_outcome(solution.variables, epoch)
        default = planned_of(relaxed.policy).rule(epoch).accept
        if rounds_noise:
            accept = acceptance(taken, np.where(reached > _NEVER, reached, 0.0), default)
        else:
            accept = acceptance(taken, reached, default, rounding=0)
        rules.append(DecisionRule(accept))
    return rules


def _expected_total(
    model: Model, rules: Sequence[DecisionRule], amounts: Sequence[Floats]
) -> float:
    """What following `rules` collects of `amounts`, which are by epoch and outcome."""
    return rule_values(with_rewards(model, amounts), rules.__getitem__).value


def _absolute_total(
    model: Model, rules: Sequence[DecisionRule], amounts: Sequence[Floats]
) -> float:
    """`_expected_total` of the absolute amounts, which sets the scale of its rounding."""
    return _expected_total(model, rules, [np.abs(each) for each in amounts])


def _is_optimal(
    problem: _ConstrainedProblem,
    plan: ConstrainedPlan,
    rules: Sequence[DecisionRule],
    lagrangian_value: float,
) -> bool:
    """Whether the plan's value meets the bound that its prices give.

    By weak duality, nothing within the constraints earns more than the Lagrangian's optimum plus
    the price of all that they allow.
    """
    allowance = weighted_sum(plan.density_prices, np.minimum(problem.caps, 1))
    allowance += sum(plan.budget_prices[budget.name] * budget.limit for budget in problem.budgets)
    gap = lagrangian_value + allowance - plan.value
    size = _absolute_total(problem.model, rules, problem.payments)
    return bool(gap <= _TOLERANCE * size + _CANCELLING * abs(allowance))


def _is_feasible(
    problem: _ConstrainedProblem, plan: ConstrainedPlan, rules: Sequence[DecisionRule]
) -> bool:
    """Whether the plan keeps within every cap and budget, up to the tolerance."""
    if not (plan.density()[1:] <= problem.caps * (1 + _TOLERANCE)).all():
        return False

    for budget in problem.budgets:
        excess = plan.budget_totals[budget.name] - budget.limit
        rounding = _CANCELLING * _absolute_total(problem.model, rules, budget.costs)
        is_within = excess <= _TOLERANCE * abs(budget.limit) + rounding
        if not is_within:
            return False
    return True


def _require_affordable(model: Model, budgets: Sequence[Budget]) -> None:
    """Refuse a budget that no policy meets, even alone."""
    for budget in budgets:
        savings = [-costs for costs in budget.costs]
        least = -solve(with_rewards(model, savings)).value
        if least > budget.limit:
            raise InputError(
                f"infeasible: budget {quote(budget.name)} is {budget.limit:g}, and the lowest that "
                f"can be met is {_rounded_up(least)}"
            )


def _diagnosis(problem: _ConstrainedProblem, has_one_cap: bool) -> InputError:
    """The error for a program that did not solve, which says by how much to raise the caps."""
    program = problem.program
    solution = _least_raise(program)
    if solution is None and len(problem.budgets) > 1:
        return InputError("infeasible: each budget can be met, but not all of them together")
    if solution is None or solution.variables[-1] <= _NEGLIGIBLE:
        return SolverError(_TOO_WIDE)
    needed_raise = solution.variables[-1]

    # The cap with the highest shadow price is the one most in the way.
    cap_prices = solution.prices[program.cap_rows[program.is_capped]]
    row, state = np.argwhere(program.is_capped)[np.argmax(cap_prices)]
    cap = problem.caps[row, state]

    within = " within the budgets" if problem.budgets else ""
    if has_one_cap:
        lowest = _rounded_up(cap + needed_raise)
        message = f"a cap of {cap:g}{within}; the lowest that can be met is {lowest}"
    else:
        message = (
            f"these caps{within}, such as {cap:g} for state {quote(problem.model.states[state])} "
            f"in epoch {row + 1}; raising each by {_rounded_up(needed_raise)} would do"
        )
    if cap == 0:
        message += (
            ". The last action is taken unseen, so a slip can reach a state whose cap is 0: give "
            "it a small cap, or make it an obstacle"
        )
    return InputError(f"infeasible: no policy meets {message}")


def _least_raise(program: Program) -> Vertex | None:
    """Solve `program` with one more variable, the last, which raises every cap and is minimised."""
    from scipy import sparse

    rows = program.cap_rows[program.is_capped]
    new_column = sparse_matrix((len(program.low), 1), (rows, np.zeros_like(rows), -1))
    matrix = sparse.hstack([program.matrix, new_column], format="csr")
    objective = np.append(np.zeros(program.n_columns), -1)
    return LinearProgram(matrix, program.low, program.high, LARGE).maximise(objective)


def _rounded_up(value: float) -> str:
    """Six digits that are not below `value`, but for the solver's own rounding."""
    without_noise = f"{value:.11e}"
    upwards = decimal.Context(prec=6, rounding=decimal.ROUND_CEILING)
    return f"{float(upwards.create_decimal(without_noise)):g}"
