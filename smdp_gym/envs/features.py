"""Observations as float32 vectors for a network, made from the states' own variables."""

import math
import numbers
import re
from collections.abc import Iterator
from functools import cached_property
from typing import TypeVar

import numpy as np
from gymnasium import spaces
from typing_extensions import override

from ..model.core import Model
from ..model.data import most_actions, stages_of
from ..model.labels import Labels
from ..problems.grid import coordinates_of
from ..support.arrays import Array, Bools, Floats, Ints, bisect_each, distinct
from .base_encoding import ModelEncoding, Observation, Space
from .dynamics import look_up
from .observations import EPOCH, NEXT_STATE, PHASE, RANK, STATE, Index
from .positions import NO_CHOICE, OVER, UNSEEN

AMOUNT, TIME_LEFT, PHASE_SHARE, SHOWN, VARIABLES = range(5)
# Decisions hinge on the amount, whose extremes are rare. With more room, networks learn it sooner.
_AMOUNT_REACH = 1.5
_FLOAT32_STEPS = 2**22  # So many even steps from -1 to 1 survive rounding to float32.
_FLOAT32_SPACING = 2.0**-23  # Between 1 and 2.


_Amount = TypeVar("_Amount", float, Floats)

_MOST_ONE_HOT = 64
# A hyphen that follows a letter or a digit, as in "room-3", is no minus sign.
_NUMBER = re.compile(r"((?:(?<!\w)-)?(?:\d+(?:\.\d+)?|(?<![\w.])\.\d+)(?:[eE][+-]?\d+)?)", re.ASCII)


