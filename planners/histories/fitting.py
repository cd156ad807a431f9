"""Fit rules to any stretch of a history, and replay them on another.

An offer pays an expected amount plus an error, and `levels` follows the error. Without a calendar
nothing is expected, so the error is the whole reward. This is the recursion for `smdp_gym.offers`
on sorted rows, so that twenty fits cost about as much as building one model.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from smdp_gym.problems.offers import EpisodeSettings, Levels
from smdp_gym.support import Bools, Floats, Ints, require_memory

from . import kernels
from .kernels import KernelSettings, Sample
from .rows import History, order_by_size

# Every cut-off is tried if that takes no more inner-loop turns than this. Otherwise the search
# narrows in on the best of a grid, which has at least _COARSEST points.
_SEARCH_WORK = 3_000_000
_COARSEST = 24
# Where valuing one cut-off in the model takes more turns, it is replayed on this many offers.
_MODEL_WORK = 1_000_000
_REPLAYED_OFFERS = 200_000
_PIECE = 30_000_000  # turns between two reports of progress
_NO_LEVELS = Levels.of(np.zeros(1), 1)

Heartbeat: TypeAlias = Callable[[float], object]  # It is told how many more turns are done.


class Blocks(NamedTuple):
    """Offers as (n_blocks, length) arrays."""

    settings: KernelSettings
    rewards: Floats
    sizes: Ints

    @staticmethod
    def of(history: History, first: int, count: int, rewards: Floats | None = None) -> "Blocks":
        """`count` blocks from row `first`, perhaps with another column for the rewards."""
        length = history.episode.most_offers
        rows = slice(first, first + count * length)
        amounts = (history.rewards if rewards is None else rewards)[rows].reshape(count, length)
        return Blocks(history.settings, amounts, history.sizes[rows].reshape(count, length))

    def taken(self, rate: float, values: Floats | None = None, levels: Ints | None = None) -> Bools:
        """What the cut-off `rate` takes; or if it is NaN, the rule with these `values`."""
        taken = np.zeros(self.rewards.shape, bool)
        levels = self.sizes if levels is None else levels  # A cut-off reads neither.
        values = np.zeros((0, 0, 0)) if values is None else values
        kernels.play.for_work(10 * taken.size)(*self, levels, rate, values, taken)
        return taken

    def earned(self, taken: Bools) -> Floats:
        """(n_blocks,) what those offers pay."""
        weights = self.settings.discount ** np.arange(taken.shape[1])
        totals: Floats = np.einsum("bt,bt,t->b", self.rewards, taken, weights)
        return totals

    def hindsight(self, heartbeat: Heartbeat = float) -> Floats:
        """(n_blocks,) the most that each can pay."""
        earned = np.empty(len(self.rewards))
        values = np.empty(self.settings.capacity + 1)
        work = self.rewards.shape[1] * self.settings.capacity
        kernel = kernels.hindsight.for_work(work * len(earned))
        step = _PIECE // work + 1
        for first in range(0, len(earned), step):
            some = slice(first, first + step)
            kernel(self.settings, self.rewards[some], self.sizes[some], values, earned[some])
            heartbeat(0)
        return earned


@dataclass(frozen=True)
class FittedRule:
    """The best rule for some rows, and the best single cut-off for the same rows."""

    episode: EpisodeSettings
    levels: Levels  # of the errors
    sample: Sample
    expected: Floats | None  # by offer, in the episode that the rule is for
    values: Floats  # by epoch (one row if it does not matter), capacity left and the last level
    rate: float  # the least reward per unit of size; infinite if it is best to take nothing

    @property
    def value(self) -> float:
        """What the fitted model promises."""
        return float(self.values[0, -1, -1])

    @property
    def _settings(self) -> KernelSettings:
        return KernelSettings.of(self.episode, is_timed=self.expected is not None)

    def cutoffs(self, size: int = 1) -> Floats:
        """By epoch, capacity left and the error's level: the least reward to take at this size.

        It is -inf where the offer must be taken, and NaN where it does not fit.
        """
        settings = self._settings
        left = np.arange(self.episode.capacity + 1)
        later = settings.discount * self.values[1 if settings.epochs else 0 :, :, :-1]
        passed, taken = (np.maximum(left - used - settings.wait, 0) for used in (0, size))
        cutoffs: Floats = later[:, passed] - later[:, taken]
        if settings.must_fill:
            cutoffs[settings.epochs - np.arange(settings.epochs)[:, None] <= left] = -np.inf
        cutoffs[:, : max(size, 1)] = np.nan
        return cutoffs

    def expecting(self, expected: Floats, heartbeat: Heartbeat = float) -> "FittedRule":
        """The rule with the same errors, for an episode with other expected amounts."""
        values = _best_values(self._settings, self.sample, expected, heartbeat)
        return replace(self, expected=expected, values=values)

    def taken(self, blocks: Blocks) -> Bools:
        """What the rule takes."""
        errors = blocks.rewards if self.expected is None else blocks.rewards - self.expected
        return blocks.taken(np.nan, self.values, self.levels.level_of(errors))

    def schedule(self) -> Bools:
        """By offer, whether the schedule takes it. That is the best rule if nothing is in error."""
        assert self.expected is not None
        sure = _sample(np.zeros(1), np.ones(1, np.int64), _NO_LEVELS)
        rule = replace(self, levels=_NO_LEVELS, sample=sure).expecting(self.expected)
        offers = np.array([self.expected])
        return rule.taken(Blocks(self._settings, offers, np.ones(offers.shape, np.int64))).ravel()


def fit(
    history: History, first: int, end: int, levels: int = 1, heartbeat: Heartbeat = float
) -> FittedRule:
    """The rules for rows `first` to `end - 1`. No other amount, and no outcome, bears on them."""
    expected, errors = history.split(first, end)
    sizes = history.sizes[first:end]
    if expected is None:
        chain = Levels.of(errors, levels)
        order = history.by_size
        order = order[(order >= first) & (order < end)] - first
    else:
        chain = Levels.of(errors, levels, len(expected))
        order = order_by_size(errors, sizes)
    sample = _sample(errors[order], sizes, chain)
    values = _best_values(history.settings, sample, expected, heartbeat)
    rate = _best_rate(history, first, end, sample, heartbeat)
    return FittedRule(history.episode, chain, sample, expected, values, rate)


def replay(
    history: History, rule: FittedRule, first: int, count: int, heartbeat: Heartbeat = float
) -> dict[str, Floats]:
    """The results of `Backtest`, by name, for `count` blocks from row `first`."""
    offers, paid = (Blocks.of(history, first, count, each) for each in (None, history.paid))
    promised = np.full(count, rule.value)
    taken = np.empty((2, *offers.sizes.shape), bool)
    for block in range(1 if history.forecasts is None else count):
        if block and history.forecasts is not None:
            row = first + block * taken.shape[2]
            rule = rule.expecting(history.forecasts[row : row + taken.shape[2]], heartbeat)
        own = slice(None) if history.forecasts is None else slice(block, block + 1)
        promised[own] = rule.value
        taken[0, own] = rule.taken(Blocks(offers.settings, offers.rewards[own], offers.sizes[own]))
        taken[1, own] = history.has_schedule and rule.schedule()
    results = {
        "promised": promised,
        "earned": paid.earned(taken[0]),
        "accept_all": paid.earned(offers.taken(-np.inf)),
        "fixed_cutoff": paid.earned(offers.taken(rule.rate)),
        "hindsight": paid.hindsight(heartbeat),
    }
    return results | ({"schedule": paid.earned(taken[1])} if history.has_schedule else {})


def fitting_work(history: History, first: int, end: int, levels: int) -> tuple[int, int]:
    """Roughly the inner-loop turns that `fit` takes for the rule, and for the fixed cut-off."""
    n_levels = len(Levels.of(history.split(first, end)[1], levels).edges) + 1
    n_sizes = int(np.count_nonzero(np.bincount(history.sizes[first:end])))
    work = _work(history.settings, n_sizes, n_levels)
    # Each round of the search keeps two of its grid's intervals.
    tries = math.ceil(_COARSEST * math.log(end - first, _COARSEST / 2)) + 1
    return work, tries * (work if _is_modelled(history, work) else _REPLAYED_OFFERS)


def _work(settings: KernelSettings, n_sizes: int, n_levels: int) -> int:
    """The inner-loop turns that valuing one rule takes."""
    cells = max(settings.epochs, 1) * settings.capacity * n_levels
    return cells * (n_sizes + n_levels + 1) + 50 * n_sizes * (n_levels + 1)


def _is_modelled(history: History, work: int) -> bool:
    """Whether fixed cut-offs are valued in the fitted model, and not by replaying its rows."""
    return history.calendar is None and work <= _MODEL_WORK


def _sample(errors: Floats, sizes: Ints, levels: Levels) -> Sample:
    """`errors` are in the sample's order already, and `sizes` in any."""
    by_size = np.bincount(sizes)
    sizes = np.flatnonzero(by_size)
    ends = np.cumsum(by_size[sizes])
    edges = np.r_[-np.inf, levels.edges, np.inf]
    bounds = np.array(
        [
            low + np.searchsorted(errors[low:high], edges)
            for low, high in zip(ends - by_size[sizes], ends, strict=True)
        ]
    )
    tails = np.empty(len(errors))
    for low, high in pairwise(np.unique(bounds).tolist()):
        np.cumsum(errors[low:high][::-1], out=tails[low:high][::-1])
    return Sample(errors, tails, sizes, bounds, np.diff(bounds).sum(axis=0), levels.chain)


