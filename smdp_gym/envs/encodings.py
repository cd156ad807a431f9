"""What an agent sees: indices, one discrete number, or features. Each decodes to the indices."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from gymnasium import spaces
from typing_extensions import override

from ..model.core import Model
from ..model.packing import INDEX, RANK_BIT
from ..support.arrays import Array, Ints
from ..support.errors import InputError, quote
from ..support.messages import argument, option
from .base_encoding import NO_PAIR, ModelEncoding, Observation, Space
from .dynamics import joined
from .features import Features
from .observations import EPOCH, PHASE, RANK, STATE, as_batch
from .positions import NO_CHOICE, UNSEEN, is_shown
from .view import DEFAULT_DEPTH, View


class Indices(ModelEncoding):
    """`(state, phase, next_state, epoch)`, and for some models a rank."""

    name = "indices"

    @cached_property
    @override
    def space(self) -> Space:
        return spaces.MultiDiscrete(list(self.sizes))

    @override
    def encode(self, indices: Ints) -> Array:
        return as_batch(indices, self.sizes)

    @override
    def decode(self, observations: object) -> Ints:
        return as_batch(observations, self.sizes)

    @override
    def observe(self, indices: Ints, outcomes: Ints) -> Array:
        return indices.copy()

    @override
    def observe_one(self, epoch: int, state: int, phase: int, outcome: int) -> Observation:
        tables = self.views[0]
        next_state = tables.next_state[outcome & INDEX] if outcome >= 0 else tables.n_states
        if len(self.sizes) == RANK:
            return np.array((state, phase, next_state, epoch))
        rank = tables.rank[outcome & INDEX] + (outcome >> RANK_BIT) if outcome >= 0 else 0
        return np.array((state, phase, next_state, epoch, rank))


class _Numbering(NamedTuple):
    """Where each stage's observations lie among the numbers of `Discrete`."""

    first: Ints  # (n_stages,) its first number
    width: Ints  # (n_stages,) how many numbers an epoch of it has
    offers_before: Ints  # (n_stages,) how many offers precede its own in the tables


