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
from smdp_gym.problems.offers import EpisodeSettings, rounded_up
from smdp_gym.support import Floats, Ints, notify, number

from . import episodes
from .precision import Precision
from .requests import HistoryRequest

if TYPE_CHECKING:
    from smdp_gym.files.tables.history import HistoryRows

_MOST_UNITS = 2**62
_QUICK_SECONDS = PATIENCE / 5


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
    notices: tuple[str, ...] = ()  # what the command has said of the file already, as Messages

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
        return self.request.episode_noun

    @cached_property
    def scheduled(self) -> list[int] | None:
        """The offers, from 0, that the schedule takes; None if there is no schedule."""
        return np.flatnonzero(self.rule.schedule()).tolist() if self.has_schedule else None

    @cached_property
    def precision(self) -> Precision:
        return Precision.of(self.history.rewards)

    def as_amounts(self, rewards: Floats) -> Floats:
        """Rewards in the file's sign, in which a cost is positive."""
        return self.sign * rewards + 0.0  # Adding 0 turns a negative zero into 0.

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
        blocks = self.backtest.blocks
        differences = blocks[first].to_numpy() - blocks[second].to_numpy()
        return summarise(differences, 0.95).interval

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
    def n_levels(self) -> int:
        return len(self.rule.levels.edges) + 1

    @property
    def has_levels(self) -> bool:
        return self.n_levels > 1

    @property
    def has_times(self) -> bool:
        """Whether the `position_names` are times, and not merely numbers."""
        return not self.position_names[0].startswith(episodes.NUMBERED)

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
    blocks = _blocks_to_replay(request, history)
    effort = _effort(request, history)
    latest = history.latest(window)

    result = None
    verdict = Ranking(frozenset())
    with effort.shown("Fitting and backtesting") as heartbeat:
        if blocks:
            result, verdict = run_backtest(history, blocks, window, levels, effort.fits, heartbeat)
        rule = fit(latest, 0, len(latest.rewards), levels, heartbeat)

    sign = 1 if request.cost is None else -1
    return HistoryStudy(
        request=request,
        source=source,
        history=latest,
        has_schedule=history.has_schedule,
        rule=rule,
        backtest=result,
        verdict=verdict,
        doubt=doubt_about(history, window, levels, result, sign),
        notices=tuple(notices),
    )


def _blocks_to_replay(request: HistoryRequest, history: History) -> int:
    """The number of held-out blocks, or 0 if they are too few for a test."""
    blocks = count_blocks(history, request.holdout)
    return blocks if blocks >= FEWEST_BLOCKS else 0


def _effort(request: HistoryRequest, history: History) -> Effort:
    """The work of fitting and backtesting."""
    blocks = _blocks_to_replay(request, history)
    return Effort.of(history, blocks, request.window, request.levels)


def open_history(request: HistoryRequest) -> tuple[History, "HistoryRows"]:
    """The checked history, and the file's rows behind it. A notice says if fitting will be slow."""
    from smdp_gym.files.tables.history import read_history  # It imports Arrow.

    _check_flags(request)
    settings = EpisodeSettings(
        capacity=_count_units("--capacity", request.capacity, request.size_unit, least=1),
        horizon=request.horizon,
        wait=_count_units("--wait", request.wait, request.size_unit, least=0),
        must_fill=request.must_fill,
        discount=request.discount,
    )

    source = read_history(request.file, **request.reading)
    sizes = _checked_sizes(request, source, settings.capacity)
    labels = episodes.checked_labels(request, source)
    history = checked_history(
        source.rewards, settings, sizes, labels, source.forecasts, source.outcomes
    )

    episodes.notify_odd_times(request, source, history)
    checked_levels(request.levels, history)
    _notify_if_slow(request, history)
    return history, source


def _check_flags(request: HistoryRequest) -> None:
    """Refuse flags that cannot work, before the file is read."""
    unit = request.size_unit
    if (request.reward is None) == (request.cost is None):
        raise InputError("name the amounts' column with one of --reward COLUMN and --cost COLUMN")
    if not 0 < unit < math.inf:
        raise InputError(f"--size-unit must be a number above 0, not {unit:g}")
    if unit != 1 and request.size is None:
        raise InputError("--size-unit is for the sizes of a column: name it with --size")
    episodes.check_flags(request)


def _checked_sizes(request: HistoryRequest, source: "HistoryRows", capacity: int) -> Floats | None:
    """(n_rows,) each size in whole units, and 0 for a row with no amount yet; or None."""
    if source.sizes is None:
        return None

    sizes = _whole_sizes(source.sizes[: source.known], request.size_unit)
    if sizes.min() > capacity:
        raise InputError(
            f"no offer fits: the smallest size is {number(sizes.min() * request.size_unit)}, and "
            f"--capacity is {number(request.capacity)}"
        )
    n_upcoming = len(source.rewards) - source.known
    return np.pad(sizes, (0, n_upcoming))


def _notify_if_slow(request: HistoryRequest, history: History) -> None:
    delay = _effort(request, history).delay
    if not delay:
        return

    remedies = ["fewer --levels"] if request.levels > 1 else []
    coarser = _quick_unit(request, history) if request.size else None
    remedies.append(f"--size-unit {coarser:g}" if coarser else "a smaller --capacity or --horizon")
    notify(f"{delay}. It is quicker with {', or '.join(remedies)}")


def _quick_unit(request: HistoryRequest, history: History) -> float | None:
    """The finest size unit that divides the capacity and the wait, and is quick."""
    episode = history.episode
    round_factors = [digit * 10**power for power in range(12) for digit in (1, 2, 5)]
    for factor in round_factors[1:]:
        if episode.capacity % factor or episode.wait % factor:
            continue

        coarse_episode = episode._replace(
            capacity=episode.capacity // factor, wait=episode.wait // factor
        )
        coarse_sizes = -(-history.sizes // factor)  # rounded up
        coarse = replace(history, sizes=coarse_sizes, episode=coarse_episode)
        if _effort(request, coarse).seconds < _QUICK_SECONDS:
            return float(factor * request.size_unit)
    return None


def _count_units(flag: str, amount: float, unit: float, least: int) -> int:
    """How many of `unit` the flag's `amount` is: a whole number, and at least `least`."""
    units = amount / unit
    if not least - 1e-9 <= units < math.inf:
        raise InputError(f"{flag} must be a number of at least {least * unit:g}, not {amount:g}")
    if units > _MOST_UNITS:
        raise InputError(f"{flag} {amount:g} is too large to count in steps of {unit:g}")
    if not math.isclose(units, round(units), rel_tol=1e-12):
        raise InputError(
            f"{flag} {amount:.15g} is not a multiple of {unit:g}: give a --size-unit that "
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
