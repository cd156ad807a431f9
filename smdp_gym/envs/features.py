"""Observations as float32 vectors, for an agent that is a neural network.

A state's *variables* are numbers that describe it, read from its label or its place in a grid.
"""

import math
import numbers
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from gymnasium import spaces
from typing_extensions import override

from ..model.core import Model
from ..model.data import most_actions, stages_of
from ..model.labels import Labels
from ..problems.grid import coordinates_of
from ..support.arrays import Array, Floats, Ints, distinct
from .base_encoding import NO_PAIR, ModelEncoding, MoveOutcomes, Observation, Space
from .dynamics import look_up
from .observations import EPOCH, NEXT_STATE, PHASE, RANK, STATE, Index
from .positions import NO_CHOICE, OVER, UNSEEN, is_shown

AMOUNT, TIME_LEFT, PHASE_SHARE, SHOWN, VARIABLES = range(5)
# Decisions hinge on the amount, whose extremes are rare. With more room, networks learn it sooner.
_AMOUNT_REACH = 1.5
_FLOAT32_STEPS = 2**22  # So many even steps from -1 to 1 survive rounding to float32.
_FLOAT32_SPACING = 2.0**-23  # Between 1 and 2.
_MOST_ONE_HOT = 64  # With more categories than this, they are written in binary.
_LARGEST_NUMBER = 1e308  # A label beyond this may not fit in a float.
# A hyphen that follows a letter or a digit, as in "room-3", is no minus sign.
_NUMBER = re.compile(r"((?:(?<!\w)-)?(?:\d+(?:\.\d+)?|(?<![\w.])\.\d+)(?:[eE][+-]?\d+)?)", re.ASCII)

_Amount = TypeVar("_Amount", float, Floats)
# What labels of one kind have in common: ("tuple", length), or "text" and what surrounds numbers.
_Form: TypeAlias = tuple[str | int, ...]


class _Digits(NamedTuple):
    """How many binary digits end an observation. Most models need none."""

    rank: int
    epoch: int


