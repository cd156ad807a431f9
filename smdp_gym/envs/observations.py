"""Index observations: `(state, phase, next_state, epoch)`, and for some models a rank.

The rank tells apart the amounts with which one action can reach one next state, from the least up.
"""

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
    n_phases = max(most_actions(model) - 1, 1)  # The last action has no phase of its own.
    n_next_states = model.n_states + 1  # The last one means that nothing is shown.
    n_epochs = 1 if model.horizon is None else model.horizon + 1
    sizes = (model.n_states, n_phases, n_next_states, n_epochs)
    return (*sizes, n_ranks) if n_ranks > 1 else sizes


def encode(transitions: Transitions, epoch: int, outcomes: Ints, width: int) -> Ints:
    """(len(outcomes), width) the observations that offer `outcomes`."""
    pair = transitions.outcome_pair[outcomes]
    state = transitions.pair_state[pair]
    phase = transitions.pair_phase[pair]
    next_state = transitions.next_state[outcomes]
    rank = transitions.rank[outcomes]
    if transitions.has_unseen:
        unseen = transitions.pair_unseen[pair]
        next_state[unseen] = transitions.n_states
        rank[unseen] = 0

    observations = np.empty((len(outcomes), width), np.int64)
    write(observations.T, state, phase, next_state, epoch, rank)
    return observations


def decode(stage: Stage, observations: Ints) -> tuple[Ints, Ints, Floats]:
    """The pair, the outcome and the amount that each of one epoch's observations shows, each (n,).

    The pair is -1 where there is nothing to decide. The outcome is -1 there too, and where the
    pair has no such outcome. The amount is then NaN. An unseen pair gives its first outcome and
    NaN, whatever else the observation holds.
    """
    transitions = stage.transitions
    state = observations[:, STATE]
    phase = observations[:, PHASE]
    pair = transitions.first_pair[state] + phase

    can_reject = phase < transitions.n_available[state] - 1
    unseen = np.zeros_like(can_reject)
    unseen[can_reject] = transitions.pair_unseen[pair[can_reject]]
    shown = can_reject & ~unseen & shows_outcome(observations, transitions.n_states)
    pair[~(shown | unseen)] = -1

    outcome = np.full(len(pair), -1)
    amount = np.full(len(pair), np.nan)
    outcome[unseen] = transitions.first_outcome[pair[unseen]]

    first = transitions.first_of_move(pair[shown], observations[shown, NEXT_STATE])
    rank = observations[shown, RANK] if observations.shape[1] > RANK else np.zeros_like(first)
    # A rank counts a distribution's values, or else the move's outcomes.
    n_values = stage.counts
    outcome_rank = np.where(n_values[first] == 1, rank, 0)
    value_rank = rank - outcome_rank
    found = np.minimum(first + outcome_rank, transitions.n_outcomes - 1)
    has_outcome = (first >= 0) & (transitions.rank[found] == outcome_rank)
    exists = has_outcome & (value_rank < n_values[found])

    rows = np.flatnonzero(shown)[exists]
    found = found[exists]
    outcome[rows] = found
    amount[rows] = stage.amounts(found, value_rank[exists])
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
    """`observations` as an array. Ragged rows give an array of objects, which callers refuse."""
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
