"""The policies that plans hold."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from smdp_gym.envs.observations import EPOCH, NEXT_STATE, as_batch, decode, observation_sizes
from smdp_gym.model.core import Model, stage_at
from smdp_gym.support.arrays import Array, Floats, Ints
from smdp_gym.support.compiled import Kernel
from smdp_gym.support.errors import InputError, whole_number

from . import kernels
from .flows import rejection_values, values_after
from .sweep import Sweeper

_CACHED_OUTCOMES = 2**26
_CACHED_OBSERVATIONS = 2**18


class Policy:
    """A plan's rule. `policy(observation)` is an action, and a batch gives a batch of actions.

    An offer that the plan's model deems impossible is judged by its action's mean reward and its
    next state's value, so a plan made on an estimate can play in the real environment. That needs
    the same states and viewing orders in both, and for a ranked outcome the same rank.
    """

    def __init__(self, model: Model, values: Floats, seed: int = 0) -> None:
        self._model = model
        self._values = values
        self._generator = np.random.default_rng(whole_number("seed", seed))
        self._tables: dict[int, Array] = {}
        self._known: dict[tuple[int, ...], float] = {}

    def __call__(self, observation: Any) -> Any:
        """The action for one observation, or an array of actions for a batch."""
        if isinstance(observation, tuple) and observation and isinstance(observation[-1], dict):
            raise InputError(
                "a policy takes the observation alone, not all that reset or step gave"
            )
        observation = np.asarray(observation)
        if observation.ndim != 1:
            chances = self.accept_probability(observation)
            return (self._generator.random(len(chances)) < chances).astype(np.int64)
        key = tuple(observation.tolist())
        chance = self._known.get(key)
        if chance is None:
            if len(self._known) >= _CACHED_OBSERVATIONS:
                self._known.clear()
            chance = self._known[key] = float(self.accept_probability(observation)[0])
        return int(chance >= 1 or (chance > 0 and self._generator.random() < chance))

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Ints, None]:
        """As in Stable-Baselines3. A randomised policy samples, whatever `deterministic` says."""
        return np.asarray(self(observation)), None

    def accept_probability(self, observations: Any) -> Floats:
        """The probability of accepting, for each of a batch of observations."""
        batch = np.array(observations)
        if self._model.horizon is None and batch.ndim and batch.shape[-1] == len(self._sizes):
            batch[..., EPOCH] = 0
        batch = as_batch(batch, self._sizes)
        chances = np.ones(len(batch))
        for epoch in np.unique(batch[:, EPOCH]).tolist():
            if epoch == self._model.horizon:
                continue
            rows = np.flatnonzero(batch[:, EPOCH] == epoch)
            pair, outcome = decode(stage_at(self._model, epoch).transitions, batch[rows])
            chances[rows[outcome >= 0]] = self._table(epoch)[outcome[outcome >= 0]]
            if (unforeseen := (pair >= 0) & (outcome < 0)).any():
                next_state = batch[rows[unforeseen], NEXT_STATE]
                chances[rows[unforeseen]] = self._improvise(epoch, pair[unforeseen], next_state)
        return chances

    @cached_property
    def _sizes(self) -> tuple[int, ...]:
        return observation_sizes(self._model)

    def _table(self, epoch: int) -> Array:
        """(n_outcomes,) the probability of accepting each outcome; 1 for a last action."""
        if epoch not in self._tables:
            with Sweeper(self._model) as sweep:
                table = self._tabulate(sweep, epoch)
            if len(self._tables) * len(table) > _CACHED_OUTCOMES:
                self._tables.clear()
            self._tables[epoch] = table
        return self._tables[epoch]

    def _tabulate(self, sweep: Sweeper, epoch: int) -> Array:
        raise NotImplementedError

    def _rests(self, epoch: int) -> Floats:
        """(n_pairs,) what rejecting is worth if this policy is followed after; NaN if forced."""
        ahead = values_after(self._values, epoch)
        with Sweeper(self._model) as sweep:
            return rejection_values(sweep, epoch, ahead, self._table(epoch))

    def _improvise(self, epoch: int, pair: Ints, next_state: Ints) -> Array:
        stage = stage_at(self._model, epoch)
        transitions, ahead = stage.transitions, values_after(self._values, epoch)
        reward = transitions.sum_by_pair(transitions.probability * stage.outcome_rewards())
        return reward[pair] + self._model.discount * ahead[next_state] >= self._rests(epoch)[pair]


class ThresholdPolicy(Policy):
    """Accept what is worth at least the rest. It follows from the values, so nothing is stored."""

    @property
    def _kernel(self) -> Kernel:
        return kernels.threshold

    def _tabulate(self, sweep: Sweeper, epoch: int) -> Array:
        return greedy(sweep, self._kernel, epoch, values_after(self._values, epoch))


class StandardPolicy(ThresholdPolicy):
    """Take the action that is best on average, whatever it shows."""

    @property
    def _kernel(self) -> Kernel:
        return kernels.standard

    def _improvise(self, epoch: int, pair: Ints, next_state: Ints) -> Array:
        return self._table(epoch)[stage_at(self._model, epoch).transitions.first_outcome[pair]]


class TablePolicy(Policy):
    """Acceptance probabilities as a linear program gave them, one array an epoch."""

    def __init__(
        self, model: Model, values: Floats, tables: Sequence[Array], seed: int = 0
    ) -> None:
        super().__init__(model, values, seed)
        self._given = tables

    def _tabulate(self, sweep: Sweeper, epoch: int) -> Array:
        return self._given[epoch]


def greedy(sweep: Sweeper, kernel: Kernel, epoch: int, next_values: Floats) -> Array:
    """(n_outcomes,) whether the `threshold` or `standard` kernel accepts each outcome."""
    transitions = stage_at(sweep.model, epoch).transitions
    accept = np.empty(transitions.n_outcomes, bool)
    sweep(kernel, epoch, next_values, np.empty(transitions.n_states), accept)
    return accept