class Features(ModelEncoding):
    """A float32 vector, which holds in this order:

    - the amount, the time left, the phase, and whether an outcome is shown;
    - the state's variables, and the next state's;
    - if the model has unseen actions, whether one is on offer, and that action's variables;
    - where float32 would merge two amounts or epochs, the rank or the epoch in binary.
    """

    name = "features"

    @cached_property
    def _variables(self) -> Array:
        """(n_states + 1, k) each state's variables, and a last row of zeros for no next state."""
        return np.pad(state_variables(self.model), ((0, 1), (0, 0)))

    @cached_property
    def _unseen_variables(self) -> Array:
        """(n_actions + 1, k) a 1 and each action's variables, then zeros for no unseen action."""
        if self.pair_unseen is None:
            return np.zeros((1, 0), np.float32)
        table = np.column_stack([np.ones(self.model.n_actions), *_columns(self.model.actions)])
        return np.pad(_as_float32(table), ((0, 1), (0, 0)))

    @cached_property
    def _pair_action(self) -> Ints:
        """(n_pairs + 1,) the action of each pair of the tables, and -1 at the end for NO_PAIR."""
        actions = [each.action for each in self.transitions]
        return np.concatenate([*actions, [-1]])

    @cached_property
    def _sorted_states(self) -> tuple[Array, Ints]:
        """The states' variables as keys in ascending order, and the state of each key."""
        keys = row_keys(self._variables[:-1])
        order = np.argsort(keys)
        return keys[order], order

    @cached_property
    def _amount_range(self) -> tuple[float, float]:
        """The least and the most that is shown. A last action's penalty would squeeze the rest."""
        ends = []
        for stage in distinct(stages_of(self.model)):
            shown = stage.transitions.pair_shown
            if shown.any():
                least, most = stage.rewards.pair_range(stage.transitions)
                ends += [float(least[shown].min()), float(most[shown].max())]
        return min(ends, default=0.0), max(ends, default=0.0)

    @cached_property
    def _digits(self) -> _Digits:
        rank_digits = 0
        if len(self.sizes) > RANK and self._merges_amounts():
            rank_digits = (self.sizes[RANK] - 1).bit_length()
        epoch_digits = 0
        horizon = self.model.horizon
        if horizon is not None and horizon > _FLOAT32_STEPS:
            epoch_digits = horizon.bit_length()
        return _Digits(rank_digits, epoch_digits)

    def _merges_amounts(self) -> bool:
        """Whether two amounts of one move look the same in float32."""
        low, high = self._amount_range
        spacing = (high / 2 - low / 2) * _FLOAT32_SPACING
        for stage in distinct(stages_of(self.model)):
            for lower, upper in stage.rewards.neighbours(stage.transitions, spacing):
                if np.any(self._scaled(lower) >= self._scaled(upper)):
                    return True
        return False

    @cached_property
    def _last_phase(self) -> int:
        """What a phase is divided by, so that it lies from 0 to 1."""
        return max(most_actions(self.model) - 2, 1)

    @cached_property
    def _width(self) -> int:
        """The number of entries in an observation."""
        n_variables: int = 2 * self._variables.shape[1] + self._unseen_variables.shape[1]
        return VARIABLES + n_variables + sum(self._digits)

    def _scaled(self, amounts: Floats) -> Array:
        """Amounts as observations hold them."""
        low, high = self._amount_range
        return np.asarray(_AMOUNT_REACH * scaled(amounts.clip(low, high), low, high), np.float32)

    @cached_property
    @override
    def space(self) -> Space:
        high = np.ones(self._width, np.float32)
        high[AMOUNT] = _AMOUNT_REACH
        return spaces.Box(-high, high)

    def _clock(self, epoch: Index, phase: Index) -> tuple[float | Floats, float | Floats]:
        """The time left, from 1 to -1, and the phase, from 0 to 1."""
        horizon = self.model.horizon
        time_left = 1 - 2 * epoch / (1 if horizon is None else horizon)
        return time_left, phase / self._last_phase

    @override
    def observe(self, indices: Ints, outcomes: Ints) -> Array:
        epoch = indices[:, EPOCH]
        phase = indices[:, PHASE]
        shown = is_shown(outcomes)
        amounts = self._scaled(self.amounts(indices, outcomes))
        time_left, phase_share = self._clock(epoch, phase)

        features = np.empty((len(indices), self._width), np.float32)
        features[:, AMOUNT] = np.where(shown, amounts, 0)
        features[:, TIME_LEFT] = time_left
        features[:, PHASE_SHARE] = phase_share
        features[:, SHOWN] = shown

        end = VARIABLES + 2 * self._variables.shape[1]
        of_both_states = self._variables.take(indices[:, [STATE, NEXT_STATE]], axis=0)
        features[:, VARIABLES:end] = of_both_states.reshape(len(indices), end - VARIABLES)

        if n_unseen := self._unseen_variables.shape[1]:
            pair = self.unseen_pairs(epoch, indices[:, STATE], phase)
            features[:, end : end + n_unseen] = self._unseen_variables[self._pair_action[pair]]
            end += n_unseen

        for entry, digits in zip((RANK, EPOCH), self._digits, strict=True):
            if digits:
                features[:, end : end + digits] = binary(indices[:, entry], digits)
                end += digits
        return features

    @override
    def observe_one(self, epoch: int, state: int, phase: int, outcome: int) -> Observation:
        # An episode with no horizon may end in a state that looks like its own first, unseen phase.
        if any(self._digits) or (outcome == OVER and self.pair_unseen is not None):
            return super().observe_one(epoch, state, phase, outcome)

        amount = 0.0
        next_state = -1  # the row of zeros
        if outcome >= 0:
            tables, packed = self.views
            low, high = self._amount_range
            _, next_state, reward = look_up(tables, packed, epoch, state, phase, outcome)
            amount = _AMOUNT_REACH * scaled(reward, low, high)
        time_left, phase_share = self._clock(epoch, phase)

        features = np.empty(self._width, np.float32)
        entries: Any = features.data  # A memoryview sets one number more quickly than an array.
        entries[AMOUNT] = amount
        entries[TIME_LEFT] = time_left
        entries[PHASE_SHARE] = phase_share
        entries[SHOWN] = outcome >= 0

        variables = self._variables
        middle = VARIABLES + variables.shape[1]
        end = middle + variables.shape[1]
        features[VARIABLES:middle] = variables[state]
        features[middle:end] = variables[next_state]

        if self.pair_unseen is not None:
            action = -1  # the row of zeros
            if outcome == UNSEEN:
                tables = self.views[0]
                slot = tables.state_base[min(epoch, tables.n_stages - 1)] + state
                action = self._pair_action[tables.first_pair[slot] + phase]
            features[end:] = self._unseen_variables[action]
        return features

    @override
    def decode(self, observations: object) -> Ints:
        given = self.checked_batch(observations, f"{self._width} numbers")
        self.require_valid((np.abs(given) <= _AMOUNT_REACH).all(axis=1), given)
        batch = _as_float32(given)

        n_state = self._variables.shape[1]
        n_unseen = self._unseen_variables.shape[1]
        cuts = np.cumsum([VARIABLES, n_state, n_state, n_unseen, self._digits.rank])
        _, of_state, of_next_state, _, rank_digits, epoch_digits = np.split(batch, cuts, axis=1)

        # Each step takes the nearest guess, and the check at the end says whether all were right.
        state = self._states_with(of_state)
        next_state = self._states_with(of_next_state)
        phase = np.rint(batch[:, PHASE_SHARE].clip(0) * self._last_phase).astype(np.int64)
        epoch = self._epochs_with(batch[:, TIME_LEFT], epoch_digits)

        move = self.move_outcomes(epoch, state, phase, next_state)
        shown = (batch[:, SHOWN] == 1) & (move.n_ranks > 0)
        unseen = self.unseen_pairs(epoch, state, phase) != NO_PAIR
        phase = np.where(shown | unseen, phase, 0)
        first = np.where(shown, move.first, NO_CHOICE)
        n_ranks = np.where(shown, move.n_ranks, 0)

        if rank_digits.size:
            rank = np.minimum(from_binary(rank_digits), np.maximum(n_ranks - 1, 0))
            outcomes = first + rank * move.stride
        else:
            positions = self.indices(epoch, state, phase, first)
            candidates = MoveOutcomes(first, n_ranks, move.stride)
            outcomes = self.outcomes_paying(positions, candidates, batch[:, AMOUNT], self._scaled)

        indices = self.indices(epoch, state, phase, outcomes)
        self.require_valid((self.observe(indices, outcomes) == batch).all(axis=1), given)
        return indices

    def _states_with(self, variables: Array) -> Ints:
        """(n,) the state that has each row of `variables`; any state where there is none."""
        keys, states = self._sorted_states
        return states.take(np.searchsorted(keys, row_keys(variables)), mode="clip")

    def _epochs_with(self, time_left: Array, digits: Array) -> Ints:
        """(n,) the epochs, from their (n, k) binary digits, or from `time_left` if k is 0."""
        horizon = 0 if self.model.horizon is None else self.model.horizon
        if digits.size:
            return np.minimum(from_binary(digits), horizon)
        time_gone = (1 - time_left.clip(-1, 1).astype(float)) / 2
        epochs: Ints = np.rint(time_gone * horizon).astype(np.int64)
        return epochs


