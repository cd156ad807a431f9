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
from smdp_gym.support import Bools, Floats, Ints, option, require_memory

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
_FEWEST_REPLAYED_BLOCKS = 50
_ROUNDING = 1e-12  # Cut-offs whose values differ by this fraction are equally good.
_NO_LEVELS = Levels.of(np.zeros(1), 1)
# A *rate* is a fixed cut-off on the reward per unit of size. Two rates have a special meaning.
TAKE_ALL = -np.inf
_BEST_RULE = np.nan

Heartbeat: TypeAlias = Callable[[float], object]  # It is told how many more turns are done.


def no_heartbeat(turns: float) -> None:
    """The `Heartbeat` for work that shows no progress."""


class OfferBlocks(NamedTuple):
    """Runs of offers, each of which is played as one episode."""

    settings: KernelSettings
    rewards: Floats  # (n_blocks, length)
    sizes: Ints  # (n_blocks, length)

    @staticmethod
    def of(
        history: History, first: int, count: int, rewards: Floats | None = None
    ) -> "OfferBlocks":
        """`count` blocks from row `first`, perhaps with another column for the rewards."""
        if rewards is None:
            rewards = history.rewards
        length = history.episode.most_offers
        rows = slice(first, first + count * length)
        shape = (count, length)
        return OfferBlocks(
            history.settings, rewards[rows].reshape(shape), history.sizes[rows].reshape(shape)
        )

    def part(self, first: int, end: int) -> "OfferBlocks":
        """Blocks `first` to `end - 1` of these."""
        return OfferBlocks(self.settings, self.rewards[first:end], self.sizes[first:end])

    def taken_by_cutoff(self, rate: float) -> Bools:
        """(n_blocks, length) the offers that the fixed cut-off `rate` takes."""
        # The kernel then reads neither values nor levels, so any arrays of their types will do.
        return self._play(rate, values=np.zeros((0, 0, 0)), levels=self.sizes)

    def taken_by_rule(self, values: Floats, levels: Ints) -> Bools:
        """(n_blocks, length) what the rule with these `values` takes, given each offer's level."""
        return self._play(_BEST_RULE, values, levels)

    def _play(self, rate: float, values: Floats, levels: Ints) -> Bools:
        taken = np.zeros(self.rewards.shape, bool)
        kernel = kernels.play.for_work(10 * taken.size)
        kernel(self.settings, self.rewards, self.sizes, levels, rate, values, taken)
        return taken

    def earned(self, taken: Bools) -> Floats:
        """(n_blocks,) the discounted sum of the offers that are `taken`."""
        weights = self.settings.discount ** np.arange(taken.shape[1])
        totals: Floats = np.einsum("bt,bt,t->b", self.rewards, taken, weights)
        return totals

    def hindsight(self, heartbeat: Heartbeat = no_heartbeat) -> Floats:
        """(n_blocks,) the most that each can pay."""
        n_blocks, length = self.rewards.shape
        earned = np.empty(n_blocks)
        values = np.empty(self.settings.capacity + 1)
        work_per_block = length * self.settings.capacity
        kernel = kernels.hindsight.for_work(work_per_block * n_blocks)

        blocks_per_piece = _PIECE // work_per_block + 1
        for first in range(0, n_blocks, blocks_per_piece):
            piece = slice(first, first + blocks_per_piece)
            kernel(self.settings, self.rewards[piece], self.sizes[piece], values, earned[piece])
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
        # The last column of the values is for the start of an episode, and is no level.
        next_values = self.values[1:] if settings.epochs else self.values
        later = settings.discount * next_values[:, :, :-1]

        left = np.arange(self.episode.capacity + 1)
        left_if_passed = np.maximum(left - settings.wait, 0)
        left_if_taken = np.maximum(left - size - settings.wait, 0)
        cutoffs: Floats = later[:, left_if_passed] - later[:, left_if_taken]

        if settings.must_fill:
            offers_to_come = settings.epochs - np.arange(settings.epochs)
            cutoffs[offers_to_come[:, None] <= left] = -np.inf
        cutoffs[:, : max(size, 1)] = np.nan
        return cutoffs

    def expecting(self, expected: Floats, heartbeat: Heartbeat = no_heartbeat) -> "FittedRule":
        """The rule with the same errors, for an episode with other expected amounts."""
        values = _best_values(self._settings, self.sample, expected, heartbeat)
        return replace(self, expected=expected, values=values)

    def taken(self, blocks: OfferBlocks) -> Bools:
        """(n_blocks, length) the offers that the rule takes."""
        errors = blocks.rewards if self.expected is None else blocks.rewards - self.expected
        return blocks.taken_by_rule(self.values, self.levels.level_of(errors))

    def schedule(self) -> Bools:
        """By offer, whether the schedule takes it. That is the best rule if nothing is in error."""
        assert self.expected is not None
        no_errors = _sample(np.zeros(1), np.ones(1, np.int64), _NO_LEVELS)
        rule = replace(self, levels=_NO_LEVELS, sample=no_errors).expecting(self.expected)

        rewards = np.array([self.expected])
        as_expected = OfferBlocks(self._settings, rewards, np.ones(rewards.shape, np.int64))
        return rule.taken(as_expected).ravel()


