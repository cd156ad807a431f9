"""The policies that plans hold, on their own model or on another."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import numpy as np
from typing_extensions import override

from smdp_gym import InputError, Model
from smdp_gym.envs.encodings import Encoding
from smdp_gym.envs.observations import EPOCH, NEXT_STATE, decode
from smdp_gym.model.data import averaged, shares_distributions, stage_at
from smdp_gym.model.labels import LabelIndex, Labels
from smdp_gym.model.rewards import Level
from smdp_gym.model.stage import Stage
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import (
    Array,
    Bools,
    Floats,
    Ints,
    Kernel,
    frozen,
    grouped,
    notify,
    offsets,
    quote,
    run_starts,
    whole_number,
)

from ..backups import distributions as draws
from ..backups import kernels
from ..backups.threads import Sweeper, rejection_values, values_after
from .offers import Offers, find_outcomes, offers_of

_CACHED_OUTCOMES = 2**26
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

    def __init__(self, encoding: Encoding, values: Floats, seed: int = 0) -> None:
        self._encoding, self._model = encoding, encoding.model
        self._values = values
        self._generator = np.random.default_rng(whole_number("seed", seed))
        self._tables: dict[tuple[str, int], Array] = {}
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
        ignores_epochs = self._model.horizon is None and self._encoding.name == "indices"
        if ignores_epochs and batch.ndim and batch.shape[-1] > EPOCH:
            batch[..., EPOCH] = 0
        return self._probabilities(self._encoding.decode(batch))

    def _probabilities(self, indices: Ints) -> Floats:
        """`accept_probability` for index observations."""
        probabilities = np.ones(len(indices))
        for epoch, rows in grouped(indices[:, EPOCH]):
            if epoch == self._model.horizon:
                continue
            pair, outcome, known = self._look_up(epoch, indices[rows])
            probabilities[rows[outcome >= 0]] = known
            if (new := (pair >= 0) & (outcome < 0)).any():
                next_state, amounts = indices[rows[new], NEXT_STATE], np.full(new.sum(), np.nan)
                probabilities[rows[new]] = self._judge(epoch, pair[new], next_state, amounts)
        return probabilities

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

        def make() -> Array:
            with Sweeper(self._model) as sweep:
                return self._make_table(sweep, epoch)

        return self._cached(("table", epoch), make)

    def _cached(self, key: tuple[str, int], make: Callable[[], Array]) -> Array:
        if key not in self._tables:
            table = make()
            if len(self._tables) * len(table) > _CACHED_OUTCOMES:
                self._tables.clear()
            self._tables[key] = table
        return self._tables[key]

    def _make_table(self, sweep: Sweeper, epoch: int) -> Array:
        raise NotImplementedError

    def _thresholds(self, epoch: int) -> Floats:
        """(n_pairs,) what rejecting is worth if this policy is followed after; NaN if forced."""
        next_values = values_after(self._values, epoch)
        with Sweeper(self._model) as sweep:
            return rejection_values(sweep, epoch, next_values, self._table(epoch))

    def _judge(self, epoch: int, pair: Ints, next_state: Ints, amounts: Floats) -> Array:
        """Judge offers that are no outcome of the model. A NaN amount is its action's mean."""
        q_value = self._amounts(epoch, pair, amounts)
        q_value += self._model.discount * values_after(self._values, epoch)[next_state]
        threshold = self._thresholds(epoch)[pair]
        return ~(q_value < threshold - kernels.TIE * np.abs(threshold))

    def _amounts(self, epoch: int, pair: Ints, given: Floats) -> Floats:
        stage = stage_at(averaged(self._model), epoch).expanded()
        transitions = stage.transitions
        mean = transitions.sum_by_pair(transitions.probability * stage.outcome_rewards())
        return np.where(np.isnan(given), mean[pair], given)

    def _look_up(self, epoch: int, indices: Ints) -> tuple[Ints, Ints, Array]:
        """What `decode` gives, and the probability of accepting each outcome that it found."""
        pair, outcome, _ = decode(stage_at(self._model, epoch).expanded(), indices)
        return pair, outcome, self._table(epoch)[outcome[outcome >= 0]]

    def _cutoffs(self, epoch: int) -> Floats:
        """By stored outcome, the least amount that is accepted; -inf where the action is forced."""
        transitions = stage_at(self._model, epoch).transitions
        next_values = self._model.discount * values_after(self._values, epoch)
        return draws.cutoffs_for(
            self._thresholds(epoch)[transitions.outcome_pair], next_values[transitions.next_state]
        )

    def _stored_table(self, sweep: Sweeper, epoch: int) -> Array:
        """By stored outcome, the probability of accepting."""
        if not shares_distributions(self._model):
            return self._make_table(sweep, epoch)
        stage = stage_at(self._model, epoch)
        first = offsets(
            stage.rewards.distributions.counts
            if stage.rewards.distributions
            else np.ones(stage.n_expanded, int)
        )[:-1]
        taken = stage.expanded().transitions.probability * self._make_table(sweep, epoch)
        return np.add.reduceat(taken, first) / stage.transitions.probability

    def _chosen_pairs(self, epoch: int) -> Bools | None:
        """(n_pairs,) each state's action, if the policy picks one without looking."""
        return None


