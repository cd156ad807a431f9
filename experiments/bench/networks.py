"""What stands in for the optimum on a network of resources, whose states cannot be listed."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

import planners
from planners import NetworkPlan
from planners.wrappers.chain import WrapperChain
from smdp_gym import ResourceNetwork
from smdp_gym.envs.networks.features import AMOUNT
from smdp_gym.support import Array

from ..scoring import ReferenceValues

_MOST_PAIRED = 1_000_000  # entries of the plan's tables, roughly
_REFERENCE_EPISODES = 4000


@lru_cache(2)
def reference_plan(network: ResourceNetwork) -> NetworkPlan:
    """The plan that agents are measured against. It pairs the resources where that is cheap."""
    entries = network.horizon * sum((each + 1) ** 2 for each in network.capacities.values()) / 2
    return planners.solve_network(network, 2 if entries <= _MOST_PAIRED else 1, threads=1)


def network_value(
    problem: ResourceNetwork | WrapperChain, policy: Any, episodes: int, seed: int, **options: Any
) -> tuple[float, float]:
    """The plan's value plus the policy's lead on the same requests, and its standard error."""
    network = problem.encoder.problem if isinstance(problem, WrapperChain) else problem
    plan = reference_plan(network)
    lead = planners.simulate(
        problem,  # type: ignore[arg-type]
        policy,
        episodes,
        seed,
        against=plan.policy,
        variance_reduction=True,
        **{"threads": 1, **options},
    )
    return plan.value + lead.mean, math.hypot(lead.stderr, plan.stderr)


def constant_network_value(network: ResourceNetwork, probability: float) -> float:
    """The value of accepting with this probability."""
    if not probability:
        return 0.0
    return network_value(
        network, lambda seen: np.full(len(seen), probability), _REFERENCE_EPISODES, 0
    )[0]


@lru_cache(2)
def network_references(network: ResourceNetwork) -> ReferenceValues:
    """First come, first served stands for the standard plan, and the plan for the optimum."""
    first_come = network_value(network, _first_come, _REFERENCE_EPISODES, 0)[0]
    coin = constant_network_value(network, 0.5)
    return ReferenceValues(coin, first_come, reference_plan(network).value)


def _first_come(observations: Array) -> Array:
    return np.asarray(observations[:, AMOUNT] >= 0)
