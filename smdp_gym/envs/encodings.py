"""What an agent sees: indices, one discrete number, or features. Each decodes to the indices."""

from functools import cached_property

import numpy as np
from gymnasium import spaces
from typing_extensions import override

from ..model.core import Model
from ..model.packing import INDEX, RANK_BIT
from ..support.arrays import Array, Ints
from ..support.errors import InputError, quote
from .base_encoding import ModelEncoding, Observation, Space
from .dynamics import joined
from .features import Features
from .observations import EPOCH, PHASE, RANK, STATE, as_batch
from .positions import NO_CHOICE, UNSEEN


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


class Discrete(ModelEncoding):
    """Epoch by epoch: a number for each state with nothing shown, then one for each offer.

    A blind pair in the first phase has its state's number, as it has the same indices. A later one
    is one offer, for which its first outcome stands.
    """

    name = "discrete"

    @cached_property
    def _offers_before(self) -> Ints:
        """(n_outcomes + 1,) counts the offers, of which a distribution has one for each value."""
        tables = self.tables
        counts = tables.pair_shown.repeat(np.diff(tables.first_outcome)) * self.counts
        if self.pair_unseen is not None:
            later = joined([each.pair_phase > 0 for each in self.transitions])
            counts[tables.first_outcome[:-1][self.pair_unseen & later]] = 1
        return np.append(0, np.cumsum(counts))

    @cached_property
    def _layout(self) -> tuple[Ints, Ints, Ints]:
        """By stage: its first number, how many it has, and the offers that precede it in tables."""
        tables = self.tables
        slots = tables.state_base + np.array([[0], [tables.n_states]])
        before, after = self._offers_before[tables.first_outcome[tables.first_pair[slots]]]
        width = tables.n_states + after - before
        return np.cumsum(width) - width, width, before

    @cached_property
    @override
    def space(self) -> Space:
        widths = self._layout[1].tolist()
        horizon = self.model.horizon
        count = sum(widths) + widths[-1] * ((horizon or 1) - len(widths))
        count += self.model.n_states if horizon else 0
        if count > np.iinfo(np.int64).max:
            raise InputError(
                f"observation='discrete' needs {count:,} numbers for this model, which does not "
                "fit in 64 bits: use 'features' or 'indices'"
            )
        return spaces.Discrete(count)

    @override
    def observe(self, indices: Ints, outcomes: Ints) -> Array:
        first, width, before = self._layout
        epoch = indices[:, EPOCH]
        stage = np.minimum(epoch, len(first) - 1)
        if self.pair_unseen is not None:
            pair = self.blind_pairs(epoch, indices[:, STATE], phase := indices[:, PHASE])
            outcomes = np.where(
                (pair >= 0) & (phase > 0), self.tables.first_outcome[pair], outcomes
            )
        at = np.maximum(outcomes, 0)
        offer = self._offers_before[at & INDEX] + (at >> RANK_BIT) - before[stage]
        local = np.where(outcomes >= 0, self.model.n_states + offer, indices[:, STATE])
        return first[stage] + (epoch - stage) * width[stage] + local

    @override
    def observe_one(self, epoch: int, state: int, phase: int, outcome: int) -> Observation:
        first, width, before = self._layout
        stage = min(epoch, len(first) - 1)
        if outcome == UNSEEN and phase > 0:
            tables = self.views[0]
            outcome = tables.first_outcome[
                tables.first_pair[tables.state_base[stage] + state] + phase
            ]
        if outcome >= 0:
            offer = self._offers_before.item(outcome & INDEX) + (outcome >> RANK_BIT)
            state = self.tables.n_states + offer - before.item(stage)
        return first.item(stage) + (epoch - stage) * width.item(stage) + state

    @override
    def decode(self, observations: object) -> Ints:
        batch = self.checked_batch(observations, "one whole number")
        tables = self.tables
        count = self.space.n  # type: ignore[attr-defined]
        self.require_valid((batch >= 0) & (batch < count) & (batch == np.floor(batch)), batch)
        numbers = batch.astype(np.int64)
        first, width, before = self._layout
        stage = np.searchsorted(first, numbers, "right") - 1
        later, local = np.divmod(numbers - first[stage], width[stage])
        shown = local >= tables.n_states
        offer = local - tables.n_states + before[stage]
        outcomes = np.where(
            shown, np.searchsorted(self._offers_before, offer, "right") - 1, NO_CHOICE
        )
        pair = self.move_keys[outcomes] // (tables.n_states + 1)
        slot = np.searchsorted(tables.first_pair, pair.astype(np.uint32), "right") - 1
        state = np.where(shown, slot % tables.n_states, local)
        phase = (pair - tables.first_pair[slot]) * shown
        outcomes += (offer - self._offers_before[outcomes]) * shown << RANK_BIT
        outcomes[shown & ~tables.pair_shown[pair]] = UNSEEN
        return self.indices(stage + later, state, phase, outcomes)


_BY_NAME: dict[str, type[ModelEncoding]] = {e.name: e for e in (Indices, Discrete, Features)}
ENCODINGS = tuple(_BY_NAME)


def encoding_for(model: Model, name: str = "indices") -> ModelEncoding:
    """The encoding that `observation=name` selects. It does its work when first used."""
    check_encoding(name)
    return _BY_NAME[name](model)


def check_encoding(name: object) -> None:
    """Raise unless `observation=name` selects an encoding."""
    if not isinstance(name, str) or name not in ENCODINGS:
        known = ", ".join(map(repr, ENCODINGS))
        raise InputError(f"observation must be one of {known}, not {quote(name)}")