def state_variables(model: Model) -> Array:
    """(n_states, k) float32: each state's variables. No two rows are equal."""
    if coordinates := coordinates_of(model):
        columns = [_spread(each.astype(float)) for each in coordinates]
    else:
        columns = list(_columns(model.states))
    table = _as_float32(np.column_stack([np.empty((model.n_states, 0)), *columns]))
    if not table.shape[1]:
        table = np.zeros((model.n_states, 1), np.float32)

    # States with equal rows are told apart by counting them off, in binary.
    keys = row_keys(table)
    order = np.argsort(keys, kind="stable")
    sorted_keys = keys[order]
    n_equal_before = np.empty(len(table), np.int64)
    n_equal_before[order] = np.arange(len(table)) - np.searchsorted(sorted_keys, sorted_keys)
    n_digits = int(n_equal_before.max()).bit_length()
    return np.hstack([table, binary(n_equal_before, n_digits)])


def _as_float32(table: Array) -> Array:
    """Adding 0 turns -0 into 0, so that equal rows have equal bytes."""
    return table.astype(np.float32) + 0


def row_keys(table: Array) -> Array:
    """Each row as one item that can be sorted and searched for."""
    return np.ascontiguousarray(table).view(f"V{table.itemsize * table.shape[1]}")[:, 0]