class ThresholdPolicy(Policy):
    """Accept what is worth at least the rest. It follows from the values, so nothing is stored.

    In a model with draws it goes by `_cutoffs`, and so lists no distribution.
    """

    @override
    def _make_table(self, sweep: Sweeper, epoch: int) -> Array:
        return greedy(sweep, kernels.threshold, epoch, values_after(self._values, epoch))

    @override
    def _thresholds(self, epoch: int) -> Floats:
        if not shares_distributions(self._model):
            return super()._thresholds(epoch)
        with Sweeper(self._model) as sweep:
            return draws.followed(sweep, epoch, values_after(self._values, epoch)).thresholds

    @override
    def _look_up(self, epoch: int, indices: Ints) -> tuple[Ints, Ints, Array]:
        if not shares_distributions(self._model):
            return super()._look_up(epoch, indices)
        pair, outcome, amounts = decode(stage_at(self._model, epoch), indices)
        cutoffs = self._cached(("cutoffs", epoch), lambda: self._cutoffs(epoch))
        return pair, outcome, (amounts >= cutoffs[outcome])[outcome >= 0]

    @override
    def _stored_table(self, sweep: Sweeper, epoch: int) -> Array:
        if not shares_distributions(self._model):
            return self._make_table(sweep, epoch)
        next_values = values_after(self._values, epoch)
        return draws.followed(sweep, epoch, next_values, self._cutoffs(epoch)).accept


class StandardPolicy(ThresholdPolicy):
    """Take the action that is best on average, whatever it shows."""

    @override
    def _make_table(self, sweep: Sweeper, epoch: int) -> Array:
        table, stage = self._stored_table(sweep, epoch), stage_at(self._model, epoch)
        return (
            table
            if stage.rewards.distributions is None
            else np.repeat(table, stage.rewards.distributions.counts)
        )

    @override
    def _stored_table(self, sweep: Sweeper, epoch: int) -> Array:
        with Sweeper(averaged(self._model), sweep.threads) as plain:
            return greedy(plain, kernels.standard, epoch, values_after(self._values, epoch))

    @override
    def _thresholds(self, epoch: int) -> Floats:
        next_values = values_after(self._values, epoch)
        with Sweeper(averaged(self._model)) as plain:
            return rejection_values(plain, epoch, next_values, self._stored_table(plain, epoch))

    @override
    def _cutoffs(self, epoch: int) -> Floats:
        with Sweeper(self._model) as sweep:
            return np.where(self._stored_table(sweep, epoch), -np.inf, np.inf)

    @override
    def _judge(self, epoch: int, pair: Ints, next_state: Ints, amounts: Floats) -> Array:
        return (
            self._cutoffs(epoch)[stage_at(self._model, epoch).transitions.first_outcome[pair]] < 0
        )

    @override
    def _chosen_pairs(self, epoch: int) -> Bools:
        transitions = stage_at(self._model, epoch).expanded().transitions
        accepted = np.flatnonzero(self._table(epoch)[transitions.first_outcome[:-1]])
        chosen = np.zeros(transitions.n_pairs, bool)
        chosen[accepted[run_starts(transitions.pair_state[accepted])]] = True
        return chosen