def fit(
    history: History, first: int, end: int, levels: int = 1, heartbeat: Heartbeat = no_heartbeat
) -> FittedRule:
    """The rules for rows `first` to `end - 1`. No other amount, and no outcome, bears on them."""
    expected, errors = history.expected_and_errors(first, end)
    sizes = history.sizes[first:end]
    if expected is None:
        error_levels = Levels.of(errors, levels)
        # The errors are the rewards themselves, which the history has sorted once for all fits.
        is_fitted = (history.by_size >= first) & (history.by_size < end)
        order = history.by_size[is_fitted] - first
    else:
        error_levels = Levels.of(errors, levels, len(expected))
        order = order_by_size(errors, sizes)

    sample = _sample(errors[order], sizes, error_levels)
    values = _best_values(history.settings, sample, expected, heartbeat)
    rate = _best_rate(history, first, end, sample, heartbeat)
    return FittedRule(history.episode, error_levels, sample, expected, values, rate)


def replay(
    history: History, rule: FittedRule, first: int, count: int, heartbeat: Heartbeat = no_heartbeat
) -> dict[str, Floats]:
    """Play `count` blocks from row `first`. The result has the amounts of `Backtest`, by block."""
    offers = OfferBlocks.of(history, first, count)
    promised = np.empty(count)
    taken_by_rule = np.empty(offers.sizes.shape, bool)
    taken_by_schedule = np.zeros(offers.sizes.shape, bool)

    # One rule serves all the blocks, unless each has forecasts of its own.
    length = history.episode.most_offers
    blocks_per_rule = count if history.forecasts is None else 1
    for block in range(0, count, blocks_per_rule):
        if block > 0 and history.forecasts is not None:
            row = first + block * length
            rule = rule.expecting(history.forecasts[row : row + length], heartbeat)
        end = block + blocks_per_rule
        promised[block:end] = rule.value
        taken_by_rule[block:end] = rule.taken(offers.part(block, end))
        if history.has_schedule:
            taken_by_schedule[block:end] = rule.schedule()

    # Choices go by what the offers showed, and earn what they turned out to pay.
    paid = OfferBlocks.of(history, first, count, history.paid)
    results = {
        "promised": promised,
        "earned": paid.earned(taken_by_rule),
        "accept_all": paid.earned(offers.taken_by_cutoff(TAKE_ALL)),
        "fixed_cutoff": paid.earned(offers.taken_by_cutoff(rule.rate)),
        "hindsight": paid.hindsight(heartbeat),
    }
    if history.has_schedule:
        results["schedule"] = paid.earned(taken_by_schedule)
    return results


def fitting_work(history: History, first: int, end: int, levels: int) -> tuple[int, int]:
    """Roughly the inner-loop turns that `fit` takes for the rule, and for the fixed cut-off."""
    _, errors = history.expected_and_errors(first, end)
    n_levels = len(Levels.of(errors, levels).edges) + 1
    n_sizes = int(np.count_nonzero(np.bincount(history.sizes[first:end])))
    rule_work = _work(history.settings, n_sizes, n_levels)

    # Each round of the search keeps two of its grid's intervals.
    rounds = math.log(end - first, _COARSEST / 2)
    tries = math.ceil(_COARSEST * rounds) + 1
    work_per_try = rule_work if _is_modelled(history, rule_work) else _REPLAYED_OFFERS
    return rule_work, tries * work_per_try


def _work(settings: KernelSettings, n_sizes: int, n_levels: int) -> int:
    """The inner-loop turns that valuing one rule takes."""
    cells = max(settings.epochs, 1) * settings.capacity * n_levels
    first_searches = 50 * n_sizes * (n_levels + 1)  # A bisection takes some fifty turns.
    return cells * (n_sizes + n_levels + 1) + first_searches


def _is_modelled(history: History, work: int) -> bool:
    """Whether fixed cut-offs are valued in the fitted model, and not by replaying its rows."""
    return history.calendar is None and work <= _MODEL_WORK


