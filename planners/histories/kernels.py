"""The inner loops for a history: the recursion on sorted rows, and the replay of blocks."""

from typing import NamedTuple

import numpy as np

from smdp_gym.problems.offers import EpisodeSettings
from smdp_gym.support import Bools, Floats, Ints, Kernel, helper

from ..backups.kernels import TIE

_index = np.uint64  # An unsigned index spares compiled code the test for a negative one.
_LOWEST_RATE = -1e308  # Only the cut-off -inf, which takes everything, lies below it.


class KernelSettings(NamedTuple):
    """`EpisodeSettings` as kernels take them: plain numbers, with no None."""

    capacity: int
    epochs: int  # the horizon, or 0 if the offer's number does not matter
    wait: int
    must_fill: bool
    discount: float

    @staticmethod
    def of(episode: EpisodeSettings, is_timed: bool = False) -> "KernelSettings":
        """`is_timed` says that what an offer is expected to pay depends on its number."""
        epochs = 0
        if episode.horizon is not None and (is_timed or _can_reach_horizon(episode)):
            epochs = episode.horizon
        return KernelSettings(
            episode.capacity, epochs, episode.wait, episode.must_fill, episode.discount
        )


def _can_reach_horizon(episode: EpisodeSettings) -> bool:
    """Whether the horizon can end an episode before waiting has used up its capacity."""
    if not episode.wait:
        return True
    without_horizon = episode._replace(horizon=None)
    return episode.most_offers < without_horizon.most_offers


class Sample(NamedTuple):
    """The rows that a rule is fitted on, sorted by size and within a size by error.

    A *level* is a range of errors, so the rows of one size and level are consecutive. Those that
    a rule takes are the last of them, and `tails` gives their sum in one step.
    """

    errors: Floats  # each row's reward less the expected one
    tails: Floats  # the sum of the errors from each position to the end of its size and level
    sizes: Ints  # the distinct ones, ascending
    bounds: Ints  # (sizes, levels + 1) where each level starts
    counts: Ints  # (levels,) the number of rows in each
    chain: Floats  # (levels + 1, levels) from one offer's level to the next's; last, from none


@helper
def _is_forced(settings: KernelSettings, epoch: int, left: int) -> bool:
    """Whether every offer must be taken from now on, to fill what is `left`."""
    return settings.must_fill and settings.epochs - epoch <= left


@helper
def _rate(reward: float, size: float) -> float:
    """The reward per unit of size. An offer of size 0 is always worth taking, or never."""
    if size:
        return reward / size
    return np.inf if reward >= 0 else _LOWEST_RATE


@helper
def _first_from(rewards: Floats, low: int, high: int, least: float, size: float) -> int:
    """The first position from `low` to `high` with `least` or more per unit of `size`."""
    while low < high:
        middle = (low + high) >> 1
        if _rate(rewards[_index(middle)], size) < least:
            low = middle + 1
        else:
            high = middle
    return low


@helper
def _first_near(errors: Floats, low: int, high: int, least: float, guess: int) -> int:
    """The first position with `least` or more, which is seldom far from `guess`."""
    if guess < high and errors[_index(guess)] < least:
        low = guess + 1
        if low == high or errors[_index(low)] >= least:
            return low
    else:
        high = guess
        if low == high or errors[_index(high - 1)] < least:
            return high
    return _first_from(errors, low, high, least, 1.0)


