"""What an agent sees: indices, one discrete number, or features. Each decodes to the indices."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces
from typing_extensions import override

from ..model.core import Model
from ..model.data import most_actions, stage_at, stages_of
from ..model.packing import PackedRewards
from ..model.rewards import Level
from ..model.stage import Stage
from ..support.arrays import Array, Floats, Ints, owners
from ..support.errors import InputError, quote
from .dynamics import (
    INDEX,
    RANK_BIT,
    UNSEEN,
    Tables,
    blocks_of,
    build_packed,
    build_tables,
    drawn_amount,
)
from .observations import (
    EPOCH,
    NEXT_STATE,
    PHASE,
    RANK,
    STATE,
    Offer,
    as_array,
    as_batch,
    binary,
    close_amounts,
    from_binary,
    observation_sizes,
    observation_space,
    row_keys,
    scaled,
    state_variables,
    write,
)

_AMOUNT, _TIME_LEFT, _PHASE, _SHOWN, _VARIABLES = range(5)
# Decisions hinge on the amount, whose extremes are rare. With more room, networks learn it sooner.
_AMOUNT_REACH = 1.5
_FLOAT32_STEPS = 2**22  # So many even steps from -1 to 1 survive rounding to float32.
_FLOAT32_SPACING = 2.0**-23  # Between 1 and 2.


class Encoding(ABC):
    """Turns a model's index observations into those of `space`, and back.

    An *outcome* here is a position in `tables`, with the rank of a drawn value from `RANK_BIT` up.
    It is negative if nothing is shown.
    """

    name: ClassVar[str]

    def __init__(self, model: Model) -> None:
        self.model = model

    @override
    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model,)

    def __deepcopy__(self, memo: object) -> "Encoding":
        return self  # Like the model, its tables never change.

    @cached_property
    def space(self) -> spaces.Space[Any]:
        """The space of one observation."""
        return self._space()

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """The number of values that each index takes."""
        return observation_sizes(self.model)

    @cached_property
    def tables(self) -> Tables:
        return build_tables(self.model)

    @cached_property
    def packed(self) -> PackedRewards | None:
        return build_packed(self.model)

    def encode(self, indices: Ints) -> Array:
        """A batch in `space` for (n, 4 or 5) index observations."""
        indices = as_batch(indices, self.sizes)
        return self.observe(indices, self.locate(indices))

    @abstractmethod
    def decode(self, observations: Any) -> Ints:
        """(n, 4 or 5) indices for one observation or a batch."""

    @abstractmethod
    def observe(self, indices: Ints, outcomes: Ints) -> Array:
        """`encode` for an environment, which knows its outcomes and needs no check."""

    def observe_one(self, tables: Tables, epoch: int, state: int, phase: int, outcome: int) -> Any:
        """`observe` for one position. `tables` may hold memoryviews, which index faster."""
        outcomes = np.array([outcome])
        return self.observe(self.indices(epoch, state, phase, outcomes), outcomes)[0]

    @abstractmethod
    def _space(self) -> spaces.Space[Any]: ...

    def indices(self, epoch: Any, state: Any, phase: Any, outcomes: Ints) -> Ints:
        """The index observations of these positions."""
        tables, shown, at = self.tables, outcomes >= 0, np.maximum(outcomes, 0, dtype=np.int64)
        indices, stored = np.empty((len(outcomes), len(self.sizes)), np.int64), at & INDEX
        next_state = np.where(shown, tables.next_state[stored], tables.n_states)
        rank = tables.rank[stored] * shown + (at >> RANK_BIT)
        write(indices.T, state, phase, next_state, epoch, rank)
        return indices

    def locate(self, indices: Ints) -> Ints:
        """The outcome that each index observation shows, or UNSEEN."""
        epoch, state, phase = indices[:, EPOCH], indices[:, STATE], indices[:, PHASE]
        first, count, stride = self._run(epoch, state, phase, indices[:, NEXT_STATE])
        rank = indices[:, RANK] if indices.shape[1] > RANK else 0
        shown = indices[:, NEXT_STATE] < self.model.n_states
        self._require(np.where(shown, rank < count, (phase == 0) & (rank == 0)), indices)
        return np.where(shown, first + rank * stride, UNSEEN)

    def offers(self, indices: Ints, outcomes: Ints) -> tuple[Offer | None, ...]:
        """What is shown, in labels and amounts."""
        states, actions, shown = self.model.states, self.model.actions, outcomes >= 0
        offers: list[Offer | None] = [None] * len(indices)
        amounts = self.amounts(indices[shown], outcomes[shown]).tolist()
        for row, amount in zip(np.flatnonzero(shown), amounts, strict=True):
            state, phase, next_state, epoch = indices[row, :RANK].tolist()
            transitions = stage_at(self.model, epoch).transitions
            action = actions[transitions.action[transitions.first_pair[state] + phase]]
            offers[row] = Offer(states[state], action, states[next_state], amount, epoch)
        return tuple(offers)

    def _stage(self, epoch: Ints) -> Ints:
        return np.minimum(epoch, self.tables.n_stages - 1)

    def amounts(self, indices: Ints, outcomes: Ints) -> Floats:
        """The undiscounted reward of each outcome; any number where there is none."""
        if self.packed is not None:
            return drawn_amount(self.packed, np.maximum(outcomes, 0))  # type: ignore[no-any-return]
        tables, stage, state = self.tables, self._stage(indices[:, EPOCH]), indices[:, STATE]
        pair = tables.first_pair[tables.state_base[stage] + state] + indices[:, PHASE]
        entry = np.choose(tables.level[stage], (state, pair, outcomes))
        return tables.reward.take(tables.reward_base[stage] + entry, mode="clip")  # type: ignore[no-any-return]

    @cached_property
    def _keys(self) -> Ints:
        """(n_outcomes,) pair and next state as one ascending number."""
        pair = owners(self.tables.first_outcome).astype(np.int64)
        return pair * (self.model.n_states + 1) + self.tables.next_state  # type: ignore[no-any-return]

    def _run(
        self, epoch: Ints, state: Ints, phase: Ints, next_state: Ints
    ) -> tuple[Ints, Ints, Any]:
        """The outcomes that such an offer can show: the first, their number and their stride."""
        tables = self.tables
        slot = tables.state_base[self._stage(epoch)] + state
        pair = tables.first_pair[slot] + phase
        key = pair * (tables.n_states + 1) + next_state
        first, end = (np.searchsorted(self._keys, key, side) for side in ("left", "right"))
        choice = (pair + 1 < tables.first_pair[slot + 1]) & (epoch < (tables.horizon or 1))
        count = (end - first) * choice
        if self.packed is None:
            return first, count, 1
        size = self.packed.end.take(first, mode="clip") - self.packed.first.take(first, mode="clip")
        return first, count * size, np.where(size > 1, 1 << RANK_BIT, 1)

    def _batch(self, observations: Any, kind: str) -> Array:
        shape, batch = self.space.shape or (), as_array(observations)
        if batch.dtype.kind not in "iuf" or shape not in (batch.shape, batch.shape[1:]):
            raise InputError(
                f"with observation={self.name!r}, an observation of this model is {kind}, "
                f"not {quote(observations)}"
            )
        return batch.reshape(-1, *shape)

    def _require(self, valid: Any, batch: Array) -> None:
        if not valid.all():
            raise InputError(
                f"{quote(batch[np.argmin(valid)].tolist())} is no observation of this model with "
                f"observation={self.name!r}; is it another model's, or changed by a wrapper?"
            )


class Indices(Encoding):
    """`(state, phase, next_state, epoch)`, and for some models a rank."""

    name = "indices"

    @override
    def _space(self) -> spaces.Space[Any]:
        return observation_space(self.model)

    @override
    def encode(self, indices: Ints) -> Array:
        return as_batch(indices, self.sizes)

    @override
    def decode(self, observations: Any) -> Ints:
        return as_batch(observations, self.sizes)

    @override
    def observe(self, indices: Ints, outcomes: Ints) -> Array:
        return indices.copy()


class Discrete(Encoding):
    """Epoch by epoch: a number for each state with nothing shown, then one for each offer."""

    name = "discrete"

    @cached_property
    def _offers_before(self) -> Ints:
        """(n_outcomes + 1,) counts the offers, of which a distribution has one for each value."""
        blocks, packed = blocks_of(self.model).values(), self.packed
        shown = np.concatenate([each.outcome_shown for each in blocks])
        counts = shown if packed is None else shown * (packed.end - packed.first)
        return np.append(0, np.cumsum(counts))

    @cached_property
    def _layout(self) -> tuple[Ints, Ints, Ints]:
        """By stage: its first number, how many it has, and the offers that precede it in tables."""
        tables = self.tables
        slots = tables.state_base + np.array([[0], [tables.n_states]])
        before, after = self._offers_before[tables.first_outcome[tables.first_pair[slots]]]
        width = tables.n_states + after - before
        return np.cumsum(width) - width, width, before

    @override
    def _space(self) -> spaces.Space[Any]:
        widths, horizon = self._layout[1].tolist(), self.model.horizon
        count = sum(widths) + widths[-1] * ((horizon or 1) - len(widths))
        count += self.model.n_states if horizon else 0
        if count > np.iinfo(np.int64).max:
            raise InputError(
                f"observation='discrete' needs {count:,} numbers for this model, more than 64 bits "
                "hold: use 'features' or 'indices'"
            )
        return spaces.Discrete(count)

    @override
    def observe(self, indices: Ints, outcomes: Ints) -> Array:
        first, width, before = self._layout
        epoch = indices[:, EPOCH]
        stage = self._stage(epoch)
        at = np.maximum(outcomes, 0)
        offer = self._offers_before[at & INDEX] + (at >> RANK_BIT) - before[stage]
        local = np.where(outcomes >= 0, self.model.n_states + offer, indices[:, STATE])
        return first[stage] + (epoch - stage) * width[stage] + local

    @override
    def observe_one(self, tables: Tables, epoch: int, state: int, phase: int, outcome: int) -> Any:
        first, width, before = self._layout
        stage = min(epoch, tables.n_stages - 1)
        if outcome >= 0:
            offer = self._offers_before.item(outcome & INDEX) + (outcome >> RANK_BIT)
            state = tables.n_states + offer - before.item(stage)
        return first.item(stage) + (epoch - stage) * width.item(stage) + state

    @override
    def decode(self, observations: Any) -> Ints:
        batch, tables = self._batch(observations, "one whole number"), self.tables
        self._require((batch >= 0) & (batch < self.space.n) & (batch == np.floor(batch)), batch)  # type: ignore[attr-defined]
        numbers = batch.astype(np.int64)
        first, width, before = self._layout
        stage = np.searchsorted(first, numbers, "right") - 1
        later, local = np.divmod(numbers - first[stage], width[stage])
        shown = local >= tables.n_states
        offer = local - tables.n_states + before[stage]
        outcomes = np.where(shown, np.searchsorted(self._offers_before, offer, "right") - 1, UNSEEN)
        pair = self._keys[outcomes] // (tables.n_states + 1)
        slot = np.searchsorted(tables.first_pair, pair.astype(np.uint32), "right") - 1
        state = np.where(shown, slot % tables.n_states, local)
        phase = (pair - tables.first_pair[slot]) * shown
        outcomes += (offer - self._offers_before[outcomes]) * shown << RANK_BIT
        return self.indices(stage + later, state, phase, outcomes)


class Features(Encoding):
    """Amount, time left, phase, whether anything is shown, and both states' variables.

    Where float32 would merge two amounts or epochs, the rank or the epoch follows in binary.
    """

    name = "features"

    @cached_property
    def _variables(self) -> Array:
        """(n_states + 1, k) with a last row of zeros, for no next state."""
        return np.pad(state_variables(self.model), ((0, 1), (0, 0)))

    @cached_property
    def _sorted_states(self) -> tuple[Array, Ints]:
        keys = row_keys(self._variables[:-1])
        order = np.argsort(keys)
        return keys[order], order

    @property
    def _stages(self) -> list[Stage]:
        return list({id(stage): stage for stage in stages_of(self.model)}.values())

    @cached_property
    def _amount_range(self) -> tuple[float, float]:
        """Of the amounts that can be shown: a last action's penalty would squeeze the others."""
        ends = []
        for stage in self._stages:
            transitions = stage.transitions
            shown = transitions.n_available > 1
            if stage.rewards.level != Level.STATE:
                shown = ~transitions.pair_forced
            if stage.rewards.level == Level.OUTCOME:
                shown = shown[transitions.outcome_pair]
            if shown.any():
                least, most = (
                    stage.reward_range()
                    if stage.rewards.distributions
                    else (stage.rewards.amount, stage.rewards.amount)
                )
                ends += [float(least[shown].min()), float(most[shown].max())]
        return min(ends, default=0.0), max(ends, default=0.0)

    @cached_property
    def _digits(self) -> tuple[int, int]:
        """How many binary digits the rank gets, and the epoch."""
        low, high = self._amount_range
        merged = len(self.sizes) > RANK and any(
            np.any(self._scaled(lower) >= self._scaled(upper))
            for stage in self._stages
            for lower, upper in close_amounts(stage, (high / 2 - low / 2) * _FLOAT32_SPACING)
        )
        horizon = self.model.horizon or 0
        return (
            (self.sizes[RANK] - 1).bit_length() if merged else 0,
            horizon.bit_length() if horizon > _FLOAT32_STEPS else 0,
        )

    @cached_property
    def _last_phase(self) -> int:
        return max(most_actions(self.model) - 2, 1)

    @cached_property
    def _width(self) -> int:
        return _VARIABLES + 2 * int(self._variables.shape[1]) + sum(self._digits)

    def _scaled(self, amounts: Floats) -> Array:
        low, high = self._amount_range
        return np.asarray(_AMOUNT_REACH * scaled(amounts.clip(low, high), low, high), np.float32)

    @override
    def _space(self) -> spaces.Space[Any]:
        high = np.ones(self._width, np.float32)
        high[_AMOUNT] = _AMOUNT_REACH
        return spaces.Box(-high, high)

    def _clock(self, epoch: Any, phase: Any) -> tuple[Any, Any]:
        return 1 - 2 * epoch / (self.model.horizon or 1), phase / self._last_phase

    @override
    def observe(self, indices: Ints, outcomes: Ints) -> Array:
        shown, end = outcomes >= 0, _VARIABLES + 2 * self._variables.shape[1]
        features = np.empty((len(indices), self._width), np.float32)
        features[:, _AMOUNT] = np.where(shown, self._scaled(self.amounts(indices, outcomes)), 0)
        features[:, _TIME_LEFT], features[:, _PHASE] = self._clock(
            indices[:, EPOCH], indices[:, PHASE]
        )
        features[:, _SHOWN] = shown
        both = self._variables.take(indices[:, [STATE, NEXT_STATE]], axis=0)
        features[:, _VARIABLES:end] = both.reshape(len(indices), end - _VARIABLES)
        for entry, digits in zip((RANK, EPOCH), self._digits, strict=True):
            if digits:
                features[:, end : end + digits] = binary(indices[:, entry], digits)
                end += digits
        return features

    @override
    def observe_one(self, tables: Tables, epoch: int, state: int, phase: int, outcome: int) -> Any:
        if any(self._digits):
            return super().observe_one(tables, epoch, state, phase, outcome)
        amount, next_state = 0.0, tables.n_states
        if outcome >= 0 and self.packed is not None:
            amount = _AMOUNT_REACH * scaled(drawn_amount(self.packed, outcome), *self._amount_range)
            next_state = tables.next_state[outcome & INDEX]
        elif outcome >= 0:
            stage, next_state = min(epoch, tables.n_stages - 1), tables.next_state[outcome]
            pair = tables.first_pair[tables.state_base[stage] + state] + phase
            entry = tables.reward_base[stage] + (state, pair, outcome)[tables.level[stage]]
            amount = _AMOUNT_REACH * scaled(tables.reward[entry], *self._amount_range)
        variables, features = self._variables, np.empty(self._width, np.float32)
        middle, entries = _VARIABLES + variables.shape[1], features.data
        entries[_AMOUNT], entries[_SHOWN] = amount, outcome >= 0  # type: ignore[call-overload]
        entries[_TIME_LEFT], entries[_PHASE] = self._clock(epoch, phase)
        features[_VARIABLES:middle], features[middle:] = variables[state], variables[next_state]
        return features

    @override
    def decode(self, observations: Any) -> Ints:
        given = self._batch(observations, f"{self._width} numbers")
        self._require((np.abs(given) <= _AMOUNT_REACH).all(axis=1), given)
        batch, horizon = given.astype(np.float32) + 0, self.model.horizon or 0
        cuts = np.cumsum([_VARIABLES, *[self._variables.shape[1]] * 2, self._digits[0]])
        _, here, there, rank_digits, epoch_digits = np.split(batch, cuts, axis=1)
        keys, order = self._sorted_states
        state, next_state = (
            order.take(np.searchsorted(keys, row_keys(each)), mode="clip") for each in (here, there)
        )
        phase = np.rint(batch[:, _PHASE].clip(0) * self._last_phase).astype(np.int64)
        time_gone = (1 - batch[:, _TIME_LEFT].clip(-1, 1).astype(float)) / 2
        epoch = np.rint(time_gone * horizon).astype(np.int64)
        if epoch_digits.size:
            epoch = np.minimum(from_binary(epoch_digits), horizon)

        first, count, stride = self._run(epoch, state, phase, next_state)
        shown = (batch[:, _SHOWN] == 1) & (count > 0)
        first, phase = np.where(shown, first, UNSEEN), phase * shown
        low, high = np.zeros_like(count), (count - 1) * shown
        if rank_digits.size:
            low = high = np.minimum(from_binary(rank_digits), high)
        indices = self.indices(epoch, state, phase, first)
        while (searching := low < high).any():
            middle = (low + high) // 2
            amounts = self.amounts(indices, first + middle * stride)
            below = searching & (self._scaled(amounts) < batch[:, _AMOUNT])
            low, high = np.where(below, middle + 1, low), np.where(below, high, middle)
        # That was the nearest guess. It is right if it gives the same features.
        outcomes = first + low * stride
        indices = self.indices(epoch, state, phase, outcomes)
        self._require((self.observe(indices, outcomes) == batch).all(axis=1), given)
        return indices


_BY_NAME: dict[str, Any] = {each.name: each for each in (Indices, Discrete, Features)}
ENCODINGS = tuple(_BY_NAME)


def encoding_for(model: Model, name: str = "indices") -> Encoding:
    """The encoding that `observation=name` selects. It does its work when first used."""
    check_encoding(name)
    return _BY_NAME[name](model)  # type: ignore[no-any-return]


def check_encoding(name: Any) -> None:
    if not isinstance(name, str) or name not in ENCODINGS:
        known = ", ".join(map(repr, ENCODINGS))
        raise InputError(f"observation must be one of {known}, not {quote(name)}")
