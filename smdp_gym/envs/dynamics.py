"""The rules of one step, written once for both environments.

The single environment interprets `offer` and `advance` on memoryviews, whose items are plain
Python numbers. The vector environment runs them inside the kernels below.
A call costs the interpreter much, so these functions repeat a line rather than share it, and they
compare the markers of `positions` directly.

- A *pair* is a state with one of its actions.
- A *slot* is a state in one block of transitions: its place in `Tables.first_pair`.
- An *outcome* is a drawn one (see `model.packing`), by its place in the tables.
"""

from dataclasses import make_dataclass
from functools import cache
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
    level: Ints  # (n_stages,) whether its rewards are by state, by pair or by outcome
    first_pair: Ints  # (n_slots + 1,)
    first_outcome: Ints  # (n_pairs + 1,)
    next_state: Ints  # (n_outcomes,)
    rank: Ints  # (n_outcomes,) among the outcomes with the same pair and next state
    cumulative: Floats  # (n_outcomes,) probability, within the pair
    reward: Floats  # the stages' distinct arrays of amounts, end to end
    terminal_reward: Floats  # (n_states,)
    start_state: Ints  # the states that an episode can start in
    start_cumulative: Floats  # the cumulative probability of those
    n_states: int
    n_stages: int
    horizon: int  # 0 if there is no end
    discount: float
    # (n_pairs,) The default lets pickles of release 1.0.0 open.
    pair_shown: Bools = np.zeros(0, bool)


class Blocks(NamedTuple):
    """Stages with the same transitions form a *block*, which the tables hold only once."""

    first_epochs: list[int]  # where each block is first used
    of_stage: Ints  # (n_stages,) each stage's block


def blocks_of(model: Model) -> Blocks:
    """The model's blocks, numbered in order of their first use."""
    # Stages with the same transitions may draw from different distributions.
    by_whole_stage = shares_distributions(model)
    numbers: dict[int, int] = {}
    first_epochs: list[int] = []
    of_stage = []
    for epoch, stage in enumerate(stages_of(model)):
        key = id(stage if by_whole_stage else stage.transitions)
        if key not in numbers:
            numbers[key] = len(first_epochs)
            first_epochs.append(epoch)
        of_stage.append(numbers[key])
    return Blocks(first_epochs, np.array(of_stage))


def build_packed(model: Model) -> PackedRewards | None:
    """The rewards by outcome of the tables, or None if the model has no distribution."""
    by_block = [packed_at(model, epoch) for epoch in blocks_of(model).first_epochs]
    parts = [part for part in by_block if part is not None]
    if not parts:
        return None

    n_outcomes = sum(len(part.first) for part in parts)
    require_memory(64 * n_outcomes, "the environment's tables")
    # All blocks share the other fields.
    return parts[0]._replace(
        first=joined([part.first for part in parts]),
        end=joined([part.end for part in parts]),
        scale=joined([part.scale for part in parts]),
        shift=joined([part.shift for part in parts]),
    )


def build_tables(model: Model) -> Tables:
    """The tables of `model`. Where it has distributions, `build_packed` gives the amounts."""
    stages = stages_of(model)
    first_epochs, block_of_stage = blocks_of(model)
    blocks = [stages[epoch].transitions for epoch in first_epochs]
    pairs_per_slot = joined([block.n_available for block in blocks])
    outcomes_per_pair = joined([np.diff(block.first_outcome) for block in blocks])

    # A stage numbers its rewards from 0, but the tables number pairs and outcomes through all the
    # blocks. `origin` is the difference. The three columns are the levels: state, pair and outcome.
    reward, first_reward = _joined_rewards(model)
    level = np.array([stage.rewards.level for stage in stages])
    sizes = np.array([(0, block.n_pairs, block.n_outcomes) for block in blocks])
    before_block = sizes.cumsum(axis=0) - sizes
    origin = before_block[block_of_stage, level]

    start_state = np.flatnonzero(model.start)
    return Tables(
        state_base=_unsigned(block_of_stage * model.n_states),
        reward_base=frozen(first_reward - origin),
        level=frozen(level),
        first_pair=_unsigned(offsets(pairs_per_slot)),
        first_outcome=_unsigned(offsets(outcomes_per_pair)),
        next_state=_unsigned(joined([block.next_state for block in blocks])),
        rank=joined([block.rank for block in blocks]),
        cumulative=joined([block.cumulative for block in blocks]),
        reward=reward,
        terminal_reward=model.terminal_rewards,
        start_state=frozen(start_state),
        start_cumulative=frozen(np.cumsum(model.start[start_state])),
        n_states=model.n_states,
        n_stages=len(stages),
        horizon=0 if model.horizon is None else model.horizon,
        discount=model.discount,
        pair_shown=joined([block.pair_shown for block in blocks]),
    )


