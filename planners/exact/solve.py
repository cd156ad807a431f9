"""The optimum, and the two values that frame it."""

from typing import Any, Literal

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.internal import stage_at
from smdp_gym.support import Floats, Kernel, quote

from .. import kernels
from ..flows import flow
from ..plan import Evaluation, Plan
from ..policies import StandardPolicy, ThresholdPolicy, greedy
from ..stack import exact_stack
from ..sweep import Sweeper
from .induction import induct
from .linear_program import solve_by_lp
from .recursion import Recursion

# Sorting makes an outcome this many times as costly to look ahead at as to threshold.
_SORTING_EFFORT = 5


def solve(
    model: Any, method: Literal["threshold", "lp"] = "threshold", *, threads: int | None = None
) -> Plan:
    """The optimal plan.

    Args:
        model: A `Model`, or an environment that holds one.
        method: `"threshold"` is the recursion W(k) = E[max(Q(k, o), W(k + 1))], one pass over the
            outcomes an epoch. `"lp"` is the paper's linear program, an independent check.
        threads: All cores by default. The values are the same on any number.
    """
    encoding = exact_stack(model).encoding
    model = encoding.model
    if method == "lp":
        return solve_by_lp(encoding, threads)
    if method != "threshold":
        raise InputError(f"method must be 'threshold' or 'lp', not {quote(method)}")
    values, error_bound = _maximise(model, kernels.threshold, threads)
    return Plan(model, values, error_bound, ThresholdPolicy(encoding, values))


def solve_standard(model: Any, *, threads: int | None = None) -> Plan:
    """The best plan that ignores what it sees, max_k E[Q]: the ordinary MDP's optimum."""
    encoding = exact_stack(model).encoding
    model = encoding.model
    values, error_bound = _maximise(model, kernels.standard, threads)
    return Plan(model, values, error_bound, StandardPolicy(encoding, values))


def solve_lookahead(model: Any, *, threads: int | None = None) -> Evaluation:
    """The value of seeing every action's draw at once, E[max_k Q]. No policy can earn more."""
    model = exact_stack(model).model
    with Sweeper(model, threads) as sweep:

        def step(epoch: int, next_values: Floats, values: Floats, taken: Any = None) -> None:
            sweep(kernels.lookahead, epoch, next_values, values, taken, effort=_SORTING_EFFORT)

        def best_flow(values: Floats) -> Floats:
            taken = np.empty(stage_at(model, 0).transitions.n_outcomes)
            step(0, values, np.empty_like(values), taken)
            return taken

        return Evaluation(model, *induct(model, Recursion("Looking ahead", step, best_flow)))


def _maximise(model: Model, kernel: Kernel, threads: int | None) -> tuple[Floats, float]:
    with Sweeper(model, threads) as sweep:
        recursion = Recursion(
            "Solving",
            lambda epoch, next_values, values: sweep(kernel, epoch, next_values, values, None),
            lambda values: flow(sweep, 0, greedy(sweep, kernel, 0, values)),
        )
        return induct(model, recursion)
