"""The rules of one step, written once for both environments.

The single environment interprets `offer` and `advance` on memoryviews, whose items are plain
Python numbers. The vector environment runs them inside the kernels below.
An *outcome* is a drawn one (see `model.packing`), by its position in the tables.
"""

from dataclasses import make_dataclass
from functools import cache
from itertools import accumulate, count
from typing import NamedTuple, TypeVar, cast

import numpy as np

from ..model.core import Model
from ..model.data import packed_at, shares_distributions, stages_of
from ..model.packing import INDEX, RANK_BIT, PackedRewards, draw_outcome, reward_of
from ..support.arrays import Array, Bools, Floats, Ints, frozen, offsets
from ..support.compiled import Kernel, draw, helper, uniform
from ..support.memory import require_memory
from .observations import EPOCH, PHASE, RANK, STATE, write
from .positions import NO_CHOICE, OVER, UNSEEN, is_choice

_T = TypeVar("_T", bound=NamedTuple)


class Tables(NamedTuple):
    """All of a model's stages, end to end, so that one array serves every epoch."""

    state_base: Ints  # (n_stages,) where this stage's states begin in first_pair
    reward_base: Ints  # (n_stages,) added to a state, pair or outcome to find its reward
    level: Ints  # (n_stages,)
    first_pair: Ints
    first_outcome: Ints
    next_state: Ints
    rank: Ints
    cumulative: Floats
    reward: Floats
    terminal_reward: Floats  # (n_states,)
    start_state: Ints  # the states that an episode can start in
    start_cumulative: Floats
    n_states: int
    n_stages: int
    horizon: int  # 0 if there is no end
    discount: float
    pair_shown: Bools = np.zeros(0, bool)  # The default lets pickles of release 1.0.0 open.


def blocks_of(model: Model) -> tuple[list[int], Ints]:
    """The first epoch of each block of transitions that the tables join, and each stage's block."""
    # Stages with the same transitions may draw from different distributions.
    keys = [id(s if shares_distributions(model) else s.transitions) for s in stages_of(model)]
    block_of = dict(zip(dict.fromkeys(keys), count()))
    block = np.array([block_of[key] for key in keys])
    return np.unique(block, return_index=True)[1].tolist(), block


def build_packed(model: Model) -> PackedRewards | None:
    """The rewards by outcome of the tables, or None if the model has no distribution."""
    if not (parts := [part for epoch in blocks_of(model)[0] if (part := packed_at(model, epoch))]):
        return None
    require_memory(64 * sum(len(part.first) for part in parts), "the environment's tables")
    names = "first", "end", "scale", "shift"
    return parts[0]._replace(
        **{name: joined([getattr(part, name) for part in parts]) for name in names}
    )


def build_tables(model: Model) -> Tables:
    """The tables of `model`. Where it has distributions, `packed` holds the amounts."""
    (epochs, block) = blocks_of(model)
    stages = stages_of(model)
    blocks = [stages[epoch].transitions for epoch in epochs]
    rewards = {id(stage.rewards.amount): stage.rewards.amount for stage in stages}
    first_reward = dict(
        zip(rewards, accumulate(map(len, rewards.values()), initial=0), strict=False)
    )
    level = np.array([stage.rewards.level for stage in stages])
    # A pair or an outcome is counted through all the blocks, and a state is not.
    sizes = np.array([(0, each.n_pairs, each.n_outcomes) for each in blocks])
    origin = (sizes.cumsum(axis=0) - sizes)[block, level]
    start_state = np.flatnonzero(model.start)
    return Tables(
        _unsigned(block * model.n_states),
        frozen([first_reward[id(stage.rewards.amount)] for stage in stages] - origin),
        frozen(level),
        _unsigned(offsets(joined([each.n_available for each in blocks]))),
        _unsigned(offsets(joined([np.diff(each.first_outcome) for each in blocks]))),
        _unsigned(joined([each.next_state for each in blocks])),
        joined([each.rank for each in blocks]),
        joined([each.cumulative for each in blocks]),
        joined(list(rewards.values())),
        model.terminal_rewards,
        frozen(start_state),
        frozen(np.cumsum(model.start[start_state])),
        model.n_states,
        len(stages),
        model.horizon or 0,
        model.discount,
        joined([each.pair_shown for each in blocks]),
    )


