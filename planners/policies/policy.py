"""The policy that users get: it turns observations into actions."""

from copy import copy
from typing import Any

import numpy as np
from typing_extensions import override

from smdp_gym.envs.base_encoding import ModelEncoding
from smdp_gym.envs.observations import EPOCH
from smdp_gym.support import Floats, whole_number

from ..horizons.choice import solver_for
from .base import BasePolicy, require_observation_alone
from .markov import MarkovPolicy, PlannedPolicy
from .transfer import TransferredPolicy

_CACHED_OBSERVATIONS = 2**18


class Policy(BasePolicy):
    """A plan's rule. `policy(observation)` is an action, and a batch gives a batch of actions.

    It reads the observations of the model or environment that was solved. Those hold indices, so
    for any other, take `plan.policy_for(other)`; `evaluate` and `simulate` do that themselves.
    An observation can show an outcome to which the model gives no chance, as when the real
    environment differs from it. That offer is judged by its action's mean reward and its next
    state's value.

    The examples use index observations: `(state, phase, next_state, epoch, rank)`. Only a model in
    which one move can pay several amounts has the rank, which counts them from the least.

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
        # The probability of accepting, for single observations that were asked about before.
        self._known: dict[tuple[int, ...], float] = {}

    @override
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
        require_observation_alone(observation)
        observation = np.asarray(observation)

        is_batch = observation.ndim != len(self._encoding.space.shape or ())
        if is_batch:
            probabilities = self.accept_probability(observation)
            draws = self._generator.random(len(probabilities))
            return (draws < probabilities).astype(np.int64)

        key = tuple(observation.ravel().tolist())
        probability = self._known.get(key)
        if probability is None:
            if len(self._known) >= _CACHED_OBSERVATIONS:
                self._known.clear()
            probability = float(self.accept_probability(observation)[0])
            self._known[key] = probability

        # Unlike a batch, a single sure answer uses up no random number.
        if 0 < probability < 1:
            return int(self._generator.random() < probability)
        return int(probability >= 1)

    def accept_probability(self, observations: Any) -> Floats:
        """The probability of accepting, for each of a batch of observations.

        Args:
            observations: One a row.

        Returns:
            One probability for each, which is 1 where there is no choice.

        Raises:
            InputError: For what is no observation of this model.

        Example:
            >>> import planners, smdp_gym
            >>> policy = planners.solve(smdp_gym.routing("three-exits")).policy
            >>> policy.accept_probability([[0, 0, 1, 0, 0]]).tolist()
            [0.0]
        """
        batch = np.array(observations)

        # With no horizon, the rule of epoch 0 serves in whichever epoch an observation names.
        is_stationary = solver_for(self._encoding.model).is_stationary
        n_columns = batch.shape[-1] if batch.ndim else 0
        has_epoch_column = self._encoding.name == "indices" and EPOCH in range(n_columns)
        if is_stationary and has_epoch_column:
            batch[..., EPOCH] = 0
        return self._rules.probabilities(self._encoding.decode(batch))


def rules_of(policy: Policy) -> MarkovPolicy:
    """What `policy` does in each epoch."""
    return policy._rules


def planned_of(policy: Policy) -> PlannedPolicy:
    """`policy` as it was solved for, before any transfer to another model."""
    return policy._rules.origin


def adapted(policy: Policy, encoding: ModelEncoding) -> Policy:
    """The same policy, for the observations of `encoding` and its model.

    Both draw from one generator, so that adapting a policy again does not replay its coin tosses.
    """
    twin = copy(policy)
    twin._encoding = encoding
    twin._known = {}
    if encoding.model != policy._encoding.model:
        twin._rules = TransferredPolicy(planned_of(policy), encoding.model)
    return twin
