"""How compiled code draws an outcome and finds its reward, however rewards are stored.

A *drawn* outcome is its index, with the rank of a distribution's value from bit `RANK_BIT` up.
`packed` is None for a model without distributions, so that numba compiles those branches away.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats, Ints, distinct, frozen
from ..support.compiled import draw, helper
from .distribution import Distribution, parts_of
from .rewards import Distributions, Level, Support
from .stage import Stage

RANK_BIT = 32
INDEX = 2**31 - 1  # Masking with this drops a rank, and tells numba that an index is not negative.
_FIXED = Support(np.zeros(1), np.ones(1))
_BY_STATE, _BY_PAIR, _BY_OUTCOME = map(int, Level)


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
    shared = [stage.rewards.distributions for stage in stages]
    if not (supports := [support for each in shared if each for support in each.supports]):
        return None
    starts, tails = _end_to_end(supports)
    packed = {}
    for stage, own in zip(stages, shared, strict=True):
        count = stage.transitions.n_outcomes
        own = own or Distributions((), np.full(count, -1), np.zeros(count))
        first = frozen(own.each(starts.__getitem__, 0))
        shift = frozen(stage.outcome_rewards())
        packed[id(stage)] = PackedRewards(
            first, frozen(first + own.counts), own.scale, shift, *tails
        )
    return packed


def pack_rewards(rewards: Sequence[float | Distribution]) -> PackedRewards:
    """Some rewards, each in the place of an outcome."""
    parts = [
        parts_of(each) if isinstance(each, Distribution) else (_FIXED, 0.0, each)
        for each in rewards
    ]
    supports, scale, shift = zip(*parts, strict=True)
    starts, tails = _end_to_end(supports)
    first = np.array([starts[each] for each in supports])
    columns = (
        first,
        first + [len(each.values) for each in supports],
        np.array(scale),
        np.array(shift),
    )
    return PackedRewards(*map(frozen, columns), *tails)


def _end_to_end(supports: Sequence[Support]) -> tuple[dict[Support, int], Floats]:
    """Where each support starts among the `tails` of all, and those."""
    sizes = {each: len(each.values) + 1 for each in [_FIXED, *supports]}
    starts = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))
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
    index = (level == _BY_STATE) * state + (level == _BY_PAIR) * pair
    return amounts[base + index + (level == _BY_OUTCOME) * drawn]  # type: ignore[no-any-return]
