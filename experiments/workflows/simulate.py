"""Estimate a named policy's value by Monte Carlo, beside its exact value."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

import planners
from planners import Estimate
from planners.evaluation.agents.memory import NeedsEpisodes
from planners.evaluation.coverage import RareOutcomes
from planners.evaluation.monte_carlo import summarise
from planners.policies.plan import PolicyLike
from planners.wrappers.chain import Problem
from smdp_gym import InputError, Model
from smdp_gym.model.core import model_of
from smdp_gym.support import Floats

from .inputs import named_policy, open_observed, running
from .requests import ProblemSource

if TYPE_CHECKING:
    import pyarrow as pa

_RECORDED_EPISODES = 1000


@dataclass(frozen=True)
class Simulation:
    """The value of the first of `names`, less that of any second."""

    model: Model
    names: list[str]
    seed: int
    exact: float | None  # None if a policy has memory
    estimate: Estimate
    steps: "pa.Table | None"  # the first policy's episodes, if they were recorded


def simulate_policy(
    source: ProblemSource,
    names: list[str],
    episodes: int | None,
    seed: int,
    precision: float | None,
    greedy: bool,
    variance_reduction: bool,
    record: bool,
) -> Simulation:
    """Play one policy, or two on the same draws. The options are those of `planners.simulate`."""
    problem, steps = open_observed(source), None
    if record and episodes is None and precision is None:
        episodes = _RECORDED_EPISODES

    def fresh_policies() -> list[PolicyLike]:
        return [named_policy(problem, name) for name in names]

    policies = fresh_policies()
    with running(*names):
        try:
            values = [planners.evaluate(problem, p, deterministic=greedy).value for p in policies]
            exact = values[0] - sum(values[1:])
        except NeedsEpisodes:  # Finding that out has left traces in the policy's memory.
            exact, policies = None, fresh_policies()
        if record and len(names) == 1 and precision is None and not variance_reduction:
            # Played once, so that this holds for a policy that tosses its own coins too.
            assert episodes is not None
            steps = planners.record(problem, policies[0], episodes, seed, deterministic=greedy)
            estimate, rare = summarise(_returns(steps), 0.95), RareOutcomes(model_of(problem))
            rare.notify_if_too_narrow(estimate.mean, estimate.stderr, episodes, None)
        else:
            estimate = planners.simulate(
                problem,
                policies[0],
                episodes,
                seed,
                against=policies[1] if len(names) > 1 else None,
                precision=precision,
                deterministic=greedy,
                stepwise=exact is None or record,
                variance_reduction=variance_reduction,
            )
            if record:
                steps = _replay(problem, fresh_policies(), estimate.returns, seed, greedy)
    return Simulation(model_of(problem), names, seed, exact, estimate, steps)


def _returns(table: "pa.Table") -> Floats:
    return np.bincount(table["episode"].to_numpy(), table["reward"].to_numpy())


def _replay(
    problem: Problem, policies: list[PolicyLike], returns: Floats, seed: int, greedy: bool
) -> "pa.Table":
    """The first policy's part of the episodes that gave `returns`."""
    tables = [
        planners.record(problem, p, len(returns), seed, deterministic=greedy) for p in policies
    ]
    first, *others = map(_returns, tables)
    if not np.allclose(first - sum(others), returns, rtol=0, atol=1e-9 * np.abs(first).max()):
        raise InputError(
            "the policy plays other episodes each time for one seed, so --record cannot go with "
            "--against, --precision or --variance-reduction: let it give a probability of "
            "accepting instead of tossing its own coins"
        )
    return tables[0]
