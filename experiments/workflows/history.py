"""Read a history of offers, fit a rule to it, and backtest that. No model is built."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from planners import Backtest
from planners.evaluation.monte_carlo import summarise
from planners.histories.backtest import (
    FEWEST_BLOCKS,
    checked_levels,
    count_blocks,
    doubt_about,
    run_backtest,
)
from planners.histories.effort import PATIENCE, Effort
from planners.histories.fitting import FittedRule, fit
from planners.histories.rows import History, checked_history
from planners.histories.verdict import Ranking
from smdp_gym import InputError
from smdp_gym.problems.offers import rounded_up
from smdp_gym.support import Floats, Ints, notify, number

from . import episodes
from .precision import Precision
from .requests import HistoryRequest

if TYPE_CHECKING:
    from smdp_gym.files.tables.history import HistoryRows

_MOST_UNITS = 2**62


@dataclass(frozen=True)
class HistoryStudy:
    """A history's rule and its test. Amounts are rewards, and sizes count `size_unit`s."""

    request: HistoryRequest
    source: "HistoryRows"  # the file's usable rows
    history: History  # the rows behind `rule`: all, or the last window
    has_schedule: bool  # judged by all rows, as in the backtest
    rule: FittedRule
    backtest: Backtest | None  # None if the blocks are too few
    verdict: Ranking
    doubt: str | None  # the notice that the offers cycle, depend on each other or drift
    notices: tuple[str, ...] = ()  # what the command has said of the file already

    @property
    def rows(self) -> int:
        """The file's usable rows that have an amount."""
        return self.source.known

    @property
    def skipped(self) -> int:
        return self.source.skipped

    @cached_property
    def episode_name(self) -> str | None:
        """The episode that the rule is for, in words; None without forecasts, as it is for any."""
        return episodes.episode_name(self.request, self.source, self.history)

    @cached_property
    def position_names(self) -> list[str]:
        """For each offer of an episode, its time such as "03:00" or "Monday", or else "offer 4"."""
        return episodes.position_names(self.request, self.source, self.history)

    @property
    def noun(self) -> str:
        """What people call an episode."""
        return self.request.per or "episode"

    @cached_property
    def scheduled(self) -> list[int] | None:
        """The offers, from 0, that the schedule takes; None if there is no schedule."""
        return np.flatnonzero(self.rule.schedule()).tolist() if self.has_schedule else None

    @cached_property
    def precision(self) -> Precision:
        return Precision.of(self.history.rewards)

    def amount_text(self, reward: float) -> str:
        """A reward for people: in the file's sign, and to the precision of its amounts."""
        return self.precision.text(self.sign * reward)

    def cutoff_text(self, reward: float) -> str:
        """As `amount_text`, but rounded so that an offer of just that amount is one to take."""
        return self.amount_text(self.precision.rounded_up(reward))

    @property
    def pays(self) -> bool:
        """Whether the rule beat taking everything."""
        return self.verdict.beat("rule")

    def interval(self, first: str, second: str) -> tuple[float, float]:
        """The 95% interval of the paired difference between two of the backtest's results."""
        assert self.backtest is not None
        one, other = (self.backtest.blocks[name].to_numpy() for name in (first, second))
        return summarise(one - other, 0.95).interval

    @property
    def is_cost(self) -> bool:
        return self.request.cost is not None

    @property
    def unit(self) -> float:
        """What one unit of the history's sizes, capacity and wait is in the user's own."""
        return self.request.size_unit

    @property
    def sign(self) -> int:
        """What turns a reward into the user's amount."""
        return -1 if self.is_cost else 1

    @property
    def is_timed(self) -> bool:
        """Whether the cut-offs depend on the offer's number."""
        return len(self.rule.values) > 1

    @cached_property
    def has_sizes(self) -> bool:
        return bool((self.history.sizes != 1).any())

    @cached_property
    def sizes(self) -> Ints:
        """Every size that can fit, up to the history's largest."""
        sizes = self.history.sizes
        capacity = self.rule.episode.capacity
        return np.arange(min(sizes.min(), 1), min(sizes.max(), capacity) + 1)

    @property
    def limits(self) -> Floats:
        """Level k holds the rewards from `limits[k]` to below `limits[k + 1]`."""
        return np.concatenate([[-np.inf], self.rule.levels.edges, [np.inf]])

    def in_units(self, count: int) -> float:
        """A size or a capacity in the user's unit: 3 tenths are 0.3, and 10 tenths are 1."""
        amount = float(f"{count * self.unit:.15g}")
        return int(amount) if amount.is_integer() else amount


