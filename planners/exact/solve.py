"""The optimum, and the two values that frame it."""

from functools import partial
from typing import Any, Literal

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.internal import averaged, has_draws, stage_at
from smdp_gym.support import Floats, Kernel, quote

from .. import draws, kernels
from ..plan import Evaluation, Plan
from ..policies import StandardPolicy, ThresholdPolicy, greedy
from ..stack import Problem, exact_stack
from ..sweep import Sweeper, flow, stored_flow
from .bellman import BellmanOperator, backward_induction
from .linear_program import solve_by_lp

# Sorting makes an outcome this many times as costly to look ahead at as to threshold.
_SORTING_EFFORT = 5


def solve(
    model: Problem, method: Literal["threshold", "lp"] = "threshold", *, threads: int | None = None
) -> Plan:
    """The optimal plan.

    Args:
        model: A `Model`, or an environment that holds one.
        method: `"threshold"` is the recursion W(k) = E[max(Q(k, o), W(k + 1))], one pass over the
            outcomes an epoch. `"lp"` is the paper's linear program, an independent check.
        threads: All cores by default. The values are the same on any number.

    Returns:
        The plan, with its values and its policy.

    Raises:
        InputError: If the values overflow, or would not fit in memory.
        SolverError: If the linear program fails its own check.

    Example:
        >>> import planners, smdp_gym
        >>> round(planners.solve(smdp_gym.grid()).value, 2)
        748.8
    """
    encoding = exact_stack(model).encoding
    model = encoding.model
    if method == "lp":
        return solve_by_lp(encoding, threads)
    if method != "threshold":
        raise InputError(f"method must be 'threshold' or 'lp', not {quote(method)}")
    values, error_bound = _maximise(model, kernels.threshold, threads)
    return Plan(model, values, error_bound, ThresholdPolicy(encoding, values))


def solve_standard(model: Problem, *, threads: int | None = None) -> Plan:
    """The best plan that ignores what it sees, max_k E[Q]: the ordinary MDP's optimum.

    Args:
        model: A `Model`, or an environment that holds one.
        threads: All cores by default.

    Returns:
        The plan, which takes one action in each state, whatever it shows.

    Raises:
        InputError: If the values overflow, or would not fit in memory.

    Example:
        >>> import planners, smdp_gym
        >>> round(planners.solve_standard(smdp_gym.grid()).value, 2)
        663.97
    """
    encoding = exact_stack(model).encoding
    model = encoding.model
    values, error_bound = _maximise(averaged(model), kernels.standard, threads)
    return Plan(model, values, error_bound, StandardPolicy(encoding, values))


def solve_lookahead(model: Problem, *, threads: int | None = None) -> Evaluation:
    """The value of seeing every action's draw at once, E[max_k Q]. No policy can earn more.

    Args:
        model: A `Model`, or an environment that holds one.
        threads: All cores by default.

    Returns:
        The values. They have no policy, as the environment never shows that much.

    Raises:
        InputError: If the values overflow, or would not fit in memory.

    Example:
        >>> import planners, smdp_gym
        >>> round(planners.solve_lookahead(smdp_gym.grid()).value, 2)
        772.79
    """
    model = exact_stack(model).model
    with Sweeper(model, threads) as sweep:

        def step(epoch: int, next_values: Floats, values: Floats, taken: Any = None) -> None:
            sweep(kernels.lookahead, epoch, next_values, values, taken, effort=_SORTING_EFFORT)

        def best_flow(values: Floats) -> Floats:
            taken = np.empty(stage_at(model, 0).transitions.n_outcomes)
            step(0, values, np.empty_like(values), taken)
            return taken

        return Evaluation(
            model, *backward_induction(model, BellmanOperator("Looking ahead", step, best_flow))
        )


def _maximise(model: Model, kernel: Kernel, threads: int | None) -> tuple[Floats, float]:
    with Sweeper(model, threads) as sweep:
        operator = BellmanOperator(
            "Solving",
            lambda epoch, next_values, values: sweep(kernel, epoch, next_values, values, None),
            lambda values: flow(sweep, 0, greedy(sweep, kernel, 0, values)),
        )
        if has_draws(model):
            operator = BellmanOperator(
                "Solving",
                partial(draws.step, sweep),
                lambda values: stored_flow(sweep, 0, draws.followed(sweep, 0, values).accept),
                stored=True,
            )
        return backward_induction(model, operator)
