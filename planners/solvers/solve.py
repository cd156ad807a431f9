"""The optimum, and the two values that frame it."""

from functools import partial
from typing import Any, Literal

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.model.data import averaged, shares_distributions, stage_at, with_stages
from smdp_gym.support import Floats, Kernel, notify, quote

from ..backups import distributions as draws
from ..backups import kernels
from ..backups.lookahead import lookahead
from ..backups.threads import Sweeper, flow, rejection_values, stored_flow
from ..policies.plan import Evaluation, Plan
from ..policies.policy import (
    EndingPolicy,
    EndingStandardPolicy,
    StandardPolicy,
    ThresholdPolicy,
    greedy,
)
from ..wrappers.chain import Problem, exact_stack
from .chains import Rule, rule_from_cutoffs, rule_from_flow, runs_until_end
from .discounted import BellmanOperator, Limits, backward_induction
from .linear_program import solve_by_lp
from .partial_evaluation import OneRule
from .shortest_path import one_pass, shortest_path, tie_broken

_FAR_TAIL = 1e-11
# Sorting makes an outcome this many times as costly to look ahead at as to threshold.
_SORTING_EFFORT = 5


def solve(
    model: Problem,
    method: Literal["threshold", "lp"] = "threshold",
    *,
    threads: int | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Plan:
    """The optimal plan.

    Args:
        model: A `Model`, or an environment that holds one.
        method: `"threshold"` is the recursion W(k) = E[max(Q(k, o), W(k + 1))], one pass over the
            outcomes an epoch. `"lp"` is the paper's linear program, an independent check.
        threads: All cores by default. The values are the same on any number.
        tolerance: With no horizon, an `error_bound` that is small enough. By default the solve
            goes on to the last digits. A `Notice` tells if it is out of reach.
        max_iterations: With no horizon, the most steps to take. Running out gives a `Notice` with
            the error bound, or with no discount a `SolverError`.

    Returns:
        The plan, with its values and its policy.

    Raises:
        InputError: If the values overflow, or would not fit in memory. With no horizon and no
            discount, also if a state can earn for ever, or cannot end.
        SolverError: If the linear program fails its own check, or the iterations run out.

    Example:
        >>> import planners, smdp_gym
        >>> round(planners.solve(smdp_gym.grid()).value, 2)
        748.8
    """
    encoding = exact_stack(model).encoding
    model, limits = encoding.model, Limits(tolerance, max_iterations)
    if method == "lp":
        if runs_until_end(model):
            raise InputError(
                "the linear program needs a horizon or a discount below 1; the threshold method "
                "needs neither"
            )
        return solve_by_lp(encoding, threads, limits)
    if method != "threshold":
        raise InputError(f"method must be 'threshold' or 'lp', not {quote(method)}")
    values, error_bound, cutoffs = _maximise(model, kernels.threshold, threads, limits)
    if cutoffs is not None:
        return Plan(model, values, error_bound, EndingPolicy(encoding, values, cutoffs))
    return Plan(model, values, error_bound, ThresholdPolicy(encoding, values))


def solve_standard(
    model: Problem,
    *,
    threads: int | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Plan:
    """The best plan that ignores what it sees, max_k E[Q]: the ordinary MDP's optimum.

    Args:
        model: A `Model`, or an environment that holds one.
        threads: All cores by default.
        tolerance: As for `solve`.
        max_iterations: As for `solve`.

    Returns:
        The plan, which takes one action in each state, whatever it shows.

    Raises:
        InputError: As `solve` does.

    Example:
        >>> import planners, smdp_gym
        >>> round(planners.solve_standard(smdp_gym.grid()).value, 2)
        663.97
    """
    encoding = exact_stack(model).encoding
    model, limits = encoding.model, Limits(tolerance, max_iterations)
    values, error_bound, cutoffs = _maximise(averaged(model), kernels.standard, threads, limits)
    if cutoffs is not None:
        return Plan(model, values, error_bound, EndingStandardPolicy(encoding, values, cutoffs < 0))
    return Plan(model, values, error_bound, StandardPolicy(encoding, values))


def solve_lookahead(
    model: Problem,
    *,
    threads: int | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Evaluation:
    """The value of seeing every action's draw at once, E[max_k Q]. No policy can earn more.

    Args:
        model: A `Model`, or an environment that holds one.
        threads: All cores by default.
        tolerance: As for `solve`.
        max_iterations: As for `solve`.

    Returns:
        The values. They have no policy, as the environment never shows that much.

    Raises:
        InputError: As `solve` does.

    Example:
        >>> import planners, smdp_gym
        >>> round(planners.solve_lookahead(smdp_gym.grid()).value, 2)
        772.79
    """
    model, limits = exact_stack(model).model, Limits(tolerance, max_iterations)
    if runs_until_end(model):
        listed = with_stages(model, [stage_at(model, 0).expanded()])
        if found := one_pass(listed, partial(_look_ahead, 0), upwards=True):
            limits.review(found[1])
            return Evaluation(model, *found)
        with Sweeper(listed, threads) as sweep:
            return Evaluation(model, *shortest_path(sweep, _lookahead_rule, limits)[:2])
    with Sweeper(model, threads) as sweep:
        operator = BellmanOperator(
            "Looking ahead",
            lambda epoch, next_values, values: _look_ahead(epoch, sweep, next_values, values),
            partial(_lookahead_flow, sweep),
        )
        return Evaluation(model, *backward_induction(model, operator, limits))


def _look_ahead(
    epoch: int, sweep: Sweeper, next_values: Floats, values: Floats, taken: Any = None
) -> None:
    sweep(lookahead, epoch, next_values, values, taken, effort=_SORTING_EFFORT)


def _lookahead_flow(sweep: Sweeper, values: Floats) -> Floats:
    taken = np.empty(stage_at(sweep.model, 0).expanded().transitions.n_outcomes)
    _look_ahead(0, sweep, values, np.empty_like(values), taken)
    return taken


def _lookahead_rule(sweep: Sweeper, values: Floats) -> Rule:
    return rule_from_flow(sweep.model, _lookahead_flow(sweep, values))


def _best_rule(kernel: Kernel, sweep: Sweeper, values: Floats) -> Rule:
    if kernel is kernels.standard:
        accept = greedy(sweep, kernel, 0, values)
        return rule_from_cutoffs(sweep, np.where(accept, -np.inf, np.inf))
    if shares_distributions(sweep.model):
        thresholds = draws.followed(sweep, 0, values).thresholds
    else:
        thresholds = rejection_values(sweep, 0, values, greedy(sweep, kernel, 0, values))
    transitions = stage_at(sweep.model, 0).transitions
    by_outcome = thresholds[transitions.outcome_pair], values[transitions.next_state]
    return rule_from_cutoffs(sweep, draws.cutoffs_for(*by_outcome))


def _review_tails(sweep: Sweeper, values: Floats) -> None:
    """Tell if the rule waits for the far tail, where a continuous distribution is one value."""
    model, accept = (
        sweep.model,
        draws.followed(sweep, 0, values * (1 - 1e-9 * np.sign(values))).accept,
    )
    if (rare := (accept > 0) & (accept < _FAR_TAIL)).any():
        state = model.states[stage_at(model, 0).transitions.outcome_state[rare.argmax()]]
        notify(
            f"in state {quote(state)} the rule waits for an offer rarer than {_FAR_TAIL:g}. A "
            "distribution's tail is cut there, so the true value may be higher or have no limit: "
            "give waiting a cost, or the model a horizon or a discount"
        )


def _maximise(
    model: Model, kernel: Kernel, threads: int | None, limits: Limits
) -> tuple[Floats, float, Floats | None]:
    """The values, their error bound, and the cut-offs if ties must be settled for an end."""
    stored = shares_distributions(model)

    def step(sweep: Sweeper, next_values: Floats, values: Floats, epoch: int = 0) -> None:
        if stored:
            draws.step(sweep, epoch, next_values, values)
        else:
            sweep(kernel, epoch, next_values, values, None)

    with Sweeper(model, threads) as sweep:

        def best_flow(values: Floats) -> Floats:
            if stored:
                return stored_flow(sweep, 0, draws.followed(sweep, 0, values).accept)
            return flow(sweep, 0, greedy(sweep, kernel, 0, values))

        if not runs_until_end(model):
            operator = BellmanOperator(
                "Solving",
                lambda epoch, next_values, values: step(sweep, next_values, values, epoch),
                best_flow,
                stored=stored,
                steps=partial(draws.steps, sweep) if stored else None,
                rule=None if stored or model.horizon else OneRule(sweep, kernel),
            )
            return *backward_induction(model, operator, limits), None
        if found := one_pass(model, step, upwards=stored):
            limits.review(found[1])
            return *found, None
        choose = partial(_best_rule, kernel)
        solution = shortest_path(sweep, choose, limits)
        if stored:
            _review_tails(sweep, solution.values[0])
        return solution.values, solution.error_bound, tie_broken(sweep, solution, choose)
