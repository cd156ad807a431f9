"""The policies that plans hold."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from smdp_gym import InputError
from smdp_gym.internal import EPOCH, NEXT_STATE, Encoding, decode, stage_at
from smdp_gym.support import Array, Bools, Floats, Ints, Kernel, quote, run_starts, whole_number

from . import kernels
from .flows import rejection_values, values_after
from .offers import by_epoch, offers_of
from .sweep import Sweeper
from .transfer import Transfer

_CACHED_OUTCOMES = 2**26
_CACHED_OBSERVATIONS = 2**18


class Policy:
    """A plan's rule. `policy(observation)` is an action, and a batch gives a batch of actions.

    It reads the observations of the model or environment that was solved. Those hold indices, so
    for any other, take `plan.policy_for(other)`; `evaluate` and `simulate` do that themselves.
    An offer that the model deems impossible is judged by its action's mean reward and its next
    state's value.
    """

    def __init__(self, encoding: Encoding, values: Floats, seed: int = 0) -> None:
        self._encoding, self._model = encoding, encoding.model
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
        if observation.ndim != len(self._encoding.space.shape or ()):
            chances = self.accept_probability(observation)
            return (self._generator.random(len(chances)) < chances).astype(np.int64)
        key = tuple(observation.ravel().tolist())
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
        ignores_epochs = self._model.horizon is None and self._encoding.name == "indices"
        if ignores_epochs and batch.ndim and batch.shape[-1] > EPOCH:
            batch[..., EPOCH] = 0
        return self._probabilities(self._encoding.decode(batch))

    def _probabilities(self, indices: Ints) -> Floats:
        """`accept_probability` for index observations."""
        chances = np.ones(len(indices))
        for epoch, rows in by_epoch(indices[:, EPOCH]):
            if epoch == self._model.horizon:
                continue
            pair, outcome = decode(stage_at(self._model, epoch).transitions, indices[rows])
            chances[rows[outcome >= 0]] = self._table(epoch)[outcome[outcome >= 0]]
            if (new := (pair >= 0) & (outcome < 0)).any():
                next_state, amounts = indices[rows[new], NEXT_STATE], np.full(new.sum(), np.nan)
                chances[rows[new]] = self._improvise(epoch, pair[new], next_state, amounts)
        return chances

    def _for(self, encoding: Encoding) -> "Policy":
        """The same rule, for the observations of `encoding` and its model."""
        if encoding.model != self._model:
            return _TransferredPolicy(encoding, self._origin, self._generator)
        twin = copy(self)
        twin._encoding, twin._model, twin._known = encoding, encoding.model, {}
        return twin

    @property
    def _origin(self) -> "Policy":
        """The policy as it was solved for."""
        return self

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

    def _improvise(self, epoch: int, pair: Ints, next_state: Ints, amounts: Floats) -> Array:
        """Judge offers that are no outcome of the model. A NaN amount is its action's mean."""
        worth = self._amounts(epoch, pair, amounts)
        worth += self._model.discount * values_after(self._values, epoch)[next_state]
        threshold = self._rests(epoch)[pair]
        return ~(worth < threshold - kernels.TIE * np.abs(threshold))

    def _amounts(self, epoch: int, pair: Ints, given: Floats) -> Floats:
        stage = stage_at(self._model, epoch)
        transitions = stage.transitions
        mean = transitions.sum_by_pair(transitions.probability * stage.outcome_rewards())
        return np.where(np.isnan(given), mean[pair], given)

    def _chosen_pairs(self, epoch: int) -> Bools | None:
        """(n_pairs,) each state's action, if the policy picks one without looking."""
        return None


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

    def _improvise(self, epoch: int, pair: Ints, next_state: Ints, amounts: Floats) -> Array:
        return self._table(epoch)[stage_at(self._model, epoch).transitions.first_outcome[pair]]

    def _chosen_pairs(self, epoch: int) -> Bools:
        transitions = stage_at(self._model, epoch).transitions
        accepted = np.flatnonzero(self._table(epoch)[transitions.first_outcome[:-1]])
        chosen = np.zeros(transitions.n_pairs, bool)
        chosen[accepted[run_starts(transitions.pair_state[accepted])]] = True
        return chosen


class TablePolicy(Policy):
    """Acceptance probabilities as a linear program gave them, one array an epoch."""

    def __init__(
        self, encoding: Encoding, values: Floats, tables: Sequence[Array], seed: int = 0
    ) -> None:
        super().__init__(encoding, values, seed)
        self._given = tables

    def _tabulate(self, sweep: Sweeper, epoch: int) -> Array:
        return self._given[epoch]


class ConstrainedPolicy(TablePolicy):
    """It passes over better offers to keep its limits, so it has no cut-off for a new amount."""

    def _improvise(self, epoch: int, pair: Ints, next_state: Ints, amounts: Floats) -> Array:
        if (new := np.flatnonzero(~np.isnan(amounts))).size:
            model, transitions = self._model, stage_at(self._model, epoch).transitions
            state, action = transitions.pair_state[pair[new[0]]], transitions.action[pair[new[0]]]
            raise InputError(
                f"epoch {epoch}, state {quote(model.states[state])}, action "
                f"{quote(model.actions[action])}: a constrained plan cannot judge an amount that "
                f"it has not seen, such as {amounts[new[0]]:g}; solve this model instead"
            )
        return super()._improvise(epoch, pair, next_state, amounts)


class _TransferredPolicy(Policy):
    """Another model's policy, on this model's offers."""

    def __init__(self, encoding: Encoding, origin: Policy, generator: np.random.Generator) -> None:
        super().__init__(encoding, np.zeros(0))
        self._transfer, self._generator = Transfer(origin, self._model), generator

    @property
    def _origin(self) -> Policy:
        return self._transfer.policy

    def _tabulate(self, sweep: Sweeper, epoch: int) -> Array:
        stage = stage_at(self._model, epoch)
        transitions = stage.transitions
        shown = transitions.outcomes_in(np.flatnonzero(~transitions.pair_forced))
        table = np.ones(transitions.n_outcomes)
        table[shown] = self._transfer.probabilities(epoch, offers_of(stage, epoch, shown))
        return table

    def _improvise(self, epoch: int, pair: Ints, next_state: Ints, amounts: Floats) -> Array:
        stage = stage_at(self._model, epoch)
        offers = offers_of(stage, epoch, stage.transitions.first_outcome[pair])
        offers = offers._replace(next_state=next_state, reward=self._amounts(epoch, pair, amounts))
        return self._transfer.probabilities(epoch, offers)


def greedy(sweep: Sweeper, kernel: Kernel, epoch: int, next_values: Floats) -> Array:
    """(n_outcomes,) whether the `threshold` or `standard` kernel accepts each outcome."""
    transitions = stage_at(sweep.model, epoch).transitions
    accept = np.empty(transitions.n_outcomes, bool)
    sweep(kernel, epoch, next_values, np.empty(transitions.n_states), accept)
    return accept