class Features(ModelEncoding):
    """Amount, time left, phase, whether anything is shown, and both states' variables.

    A model with unseen actions adds whether the choice is blind, and that action's variables.
    Where float32 would merge two amounts or epochs, the rank or the epoch follows in binary.
    """

    name = "features"

    @cached_property
    def _variables(self) -> Array:
        """(n_states + 1, k) with a last row of zeros, for no next state."""
        return np.pad(state_variables(self.model), ((0, 1), (0, 0)))

    @cached_property
    def _blind_variables(self) -> Array:
        """(n_actions + 1, k) a 1 and each action's variables, then zeros for no blind choice."""
        if self.pair_unseen is None:
            return np.zeros((1, 0), np.float32)
        table = np.column_stack([np.ones(self.model.n_actions), *_columns(self.model.actions)])
        return np.pad(table.astype(np.float32) + 0, ((0, 1), (0, 0)))

    @cached_property
    def _pair_action(self) -> Ints:
        """(n_pairs + 1,) of the tables, with -1 at the end for no pair."""
        return np.concatenate([*(each.action for each in self.transitions), [-1]])

    @cached_property
    def _sorted_states(self) -> tuple[Array, Ints]:
        keys = row_keys(self._variables[:-1])
        order = np.argsort(keys)
        return keys[order], order

    @cached_property
    def _amount_range(self) -> tuple[float, float]:
        """Of the amounts that can be shown: a last action's penalty would squeeze the others."""
        ends = []
        for stage in distinct(stages_of(self.model)):
            if (shown := stage.transitions.pair_shown).any():
                least, most = stage.rewards.pair_range(stage.transitions)
                ends += [float(least[shown].min()), float(most[shown].max())]
        return min(ends, default=0.0), max(ends, default=0.0)

    @cached_property
    def _digits(self) -> tuple[int, int]:
        """How many binary digits the rank gets, and the epoch."""
        low, high = self._amount_range
        spacing = (high / 2 - low / 2) * _FLOAT32_SPACING
        merged = len(self.sizes) > RANK and any(
            np.any(self._scaled(lower) >= self._scaled(upper))
            for stage in distinct(stages_of(self.model))
            for lower, upper in stage.rewards.neighbours(stage.transitions, spacing)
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
        n_variables: int = 2 * self._variables.shape[1] + self._blind_variables.shape[1]
        return VARIABLES + n_variables + sum(self._digits)

    def _scaled(self, amounts: Floats) -> Array:
        low, high = self._amount_range
        return np.asarray(_AMOUNT_REACH * scaled(amounts.clip(low, high), low, high), np.float32)

    @cached_property
    @override
    def space(self) -> Space:
        high = np.ones(self._width, np.float32)
        high[AMOUNT] = _AMOUNT_REACH
        return spaces.Box(-high, high)

    def _clock(self, epoch: Index, phase: Index) -> tuple[float | Floats, float | Floats]:
        return 1 - 2 * epoch / (self.model.horizon or 1), phase / self._last_phase

    @override
    def observe(self, indices: Ints, outcomes: Ints) -> Array:
        shown = outcomes >= 0
        end = VARIABLES + 2 * self._variables.shape[1]
        features = np.empty((len(indices), self._width), np.float32)
        features[:, AMOUNT] = np.where(shown, self._scaled(self.amounts(indices, outcomes)), 0)
        features[:, TIME_LEFT], features[:, PHASE_SHARE] = self._clock(
            indices[:, EPOCH], indices[:, PHASE]
        )
        features[:, SHOWN] = shown
        both = self._variables.take(indices[:, [STATE, NEXT_STATE]], axis=0)
        features[:, VARIABLES:end] = both.reshape(len(indices), end - VARIABLES)
        if n_blind := self._blind_variables.shape[1]:
            pair = self.blind_pairs(indices[:, EPOCH], indices[:, STATE], indices[:, PHASE])
            features[:, end : end + n_blind] = self._blind_variables[self._pair_action[pair]]
            end += n_blind
        for entry, digits in zip((RANK, EPOCH), self._digits, strict=True):
            if digits:
                features[:, end : end + digits] = binary(indices[:, entry], digits)
                end += digits
        return features

    @override
    def observe_one(self, epoch: int, state: int, phase: int, outcome: int) -> Observation:
        # An episode with no horizon may end in a state that looks like its own first, blind phase.
        if any(self._digits) or (outcome == OVER and self.pair_unseen is not None):
            return super().observe_one(epoch, state, phase, outcome)
        amount = 0.0
        next_state = -1
        if outcome >= 0:
            _, next_state, reward = look_up(*self.views, epoch, state, phase, outcome)
            amount = _AMOUNT_REACH * scaled(reward, *self._amount_range)
        variables = self._variables
        features = np.empty(self._width, np.float32)
        middle = VARIABLES + variables.shape[1]
        entries = features.data
        entries[AMOUNT], entries[SHOWN] = amount, outcome >= 0  # type: ignore[call-overload]
        entries[TIME_LEFT], entries[PHASE_SHARE] = self._clock(epoch, phase)  # type: ignore[call-overload]
        end = middle + variables.shape[1]
        features[VARIABLES:middle] = variables[state]
        features[middle:end] = variables[next_state]
        if self.pair_unseen is not None:
            action = -1
            if outcome == UNSEEN:
                tables = self.views[0]
                slot = tables.state_base[min(epoch, tables.n_stages - 1)] + state
                action = self._pair_action[tables.first_pair[slot] + phase]
            features[end:] = self._blind_variables[action]
        return features

    @override
    def decode(self, observations: object) -> Ints:
        given = self.checked_batch(observations, f"{self._width} numbers")
        self.require_valid((np.abs(given) <= _AMOUNT_REACH).all(axis=1), given)
        batch = given.astype(np.float32) + 0
        horizon = self.model.horizon or 0
        n_state = self._variables.shape[1]
        n_blind = self._blind_variables.shape[1]
        cuts = np.cumsum([VARIABLES, n_state, n_state, n_blind, self._digits[0]])
        _, here, there, _, rank_digits, epoch_digits = np.split(batch, cuts, axis=1)
        keys, order = self._sorted_states
        state, next_state = (
            order.take(np.searchsorted(keys, row_keys(each)), mode="clip") for each in (here, there)
        )
        phase = np.rint(batch[:, PHASE_SHARE].clip(0) * self._last_phase).astype(np.int64)
        time_gone = (1 - batch[:, TIME_LEFT].clip(-1, 1).astype(float)) / 2
        epoch = np.rint(time_gone * horizon).astype(np.int64)
        if epoch_digits.size:
            epoch = np.minimum(from_binary(epoch_digits), horizon)

        first, count, stride = self.move_outcomes(epoch, state, phase, next_state)
        shown = (batch[:, SHOWN] == 1) & (count > 0)
        blind = self.blind_pairs(epoch, state, phase) >= 0
        first = np.where(shown, first, NO_CHOICE)
        phase = phase * (shown | blind)
        low = np.zeros_like(count)
        high = (count - 1) * shown
        if rank_digits.size:
            low = high = np.minimum(from_binary(rank_digits), high)
        indices = self.indices(epoch, state, phase, first)

        def pays_too_little(ranks: Ints) -> Bools:
            amounts = self.amounts(indices, first + ranks * stride)
            return np.less(self._scaled(amounts), batch[:, AMOUNT])

        # This is the nearest guess. It is right if it gives the same features.
        outcomes = first + bisect_each(low, high, pays_too_little) * stride
        indices = self.indices(epoch, state, phase, outcomes)
        self.require_valid((self.observe(indices, outcomes) == batch).all(axis=1), given)
        return indices


def state_variables(model: Model) -> Array:
    """(n_states, k) float32, in which no two rows are equal."""
    columns = [_spread(each.astype(float)) for each in coordinates_of(model)]
    columns = columns or list(_columns(model.states))
    # Adding 0 turns -0 into 0, so that equal rows have equal bytes.
    table = np.column_stack([np.empty((model.n_states, 0)), *columns]).astype(np.float32) + 0
    if not table.shape[1]:
        table = np.zeros((model.n_states, 1), np.float32)
    order = np.argsort(row_keys(table), kind="stable")
    keys = row_keys(table)[order]
    repeat = np.empty(len(table), np.int64)
    repeat[order] = np.arange(len(table)) - np.searchsorted(keys, keys)
    return np.hstack([table, binary(repeat, int(repeat.max()).bit_length())])


def row_keys(table: Array) -> Array:
    """Each row as one item that can be sorted and searched for."""
    return np.ascontiguousarray(table).view(f"V{table.itemsize * table.shape[1]}")[:, 0]


def scaled(values: _Amount, low: float, high: float) -> _Amount:
    """`low` to `high` as -1 to 1. Halving first keeps the largest floats from overflowing."""
    reach = high / 2 - low / 2
    return (values / 2 - low / 2) / reach * 2 - 1 if reach else values * 0.0


def binary(values: Ints, n_digits: int) -> Array:
    """(len(values), n_digits) float32, the lowest digit first."""
    return (values[:, None] >> np.arange(n_digits) & 1).astype(np.float32)


def from_binary(digits: Array) -> Ints:
    """The inverse of `binary`."""
    return np.sum((digits == 1) << np.arange(digits.shape[1]), axis=1)  # type: ignore[no-any-return]


def _columns(labels: Labels) -> Iterator[Array]:
    """Labels of one form give their fields or their number; the form itself is a category."""
    kinds, fields = zip(*map(_parts, labels), strict=True)
    members: dict[tuple[str | int, ...], list[int]] = {}
    for index, kind in enumerate(kinds):
        members.setdefault(kind, []).append(index)
    categories = []
    variables = []
    for kind, group in members.items():
        varying = [
            values
            for values in zip(*(fields[index] for index in group), strict=True)
            if len(set(values)) > 1
        ]
        if kind[0] == "text" and (len(varying) > 1 or len(members) > _MOST_ONE_HOT):
            categories += [[index] for index in group]
            continue
        categories.append(group)
        for values in varying:
            parts = _columns(values) if kind[0] == "tuple" else [_spread(np.array(values))]
            variables += [(group, part) for part in parts]

    for group, part in variables:
        column = np.zeros((len(labels), *part.shape[1:]))
        column[group] = part
        yield column
    count = len(categories)
    if count > 1:
        category = np.empty(len(labels), np.int64)
        for number, group in enumerate(categories):
            category[group] = number
        few = count <= _MOST_ONE_HOT
        yield np.eye(count)[category] if few else binary(category, (count - 1).bit_length())


def _parts(label: object) -> tuple[tuple[str | int, ...], Labels]:
    """A label's form, and the values that fill it."""
    if isinstance(label, tuple):
        return ("tuple", len(label)), label
    if isinstance(label, numbers.Real) and abs(label) < 1e308:  # type: ignore[operator]
        return ("text", "", ""), [float(label)]
    pieces = _NUMBER.split(str(label))
    values = [float(piece) for piece in pieces[1::2]]
    if not all(map(math.isfinite, values)):
        return ("text", str(label)), []
    return ("text", *pieces[::2]), values


def _spread(values: Floats) -> Floats:
    return scaled(values, values.min(), values.max())
