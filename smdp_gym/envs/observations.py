"""The index observation: `(state, phase, next_state, epoch)`, and for some models a rank."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import MultiDiscrete

from ..model.core import Model, most_actions
from ..model.stage import Transitions
from ..support.arrays import Array, Ints
from ..support.compiled import helper
from ..support.errors import InputError, quote

STATE, PHASE, NEXT_STATE, EPOCH, RANK = range(5)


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
    n_ranks = 1 + max(int(each.rank.max(initial=0)) for each in model._transitions)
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


def decode(transitions: Transitions, observations: Ints) -> tuple[Ints, Ints]:
    """The pair and the outcome that each of one epoch's observations shows.

    The pair is -1 where there is nothing to decide. The outcome is -1 there too, and where the
    pair has no such outcome.
    """
    state, phase, next_state = (observations[:, entry] for entry in (STATE, PHASE, NEXT_STATE))
    rank = observations[:, RANK] if observations.shape[1] > RANK else np.zeros_like(state)
    shown = (phase < transitions.n_available[state] - 1) & (next_state < transitions.n_states)
    pair = np.where(shown, transitions.first_pair[state] + phase, -1)
    outcome = np.full(len(pair), -1)

    wanted = next_state[shown]
    low = transitions.first_outcome[pair[shown]].astype(np.int64)
    high = end = transitions.first_outcome[pair[shown] + 1]
    # One bisection for all observations. A shown pair is never last, so `end` is a valid index.
    while (searching := low < high).any():
        middle = (low + high) // 2
        before = searching & (transitions.next_state[middle] < wanted)
        low, high = np.where(before, middle + 1, low), np.where(before, high, middle)
    found = np.minimum(low + rank[shown], end)
    outcome[shown] = np.where((found < end) & (transitions.next_state[found] == wanted), found, -1)
    return pair, outcome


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