def _unsigned(indices: Array) -> Array:
    """numba checks each signed index for being negative, which would cost a third of a step."""
    return frozen(indices.astype(np.int32, copy=False).view(np.uint32))


def joined(arrays: list[Array]) -> Array:
    """The arrays end to end, read-only. A single one is not copied."""
    return frozen(arrays[0] if len(arrays) == 1 else np.concatenate(arrays))


@helper
def begin(tables: Tables, uniform_draw: float) -> int:
    """Draw a start state."""
    index = draw(tables.start_cumulative, uniform_draw, 0, len(tables.start_cumulative) - 1)
    return tables.start_state[index]  # type: ignore[no-any-return]


@cache
def _with_slots(fields: tuple[str, ...]) -> type:
    return make_dataclass("Views", fields, slots=True)


def as_views(arrays: _T) -> _T:
    """The same fields in slots, with memoryviews for arrays. The interpreter reads those sooner."""
    views = (each.data if isinstance(each, np.ndarray) else each for each in arrays)
    return cast(_T, _with_slots(arrays._fields)(*views))


@helper
def pair_at(tables: Tables, epoch: int, state: int, phase: int) -> int:
    """The pair on offer, in its own stage."""
    slot = tables.state_base[epoch if tables.n_stages > 1 else 0]
    return tables.first_pair[slot + state] + phase - tables.first_pair[slot]  # type: ignore[no-any-return]


@helper
def look_up(
    tables: Tables, packed: PackedRewards | None, epoch: int, state: int, phase: int, outcome: int
) -> tuple[int, int, float]:
    """A shown outcome's pair in its own stage, next state and reward. It takes arrays too."""
    stage = epoch * (tables.n_stages > 1)
    slot = tables.state_base[stage]
    base = tables.reward_base[stage]
    level = tables.level[stage]
    pair = tables.first_pair[slot + state] + phase
    reward = reward_of(tables.reward, base, level, packed, state, pair, outcome)
    return pair - tables.first_pair[slot], tables.next_state[outcome & INDEX], reward


@helper
def offer(
    tables: Tables,
    packed: PackedRewards | None,
    epoch: int,
    state: int,
    phase: int,
    uniform_draw: float,
) -> int:
    """Draw the outcome that this phase shows, or give UNSEEN or NO_CHOICE."""
    slot = tables.state_base[epoch if tables.n_stages > 1 else 0] + state
    pair = tables.first_pair[slot] + phase
    if not tables.pair_shown[pair]:
        return UNSEEN if pair + 1 < tables.first_pair[slot + 1] else NO_CHOICE
    first = tables.first_outcome
    if packed is None:  # All that `draw_outcome` would do. The call slows the interpreted step.
        return draw(tables.cumulative, uniform_draw, first[pair], first[pair + 1] - 1)
    return draw_outcome(first, tables.cumulative, packed, pair, uniform_draw)


@helper
def advance(
    tables: Tables,
    packed: PackedRewards | None,
    epoch: int,
    state: int,
    phase: int,
    outcome: int,
    accept: bool,
    uniform_draw: float,
    survival_draw: float,
) -> tuple[int, int, int, float, bool]:
    """Carry out one choice: the new epoch, state and phase, the reward, and whether it is over."""
    stage = epoch if tables.n_stages > 1 else 0
    slot = tables.state_base[stage] + state
    pair = tables.first_pair[slot] + phase
    if outcome < 0 or not accept:
        if not accept or outcome != UNSEEN:
            last = tables.first_pair[slot + 1] - 1
            if pair + 1 < last:
                return epoch, state, phase + 1, 0.0, False
            pair = last
        outcome = draw_outcome(tables.first_outcome, tables.cumulative, packed, pair, uniform_draw)

    base = tables.reward_base[stage]
    level = tables.level[stage]
    reward = reward_of(tables.reward, base, level, packed, state, pair, outcome)
    state = tables.next_state[outcome & INDEX]
    if tables.horizon == 0:
        if survival_draw >= tables.discount:
            return 0, state, 0, reward, True
        over = tables.first_pair[state] == tables.first_pair[state + 1]
        return 0, state, 0, reward + tables.terminal_reward[state] if over else reward, over

    over = epoch + 1 == tables.horizon
    if not over:
        slot = tables.state_base[epoch + 1 if tables.n_stages > 1 else 0] + state
        over = tables.first_pair[slot] == tables.first_pair[slot + 1]
    if over:
        reward += tables.discount * tables.terminal_reward[state]
    if tables.discount != 1:
        reward *= tables.discount ** float(epoch)
    return epoch + 1, state, 0, reward, over


