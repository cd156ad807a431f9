"""Say why no policy meets a request, and what could be met."""

import decimal
from collections.abc import Sequence

import numpy as np

from smdp_gym import InputError, Model, SolverError
from smdp_gym.internal import with_rewards
from smdp_gym.support import Floats, quote

from ..exact.linear_program import sparse_matrix
from ..exact.solve import solve
from .highs import maximise
from .limits import Budget
from .program import Program

_NEGLIGIBLE = 1e-11


def diagnose(
    model: Model, program: Program, caps: Floats, uniform: bool, budgets: Sequence[Budget]
) -> InputError:
    """The error for a program that did not solve."""
    from scipy import sparse

    for budget in budgets:
        least = -solve(with_rewards(model, [-costs for costs in budget.costs])).value
        if least > budget.limit:
            return InputError(
                f"infeasible: budget {quote(budget.name)} is {budget.limit:g}, and the lowest that "
                f"can be met is {_rounded_up(least)}"
            )
    # One more variable raises every cap, and is minimised.
    rows = program.cap_rows[program.cap_rows >= 0]
    relief = sparse_matrix((len(program.low), 1), (rows, np.zeros_like(rows), -1))
    matrix = sparse.hstack([program.matrix, relief], format="csr")
    solution = maximise(
        np.append(np.zeros(program.n_columns), -1), matrix, program.low, program.high
    )
    if solution is None and len(budgets) > 1:
        return InputError("infeasible: each budget can be met, but not all of them together")
    if solution is None or solution.variables[-1] <= _NEGLIGIBLE:
        return SolverError("the linear program failed; a cap or budget may be only just feasible")

    excess = solution.variables[-1]
    row, state = np.argwhere(program.cap_rows >= 0)[np.argmax(solution.prices[rows])]
    cap, within = caps[row, state], " within the budgets" * bool(budgets)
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