class EndingPolicy(ThresholdPolicy):
    """With no horizon and no discount, ties must go to a rule that ends: it keeps its cut-offs."""

    def __init__(self, encoding: Encoding, values: Floats, cutoffs: Floats) -> None:
        super().__init__(encoding, values)
        self._least = frozen(cutoffs)

    @override
    def _cutoffs(self, epoch: int) -> Floats:
        return self._least

    @override
    def _make_table(self, sweep: Sweeper, epoch: int) -> Array:
        stage = stage_at(self._model, 0)
        least = (
            self._least
            if stage.rewards.distributions is None
            else np.repeat(self._least, stage.rewards.distributions.counts)
        )
        return stage.expanded().outcome_rewards() >= least

    @override
    def _judge(self, epoch: int, pair: Ints, next_state: Ints, amounts: Floats) -> Array:
        transitions, n_states = stage_at(self._model, 0).transitions, self._model.n_states
        keys = transitions.outcome_pair.astype(np.int64) * n_states + transitions.next_state
        wanted = pair.astype(np.int64) * n_states + next_state
        outcome = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where(
            keys[outcome] == wanted,
            self._amounts(epoch, pair, amounts) >= self._least[outcome],
            super()._judge(epoch, pair, next_state, amounts),
        )


class EndingStandardPolicy(StandardPolicy):
    """The same for a plan that does not look: it keeps which stored outcomes it accepts."""

    def __init__(self, encoding: Encoding, values: Floats, accept: Bools) -> None:
        super().__init__(encoding, values)
        self._accept = accept

    @override
    def _stored_table(self, sweep: Sweeper, epoch: int) -> Array:
        return self._accept.copy()


class TablePolicy(Policy):
    """Acceptance probabilities as a linear program gave them, one array an epoch."""

    def __init__(
        self, encoding: Encoding, values: Floats, tables: Sequence[Array], seed: int = 0
    ) -> None:
        super().__init__(encoding, values, seed)
        self._given = tables

    @override
    def _make_table(self, sweep: Sweeper, epoch: int) -> Array:
        return self._given[epoch]


class ConstrainedPolicy(TablePolicy):
    """It passes over better offers to keep its limits, so it has no cut-off for a new amount."""

    @override
    def _judge(self, epoch: int, pair: Ints, next_state: Ints, amounts: Floats) -> Array:
        if (new := np.flatnonzero(~np.isnan(amounts))).size:
            model, transitions = self._model, stage_at(self._model, epoch).expanded().transitions
            state, action = transitions.pair_state[pair[new[0]]], transitions.action[pair[new[0]]]
            raise InputError(
                f"epoch {epoch}, state {quote(model.states[state])}, action "
                f"{quote(model.actions[action])}: a constrained plan cannot judge an amount that "
                f"it has not seen, such as {amounts[new[0]]:g}; solve this model instead"
            )
        return super()._judge(epoch, pair, next_state, amounts)


class _TransferredPolicy(Policy):
    """Another model's policy, on this model's offers."""

    def __init__(self, encoding: Encoding, origin: Policy, generator: np.random.Generator) -> None:
        super().__init__(encoding, np.zeros(0))
        self._transfer, self._generator = Transfer(origin, self._model), generator

    @property
    @override
    def _origin(self) -> Policy:
        return self._transfer.policy

    @override
    def _make_table(self, sweep: Sweeper, epoch: int) -> Array:
        stage = stage_at(self._model, epoch).expanded()
        transitions = stage.transitions
        shown = transitions.outcomes_in(np.flatnonzero(~transitions.pair_forced))
        table = np.ones(transitions.n_outcomes)
        table[shown] = self._transfer.probabilities(epoch, offers_of(stage, epoch, shown))
        return table

    @override
    def _judge(self, epoch: int, pair: Ints, next_state: Ints, amounts: Floats) -> Array:
        stage = stage_at(self._model, epoch).expanded()
        offers = offers_of(stage, epoch, stage.transitions.first_outcome[pair])
        offers = offers._replace(next_state=next_state, reward=self._amounts(epoch, pair, amounts))
        return self._transfer.probabilities(epoch, offers)


def greedy(sweep: Sweeper, kernel: Kernel, epoch: int, next_values: Floats) -> Array:
    """(n_outcomes,) whether the `threshold` or `standard` kernel accepts each outcome."""
    transitions = stage_at(sweep.model, epoch).expanded().transitions
    accept = np.empty(transitions.n_outcomes, bool)
    sweep(kernel, epoch, next_values, np.empty(transitions.n_states), accept)
    return accept