def _best_values(
    settings: KernelSettings, sample: Sample, expected: Floats | None, heartbeat: Heartbeat
) -> Floats:
    return _valued(settings, sample, expected, np.array([np.nan]), heartbeat)[0]


def _valued(
    settings: KernelSettings,
    sample: Sample,
    expected: Floats | None,
    rates: Floats,
    heartbeat: Heartbeat,
) -> tuple[Floats, Floats]:
    """The values under the last of `rates`, and what each promises. NaN is the best rule."""
    shape = settings.epochs + 1, settings.capacity + 1, len(sample.chain)
    require_memory(16 * math.prod(shape), "the table of values by horizon=, capacity= and levels=")
    values = np.zeros(shape)
    promises = np.empty(len(rates))
    scratch = np.empty_like(sample.bounds), np.empty(shape[2])
    shifts = np.zeros(shape[0]) if expected is None else np.array(expected)
    work = len(rates) * _work(settings, len(sample.sizes), len(sample.counts))
    cells = max(settings.epochs, 1) * settings.capacity
    kernel = kernels.induct.for_work(10 * work)
    pieces = 1 if len(rates) > 1 else work // _PIECE + 1  # Several rates share the one table.
    for first, end in pairwise(cells * piece // pieces for piece in range(pieces + 1)):
        kernel(settings, sample, shifts, rates, first, end, *scratch, values, promises)
        heartbeat(work / pieces)
    return values, promises


def _best_rate(
    history: History, first: int, end: int, sample: Sample, heartbeat: Heartbeat
) -> float:
    """The fixed cut-off that does best on these rows."""
    order, rates = history.by_rate
    rates = np.append(rates[(order >= first) & (order < end)], np.inf)
    rates = rates[np.append(True, rates[1:] > rates[:-1])]
    work = _work(history.settings, len(sample.sizes), len(sample.counts))
    blocks = None
    if not _is_modelled(history, work):
        blocks = _stretches(history, first, end)
        work = 10 * blocks.rewards.size
    points = max(_SEARCH_WORK // work, _COARSEST)
    while True:
        tried = np.linspace(0, len(rates) - 1, min(points, len(rates))).round().astype(int)
        if blocks is None:
            promises = _valued(history.settings, sample, None, rates[tried], heartbeat)[1]
        else:
            promises = np.array([blocks.earned(blocks.taken(r)).sum() for r in rates[tried]])
            heartbeat(len(tried) * _REPLAYED_OFFERS)
        best = int(np.argmax(promises >= promises.max() - 1e-12 * abs(promises.max())))
        if len(tried) == len(rates):
            return float(rates[best])
        rates = rates[tried[max(best - 1, 0)] : tried[min(best + 1, len(tried) - 1)] + 1]


def _stretches(history: History, first: int, end: int) -> Blocks:
    """Blocks spread evenly over these rows: episodes, or else stretches that may wrap around."""
    length = history.episode.most_offers
    count = end - first
    starts = np.arange(0, count, length if history.calendar else 1)
    starts = starts[:: 1 + len(starts) * length // max(_REPLAYED_OFFERS, 50 * length)]
    rows = first + (starts[:, None] + np.arange(length)) % count
    return Blocks(history.settings, history.rewards[rows], history.sizes[rows])
