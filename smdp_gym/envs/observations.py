"""The parts of an observation: its indices, and the states' own variables as features.

The indices are `(state, phase, next_state, epoch)`, and for some models a rank.
"""

import math
import numbers
import re
from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import MultiDiscrete

from ..model.core import Model
from ..model.data import most_actions, stages_of, transitions_of
from ..model.stage import Stage
from ..model.transitions import Transitions
from ..problems.grid import coordinates_of
from ..support.arrays import Array, Floats, Ints
from ..support.compiled import helper
from ..support.errors import InputError, quote

STATE, PHASE, NEXT_STATE, EPOCH, RANK = range(5)

_MOST_ONE_HOT = 64
_NEIGHBOURS_AT_ONCE = 2**16
# A hyphen that follows a letter or a digit, as in "room-3", is no minus sign.
_NUMBER = re.compile(r"((?:(?<!\w)-)?(?:\d+(?:\.\d+)?|(?<![\w.])\.\d+)(?:[eE][+-]?\d+)?)", re.ASCII)


class Offer(NamedTuple):
    """What an action would do, in the model's own labels."""

    state: Any
    action: Any
    next_state: Any
    reward: float  # not discounted
    epoch: int  # 0 if there is no horizon


@helper
def write(entries: Any, state: Any, phase: Any, next_state: Any, epoch: Any, rank: Any) -> None:
    """Fill one observation, or the transpose of a batch."""
    entries[STATE] = state
    entries[PHASE] = phase
    entries[NEXT_STATE] = next_state
    entries[EPOCH] = epoch
    if len(entries) > RANK:
        entries[RANK] = rank


def observation_sizes(model: Model) -> tuple[int, ...]:
    """The number of values that each entry takes."""
    n_ranks = 1 + max(int(each.rank.max(initial=0)) for each in transitions_of(model))
    shared = (stage.rewards.distributions for stage in stages_of(model))
    n_ranks = max([n_ranks, *(int(each.counts.max()) for each in shared if each)])
    n_phases = max(most_actions(model) - 1, 1)
    sizes = (model.n_states, n_phases, model.n_states + 1, (model.horizon or 0) + 1)
    return (*sizes, n_ranks) if n_ranks > 1 else sizes


def observation_space(model: Model) -> MultiDiscrete:
    return MultiDiscrete(list(observation_sizes(model)))


def encode(transitions: Transitions, epoch: int, outcomes: Ints, width: int) -> Ints:
    """(len(outcomes), width) the observations that show `outcomes`."""
    pair = transitions.outcome_pair[outcomes]
    observations = np.empty((len(outcomes), width), np.int64)
    state, phase = transitions.pair_state[pair], transitions.pair_phase[pair]
    next_state, rank = transitions.next_state[outcomes], transitions.rank[outcomes]
    write(observations.T, state, phase, next_state, epoch, rank)
    return observations


def decode(stage: Stage, observations: Ints) -> tuple[Ints, Ints, Floats]:
    """The pair, the outcome and the amount that each of one epoch's observations shows.

    The pair is -1 where there is nothing to decide. The outcome is -1 there too, and where the
    pair has no such outcome. The amount is then NaN.
    """
    transitions, counts = stage.transitions, stage.counts
    state, phase, next_state = (observations[:, entry] for entry in (STATE, PHASE, NEXT_STATE))
    shown = (phase < transitions.n_available[state] - 1) & (next_state < transitions.n_states)
    pair = np.where(shown, transitions.first_pair[state] + phase, -1)
    outcome, amount = np.full(len(pair), -1), np.full(len(pair), np.nan)

    first = transitions.first_of_move(pair[shown], next_state[shown])
    rank = observations[shown, RANK] if observations.shape[1] > RANK else np.zeros_like(first)
    # A rank counts a distribution's values, or else the move's outcomes.
    later = rank * (counts[first] == 1)
    found = np.minimum(first + later, transitions.n_outcomes - 1)
    exists = (first >= 0) & (transitions.rank[found] == later) & (rank - later < counts[found])
    rows, found = np.flatnonzero(shown)[exists], found[exists]
    outcome[rows], amount[rows] = found, stage.amounts(found, (rank - later)[exists])
    return pair, outcome, amount


