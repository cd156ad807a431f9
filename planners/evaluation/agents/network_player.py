"""Ask any kind of policy what it accepts on a network."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from typing_extensions import override

from smdp_gym import InputError, ResourceNetwork
from smdp_gym.envs.networks.environments import NetworkVectorEnv
from smdp_gym.envs.networks.features import ACTION, NetworkFeatures
from smdp_gym.envs.networks.listed import ListedFeatures
from smdp_gym.envs.observations import Offer
from smdp_gym.support import Array, Floats, Ints, quote

from ...networks.policy import NetworkPolicy
from ...networks.prices import Prices
from ...networks.solve import NetworkPlan
from ...policies.plan import Plan, PolicyLike
from ...policies.policy import Policy, adapted, planned_of
from ...wrappers.chain import WrapperChain
from .player import Player

_PROBING_EPISODES = 16


class NetworkPlayer(Player):
    """A policy on a network, where it can be asked only about offers that are drawn."""

    def __init__(
        self,
        wrappers: WrapperChain,
        policy: PolicyLike | NetworkPlan,
        deterministic: bool = True,
        wrapped: bool | None = None,
    ) -> None:
        assert isinstance(wrappers.encoder, NetworkFeatures)
        self.features = wrappers.encoder
        if isinstance(policy, Plan | NetworkPlan):
            policy = policy.policy

        by_plan = None
        if isinstance(policy, NetworkPolicy):
            by_plan = _by_prices(policy.prices, self.features)
        elif isinstance(policy, Policy):
            by_plan = _by_listed_plan(policy, self.features)
        super().__init__(wrappers, policy, by_plan, deterministic, wrapped)

    @override
    def shown(self, indices: Ints) -> Offer:
        epoch, left, uses, amount = self.features.read(indices)
        columns: dict[str, Any] = {
            "state": _tuples(left),
            "action": np.full(len(epoch), ACTION, object),
            "next_state": _tuples(left - uses),
            "reward": amount,
            "epoch": epoch.copy(),
        }
        return Offer(**columns)

    @override
    def probes(self, count: int) -> Ints:
        """The first offers of a few episodes in which all is rejected."""
        env = NetworkVectorEnv(_PROBING_EPISODES, network=self.features.network)
        env.reset(seed=0)
        found = env.indices()[:0]
        for _ in range(env.network.horizon):
            can_reject = env.action_masks()[:, 0]
            found = np.concatenate([found, env.indices()[can_reject]])
            if len(found) >= count:
                break
            env.step(np.zeros(env.num_envs))

        if len(found) == 0:
            return found
        return np.resize(found, (count, found.shape[1]))  # It repeats them if they are too few.

    @property
    @override
    def n_outcomes(self) -> float:
        return math.inf


def _tuples(stocks: Ints) -> Array:
    """(rows,) each row of `stocks` as a tuple, which is a state's label."""
    return np.fromiter(map(tuple, stocks.tolist()), object, len(stocks))


def _by_prices(prices: Prices, features: NetworkFeatures) -> Callable[[Ints], Floats]:
    """The function by which a network's plan answers index observations.

    Prices judge any request, so the network's demand may differ from the plan's.
    """

    def outline(network: ResourceNetwork) -> tuple[object, ...]:
        return tuple(network.capacities.items()), network.horizon

    if outline(prices.network) != outline(features.network):
        raise InputError(
            f"the plan is for another network, {quote(prices.network)}. It can play one with other "
            "requests, but the resources, their order and capacities, and the horizon must be its "
            "own: call planners.solve_network on this one"
        )

    def answers(indices: Ints) -> Floats:
        epoch, left, uses, amount = features.read(indices)
        return (amount >= prices.cutoffs(epoch, left, uses)).astype(float)

    return answers


def _by_listed_plan(policy: Policy, features: NetworkFeatures) -> Callable[[Ints], Floats]:
    """The function by which a plan of the network's `to_model()` answers index observations."""
    model = planned_of(policy).model
    # Counting the states first avoids listing those of a large network.
    _epochs, _uses, *stock_levels = features.sizes
    n_stocks = math.prod(stock_levels)
    if model.n_states != n_stocks or model != features.network.to_model():
        raise InputError(
            f"the plan is for {quote(model)}, which is not this network's to_model(): call "
            "planners.solve or planners.solve_network on the network"
        )
    reader = adapted(policy, ListedFeatures(features, model))
    return lambda indices: reader.accept_probability(features.encode(indices))