def study_history(
    request: HistoryRequest, history: History, source: "HistoryRows", notices: Sequence[str] = ()
) -> HistoryStudy:
    """Fit the rule for what `open_history` gave, and backtest it if the history is long enough."""
    window = request.window
    levels = request.levels
    blocks, effort = _effort(request, history)
    result = None
    verdict = Ranking(frozenset())
    latest = history.latest(window)
    with effort.shown("Fitting and backtesting") as heartbeat:
        if blocks:
            result, verdict = run_backtest(history, blocks, window, levels, effort.fits, heartbeat)
        rule = fit(latest, 0, len(latest.rewards), levels, heartbeat)
    doubt = doubt_about(history, window, levels, result, 1 if request.cost is None else -1)
    return HistoryStudy(
        request, source, latest, history.has_schedule, rule, result, verdict, doubt, tuple(notices)
    )


def _effort(request: HistoryRequest, history: History) -> tuple[int, Effort]:
    """The blocks to replay, which are none if too few for a test, and the work in all."""
    blocks = count_blocks(history, request.holdout)
    blocks *= blocks >= FEWEST_BLOCKS
    return blocks, Effort.of(history, blocks, request.window, request.levels)


def open_history(request: HistoryRequest) -> tuple[History, "HistoryRows"]:
    """The checked history, and the file's rows behind it. A notice says if fitting will be slow."""
    from smdp_gym.files.tables.history import read_history  # It imports Arrow.

    unit = request.size_unit
    if (request.reward is None) == (request.cost is None):
        raise InputError("name the amounts' column with one of --reward COLUMN and --cost COLUMN")
    if not 0 < unit < math.inf:
        raise InputError(f"--size-unit must be a number above 0, not {unit:g}")
    if unit != 1 and request.size is None:
        raise InputError("--size-unit is for the sizes of a column: name it with --size")
    episodes.check_flags(request)
    terms = (
        _in_units("--capacity", request.capacity, unit, 1),
        request.horizon,
        _in_units("--wait", request.wait, unit, 0),
        request.must_fill,
        request.discount,
    )
    source = read_history(request.file, **request.reading)
    if (sizes := source.sizes) is not None:
        sizes = _whole_sizes(sizes[: source.known], unit)
        if sizes.min() > terms[0]:
            raise InputError(
                f"no offer fits: the smallest size is {number(sizes.min() * unit)}, and "
                f"--capacity is {number(request.capacity)}"
            )
        sizes = np.pad(sizes, (0, len(source.rewards) - source.known))
    labels = episodes.checked_labels(request, source)
    history = checked_history(
        source.rewards, terms, sizes, labels, source.forecasts, source.outcomes
    )
    episodes.notify_odd_times(request, source, history)
    checked_levels(request.levels, history)
    if delay := _effort(request, history)[1].delay:
        quicker = ["fewer --levels"] * (request.levels > 1)
        coarser = _quick_unit(request, history) if request.size else None
        quicker += [f"--size-unit {coarser:g}" if coarser else "a smaller --capacity or --horizon"]
        notify(f"{delay}. It is quicker with {', or '.join(quicker)}")
    return history, source


def _quick_unit(request: HistoryRequest, history: History) -> float | None:
    """The finest size unit that divides the capacity and the wait, and is quick."""
    episode = history.episode
    whole = math.gcd(episode.capacity, episode.wait)
    for factor in (each * 10**power for power in range(12) for each in (1, 2, 5)):
        if factor > 1 and whole % factor == 0:
            terms = episode._replace(
                capacity=episode.capacity // factor, wait=episode.wait // factor
            )
            coarse = replace(history, sizes=-(-history.sizes // factor), episode=terms)
            if _effort(request, coarse)[1].seconds < PATIENCE / 5:
                return float(factor * request.size_unit)
    return None


def _in_units(option: str, amount: float, unit: float, least: int) -> int:
    units = amount / unit
    if not least - 1e-9 <= units < math.inf:
        raise InputError(f"{option} must be a number of at least {least * unit:g}, not {amount:g}")
    if units > _MOST_UNITS:
        raise InputError(f"{option} {amount:g} is too large to count in steps of {unit:g}")
    if not math.isclose(units, round(units), rel_tol=1e-12):
        raise InputError(
            f"{option} {amount:.15g} is not a multiple of {unit:g}: give a --size-unit that "
            "divides it"
        )
    return round(units)


def _whole_sizes(sizes: Floats, unit: float) -> Floats:
    """The sizes as counts of `unit`. The library would round too, but not in the file's terms."""
    units = sizes / unit
    whole, count = rounded_up(units)
    if count:
        notify(
            f"{count:,} of {len(sizes):,} sizes were rounded up to a multiple of {unit:g}, which "
            f"adds {whole.sum() / units.sum() - 1:.1%} to their total. Every result, hindsight "
            f"too, uses those. For a finer unit, say --size-unit {unit / 10:g}"
        )
    return whole
