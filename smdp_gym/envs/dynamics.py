"""The rules of one step, written once for both environments.

The single environment interprets `offer` and `advance` on memoryviews, whose items are plain
Python numbers. The vector environment runs them inside the kernels below.

The tables hold stored outcomes. An outcome that is drawn from a distribution carries the rank of
its value from bit `RANK_BIT` up. `packed` is None for a model without distributions, so that numba
compiles those branches away.
"""

from typing import Any, NamedTuple

import numpy as np

from ..model.core import Model
from ..model.data import packed_at, shares_distributions, stages_of
from ..model.packing import PackedRewards
from ..model.rewards import Level
from ..model.stage import Stage
from ..model.transitions import Transitions
from ..support.arrays import Array, Bools, Floats, Ints, frozen, offsets
from ..support.compiled import Kernel, draw, helper, uniform
from ..support.memory import require_memory
from .observations import EPOCH, PHASE, RANK, STATE, write

# In place of an outcome on offer.
UNSEEN = -1  # The state has a single action.
OVER = -2  # The episode has ended.

RANK_BIT = 32
INDEX = 2**31 - 1  # Masking with this drops a rank, and tells numba that an index is not negative.
_BY_STATE, _BY_PAIR = int(Level.STATE), int(Level.PAIR)


class Tables(NamedTuple):
    """All of a model's stages, end to end, so that one array serves every epoch."""

    state_base: Any  # (n_stages,) where this stage's states begin in first_pair
    reward_base: Any  # (n_stages,) added to a state, pair or outcome to find its reward
    level: Any  # (n_stages,)
    first_pair: Any
    first_outcome: Any
    next_state: Any
    rank: Any
    cumulative: Any
    reward: Any
    terminal_reward: Any  # (n_states,)
    start_state: Any  # the states that an episode can start in
    start_cumulative: Any
    n_states: int
    n_stages: int
    horizon: int  # 0 if there is no end
    discount: float


def blocks_of(model: Model) -> dict[int, Transitions]:
    """The transitions that the tables join, by `_block_key`."""
    return {_block_key(model, stage): stage.transitions for stage in stages_of(model)}


def _block_key(model: Model, stage: Stage) -> int:
    # Stages with the same transitions may draw from different distributions.
    return id(stage if shares_distributions(model) else stage.transitions)


def build_packed(model: Model) -> PackedRewards | None:
    """The rewards by outcome of the tables, or None if the model has no distribution."""
    epochs = {id(stage): epoch for epoch, stage in enumerate(stages_of(model))}
    if not (parts := [part for epoch in epochs.values() if (part := packed_at(model, epoch))]):
        return None
    require_memory(64 * sum(len(part.first) for part in parts), "the environment's tables")
    names = "first", "end", "scale", "shift"
    return parts[0]._replace(
        **{name: _joined([getattr(part, name) for part in parts]) for name in names}
    )


def build_tables(model: Model) -> Tables:
    """The tables of `model`. Where it has distributions, `packed` holds the amounts."""
    by_key = blocks_of(model)
    blocks, block_of = list(by_key.values()), {key: block for block, key in enumerate(by_key)}
    first_pairs = offsets(np.array([each.n_pairs for each in blocks]))
    first_outcomes = offsets(np.array([each.n_outcomes for each in blocks]))
    rewards = {id(stage.rewards.amount): stage.rewards.amount for stage in stages_of(model)}
    first_rewards = np.cumsum([0, *map(len, rewards.values())])
    first_reward = dict(zip(rewards, first_rewards, strict=False))

    stages = []
    for stage in stages_of(model):
        block = block_of[_block_key(model, stage)]
        origin = (0, first_pairs[block], first_outcomes[block])[stage.rewards.level]
        stages.append(
            (
                block * model.n_states,
                first_reward[id(stage.rewards.amount)] - origin,
                stage.rewards.level,
            )
        )
    state_base, reward_base, level = (frozen(np.array(each)) for each in zip(*stages, strict=True))
    start_state = np.flatnonzero(model.start)
    return Tables(
        _unsigned(state_base),
        reward_base,
        level,
        _unsigned(offsets(_joined([each.n_available for each in blocks]))),
        _unsigned(offsets(_joined([np.diff(each.first_outcome) for each in blocks]))),
        _unsigned(_joined([each.next_state for each in blocks])),
        _joined([each.rank for each in blocks]),
        _joined([each.cumulative for each in blocks]),
        _joined(list(rewards.values())),
        model.terminal_rewards,
        frozen(start_state),
        frozen(np.cumsum(model.start[start_state])),
        model.n_states,
        len(stages),
        model.horizon or 0,
        model.discount,
    )


def _unsigned(indices: Array) -> Array:
    """numba checks each signed index for being negative, which would cost a third of a step."""
    return frozen(indices.astype(np.int32, copy=False).view(np.uint32))


def _joined(arrays: list[Array]) -> Array:
    return frozen(arrays[0] if len(arrays) == 1 else np.concatenate(arrays))


@helper
def begin(tables: Tables, uniform_draw: float) -> int:
    """Draw a start state."""
    index = draw(tables.start_cumulative, uniform_draw, 0, len(tables.start_cumulative) - 1)
    return tables.start_state[index]  # type: ignore[no-any-return]


