"""How compiled code draws an outcome and finds its reward, however rewards are stored.

A *drawn* outcome is its index, with the rank of a distribution's value from bit `RANK_BIT` up.
`packed` is None for a model without distributions, so that numba compiles those branches away.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats, Ints, distinct, frozen
from ..support.compiled import draw, helper
from .distribution import Distribution, parts_of
from .rewards import Distributions, Level, Support
from .stage import Stage

RANK_BIT = 32
INDEX = 2**31 - 1  # Masking with this drops a rank, and tells numba that an index is not negative.
_FIXED = Support(np.zeros(1), np.ones(1))  # What a fixed amount "draws" from.
# As plain integers, which kernels can read.
_BY_STATE = int(Level.STATE)
_BY_PAIR = int(Level.PAIR)
_BY_OUTCOME = int(Level.OUTCOME)


class PackedRewards(NamedTuple):
    """One stage's rewards. Rank r of outcome o pays `scale[o] * values[first[o] + r] + shift[o]`.

    A fixed amount has one value, and a scale of 0. All stages share the last four arrays.
    """

    first: Ints  # (n_outcomes,)
    end: Ints  # (n_outcomes,) one past the last value
    scale: Floats  # (n_outcomes,)
    shift: Floats  # (n_outcomes,)
    values: Floats  # of all the model's supports, each followed by infinity
    below: Floats  # by position: the probability of a smaller value
    above: Floats  # the probability of this value or a larger one
    partial: Floats  # the sum of those values times their probabilities


def pack(stages: Sequence[Stage]) -> dict[int, PackedRewards] | None:
    """The packed rewards by each stage's `id`; None if no stage has a distribution."""
    stages = distinct(stages)
    supports: list[Support] = []
    for stage in stages:
        if stage.rewards.distributions is not None:
            supports += stage.rewards.distributions.supports
    if not supports:
        return None

    starts, tails = _end_to_end(supports)
    packed = {}
    for stage in stages:
        own = stage.rewards.distributions
        if own is None:  # All its amounts are fixed.
            count = stage.transitions.n_outcomes
            own = Distributions(supports=(), support=np.full(count, -1), scale=np.zeros(count))
        first = own.each(starts.__getitem__, fixed=starts[_FIXED])
        end = first + own.counts
        packed[id(stage)] = _packed(first, end, own.scale, stage.outcome_rewards(), tails)
    return packed


def pack_rewards(rewards: Sequence[float | Distribution]) -> PackedRewards:
    """A list of rewards, packed as if each were that of one outcome."""
    parts = [
        parts_of(each) if isinstance(each, Distribution) else (_FIXED, 0.0, each)
        for each in rewards
    ]
    supports, scales, shifts = zip(*parts, strict=True)
    starts, tails = _end_to_end(supports)
    first = np.array([starts[each] for each in supports])
    end = first + [len(each.values) for each in supports]
    return _packed(first, end, np.array(scales), np.array(shifts), tails)


def _packed(first: Ints, end: Ints, scale: Floats, shift: Floats, tails: Floats) -> PackedRewards:
    """Read-only `PackedRewards`, whose last four arrays are the rows of `tails`."""
    values, below, above, partial = tails
    return PackedRewards(
        frozen(first), frozen(end), frozen(scale), frozen(shift), values, below, above, partial
    )


def _end_to_end(supports: Sequence[Support]) -> tuple[dict[Support, int], Floats]:
    """Join the `tails` of the distinct supports: where each starts, and the (4, n) result."""
    starts: dict[Support, int] = {}
    position = 0
    for support in [_FIXED, *supports]:
        if support not in starts:
            starts[support] = position
            position += len(support.values) + 1
    return starts, frozen(np.concatenate([each.tails for each in starts], axis=1))


@helper
def drawn_reward(packed: PackedRewards, index: int, uniform: float) -> float:
    """The value of one of the `packed` rewards that a number from 0 up to 1 picks."""
    place = draw(packed.below, uniform, packed.first[index] + 1, packed.end[index]) - 1
    return packed.scale[index] * packed.values[place] + packed.shift[index]  # type: ignore[no-any-return]


@helper
def draw_outcome(
    first_outcome: Ints, cumulative: Floats, packed: PackedRewards | None, pair: int, uniform: float
) -> int:
    """The drawn outcome of `pair` that a number from 0 up to 1 picks."""
    first = first_outcome[pair]
    outcome = draw(cumulative, uniform, first, first_outcome[pair + 1] - 1)
    if packed is not None:
        # What is left of the number picks the value, as it would among expanded outcomes.
        before = cumulative[outcome - 1] if outcome > first else 0.0
        share = (uniform - before) / max(cumulative[outcome] - before, 1e-300)
        second = packed.first[outcome] + 1
        outcome += int(draw(packed.below, share, second, packed.end[outcome]) - second) << RANK_BIT
    return outcome


@helper
def reward_of(
    amounts: Floats,
    base: int,
    level: int,
    packed: PackedRewards | None,
    state: int,
    pair: int,
    drawn: int,
) -> float:
    """What a drawn outcome of `pair` in `state` pays. Arrays may stand for all the integers.

    Unless they are `packed`, the stage's rewards begin at `amounts[base]`, and have this `Level`.
    """
    if packed is not None:
        outcome = drawn & INDEX
        value = packed.values[packed.first[outcome] + (drawn >> RANK_BIT)]
        return packed.scale[outcome] * value + packed.shift[outcome]  # type: ignore[no-any-return]
    # Just one of the three terms counts. Multiplying picks it without a branch.
    index = (level == _BY_STATE) * state + (level == _BY_PAIR) * pair
    return amounts[base + index + (level == _BY_OUTCOME) * drawn]  # type: ignore[no-any-return]
