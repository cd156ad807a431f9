"""Shared distributions as flat arrays, which compiled code can read."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats, Ints, distinct, frozen
from .rewards import Distributions, Support
from .stage import Stage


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
    sizes = {each: len(each.values) + 1 for each in [Support(np.zeros(1), np.ones(1)), *supports]}
    starts = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))
    tails = frozen(np.concatenate([each.tails for each in starts], axis=1))
    packed = {}
    for stage, own in zip(stages, shared, strict=True):
        count = stage.transitions.n_outcomes
        own = own or Distributions((), np.full(count, -1), np.zeros(count))
        first, shift = frozen(own.each(starts.__getitem__, 0)), frozen(stage.outcome_rewards())
        packed[id(stage)] = PackedRewards(
            first, frozen(first + own.counts), own.scale, shift, *tails
        )
    return packed
