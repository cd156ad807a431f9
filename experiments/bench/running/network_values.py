"""What stands in for the optimum on a network of resources, whose states cannot be listed."""

import math
import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

import planners
from planners import NetworkPlan
from planners.wrappers.chain import WrapperChain
from smdp_gym import InputError, Notice, ResourceNetwork
from smdp_gym.envs.networks.features import AMOUNT
from smdp_gym.support import Array, quote

from ...scoring import ReferenceValues

# for a sampled value, at a checkpoint and at the last
EPISODES = 200
FINAL_EPISODES = 1000
_MOST_PAIRED = 1_000_000  # entries of the plan's tables, roughly
_REFERENCE_EPISODES = 4000
_CLEAR_LEAD = 4  # standard errors


@lru_cache(2)
def reference_plan(network: ResourceNetwork) -> NetworkPlan:
    """The plan that agents are measured against. It pairs the resources where that is cheap."""
    entries = network.horizon * sum((each + 1) ** 2 for each in network.capacities.values()) / 2
    group_size = 2 if entries <= _MOST_PAIRED else 1
    return planners.solve_network(network, group_size, threads=1)


def network_value(
    problem: WrapperChain, policy: Any, episodes: int, seed: int, wrapped: bool | None
) -> tuple[float, float]:
    """The plan's value plus the policy's lead over it, and the standard error of that."""
    plan = reference_plan(problem.encoder.problem)
    lead = _lead(plan, problem, policy, episodes, seed, wrapped)
    return plan.value + lead.mean, math.hypot(lead.stderr, plan.stderr)


def _lead(
    plan: NetworkPlan,
    problem: Any,
    policy: Any,
    episodes: int = _REFERENCE_EPISODES,
    seed: int = 0,
    wrapped: bool | None = None,
) -> planners.Estimate:
    """The policy's mean return less the plan's.

    Both meet the same requests, and the plan's prices serve as a control variate.
    """
    options: dict[str, Any] = {"threads": 1, "wrapped": wrapped, "variance_reduction": True}
    return planners.simulate(problem, policy, episodes, seed, against=plan.policy, **options)


def constant_network_value(network: ResourceNetwork, probability: float) -> float:
    """The value of accepting with this probability."""
    if not probability:
        return 0.0
    plan = reference_plan(network)
    return plan.value + _lead(plan, network, _accepting_with(probability)).mean


@lru_cache(2)
def network_references(network: ResourceNetwork) -> ReferenceValues:
    """First come, first served stands for the standard plan, and the plan for the optimum."""
    plan = reference_plan(network)

    # A trial with the random policy gives a notice if rare rewards make sampling unreliable.
    try:
        with warnings.catch_warnings(action="error", category=Notice):
            _lead(plan, network, _accepting_with(0.5), FINAL_EPISODES)
    except Notice:
        raise InputError(
            f"{quote(network)} has a reward so large and so rare that {FINAL_EPISODES:,} episodes "
            "cannot measure an agent on it: leave that out, or give network.to_model() as the "
            "task, which is scored exactly"
        ) from None

    lead = _lead(plan, network, _first_come)
    if lead.mean and lead.mean > -_CLEAR_LEAD * lead.stderr:
        raise InputError(
            f"on {quote(network)} the plan does not clearly beat first come, first served, so it "
            "is no measure of an agent: lower the capacities, or list resources that are always "
            "used together as one"
        )
    return ReferenceValues(
        random=constant_network_value(network, 0.5),
        standard=plan.value + lead.mean,
        optimal=plan.value,
    )


def _accepting_with(probability: float) -> Callable[[Array], Array]:
    return lambda observations: np.full(len(observations), probability)


def _first_come(observations: Array) -> Array:
    """Accept every request that does not lose money."""
    return np.asarray(observations[:, AMOUNT] >= 0)