def _sample(errors: Floats, sizes: Ints, levels: Levels) -> Sample:
    """The `Sample` of some rows. `errors` are in its order already, and `sizes` in any."""
    rows_per_size = np.bincount(sizes)
    distinct_sizes = np.flatnonzero(rows_per_size)
    ends = np.cumsum(rows_per_size[distinct_sizes])
    starts = ends - rows_per_size[distinct_sizes]

    edges = np.r_[-np.inf, levels.edges, np.inf]
    bounds = np.empty((len(distinct_sizes), len(edges)), np.int64)
    for index, (start, end) in enumerate(zip(starts, ends, strict=True)):
        bounds[index] = start + np.searchsorted(errors[start:end], edges)
    rows_per_level = np.diff(bounds).sum(axis=0)

    # Each run of one size and level is summed from its end.
    tails = np.empty(len(errors))
    for low, high in pairwise(np.unique(bounds).tolist()):
        np.cumsum(errors[low:high][::-1], out=tails[low:high][::-1])
    return Sample(errors, tails, distinct_sizes, bounds, rows_per_level, levels.chain)


def _best_values(
    settings: KernelSettings, sample: Sample, expected: Floats | None, heartbeat: Heartbeat
) -> Floats:
    """The best rule's values, as `FittedRule` holds them."""
    values, _ = _induct(settings, sample, expected, np.array([_BEST_RULE]), heartbeat)
    return values


def _induct(
    settings: KernelSettings,
    sample: Sample,
    expected: Floats | None,
    rates: Floats,
    heartbeat: Heartbeat,
) -> tuple[Floats, Floats]:
    """Backward induction in the fitted model, once for each of `rates`.

    The results are the table of values for the last rate, and (n_rates,) what each promises.
    """
    n_rows = settings.epochs + 1
    shape = (n_rows, settings.capacity + 1, len(sample.chain))
    options = option("horizon") + ", " + option("capacity") + " and " + option("levels")
    require_memory(16 * math.prod(shape), "the table of values by " + options)

    values = np.zeros(shape)
    promises = np.empty(len(rates))
    cuts = np.empty_like(sample.bounds)
    level_values = np.empty(len(sample.chain))
    shifts = np.zeros(n_rows) if expected is None else np.array(expected)

    work = len(rates) * _work(settings, len(sample.sizes), len(sample.counts))
    kernel = kernels.induct.for_work(10 * work)
    n_cells = max(settings.epochs, 1) * settings.capacity
    # Several rates take turns in the one table, so their work cannot be cut into pieces.
    n_pieces = 1 if len(rates) > 1 else work // _PIECE + 1
    bounds = [n_cells * piece // n_pieces for piece in range(n_pieces + 1)]
    for first, end in pairwise(bounds):
        kernel(settings, sample, shifts, rates, first, end, cuts, level_values, values, promises)
        heartbeat(work / n_pieces)
    return values, promises


def _best_rate(
    history: History, first: int, end: int, sample: Sample, heartbeat: Heartbeat
) -> float:
    """The fixed cut-off that does best on rows `first` to `end - 1`; the lowest, if several do."""
    rates = _candidate_rates(history, first, end)
    work = _work(history.settings, len(sample.sizes), len(sample.counts))
    blocks = None
    if not _is_modelled(history, work):
        blocks = _stretches(history, first, end)
        work = 10 * blocks.rewards.size

    def values_of(tried: Floats) -> Floats:
        if blocks is None:
            _, promises = _induct(history.settings, sample, None, tried, heartbeat)
            return promises
        totals = [blocks.earned(blocks.taken_by_cutoff(rate)).sum() for rate in tried]
        heartbeat(len(tried) * _REPLAYED_OFFERS)
        return np.array(totals)

    most_points = max(_SEARCH_WORK // work, _COARSEST)
    while True:
        n_points = min(most_points, len(rates))
        grid = np.linspace(0, len(rates) - 1, n_points).round().astype(int)
        values = values_of(rates[grid])
        is_best = values >= values.max() - _ROUNDING * abs(values.max())
        best = int(np.argmax(is_best))
        if n_points == len(rates):
            return float(rates[best])

        # Narrow the search to the rates between the best point's two neighbours.
        low = grid[max(best - 1, 0)]
        high = grid[min(best + 1, n_points - 1)]
        rates = rates[low : high + 1]


def _candidate_rates(history: History, first: int, end: int) -> Floats:
    """The distinct rates of these rows in ascending order, and then inf, which takes nothing."""
    rows, all_rates = history.by_rate
    is_fitted = (rows >= first) & (rows < end)
    rates = np.append(all_rates[is_fitted], np.inf)
    is_new = np.append(True, rates[1:] > rates[:-1])
    distinct: Floats = rates[is_new]
    return distinct


def _stretches(history: History, first: int, end: int) -> OfferBlocks:
    """Blocks spread evenly over these rows: episodes, or else stretches that may wrap around."""
    length = history.episode.most_offers
    n_rows = end - first
    starts = np.arange(0, n_rows, length if history.calendar else 1)

    most_offers = max(_REPLAYED_OFFERS, _FEWEST_REPLAYED_BLOCKS * length)
    stride = 1 + len(starts) * length // most_offers
    rows = first + (starts[::stride, None] + np.arange(length)) % n_rows
    return OfferBlocks(history.settings, history.rewards[rows], history.sizes[rows])