class Discrete(ModelEncoding):
    """One whole number for each observation.

    They are given out epoch by epoch: first one for each state with nothing shown, then one for
    each offer. Epochs after the last stage repeat that stage's numbering.

    An unseen pair in the first phase has its state's number, as it has the same indices. A later
    one is one offer, for which its first outcome stands.
    """

    name = "discrete"

    @cached_property
    def _offers_before(self) -> Ints:
        """(n_outcomes + 1,) the offers before each outcome. A distribution has one a value."""
        tables = self.tables
        outcome_shown = tables.pair_shown.repeat(np.diff(tables.first_outcome))
        n_offers = np.where(outcome_shown, self.counts, 0)
        if self.pair_unseen is not None:
            in_later_phase = joined([each.pair_phase > 0 for each in self.transitions])
            stand_ins = tables.first_outcome[:-1][self.pair_unseen & in_later_phase]
            n_offers[stand_ins] = 1
        return np.append(0, np.cumsum(n_offers))

    @cached_property
    def _numbering(self) -> _Numbering:
        tables = self.tables
        # Each stage's first slot, and the one after its last.
        slots = tables.state_base + np.array([[0], [tables.n_states]])
        outcomes = tables.first_outcome[tables.first_pair[slots]]
        before, after = self._offers_before[outcomes]
        width = tables.n_states + after - before
        return _Numbering(np.cumsum(width) - width, width, before)

    @cached_property
    @override
    def space(self) -> Space:
        widths = self._numbering.width.tolist()
        horizon = self.model.horizon
        n_epochs = 1 if horizon is None else horizon
        count = sum(widths) + widths[-1] * (n_epochs - len(widths))
        if horizon is not None:
            count += self.model.n_states  # for the states at the horizon
        if count > np.iinfo(np.int64).max:
            raise InputError(
                option("observation", "discrete")
                + f" needs {count:,} numbers for this model, which does not fit in 64 bits: "
                'use "features" or "indices"'
            )
        return spaces.Discrete(count)

    @override
    def observe(self, indices: Ints, outcomes: Ints) -> Array:
        first, width, offers_before = self._numbering
        epoch = indices[:, EPOCH]
        state = indices[:, STATE]
        stage = np.minimum(epoch, len(first) - 1)
        if self.pair_unseen is not None:
            phase = indices[:, PHASE]
            pair = self.unseen_pairs(epoch, state, phase)
            has_stand_in = (pair != NO_PAIR) & (phase > 0)
            outcomes = np.where(has_stand_in, self.tables.first_outcome[pair], outcomes)

        drawn = np.maximum(outcomes, 0)  # Outcome 0 stands in for a marker.
        offer = self._offers_before[drawn & INDEX] + (drawn >> RANK_BIT) - offers_before[stage]
        within_epoch = np.where(is_shown(outcomes), self.model.n_states + offer, state)
        return first[stage] + (epoch - stage) * width[stage] + within_epoch

    @override
    def observe_one(self, epoch: int, state: int, phase: int, outcome: int) -> Observation:
        first, width, offers_before = self._numbering
        stage = min(epoch, len(first) - 1)
        if outcome == UNSEEN and phase > 0:
            tables = self.views[0]
            pair = tables.first_pair[tables.state_base[stage] + state] + phase
            outcome = tables.first_outcome[pair]

        within_epoch = state
        if outcome >= 0:
            offer = self._offers_before.item(outcome & INDEX) + (outcome >> RANK_BIT)
            within_epoch = self.tables.n_states + offer - offers_before.item(stage)
        return first.item(stage) + (epoch - stage) * width.item(stage) + within_epoch

    @override
    def decode(self, observations: object) -> Ints:
        batch = self.checked_batch(observations, "one whole number")
        count = self.space.n  # type: ignore[attr-defined]
        self.require_valid((batch >= 0) & (batch < count) & (batch == np.floor(batch)), batch)
        numbers = batch.astype(np.int64)

        tables = self.tables
        first, width, offers_before = self._numbering
        stage = np.searchsorted(first, numbers, "right") - 1
        epochs_after_stage, within_epoch = np.divmod(numbers - first[stage], width[stage])
        is_offer = within_epoch >= tables.n_states

        # From here on, the rows that are no offer hold any number, and `np.where` drops them.
        offer = within_epoch - tables.n_states + offers_before[stage]
        found = np.searchsorted(self._offers_before, offer, "right") - 1
        index = np.where(is_offer, found, 0)
        rank = offer - self._offers_before[index]
        pair = self.move_keys[index] // (tables.n_states + 1)
        slot = np.searchsorted(tables.first_pair, pair.astype(np.uint32), "right") - 1

        state = np.where(is_offer, slot % tables.n_states, within_epoch)
        phase = np.where(is_offer, pair - tables.first_pair[slot], 0)
        outcomes = np.where(is_offer, index + (rank << RANK_BIT), NO_CHOICE)
        outcomes[is_offer & ~tables.pair_shown[pair]] = UNSEEN
        return self.indices(stage + epochs_after_stage, state, phase, outcomes)


_BY_NAME: dict[str, type[ModelEncoding]] = {
    encoding.name: encoding for encoding in (Indices, Discrete, Features)
}
ENCODINGS = tuple(_BY_NAME)  # Those that serve any kind of model. Only a grid has a `View`.


def encoding_for(
    model: Model, observation: str = "indices", *, view_depth: int | None = None
) -> ModelEncoding:
    """The encoding that these keywords of an environment select. It works when first used."""
    check_encoding(observation)
    if observation == View.name:
        return View(model, DEFAULT_DEPTH if view_depth is None else view_depth)
    if view_depth is not None:
        raise InputError(argument("view_depth") + " needs " + option("observation", View.name))
    return _BY_NAME[observation](model)


def check_encoding(name: object) -> None:
    """Raise unless `observation=name` selects an encoding."""
    names = (*ENCODINGS, View.name)
    if not isinstance(name, str) or name not in names:
        known = ", ".join(map(repr, names))
        raise InputError(argument("observation") + f" must be one of {known}, not {quote(name)}")
