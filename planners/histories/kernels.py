"""The inner loops for a history: the recursion on sorted rows, and the replay of blocks."""

from typing import NamedTuple

import numpy as np

from smdp_gym.problems.offers import EpisodeSettings
from smdp_gym.support import Bools, Floats, Ints, Kernel, helper

from ..backups.kernels import TIE

_index = np.uint64


class KernelSettings(NamedTuple):
    """`EpisodeSettings` as kernels take them: plain numbers, with no None."""

    capacity: int
    epochs: int  # the horizon, or 0 if the offer's number does not matter
    wait: int
    must_fill: bool
    discount: float

    @staticmethod
    def of(episode: EpisodeSettings, is_timed: bool = False) -> "KernelSettings":
        if not is_timed and episode.wait:
            is_timed = episode.most_offers < episode._replace(horizon=None).most_offers
        epochs = (episode.horizon or 0) * (is_timed or not episode.wait)
        return KernelSettings(episode.capacity, epochs, *episode[2:])


class Sample(NamedTuple):
    """Rows by size, and within a size by error, so also by level."""

    errors: Floats  # each row's reward less the expected one
    tails: Floats  # the sum of the errors from each position to the end of its size and level
    sizes: Ints  # the distinct ones, ascending
    bounds: Ints  # (sizes, levels + 1) where each level starts
    counts: Ints  # by level
    chain: Floats


@helper
def _is_forced(settings: KernelSettings, epoch: int, left: int) -> bool:
    return settings.must_fill and settings.epochs - epoch <= left


@helper
def _rate(reward: float, size: float) -> float:
    """The reward per unit of size. An offer of size 0 is always worth taking, or never."""
    return reward / size if size else (np.inf if reward >= 0 else -1e308)


@helper
def _first_from(rewards: Floats, low: int, high: int, least: float, size: float) -> int:
    """The first position with `least` or more per unit of `size`."""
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
    scratch: Floats,
    values: Floats,
    promises: Floats,
) -> None:
    """Fill `values[epoch, left, last level]`, and `promises` with the value of each of `rates`.

    A rate is a fixed cut-off, for which `expected` must be 0; NaN is the best rule. Cells count
    the pairs of epoch and capacity left, in the order in which they are filled.
    """
    errors, tails, sizes, bounds, counts, chain = sample
    n_levels = len(counts)
    for index, rate in enumerate(rates):
        for kind in range(len(sizes)):
            for level in range(n_levels):
                low = bounds[kind, level]
                high = bounds[kind, level + 1]
                cuts[kind, level] = _first_from(errors, low, high, rate, sizes[kind])
        for cell in range(first_cell, end_cell):
            epoch = max(settings.epochs, 1) - 1 - cell // settings.capacity
            left = cell % settings.capacity + 1
            later = epoch + 1 if settings.epochs else 0
            is_forced = _is_forced(settings, epoch, left)
            shift = expected[epoch]
            for level in range(n_levels):
                passed = settings.discount * values[later, max(left - settings.wait, 0), level]
                # Only what is earned is added up: subtracting a huge term would wipe out the rest.
                earned = 0.0
                n_passed = counts[level]
                for kind in range(len(sizes)):
                    if sizes[kind] > left:
                        break
                    rest = _index(max(left - sizes[kind] - settings.wait, 0))
                    taken = shift + settings.discount * values[later, rest, level]
                    first = bounds[kind, level]
                    end = bounds[kind, level + 1]
                    if not is_forced:
                        if rate != rate:
                            guess = cuts[kind, level]
                            cuts[kind, level] = _first_near(
                                errors, first, end, passed - taken, guess
                            )
                        first = cuts[kind, level]
                    if first < end:
                        earned += tails[_index(first)] + (end - first) * taken
                        n_passed -= end - first
                scratch[level] = (earned + n_passed * passed) / counts[level]
            for last in range(n_levels + 1):
                total = 0.0
                for level in range(n_levels):
                    total += chain[last, level] * scratch[level]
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
    """Mark what is `taken` in each block, a row: by the cut-off `rate`, or if NaN by `values`."""
    for block in range(len(taken)):
        left = settings.capacity
        for epoch in range(rewards.shape[1]):
            reward = rewards[block, epoch]
            size = sizes[block, epoch]
            rest = max(left - size - settings.wait, 0)
            passed = max(left - settings.wait, 0)
            if rate == rate:
                takes = _rate(reward, size) >= rate
            else:
                later = epoch + 1 if settings.epochs else 0
                level = levels[block, epoch]
                threshold = settings.discount * values[later, passed, level]
                q_value = reward + settings.discount * values[later, rest, level]
                takes = q_value >= threshold - TIE * abs(threshold)
            taken[block, epoch] = size <= left and (takes or _is_forced(settings, epoch, left))
            left = rest if taken[block, epoch] else passed
            if left == 0:
                break


@Kernel
def hindsight(
    settings: KernelSettings, rewards: Floats, sizes: Ints, values: Floats, earned: Floats
) -> None:
    """The most that each block can pay someone who knows all its offers."""
    for block in range(len(earned)):
        for left in range(settings.capacity + 1):
            values[left] = 0.0
        for epoch in range(rewards.shape[1] - 1, -1, -1):
            reward = rewards[block, epoch]
            size = sizes[block, epoch]
            # Downwards, so that what is read still belongs to the next epoch.
            for left in range(max(settings.capacity - epoch * settings.wait, 0), 0, -1):
                best = settings.discount * values[_index(max(left - settings.wait, 0))]
                if size <= left:
                    taken = (
                        reward
                        + settings.discount * values[_index(max(left - size - settings.wait, 0))]
                    )
                    best = taken if _is_forced(settings, epoch, left) else max(best, taken)
                values[_index(left)] = best
        earned[block] = values[settings.capacity]