@helper
def _with_rank(tables: Tables, packed: Any, pair: int, outcome: int, uniform_draw: float) -> Any:
    """What is left of the draw that picked `outcome` picks its value, as among listed outcomes."""
    before = tables.cumulative[outcome - 1] if outcome > tables.first_outcome[pair] else 0.0
    share = (uniform_draw - before) / max(tables.cumulative[outcome] - before, 1e-300)
    second = packed.first[outcome] + 1
    return outcome + ((draw(packed.below, share, second, packed.end[outcome]) - second) << RANK_BIT)


@helper
def drawn_amount(packed: Any, outcome: Any) -> Any:
    """What an outcome pays in a model with distributions, or each of an array of them."""
    stored = outcome & INDEX
    value = packed.values[packed.first[stored] + (outcome >> RANK_BIT)]
    return packed.scale[stored] * value + packed.shift[stored]


@helper
def offer(
    tables: Tables, packed: Any, epoch: int, state: int, phase: int, uniform_draw: float
) -> int:
    """Draw the outcome that this phase shows, or give UNSEEN."""
    slot = tables.state_base[epoch if tables.n_stages > 1 else 0] + state
    pair = tables.first_pair[slot] + phase
    if pair + 1 == tables.first_pair[slot + 1]:
        return UNSEEN
    first = tables.first_outcome
    outcome = draw(tables.cumulative, uniform_draw, first[pair], first[pair + 1] - 1)
    if packed is not None:
        outcome = _with_rank(tables, packed, pair, outcome, uniform_draw)
    return outcome


@helper
def advance(
    tables: Tables,
    packed: Any,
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
    if outcome == UNSEEN or not accept:
        last = tables.first_pair[slot + 1] - 1
        if pair + 1 < last:
            return epoch, state, phase + 1, 0.0, False
        pair = last
        first = tables.first_outcome
        outcome = draw(tables.cumulative, uniform_draw, first[pair], first[pair + 1] - 1)
        if packed is not None:
            outcome = _with_rank(tables, packed, pair, outcome, uniform_draw)

    if packed is not None:
        reward, outcome = drawn_amount(packed, outcome), outcome & INDEX
    else:
        level = tables.level[stage]
        reward_index = state if level == _BY_STATE else pair if level == _BY_PAIR else outcome
        reward = tables.reward[tables.reward_base[stage] + reward_index]
    state = tables.next_state[outcome]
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

    observation: Ints  # (n, 4 or 5)
    action_mask: Ints  # (n, 2)
    outcome: Ints  # (n,) the outcome on offer, UNSEEN or OVER


@helper
def _place(
    tables: Tables, copies: Copies, copy: int, epoch: int, state: int, phase: int, outcome: int
) -> None:
    shown, stored, rank = outcome >= 0, outcome & INDEX, 0
    next_state = tables.next_state[stored] if shown else tables.n_states
    if shown and copies.observation.shape[1] > RANK:
        rank = tables.rank[stored] + (outcome >> RANK_BIT)
    write(copies.observation[copy], state, phase, next_state, epoch, rank)
    copies.action_mask[copy, 0] = shown
    copies.action_mask[copy, 1] = outcome != OVER
    copies.outcome[copy] = outcome


@helper
def _uniform(key: Any, streams: Array, copy: int, n_draws: int, which: int) -> Any:
    """One of a copy's `n_draws`: from its own stream if it has one, or else from `key`."""
    if len(streams) > 0 and streams[copy] != 0:
        return uniform(streams[copy], which)
    return uniform(key, n_draws * copy + which)


@Kernel
def reset_copies(
    tables: Tables, packed: Any, copies: Copies, chosen: Ints, start: int, key: Any, streams: Array
) -> None:
    """Start the `chosen` copies anew, in state `start` unless that is -1."""
    for copy in chosen:
        state = begin(tables, _uniform(key, streams, copy, 2, 0)) if start < 0 else start
        outcome = offer(tables, packed, 0, state, 0, _uniform(key, streams, copy, 2, 1))
        _place(tables, copies, copy, 0, state, 0, outcome)


@Kernel
def step_copies(
    tables: Tables,
    packed: Any,
    copies: Copies,
    accept: Bools,
    key: Any,
    streams: Array,
    rewards: Floats,
    ended: Bools,
) -> None:
    """Step every copy. One whose episode is over starts anew instead."""
    observation = copies.observation
    for copy in range(len(accept)):
        uniform_draw = _uniform(key, streams, copy, 3, 0)
        if copies.outcome[copy] == OVER:
            epoch, state, phase, reward, over = 0, begin(tables, uniform_draw), 0, 0.0, False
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
                _uniform(key, streams, copy, 3, 1) if tables.horizon == 0 else 0.0,
            )
        observation[copy, EPOCH], observation[copy, STATE] = epoch, state
        observation[copy, PHASE], rewards[copy], ended[copy] = phase, reward, over
    # Choices cannot be predicted and offers can, so apart the processor overlaps many offers.
    for copy in range(len(accept)):
        epoch, state = observation[copy, EPOCH] & INDEX, observation[copy, STATE] & INDEX
        phase, uniform_draw = observation[copy, PHASE] & INDEX, _uniform(key, streams, copy, 3, 2)
        outcome = OVER if ended[copy] else offer(tables, packed, epoch, state, phase, uniform_draw)
        _place(tables, copies, copy, epoch, state, phase, outcome)
