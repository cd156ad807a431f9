"""A network plan's policy, for the environment's observations."""

from typing import Any

import numpy as np

from smdp_gym import InputError
from smdp_gym.envs.networks.features import NetworkFeatures
from smdp_gym.support import Ints

from .prices import Prices


class NetworkPolicy:
    """A network plan's rule. `policy(observation)` is an action, and a batch gives a batch.

    It accepts a request whose reward covers the prices of what it uses. Observations hold amounts
    relative to their network's largest, so it reads those of its own network only. `simulate` and
    `record` play it on any network with the same resources, capacities and horizon.

    Example:
        >>> import gymnasium as gym, planners
        >>> env = gym.make("smdp_gym:SMDPNetwork-v0")
        >>> planners.solve_network(env).policy(env.reset(seed=0)[0]) in (0, 1)
        True
    """

    def __init__(self, prices: Prices) -> None:
        self.prices = prices
        self._features = NetworkFeatures(prices.network)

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
        if isinstance(observation, tuple) and observation and isinstance(observation[-1], dict):
            raise InputError(
                "a policy takes the observation alone, not all that reset or step gave"
            )
        epoch, left, uses, amount = self._features.decode(observation)
        cutoffs = self.prices.cutoffs(
            np.minimum(epoch, self.prices.network.horizon - 1), left, uses
        )
        # Rounded alike, a reward that equals its cut-off is still accepted.
        actions = (self._features.scaled(amount) >= self._features.scaled(cutoffs)).astype(np.int64)
        return actions if np.ndim(observation) > 1 else int(actions[0])

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Ints, None]:
        """As in Stable-Baselines3.

        Args:
            observation: One, or a batch.
            state: Not used.
            episode_start: Not used.
            deterministic: Not used.

        Returns:
            The actions, and None for a state.

        Raises:
            InputError: For what is no observation of this network.

        Example:
            >>> import gymnasium as gym, planners
            >>> envs = gym.make_vec("smdp_gym:SMDPNetwork-v0", 3)
            >>> planners.solve_network(envs).policy.predict(envs.reset(seed=0)[0])[0].shape
            (3,)
        """
        return np.asarray(self(observation)), None