class Copies(NamedTuple):
    """Where each copy of a vector environment stands."""

    observation: Ints  # (n, entries) as indices
    action_mask: Ints  # (n, 2)
    outcome: Ints  # (n,) the outcome that is shown, UNSEEN, NO_CHOICE or OVER


@helper
def _place(
    tables: Tables, copies: Copies, copy: int, epoch: int, state: int, phase: int, outcome: int
) -> None:
    shown = outcome >= 0
    index = outcome & INDEX
    rank = 0
    next_state = tables.next_state[index] if shown else tables.n_states
    if shown and copies.observation.shape[1] > RANK:
        rank = tables.rank[index] + (outcome >> RANK_BIT)
    write(copies.observation[copy], state, phase, next_state, epoch, rank)
    copies.action_mask[copy, 0] = is_choice(outcome)
    copies.action_mask[copy, 1] = outcome != OVER
    copies.outcome[copy] = outcome


@helper
def copy_uniform(key: np.uint64, streams: Ints, copy: int, n_draws: int, which: int) -> float:
    """One of a copy's `n_draws`: from its own stream if it has one, or else from `key`."""
    if len(streams) > 0 and streams[copy] != 0:
        return uniform(streams[copy], which)  # type: ignore[no-any-return]
    return uniform(key, n_draws * copy + which)  # type: ignore[no-any-return]


@Kernel
def reset_copies(
    tables: Tables,
    packed: PackedRewards | None,
    copies: Copies,
    chosen: Ints,
    start: int,
    key: np.uint64,
    streams: Ints,
) -> None:
    """Start the `chosen` copies anew, in state `start` unless that is -1."""
    for copy in chosen:
        state = begin(tables, copy_uniform(key, streams, copy, 2, 0)) if start < 0 else start
        outcome = offer(tables, packed, 0, state, 0, copy_uniform(key, streams, copy, 2, 1))
        _place(tables, copies, copy, 0, state, 0, outcome)


@Kernel
def step_copies(
    tables: Tables,
    packed: PackedRewards | None,
    copies: Copies,
    accept: Bools,
    key: np.uint64,
    streams: Ints,
    rewards: Floats,
    ended: Bools,
) -> None:
    """Step every copy. One whose episode is over starts anew instead."""
    observation = copies.observation
    for copy in range(len(accept)):
        uniform_draw = copy_uniform(key, streams, copy, 3, 0)
        if copies.outcome[copy] == OVER:
            epoch = 0
            state = begin(tables, uniform_draw)
            phase = 0
            reward = 0.0
            over = False
        else:
            epoch, state, phase, reward, over = advance(
                tables,
                packed,
                observation[copy, EPOCH] & INDEX,
                observation[copy, STATE] & INDEX,
                observation[copy, PHASE] & INDEX,
                copies.outcome[copy],
                accept[copy],
                uniform_draw,
                copy_uniform(key, streams, copy, 3, 1) if tables.horizon == 0 else 0.0,
            )
        observation[copy, EPOCH] = epoch
        observation[copy, STATE] = state
        observation[copy, PHASE] = phase
        rewards[copy] = reward
        ended[copy] = over
    # Choices cannot be predicted and offers can, so apart the processor overlaps many offers.
    for copy in range(len(accept)):
        epoch = observation[copy, EPOCH] & INDEX
        state = observation[copy, STATE] & INDEX
        phase = observation[copy, PHASE] & INDEX
        uniform_draw = copy_uniform(key, streams, copy, 3, 2)
        outcome = OVER if ended[copy] else offer(tables, packed, epoch, state, phase, uniform_draw)
        _place(tables, copies, copy, epoch, state, phase, outcome)
