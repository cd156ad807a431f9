"""Fit rules to any stretch of a history, and replay them on another.

This is the recursion for `smdp_gym.offers` on rows that are sorted once, so that twenty fits cost
about as much as building one model.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from smdp_gym.problems.offers import EpisodeSettings, Levels
from smdp_gym.support import Floats, Ints, Kernel, helper, require_memory

from ..backups.kernels import TIE

# Every cut-off is tried if that takes no more inner-loop turns than this. Otherwise the search
# narrows in on the best of a grid, which has at least _COARSEST points.
_SEARCH_WORK, _COARSEST = 3_000_000, 24
_TURNS_A_SECOND = 6e8
_index = np.uint64


class _KernelSettings(NamedTuple):
    """`EpisodeSettings` as kernels take them: plain numbers, with no None."""

    capacity: int
    epochs: int  # the horizon, or 0 if the capacity runs out first
    wait: int
    must_fill: bool
    discount: float


class _Sample(NamedTuple):
    """Rows by size, and within a size by reward, so also by level."""

    rewards: Floats
    tails: Floats  # the sum of the rewards from each position to the end of its size and level
    sizes: Ints  # the distinct ones, ascending
    bounds: Ints  # (sizes, levels + 1) where each level starts
    counts: Ints  # by level
    chain: Floats


@helper
def _is_forced(settings: _KernelSettings, epoch: int, left: int) -> bool:
    return settings.must_fill and settings.epochs - epoch <= left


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
def _rate(reward: float, size: float) -> float:
    """The reward per unit of size. An offer of size 0 is always worth taking, or never."""
    return reward / size if size else (np.inf if reward >= 0 else -1e308)


@helper
def _induct(
    settings: _KernelSettings,
    sample: _Sample,
    rate: float,
    cuts: Ints,
    scratch: Floats,
    values: Floats,
) -> None:
    """Fill `values[epoch, left, last level]`: under the cut-off `rate`, or the best rule if NaN."""
    rewards, tails, sizes, bounds, counts, chain = sample
    is_best, n_levels = rate != rate, len(counts)
    for kind in range(0 if is_best else len(sizes)):
        for level in range(n_levels):
            low, high = bounds[kind, level], bounds[kind, level + 1]
            cuts[kind, level] = _first_from(rewards, low, high, rate, sizes[kind])
    for epoch in range(max(settings.epochs, 1) - 1, -1, -1):
        later = epoch + 1 if settings.epochs else 0
        for left in range(1, settings.capacity + 1):
            for level in range(n_levels):
                passed = settings.discount * values[later, max(left - settings.wait, 0), level]
                # Only what is earned is added up: subtracting a huge term would wipe out the rest.
                earned, n_passed = 0.0, counts[level]
                for kind in range(len(sizes)):
                    if sizes[kind] > left:
                        break
                    rest = max(left - sizes[kind] - settings.wait, 0)
                    taken = settings.discount * values[later, rest, level]
                    first, end = bounds[kind, level], bounds[kind, level + 1]
                    if not _is_forced(settings, epoch, left):
                        first = (
                            _first_from(rewards, first, end, passed - taken, 1.0)
                            if is_best
                            else cuts[kind, level]
                        )
                    if first < end:
                        earned += tails[first] + (end - first) * taken
                        n_passed -= end - first
                scratch[level] = (earned + n_passed * passed) / counts[level]
            for last in range(n_levels + 1):
                total = 0.0
                for level in range(n_levels):
                    total += chain[last, level] * scratch[level]
                values[epoch, left, last] = total


@Kernel
def _value_rules(
    settings: _KernelSettings,
    sample: _Sample,
    rates: Floats,
    cuts: Ints,
    scratch: Floats,
    values: Floats,
    promises: Floats,
) -> None:
    """Fill `promises` with the value of each of the cut-offs `rates`; NaN is the best rule."""
    for index in range(len(rates)):
        _induct(settings, sample, rates[index], cuts, scratch, values)
        promises[index] = values[0, settings.capacity, len(sample.counts)]


@Kernel
def _replay(
    settings: _KernelSettings,
    rewards: Floats,
    sizes: Ints,
    levels: Ints,
    rate: float,
    values: Floats,
    earned: Floats,
) -> None:
    """Play each block, a row of the arrays: by the cut-off `rate`, or if NaN by `values`."""
    for block in range(len(earned)):
        left, weight, earned[block] = settings.capacity, 1.0, 0.0
        for epoch in range(rewards.shape[1]):
            reward, size, level = rewards[block, epoch], sizes[block, epoch], levels[block, epoch]
            taken, passed = max(left - size - settings.wait, 0), max(left - settings.wait, 0)
            if rate == rate:
                takes = _rate(reward, size) >= rate
            else:
                later = epoch + 1 if settings.epochs else 0
                threshold = settings.discount * values[later, passed, level]
                q_value = reward + settings.discount * values[later, taken, level]
                takes = q_value >= threshold - TIE * abs(threshold)
            takes = size <= left and (takes or _is_forced(settings, epoch, left))
            earned[block] += weight * reward if takes else 0.0
            left, weight = taken if takes else passed, weight * settings.discount
            if left == 0:
                break


@Kernel
def _hindsight(
    settings: _KernelSettings, rewards: Floats, sizes: Ints, values: Floats, earned: Floats
) -> None:
    """The most that each block can pay someone who knows all its offers."""
    for block in range(len(earned)):
        for left in range(settings.capacity + 1):
            values[left] = 0.0
        for epoch in range(rewards.shape[1] - 1, -1, -1):
            reward, size = rewards[block, epoch], sizes[block, epoch]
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


@dataclass(frozen=True)
class FittedRule:
    """The best rule for some rows, and the best single cut-off for the same fitted model."""

    episode: EpisodeSettings
    levels: Levels
    values: Floats  # by epoch (one row if it does not matter), capacity left and the last level
    rate: float  # the least reward per unit of size; infinite if it is best to take nothing
    rate_value: float

    @property
    def value(self) -> float:
        """What the fitted model promises."""
        return float(self.values[0, -1, -1])

    def cutoffs(self, size: int = 1) -> Floats:
        """By epoch, capacity left and the offer's level: the least reward to take at this size.

        It is -inf where the offer must be taken, and NaN where it does not fit.
        """
        settings, left = _for_kernels(self.episode), np.arange(self.episode.capacity + 1)
        later = settings.discount * self.values[1 if settings.epochs else 0 :, :, :-1]
        passed, taken = (np.maximum(left - used - settings.wait, 0) for used in (0, size))
        cutoffs: Floats = later[:, passed] - later[:, taken]
        if settings.must_fill:
            cutoffs[settings.epochs - np.arange(settings.epochs)[:, None] <= left] = -np.inf
        cutoffs[:, : max(size, 1)] = np.nan
        return cutoffs


def _for_kernels(episode: EpisodeSettings) -> _KernelSettings:
    without_horizon = episode._replace(horizon=None)
    can_truncate = (
        episode.must_fill or not episode.wait or episode.most_offers < without_horizon.most_offers
    )
    return _KernelSettings(episode.capacity, (episode.horizon or 0) * can_truncate, *episode[2:])


class History:
    """Checked rows of offers, in order of time."""

    def __init__(self, rewards: Floats, sizes: Ints, episode: EpisodeSettings) -> None:
        self.rewards, self.sizes, self.episode = rewards, sizes, episode
        self._for_kernels = _for_kernels(episode)

    def fit(self, first: int, end: int, levels: int = 1) -> FittedRule:
        """The rules for rows `first` to `end - 1`. No other row has any bearing on them."""
        settings, chain = self._for_kernels, Levels.of(self.rewards[first:end], levels)
        sample = self._sample(first, end, chain)
        shape = settings.epochs + 1, settings.capacity + 1, len(chain.chain)
        what = "the table of values by horizon=, capacity= and levels="
        require_memory(16 * math.prod(shape), what)
        cuts, scratch = np.empty_like(sample.bounds), np.empty(shape[2])
        values, work = np.zeros(shape), self._work(len(sample.sizes), len(sample.counts))

        def values_of(rates: Floats) -> Floats:
            promises = np.empty(len(rates))
            _value_rules.for_work(10 * work * len(rates))(
                settings, sample, rates, cuts, scratch, values, promises
            )
            return promises

        order, rates = self._by_rate
        rates = np.append(rates[(order >= first) & (order < end)], np.inf)
        rates = rates[np.append(True, rates[1:] > rates[:-1])]
        points = max(_SEARCH_WORK // work, _COARSEST)
        while True:
            tried = np.unique(
                np.linspace(0, len(rates) - 1, min(points, len(rates))).round().astype(int)
            )
            promises = values_of(rates[tried])
            best = int(np.argmax(promises >= promises.max() - 1e-12 * abs(promises.max())))
            if len(tried) == len(rates):
                break
            rates = rates[tried[max(best - 1, 0)] : tried[min(best + 1, len(tried) - 1)] + 1]
        values_of(np.array([np.nan]))
        return FittedRule(self.episode, chain, values, float(rates[best]), float(promises[best]))

    def _work(self, n_sizes: int, n_levels: int) -> int:
        """The inner-loop turns that valuing one rule takes."""
        cells = max(self._for_kernels.epochs, 1) * self._for_kernels.capacity * n_levels
        return cells * (n_sizes + n_levels + 1) + 50 * n_sizes * (n_levels + 1)

    def seconds_to_fit(self, first: int, end: int, levels: int) -> float:
        """A rough estimate of the time that `fit` takes."""
        n_levels = len(Levels.of(self.rewards[first:end], levels).edges) + 1
        n_sizes = np.count_nonzero(np.bincount(self.sizes[first:end]))
        # Each round of the search keeps two of its grid's intervals.
        tries = _COARSEST * math.log(end - first, _COARSEST / 2) + 1
        return tries * self._work(int(n_sizes), n_levels) / _TURNS_A_SECOND

    def replay(self, rule: FittedRule, first: int, blocks: int) -> Floats:
        """(4, blocks) what the rule, taking all, the fixed cut-off and hindsight earn on each."""
        length = self.episode.most_offers
        rows = slice(first, first + blocks * length)
        rewards = self.rewards[rows].reshape(blocks, length)
        sizes = self.sizes[rows].reshape(blocks, length)
        levels, earned = rule.levels.level_of(rewards), np.empty((4, blocks))
        for rate, row in zip((np.nan, -np.inf, rule.rate), earned, strict=False):
            _replay.for_work(10 * rewards.size)(
                self._for_kernels, rewards, sizes, levels, rate, rule.values, row
            )
        hindsight = _hindsight.for_work(rewards.size * self.episode.capacity)
        hindsight(self._for_kernels, rewards, sizes, np.empty(self.episode.capacity + 1), earned[3])
        return earned

    @cached_property
    def _by_size(self) -> tuple[Ints, Floats]:
        order = np.argsort(self.rewards)
        small = self.sizes.astype(np.min_scalar_type(self.episode.capacity + 1))
        order = order[np.argsort(small[order], kind="stable")]
        return order, self.rewards[order]

    @cached_property
    def _by_rate(self) -> tuple[Ints, Floats]:
        rows = np.flatnonzero((self.sizes > 0) & (self.sizes <= self.episode.capacity))
        rates = self.rewards[rows] / self.sizes[rows]
        order = np.argsort(rates)
        return rows[order], rates[order]

    def _sample(self, first: int, end: int, levels: Levels) -> _Sample:
        order, rewards = self._by_size
        rewards = rewards[(order >= first) & (order < end)]
        by_size = np.bincount(self.sizes[first:end])
        sizes = np.flatnonzero(by_size)
        ends, edges = np.cumsum(by_size[sizes]), np.r_[-np.inf, levels.edges, np.inf]
        bounds = np.array(
            [
                low + np.searchsorted(rewards[low:high], edges)
                for low, high in zip(ends - by_size[sizes], ends, strict=True)
            ]
        )
        tails = np.empty(len(rewards))
        for low, high in pairwise(np.unique(bounds).tolist()):
            np.cumsum(rewards[low:high][::-1], out=tails[low:high][::-1])
        return _Sample(rewards, tails, sizes, bounds, np.diff(bounds).sum(axis=0), levels.chain)
