"""A network plan's policy, for the environment's observations."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from typing_extensions import override

from smdp_gym import InputError
from smdp_gym.envs.networks.features import NetworkFeatures, NetworkState, RequestFeatures

from ..policies.base import BasePolicy, require_observation_alone
from .prices import Prices


class NetworkPolicy(BasePolicy):
    """A network plan's rule. `policy(observation)` is an action, and a batch gives a batch.

    It accepts a request whose reward covers the prices of what it uses. Observations hold amounts
    relative to their network's largest, so it reads those of its own network only, as "features"
    or "request". `simulate` and `record` play it on any network with the same resources, capacities
    and horizon.

    Example:
        >>> import gymnasium as gym, planners
        >>> env = gym.make("smdp_gym:SMDPNetwork-v0")
        >>> planners.solve_network(env).policy(env.reset(seed=0)[0]) in (0, 1)
        True
    """

    def __init__(self, prices: Prices) -> None:
        self.prices = prices
        self._features = NetworkFeatures(prices.network)

    @override
    def __call__(self, observation: Any) -> Any:
        """The action for one observation, or an array of actions for a batch.

        Args:
            observation: One, or a batch.

        Returns:
            1 to accept, and 0 to reject. It is 1 where nothing is shown.

        Raises:
            InputError: For what is no observation of this network.

        Example:
            >>> import gymnasium as gym, planners
            >>> envs = gym.make_vec("smdp_gym:SMDPNetwork-v0", 3)
            >>> planners.solve_network(envs).policy(envs.reset(seed=0)[0]).shape
            (3,)
        """
        require_observation_alone(observation)
        epoch, left, uses, amount = self._decode(observation)

        # The final observation of an episode lies beyond the last epoch that has prices.
        last_epoch = self.prices.network.horizon - 1
        cutoffs = self.prices.cutoffs(np.minimum(epoch, last_epoch), left, uses)

        # Rounded alike, a reward that equals its cut-off is still accepted.
        accepts = self._features.scaled(amount) >= self._features.scaled(cutoffs)
        actions = accepts.astype(np.int64)
        is_batch = np.ndim(observation) > 1
        return actions if is_batch else int(actions[0])

    def _decode(self, observation: Any) -> NetworkState:
        """What `observation` shows. One that is valid in both encodings means the same in both."""
        try:
            return self._features.decode(observation)
        except InputError:
            with suppress(InputError):
                return self._request_features.decode(observation)
            raise

    @cached_property
    def _request_features(self) -> RequestFeatures:
        return RequestFeatures(self.prices.network)
