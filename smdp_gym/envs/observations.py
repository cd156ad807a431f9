"""Index observations: `(state, phase, next_state, epoch)`, and for some models a rank."""

from typing import NamedTuple, TypeAlias

import numpy as np

from ..model.core import Model
from ..model.data import has_unseen, most_actions, most_ranks, stage_at
from ..model.labels import Label
from ..model.stage import Stage
from ..model.transitions import Transitions
from ..support.arrays import Array, Bools, Floats, Ints, grouped
from ..support.compiled import helper
from ..support.errors import InputError, quote

STATE, PHASE, NEXT_STATE, EPOCH, RANK = range(5)

Index: TypeAlias = int | Ints  # of one observation, or of each in a batch


class Offer(NamedTuple):
    """What an action would do, in the model's own labels."""

    state: Label
    action: Label
    next_state: Label  # None if the action is unseen
    reward: float  # not discounted; NaN if the action is unseen
    epoch: int  # 0 if there is no horizon


@helper
def write(
    entries: Ints, state: Index, phase: Index, next_state: Index, epoch: Index, rank: Index
) -> None:
    """Fill one observation, or the transpose of a batch."""
    entries[STATE] = state
    entries[PHASE] = phase
    entries[NEXT_STATE] = next_state
    entries[EPOCH] = epoch
    if len(entries) > RANK:
        entries[RANK] = rank


def observation_sizes(model: Model) -> tuple[int, ...]:
    """The number of values that each entry takes."""
    n_ranks = most_ranks(model)
    n_phases = max(most_actions(model) - 1, 1)
    sizes = (model.n_states, n_phases, model.n_states + 1, (model.horizon or 0) + 1)
    return (*sizes, n_ranks) if n_ranks > 1 else sizes


def encode(transitions: Transitions, epoch: int, outcomes: Ints, width: int) -> Ints:
    """(len(outcomes), width) the observations that offer `outcomes`."""
    pair = transitions.outcome_pair[outcomes]
    observations = np.empty((len(outcomes), width), np.int64)
    state = transitions.pair_state[pair]
    phase = transitions.pair_phase[pair]
    next_state = transitions.next_state[outcomes]
    rank = transitions.rank[outcomes]
    if transitions.unseen is not None:
        blind = transitions.pair_unseen[pair]
        next_state[blind] = transitions.n_states
        rank[blind] = 0
    write(observations.T, state, phase, next_state, epoch, rank)
    return observations


def decode(stage: Stage, observations: Ints) -> tuple[Ints, Ints, Floats]:
    """The pair, the outcome and the amount that each of one epoch's observations shows.

    The pair is -1 where there is nothing to decide. The outcome is -1 there too, and where the
    pair has no such outcome. The amount is then NaN. A blind pair gives its first outcome and NaN,
    whatever else the observation holds.
    """
    transitions = stage.transitions
    counts = stage.counts
    state, phase, next_state = (observations[:, entry] for entry in (STATE, PHASE, NEXT_STATE))
    pair = transitions.first_pair[state] + phase
    outcome = np.full(len(pair), -1)
    amount = np.full(len(pair), np.nan)
    blind = phase < transitions.n_available[state] - 1
    shown = blind & (next_state < transitions.n_states)
    blind[blind] = transitions.pair_unseen[pair[blind]]
    shown &= ~blind
    pair[~(shown | blind)], outcome[blind] = -1, transitions.first_outcome[pair[blind]]

    first = transitions.first_of_move(pair[shown], next_state[shown])
    rank = observations[shown, RANK] if observations.shape[1] > RANK else np.zeros_like(first)
    # A rank counts a distribution's values, or else the move's outcomes.
    later = rank * (counts[first] == 1)
    found = np.minimum(first + later, transitions.n_outcomes - 1)
    exists = (first >= 0) & (transitions.rank[found] == later) & (rank - later < counts[found])
    rows = np.flatnonzero(shown)[exists]
    found = found[exists]
    outcome[rows] = found
    amount[rows] = stage.amounts(found, (rank - later)[exists])
    return pair, outcome, amount


def shows_outcome(observations: Ints, n_states: int) -> Bools:
    """Whether each index observation shows an outcome. If not, its next state is `n_states`."""
    return np.less(observations[:, NEXT_STATE], n_states)


def has_choice(model: Model, observations: Ints) -> Bools:
    """Whether rejecting is a real choice at each index observation of an episode under way."""
    choice = shows_outcome(observations, model.n_states)
    if has_unseen(model):
        for epoch, rows in grouped(observations[:, EPOCH]):
            n_available = stage_at(model, epoch).transitions.n_available
            choice[rows] = n_available[observations[rows, STATE]] > 1
    return choice


def as_array(observations: object) -> Array:
    """`observations` as an array, of objects if its rows differ in length."""
    try:
        return np.asarray(observations)
    except ValueError:
        return np.array(None)


def as_batch(observations: object, sizes: tuple[int, ...]) -> Ints:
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
