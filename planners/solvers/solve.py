"""The sequential, standard and lookahead solvers."""

from dataclasses import replace
from typing import Literal

import numpy as np

from smdp_gym import InputError, ResourceNetwork
from smdp_gym.envs.base_encoding import ModelEncoding
from smdp_gym.envs.encodings import encoding_for
from smdp_gym.envs.networks.features import NetworkFeatures
from smdp_gym.envs.networks.listed import ListedFeatures
from smdp_gym.model.data import with_unseen
from smdp_gym.support import argument, quote

from ..backups.distributions import backup_for
from ..backups.lookahead import LookaheadBackup
from ..backups.threads import Threads
from ..horizons.choice import solver_for
from ..horizons.solution import Limits
from ..policies.plan import Evaluation, Plan
from ..wrappers.chain import Problem, WrapperChain, exact_chain, notify_if_ignored
from .linear_program import solve_by_lp
from .plans import optimal_plan


def solve(
    model: Problem | ResourceNetwork,
    method: Literal["threshold", "lp"] = "threshold",
    *,
    threads: int | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Plan:
    """The optimal plan.

    Args:
        model: A `Model`, or an environment that holds one. A small `ResourceNetwork` is solved
            through its `to_model`; for a large one, use `solve_network`.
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
    encoding = _encoding_to_solve(model)
    limits = Limits(tolerance, max_iterations)
    if method == "lp":
        return solve_by_lp(encoding, Threads(threads), limits)
    if method != "threshold":
        raise InputError(argument("method") + f" must be 'threshold' or 'lp', not {quote(method)}")
    return optimal_plan(backup_for(encoding.model, Threads(threads)), encoding, limits)


def _encoding_to_solve(problem: Problem | ResourceNetwork) -> ModelEncoding:
    """The model to solve, with the observations that its policy will get.

    A network becomes a model that lists its states. Its environment keeps its own observations.
    """
    if isinstance(problem, ResourceNetwork):
        return encoding_for(problem.to_model())
    wrappers = WrapperChain.of(problem)
    if isinstance(wrappers.encoder, NetworkFeatures):
        wrappers = replace(wrappers, encoder=ListedFeatures(wrappers.encoder))
    notify_if_ignored(problem, wrappers)
    return wrappers.encoding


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
    encoding = exact_chain(model).encoding
    all_unseen = with_unseen(encoding.model, np.ones(encoding.model.n_actions, bool))
    backup = backup_for(all_unseen, Threads(threads))
    return optimal_plan(backup, encoding, Limits(tolerance, max_iterations))


def solve_lookahead(
    model: Problem,
    *,
    threads: int | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Evaluation:
    """The value of seeing every action's draw at once, E[max_k Q]. No policy can earn more.

    An action that is marked unseen stays so, and counts by its mean.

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
    model = exact_chain(model).model
    limits = Limits(tolerance, max_iterations)
    backup = LookaheadBackup(model, Threads(threads))
    solution = solver_for(model).optimise(backup, limits)
    return Evaluation(model, solution.values, solution.error_bound)