def scaled(values: _Amount, low: float, high: float) -> _Amount:
    """`low` to `high` as -1 to 1. Halving first keeps the largest floats from overflowing."""
    reach = high / 2 - low / 2
    if not reach:
        return values * 0.0
    return (values / 2 - low / 2) / reach * 2 - 1


def binary(values: Ints, n_digits: int) -> Array:
    """(len(values), n_digits) float32, the lowest digit first."""
    shifted = values[:, None] >> np.arange(n_digits)
    return (shifted & 1).astype(np.float32)


def from_binary(digits: Array) -> Ints:
    """The inverse of `binary`."""
    return np.sum((digits == 1) << np.arange(digits.shape[1]), axis=1)  # type: ignore[no-any-return]


def _columns(labels: Labels) -> Iterator[Array]:
    """The variables of some labels, as arrays of one or more columns with a row for each label.

    Labels of one form, such as "3 left" and "4 left", give the number in which they differ. Tuples
    of one length give the variables of each field. Which form a label has is a category.
    """
    forms, fields = zip(*map(_form_and_fields, labels), strict=True)
    members: dict[_Form, list[int]] = {}
    for index, form in enumerate(forms):
        members.setdefault(form, []).append(index)

    categories = []
    for form, group in members.items():
        by_field = zip(*(fields[index] for index in group), strict=True)
        varying = [values for values in by_field if len(set(values)) > 1]
        is_tuple = form[0] == "tuple"
        if not is_tuple and (len(varying) > 1 or len(members) > _MOST_ONE_HOT):
            # These numbers are more likely parts of names than amounts.
            categories += [[index] for index in group]
            continue

        categories.append(group)
        for values in varying:
            parts = _columns(values) if is_tuple else [_spread(np.array(values))]
            for part in parts:
                column = np.zeros((len(labels), *part.shape[1:]))
                column[group] = part
                yield column

    if len(categories) > 1:
        yield _category_columns(categories, len(labels))


def _category_columns(categories: list[list[int]], n_labels: int) -> Array:
    """(n_labels, k) which of the lists in `categories` holds each label: one-hot, or in binary."""
    category = np.empty(n_labels, np.int64)
    for number, group in enumerate(categories):
        category[group] = number
    count = len(categories)
    if count <= _MOST_ONE_HOT:
        return np.eye(count)[category]
    return binary(category, (count - 1).bit_length())


def _form_and_fields(label: object) -> tuple[_Form, Labels]:
    """A label's form, and the values that fill it: `("text", "room ", "")` and `[3.0]`."""
    if isinstance(label, tuple):
        return ("tuple", len(label)), label
    if isinstance(label, numbers.Real) and abs(label) < _LARGEST_NUMBER:  # type: ignore[operator]
        return ("text", "", ""), [float(label)]

    pieces = _NUMBER.split(str(label))  # Text and numbers alternate.
    values = [float(piece) for piece in pieces[1::2]]
    if not all(map(math.isfinite, values)):
        return ("text", str(label)), []
    return ("text", *pieces[::2]), values


def _spread(values: Floats) -> Floats:
    """`values` with the least as -1 and the greatest as 1."""
    return scaled(values, values.min(), values.max())
