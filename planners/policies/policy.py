"""The policy that users get: it turns observations into actions."""

from copy import copy
from typing import Any

import numpy as np

from smdp_gym import InputError
from smdp_gym.envs.base_encoding import ModelEncoding
from smdp_gym.envs.observations import EPOCH
from smdp_gym.support import Floats, Ints, whole_number

from .markov import MarkovPolicy, PlannedPolicy
from .transfer import TransferredPolicy

_CACHED_OBSERVATIONS = 2**18


class Policy:
    """A plan's rule. `policy(observation)` is an action, and a batch gives a batch of actions.

    It reads the observations of the model or environment that was solved. Those hold indices, so
    for any other, take `plan.policy_for(other)`; `evaluate` and `simulate` do that themselves.
    An offer that the model deems impossible is judged by its action's mean reward and its next
    state's value.

    Example:
        >>> import planners, smdp_gym
        >>> policy = planners.solve(smdp_gym.routing("three-exits")).policy
        >>> policy([0, 0, 1, 0, 1])
        1
    """

    def __init__(self, encoding: ModelEncoding, rules: MarkovPolicy, seed: int = 0) -> None:
        self._encoding = encoding
        self._rules = rules
        self._generator = np.random.default_rng(whole_number("seed", seed))
        self._known: dict[tuple[int, ...], float] = {}

    def __call__(self, observation: Any) -> Any:
        """The action for one observation, or an array of actions for a batch.

        Args:
            observation: One, or a batch.

        Returns:
            1 to accept, and 0 to reject.

        Raises:
            InputError: For what is no observation of this model.

        Example:
            >>> import planners, smdp_gym
            >>> policy = planners.solve(smdp_gym.routing("three-exits")).policy
            >>> policy([[0, 0, 1, 0, 0], [0, 0, 1, 0, 1]]).tolist()
            [0, 1]
        """
        if isinstance(observation, tuple) and observation and isinstance(observation[-1], dict):
            raise InputError(
                "a policy takes the observation alone, not all that reset or step gave"
            )
        observation = np.asarray(observation)
        if observation.ndim != len(self._encoding.space.shape or ()):
            probabilities = self.accept_probability(observation)
            return (self._generator.random(len(probabilities)) < probabilities).astype(np.int64)
        key = tuple(observation.ravel().tolist())
        probability = self._known.get(key)
        if probability is None:
            if len(self._known) >= _CACHED_OBSERVATIONS:
                self._known.clear()
            probability = self._known[key] = float(self.accept_probability(observation)[0])
        return int(probability >= 1 or (probability > 0 and self._generator.random() < probability))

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
            InputError: For what is no observation of this model.

        Example:
            >>> import planners, smdp_gym
            >>> policy = planners.solve(smdp_gym.routing("three-exits")).policy
            >>> policy.predict([[0, 0, 1, 0, 1]])
            (array([1]), None)
        """
        return np.asarray(self(observation)), None

    def accept_probability(self, observations: Any) -> Floats:
        """The probability of accepting, for each of a batch of observations.

        Args:
            observations: One a row.

        Returns:
            One probability for each, which is 1 where nothing is shown.

        Raises:
            InputError: For what is no observation of this model.

        Example:
            >>> import planners, smdp_gym
            >>> policy = planners.solve(smdp_gym.routing("three-exits")).policy
            >>> policy.accept_probability([[0, 0, 1, 0, 0]]).tolist()
            [0.0]
        """
        batch = np.array(observations)
        ignores_epochs = self._encoding.model.horizon is None and self._encoding.name == "indices"
        if ignores_epochs and batch.ndim and batch.shape[-1] > EPOCH:
            batch[..., EPOCH] = 0
        return self._rules.probabilities(self._encoding.decode(batch))


def rules_of(policy: Policy) -> MarkovPolicy:
    """What `policy` does in each epoch."""
    return policy._rules


def planned_of(policy: Policy) -> PlannedPolicy:
    """`policy` as it was solved for, before any transfer to another model."""
    return policy._rules.origin


def adapted(policy: Policy, encoding: ModelEncoding) -> Policy:
    """The same policy, for the observations of `encoding` and its model."""
    twin = copy(policy)
    twin._encoding = encoding
    twin._known = {}
    if encoding.model != policy._encoding.model:
        twin._rules = TransferredPolicy(planned_of(policy), encoding.model)
    return twin