def close_amounts(stage: Stage, distance: float) -> Iterator[tuple[Floats, Floats]]:
    """Batches of shown amounts and those of the next rank, with all that lie within `distance`."""
    transitions, draws = stage.transitions, stage.rewards.distributions
    shown = transitions.outcome_shown
    later = np.flatnonzero(shown & (transitions.rank > 0))
    yield stage.outcome_rewards(later - 1), stage.outcome_rewards(later)
    if draws is None:
        return
    uses = np.column_stack([draws.support, draws.scale, stage.rewards.amount])[
        shown & (draws.counts > 1)
    ]
    for support, group in groupby(np.unique(uses, axis=0).tolist(), itemgetter(0)):
        values = draws.supports[int(support)].values
        order = np.argsort(steps := np.diff(values))
        steps, largest = steps[order], max(-values[0], values[-1])
        for _, scale, shift in group:
            rounding = 1e-15 * (scale * largest + abs(shift))
            close = order[: np.searchsorted(steps, (distance + rounding) / scale, "right")]
            for start in range(0, len(close), _NEIGHBOURS_AT_ONCE):
                ranks = close[start : start + _NEIGHBOURS_AT_ONCE]
                yield scale * values[ranks] + shift, scale * values[ranks + 1] + shift


def as_array(observations: Any) -> Array:
    """`observations` as an array, of objects if its rows differ in length."""
    try:
        return np.asarray(observations)
    except ValueError:
        return np.array(None)


def as_batch(observations: Any, sizes: tuple[int, ...]) -> Ints:
    """One observation or many, checked against `sizes`, as a two-dimensional array."""
    batch = as_array(observations)
    if batch.dtype.kind not in "iuf" or batch.ndim not in (1, 2) or batch.shape[-1] != len(sizes):
        raise InputError(
            f"an observation of this model is {len(sizes)} whole numbers, not {quote(observations)}"
        )
    batch = batch.reshape(-1, len(sizes))
    inside = ((batch >= 0) & (batch < sizes) & (batch == np.floor(batch))).all(axis=1)
    if not inside.all():
        raise InputError(
            f"observation {batch[np.argmin(inside)].tolist()} is outside this model's "
            f"observation space, whose sizes are {list(sizes)}"
        )
    return batch.astype(np.int64, copy=False)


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


def scaled(values: Any, low: float, high: float) -> Any:
    """`low` to `high` as -1 to 1. Halving first keeps the largest floats from overflowing."""
    reach = high / 2 - low / 2
    return (values / 2 - low / 2) / reach * 2 - 1 if reach else values * 0.0


def binary(values: Ints, n_digits: int) -> Array:
    """(len(values), n_digits) float32, the lowest digit first."""
    return (values[:, None] >> np.arange(n_digits) & 1).astype(np.float32)


def from_binary(digits: Array) -> Ints:
    """The inverse of `binary`."""
    return np.sum((digits == 1) << np.arange(digits.shape[1]), axis=1)  # type: ignore[no-any-return]


def _columns(labels: Sequence[Any]) -> Iterator[Array]:
    """Labels of one form give their fields or their number; the form itself is a category."""
    kinds, fields = zip(*map(_parts, labels), strict=True)
    members: dict[Any, list[int]] = {}
    for index, kind in enumerate(kinds):
        members.setdefault(kind, []).append(index)
    categories, variables = [], []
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


def _parts(label: Any) -> tuple[tuple[Any, ...], Sequence[Any]]:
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
    return scaled(values, values.min(), values.max())  # type: ignore[no-any-return]
