"""Read a history of offers, fit a rule to it, and backtest that. No model is built."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planners import Backtest
from planners.evaluation.monte_carlo import summarise
from planners.histories.backtest import (
    FEWEST_BLOCKS,
    checked_levels,
    count_blocks,
    expected_delay,
    replay,
)
from planners.histories.fitting import FittedRule, History
from smdp_gym import InputError
from smdp_gym.problems.offers import checked_rows, checked_settings, rounded_up
from smdp_gym.problems.parts.dependence import notify_dependence
from smdp_gym.support import Floats, Ints, notify, number

from .requests import HistoryRequest

_MOST_UNITS = 2**62


@dataclass(frozen=True)
class HistoryStudy:
    """A history's rule and its test. Amounts are rewards, and sizes count `size_unit`s."""

    request: HistoryRequest
    rows: int
    skipped: int
    history: History  # the rows behind `rule`: all, or the last window
    rule: FittedRule
    backtest: Backtest | None  # None if the blocks are too few
    doubt: str | None  # the notice that the offers depend on each other or drift

    @property
    def pays(self) -> bool:
        """Whether the rule beat taking everything."""
        return self.backtest is not None and self.backtest.gain_interval[0] > 0

    @property
    def fixed_will_do(self) -> bool:
        """Whether the fixed cut-off beat taking everything too, and the rule did not beat it."""
        return (
            self.pays
            and math.isfinite(self.rule.rate)
            and self.interval("fixed_cutoff", "accept_all")[0] > 0
            and self.interval("earned", "fixed_cutoff")[0] <= 0
        )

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
        sizes, capacity = self.history.sizes, self.rule.episode.capacity
        return np.arange(min(sizes.min(), 1), min(sizes.max(), capacity) + 1)

    @property
    def limits(self) -> Floats:
        """Level k holds the rewards from `limits[k]` to below `limits[k + 1]`."""
        return np.concatenate([[-np.inf], self.rule.levels.edges, [np.inf]])

    def in_units(self, count: int) -> float:
        """A size or a capacity in the user's unit: 3 tenths are 0.3, and 10 tenths are 1."""
        amount = float(f"{count * self.unit:.15g}")
        return int(amount) if amount.is_integer() else amount


def study_history(request: HistoryRequest, history: History, skipped: int) -> HistoryStudy:
    """Fit the rule for what `open_history` gave, and backtest it if the history is long enough."""
    rows, window, levels = len(history.rewards), request.window, request.levels
    blocks = count_blocks(history, request.holdout)
    result = replay(history, request.holdout, window, levels) if blocks >= FEWEST_BLOCKS else None
    with warnings.catch_warnings(record=True, action="always") as doubts:
        # The evidence quotes averages, which should read as they do in the file.
        amounts = -history.rewards if request.cost is not None else history.rewards
        evidence = notify_dependence(
            amounts, dependence=levels == 1, drift=levels == 1 and not window
        )
    if window and window < rows:
        history = History(history.rewards[-window:], history.sizes[-window:], history.episode)
    rule = history.fit(0, len(history.rewards), levels)
    doubt = str(doubts[-1].message) if evidence else None
    return HistoryStudy(request, rows, skipped, history, rule, result, doubt)


def open_history(request: HistoryRequest) -> tuple[History, int]:
    """The file's checked rows, and how many were skipped. A notice says if fitting will be slow."""
    from smdp_gym.files.tables.history import read_history  # It imports Arrow.

    unit = request.size_unit
    if (request.reward is None) == (request.cost is None):
        raise InputError("name the amounts' column with one of --reward COLUMN and --cost COLUMN")
    if not 0 < unit < math.inf:
        raise InputError(f"--size-unit must be a number above 0, not {unit:g}")
    if unit != 1 and request.size is None:
        raise InputError("--size-unit is for the sizes of a column: name it with --size")
    episode = checked_settings(
        _in_units("--capacity", request.capacity, unit, 1),
        request.horizon,
        _in_units("--wait", request.wait, unit, 0),
        request.must_fill,
        request.discount,
    )
    rewards, sizes, _, skipped = read_history(request.file, **request.reading)
    if sizes is not None:
        sizes = _whole_sizes(sizes, unit)
        if sizes.min() > episode.capacity:
            raise InputError(
                f"no offer fits: the smallest size is {number(sizes.min() * unit)}, and "
                f"--capacity is {number(request.capacity)}"
            )
    history = History(*checked_rows(rewards, sizes, episode), episode)
    levels, blocks = checked_levels(request.levels, history), count_blocks(history, request.holdout)
    fits = blocks + 1 if blocks >= FEWEST_BLOCKS else 1
    if delay := expected_delay(history, fits, request.window, levels):
        quicker = ["fewer --levels"] * (levels > 1)
        quicker += ["a larger --size-unit" if request.size else "a smaller --capacity or --horizon"]
        notify(f"{delay}. It is quicker with {', or '.join(quicker)}")
    return history, skipped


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
            f"adds {whole.sum() / units.sum() - 1:.1%} to their total. For a finer unit, say "
            f"--size-unit {unit / 10:g}"
        )
    return whole