def _joined_rewards(model: Model) -> tuple[Floats, Ints]:
    """The stages' distinct arrays of amounts as one, and (n_stages,) where each stage's begin."""
    arrays = []
    begins_at: dict[int, int] = {}
    length = 0
    first_reward = []
    for stage in stages_of(model):
        amounts = stage.rewards.amount
        if id(amounts) not in begins_at:
            begins_at[id(amounts)] = length
            length += len(amounts)
            arrays.append(amounts)
        first_reward.append(begins_at[id(amounts)])
    return joined(arrays), np.array(first_reward)


def _unsigned(indices: Array) -> Array:
    """As uint32. numba checks a signed index for being negative, which costs a third of a step."""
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
    """A plain class with these fields."""
    return make_dataclass("Views", fields, slots=True)


def as_views(arrays: _T) -> _T:
    """The same fields in slots, with memoryviews for arrays, which Python reads more quickly."""
    views = (each.data if isinstance(each, np.ndarray) else each for each in arrays)
    return cast(_T, _with_slots(arrays._fields)(*views))


@helper
def pair_at(tables: Tables, epoch: int, state: int, phase: int) -> int:
    """The pair on offer, numbered as in its own stage and not as in the tables."""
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
    """Carry out one choice: the new epoch, state and phase, the reward, and whether it is over.

    `uniform_draw` draws the outcome of an action that is taken unseen. With no horizon, the episode
    goes on only if `survival_draw` is below the discount.
    """
    stage = epoch if tables.n_stages > 1 else 0
    slot = tables.state_base[stage] + state
    pair = tables.first_pair[slot] + phase
    if outcome < 0 or not accept:  # Anything but accepting a shown outcome.
        if not accept or outcome != UNSEEN:  # On to the next action; the last one is forced.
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
        if over:
            reward += tables.terminal_reward[state]
        return 0, state, 0, reward, over

    over = epoch + 1 == tables.horizon
    if not over:  # A state with no action is terminal.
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
    action_mask: Ints  # (n, 2) whether rejecting and accepting are real choices
    outcome: Ints  # (n,) the outcome that is shown, UNSEEN, NO_CHOICE or OVER


@helper
def _place(
    tables: Tables, copies: Copies, copy: int, epoch: int, state: int, phase: int, outcome: int
) -> None:
    """Write one copy's position into its observation, its mask and its outcome."""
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
    """Number `which` of a copy's `n_draws`: from its own stream if it has one, else from `key`."""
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
    """Start the `chosen` copies anew, in state `start`, or in a drawn one if that is negative."""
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
    """Step every copy, and fill `rewards` and `ended`. One that has ended starts anew instead."""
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

    # The offers have a loop of their own. Its branches are predictable, unlike the agent's choices,
    # so the processor can work on many copies at once.
    for copy in range(len(accept)):
        epoch = observation[copy, EPOCH] & INDEX
        state = observation[copy, STATE] & INDEX
        phase = observation[copy, PHASE] & INDEX
        uniform_draw = copy_uniform(key, streams, copy, 3, 2)
        outcome = OVER if ended[copy] else offer(tables, packed, epoch, state, phase, uniform_draw)
        _place(tables, copies, copy, epoch, state, phase, outcome)
