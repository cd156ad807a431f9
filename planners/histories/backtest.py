"""Judge a rule only on rows that came after those it was fitted on."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from typing_extensions import override

from smdp_gym import InputError
from smdp_gym.problems.offers import Column, checked_rows, checked_settings
from smdp_gym.problems.parts.dependence import notify_dependence
from smdp_gym.support import notify, real_number, track, whole_number

from ..evaluation.monte_carlo import summarise
from .fitting import History

if TYPE_CHECKING:
    import pyarrow as pa

FEWEST_BLOCKS, _MOST_FITS = 10, 20
_SPARE_LEVELS, _PATIENCE = 10_000, 20  # The second is in seconds.
_RESULTS = "promised", "earned", "accept_all", "fixed_cutoff", "hindsight"


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What a rule earned on offers that it had not seen. Each amount is a mean over blocks.

    Attributes:
        promised: What the fitted model expected of its rule.
        earned: What that rule earned.
        accept_all: What taking every offer that fits earned.
        fixed_cutoff: What the model's best single cut-off on reward per unit of size earned.
        hindsight: The most that could have been earned, knowing all of a block's offers.
        gain_interval: The 95% interval of the paired difference `earned - accept_all`.
        episodes: The number of blocks.
        blocks: A row for each block: its `first_row`, and the five amounts above.

    Example:
        >>> import numpy as np, planners
        >>> result = planners.backtest(np.random.default_rng(0).random(2000), horizon=10)
        >>> result.episodes, result.accept_all < result.earned < result.hindsight
        (100, True)
    """

    promised: float
    earned: float
    accept_all: float
    fixed_cutoff: float
    hindsight: float
    gain_interval: tuple[float, float]
    episodes: int
    blocks: "pa.Table"

    @override
    def __repr__(self) -> str:
        low, high = self.gain_interval
        return (
            f"<Backtest: promised {self.promised:.6g}, earned {self.earned:.6g}, gain over taking "
            f"all from {low:.3g} to {high:.3g}, {self.episodes:,} episodes>"
        )


def backtest(
    rewards: Column,
    capacity: int = 1,
    horizon: int | None = None,
    *,
    holdout: float = 0.5,
    window: int | None = None,
    levels: int = 1,
    sizes: Column | None = None,
    wait: int = 0,
    must_fill: bool = False,
    discount: float = 1.0,
) -> Backtest:
    """Replay the rule for `smdp_gym.offers` on the later part of a history.

    Those rows are cut into blocks, each as long as the most offers that an episode can see. The
    rule is fitted anew up to 20 times, always on earlier rows only.

    Args:
        rewards: Past offers, in order of time. A cost is a negative reward.
        capacity: As for `smdp_gym.offers`.
        horizon: As for `smdp_gym.offers`.
        holdout: The share of the rows, at the end, to replay.
        window: Fit on this many of the latest rows only, for offers that drift.
        levels: Let the offers move among this many quantiles as a Markov chain, with a cut-off
            for each, for offers that depend on the one before.
        sizes: As for `smdp_gym.offers`.
        wait: As for `smdp_gym.offers`.
        must_fill: As for `smdp_gym.offers`.
        discount: As for `smdp_gym.offers`.

    Returns:
        What was promised and earned, beside three yardsticks. A `Notice` says if there are fewer
        than ten blocks, or if the offers depend on each other or drift.

    Raises:
        InputError: As `smdp_gym.offers` does, and if the held-out rows do not fill one block.

    Example:
        >>> import numpy as np, planners
        >>> prices = np.random.default_rng(0).normal(100, 10, 4000)
        >>> planners.backtest(prices, capacity=3, horizon=20).gain_interval[0] > 0
        True
    """
    episode = checked_settings(capacity, horizon, wait, must_fill, discount)
    history = History(*checked_rows(rewards, sizes, episode), episode)
    blocks = count_blocks(history, holdout)
    if blocks < FEWEST_BLOCKS:
        message = (
            f"the held-out rows give {blocks} block(s) of {episode.most_offers:,} offers, and a "
            f"test needs at least {FEWEST_BLOCKS}"
        )
        if not blocks:
            raise InputError(f"{message}: use a longer history, or a shorter episode")
        notify(f"{message}, so the results are mostly luck")
    levels = checked_levels(levels, history)
    window = None if window is None else whole_number("window", window, 1)
    if delay := expected_delay(history, blocks, window, levels):
        notify(f"{delay}. Fewer levels=, or sizes and a capacity in a coarser unit, are quicker")
    result = replay(history, holdout, window, levels)
    notify_dependence(history.rewards, dependence=levels == 1, drift=levels == 1 and window is None)
    return result


def checked_levels(levels: int, history: History) -> int:
    """The number of levels. A few more than there are rows just give each row its own."""
    levels, rows = whole_number("levels", levels, 1), len(history.rewards)
    if levels > max(rows, _SPARE_LEVELS):
        raise InputError(
            f"levels= asks for more levels than the history's {rows:,} rows: try levels=20"
        )
    return levels


def expected_delay(history: History, fits: int, window: int | None, levels: int) -> str | None:
    """How long so many fits will take, in words; None if not long."""
    rows = len(history.rewards)
    one_fit = history.seconds_to_fit(max(rows - (window or rows), 0), rows, levels)
    seconds = one_fit * min(fits, _MOST_FITS)
    if seconds < _PATIENCE:
        return None
    minutes = max(round(seconds / 60), 1)
    count, unit = (minutes, "minute") if minutes < 120 else (round(minutes / 60), "hour")
    return f"fitting will take roughly {count:,} {unit}{'s' * (count > 1)}"


def count_blocks(history: History, holdout: float) -> int:
    """The number of whole blocks in the held-out rows."""
    return _held_out(history, holdout) // history.episode.most_offers


def _held_out(history: History, holdout: float) -> int:
    if not 0 < real_number("holdout", holdout) < 1:
        raise InputError(f"holdout must lie between 0 and 1, not {holdout}")
    return min(int(len(history.rewards) * holdout + 1e-9), len(history.rewards) - 1)


def replay(history: History, holdout: float, window: int | None, levels: int) -> Backtest:
    """The backtest of a history that holds at least one block."""
    import pyarrow as pa

    total, length = len(history.rewards), history.episode.most_offers
    span = window or total
    blocks = count_blocks(history, holdout)
    first_rows = total - _held_out(history, holdout) + length * np.arange(blocks)
    results, stride = np.empty((len(_RESULTS), blocks)), -(-blocks // _MOST_FITS)
    for block in track(range(0, blocks, stride), "Backtesting"):
        now, some = int(first_rows[block]), results[:, block : block + stride]
        rule = history.fit(max(now - span, 0), now, levels)
        some[0], some[1:] = rule.value, history.replay(rule, now, some.shape[1])
    promised, earned, accept_all, fixed_cutoff, hindsight = results.mean(axis=1).tolist()
    interval = summarise(results[1] - results[2], 0.95).interval
    table = pa.table({"first_row": first_rows, **dict(zip(_RESULTS, results, strict=True))})
    return Backtest(promised, earned, accept_all, fixed_cutoff, hindsight, interval, blocks, table)