class Transfer:
    """Carries a policy over to `model`: by labels and amounts, never by indices or ranks."""

    def __init__(self, policy: Policy, model: Model) -> None:
        own = policy._model
        if own.horizon is not None and (model.horizon or np.inf) > own.horizon:
            wanted = "no horizon" if model.horizon is None else f"horizon {model.horizon}"
            raise InputError(
                f"the plan ends after {own.horizon} epochs, and this model has {wanted}: solve "
                "the plan's model again with that horizon"
            )
        self.policy, self._model = policy, model
        self._states = _matches(model.states, own.states, "state")
        self._actions = _matches(model.actions, own.actions, "action")
        self._noticed: set[str] = set()

    def probabilities(self, epoch: int, offers: Offers) -> Floats:
        """The probability of accepting each of one epoch's shown offers."""
        own_epoch = epoch if self.policy._model.horizon else 0
        own, other = (
            stage_at(self.policy._model, own_epoch).expanded(),
            stage_at(self._model, epoch).expanded(),
        )
        pairs = self._pairs(own.transitions, other.transitions)
        their_pair = other.transitions.first_pair[offers.state] + offers.phase
        pair, next_state = pairs[their_pair], self._states[offers.next_state]

        probabilities = np.zeros(len(pair))
        known = (pair >= 0) & (next_state >= 0)
        if not known.all():
            self._notice(
                "the plan's model lacks some states or actions, and their offers are rejected",
                offers.take(~known),
            )
            offers, pair, their_pair = offers.take(known), pair[known], their_pair[known]
            next_state = next_state[known]
        moved = own.transitions.pair_phase[pair] != offers.phase
        if (moved := moved | own.transitions.pair_forced[pair]).any():
            self._notice(
                "the plan is for another viewing order, and keeps the thresholds of its own",
                offers.take(moved),
            )
        varies = _pays_several(own)[pair] | _pays_several(other)[their_pair]
        first, exact = find_outcomes(own, pair, next_state, offers.reward)
        outcome = np.where(varies, exact, first)
        answers = self.policy._table(own_epoch)[outcome].astype(np.float64)
        if (new := outcome < 0).any():
            amounts = np.where(varies, offers.reward, np.nan)[new]
            answers[new] = self.policy._judge(own_epoch, pair[new], next_state[new], amounts)
        if (chosen := self.policy._chosen_pairs(own_epoch)) is not None:
            answers[self._comes_later(other.transitions, pairs, chosen)[their_pair]] = 0
        probabilities[known] = answers
        return probabilities

    def _pairs(self, own: Transitions, other: Transitions) -> Ints:
        """For each pair of the other model, the plan's pair with the same labels, or -1."""
        if not own.n_pairs:
            return np.full(other.n_pairs, -1)
        n_actions = self.policy._model.n_actions
        keys = own.pair_state.astype(np.int64) * n_actions + own.action
        state, action = self._states[other.pair_state], self._actions[other.action]
        wanted, order = state * n_actions + action, np.argsort(keys)
        found = order[np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)]
        return np.where((keys[found] == wanted) & (state >= 0) & (action >= 0), found, -1)

    @staticmethod
    def _comes_later(other: Transitions, pairs: Ints, chosen: Bools) -> Bools:
        """For each pair of the other model, whether a chosen action is still to come after it."""
        is_chosen = (pairs >= 0) & chosen[pairs]
        phase = np.full(other.n_states, -1)
        phase[other.pair_state[is_chosen]] = other.pair_phase[is_chosen]
        later: Bools = other.pair_phase < phase[other.pair_state]
        return later

    def _notice(self, message: str, offers: Offers) -> None:
        if message not in self._noticed:
            self._noticed.add(message)
            states, action = self._model.states, self._model.actions[offers.action[0]]
            notify(
                f"{message}; the first is action {quote(action)} from state "
                f"{quote(states[offers.state[0]])} to {quote(states[offers.next_state[0]])}"
            )


def _matches(labels: Labels, known: Labels, kind: str) -> Ints:
    """The index of each of `labels` among `known`, or -1."""
    if labels == known:
        return np.arange(len(labels))
    found = map(LabelIndex(known, kind).get, labels)
    matches = np.array([-1 if index is None else index for index in found])
    if matches.max() < 0:
        raise InputError(
            f"the plan is for another problem: it has no {kind} of this model, such as "
            f"{quote(labels[0])}, but {kind}s such as {quote(known[0])}"
        )
    return matches


def _pays_several(stage: Stage) -> Bools:
    """(n_pairs,) whether the action's outcomes pay more than one amount."""
    first = stage.transitions.first_outcome[:-1]
    if stage.rewards.level != Level.OUTCOME:
        return np.zeros(len(first), bool)
    return np.minimum.reduceat(stage.rewards.amount, first) < np.maximum.reduceat(
        stage.rewards.amount, first
    )
