"""What the policies of models and of networks have in common."""

from abc import ABCMeta, abstractmethod
from typing import Any

import numpy as np

from smdp_gym import InputError
from smdp_gym.support import Ints


# Older pickles turn a plain object into a `Policy`, which Python refuses if `ABC` is a base.
class BasePolicy(metaclass=ABCMeta):
    """A function from observations to actions, which can also stand in for a trained agent."""

    @abstractmethod
    def __call__(self, observation: Any) -> Any:
        """The action for one observation, or an array of actions for a batch."""

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Ints, None]:
        """As in Stable-Baselines3. A randomised policy samples, whatever `deterministic` says.

        Args:
            observation: One, or a batch.
            state: Not used.
            episode_start: Not used.
            deterministic: Not used.

        Returns:
            The actions, and None for a state.

        Raises:
            InputError: For what is no observation of this policy's model or network.

        Example:
            >>> import planners, smdp_gym
            >>> policy = planners.solve(smdp_gym.routing("three-exits")).policy
            >>> policy.predict([[0, 0, 1, 0, 1]])
            (array([1]), None)
        """
        return np.asarray(self(observation)), None


def require_observation_alone(given: Any) -> None:
    """Raise for the whole result of `reset` or `step`, which is a tuple that ends in `info`."""
    if isinstance(given, tuple) and given and isinstance(given[-1], dict):
        raise InputError("a policy takes the observation alone, not all that reset or step gave")