@Kernel
def induct(
    settings: KernelSettings,
    sample: Sample,
    expected: Floats,
    rates: Floats,
    first_cell: int,
    end_cell: int,
    cuts: Ints,
    level_values: Floats,
    values: Floats,
    promises: Floats,
) -> None:
    """Fill `values[epoch, left, last level]`, and `promises` with the value of each of `rates`.

    A rate is a fixed cut-off, for which `expected` must be 0; NaN is the best rule. Cells count
    the pairs of epoch and capacity left, in the order in which they are filled.

    `expected` is the amount that is added to every error, by epoch. Two arrays are work space:
    `cuts`, shaped as `sample.bounds`, for the first row that is taken of each size and level, and
    `level_values`, for the value of facing an offer of each level.
    """
    errors, tails, sizes, bounds, counts, chain = sample
    n_levels = len(counts)
    for index, rate in enumerate(rates):
        is_best_rule = np.isnan(rate)
        for size_index in range(len(sizes)):
            for level in range(n_levels):
                low = bounds[size_index, level]
                high = bounds[size_index, level + 1]
                cuts[size_index, level] = _first_from(errors, low, high, rate, sizes[size_index])

        for cell in range(first_cell, end_cell):
            epoch = max(settings.epochs, 1) - 1 - cell // settings.capacity
            left = cell % settings.capacity + 1
            later = epoch + 1 if settings.epochs else 0
            is_forced = _is_forced(settings, epoch, left)
            shift = expected[epoch]

            # `if_passed` and `if_taken` are what each choice is worth, less the offer's error.
            for level in range(n_levels):
                if_passed = settings.discount * values[later, max(left - settings.wait, 0), level]
                # Only what is earned is added up: subtracting a huge term would wipe out the rest.
                earned = 0.0
                n_passed = counts[level]
                for size_index in range(len(sizes)):
                    if sizes[size_index] > left:
                        break
                    rest = _index(max(left - sizes[size_index] - settings.wait, 0))
                    if_taken = shift + settings.discount * values[later, rest, level]
                    first = bounds[size_index, level]
                    end = bounds[size_index, level + 1]
                    if not is_forced:
                        if is_best_rule:
                            guess = cuts[size_index, level]
                            least = if_passed - if_taken
                            cuts[size_index, level] = _first_near(errors, first, end, least, guess)
                        first = cuts[size_index, level]
                    if first < end:
                        earned += tails[_index(first)] + (end - first) * if_taken
                        n_passed -= end - first
                level_values[level] = (earned + n_passed * if_passed) / counts[level]

            # Average over the next offer's level, given that of the last.
            for last in range(n_levels + 1):
                total = 0.0
                for level in range(n_levels):
                    total += chain[last, level] * level_values[level]
                values[epoch, left, last] = total
        promises[index] = values[0, settings.capacity, n_levels]


@Kernel
def play(
    settings: KernelSettings,
    rewards: Floats,
    sizes: Ints,
    levels: Ints,
    rate: float,
    values: Floats,
    taken: Bools,
) -> None:
    """Mark what is `taken` in each block, a row: by the cut-off `rate`, or if NaN by `values`.

    `rewards`, `sizes`, `levels` and `taken` are (n_blocks, length), and `values` as for `induct`.
    """
    is_fixed_cutoff = not np.isnan(rate)
    for block in range(len(taken)):
        left = settings.capacity
        for epoch in range(rewards.shape[1]):
            reward = rewards[block, epoch]
            size = sizes[block, epoch]
            left_if_taken = max(left - size - settings.wait, 0)
            left_if_passed = max(left - settings.wait, 0)
            if is_fixed_cutoff:
                takes = _rate(reward, size) >= rate
            else:
                later = epoch + 1 if settings.epochs else 0
                level = levels[block, epoch]
                threshold = settings.discount * values[later, left_if_passed, level]
                q_value = reward + settings.discount * values[later, left_if_taken, level]
                takes = q_value >= threshold - TIE * abs(threshold)
            taken[block, epoch] = size <= left and (takes or _is_forced(settings, epoch, left))
            left = left_if_taken if taken[block, epoch] else left_if_passed
            if left == 0:
                break


@Kernel
def hindsight(
    settings: KernelSettings, rewards: Floats, sizes: Ints, values: Floats, earned: Floats
) -> None:
    """Fill `earned`, (n_blocks,), with the most that each pays someone who knows all its offers.

    `rewards` and `sizes` are (n_blocks, length). `values` is work space, (capacity + 1,).
    """
    for block in range(len(earned)):
        for left in range(settings.capacity + 1):
            values[left] = 0.0
        for epoch in range(rewards.shape[1] - 1, -1, -1):
            reward = rewards[block, epoch]
            size = sizes[block, epoch]
            most_left = max(settings.capacity - epoch * settings.wait, 0)
            # Downwards, so that what is read still belongs to the next epoch.
            for left in range(most_left, 0, -1):
                best = settings.discount * values[_index(max(left - settings.wait, 0))]
                if size <= left:
                    rest = _index(max(left - size - settings.wait, 0))
                    if_taken = reward + settings.discount * values[rest]
                    best = if_taken if _is_forced(settings, epoch, left) else max(best, if_taken)
                values[_index(left)] = best
        earned[block] = values[settings.capacity]
