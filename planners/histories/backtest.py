"""Judge a rule only on rows that came after those it was fitted on."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

import numpy as np
from typing_extensions import override

from smdp_gym import InputError
from smdp_gym.problems.offers import Column
from smdp_gym.problems.parts.dependence import doubt_text, find_doubts
from smdp_gym.support import Floats, notify, plural, real_number, whole_number

from ..evaluation.monte_carlo import summarise
from .effort import Effort
from .fitting import Blocks, Heartbeat, fit, replay
from .rows import EpisodeLabels, History, checked_history
from .verdict import BASELINE, SIMPLEST_FIRST, Ranking, judge

if TYPE_CHECKING:
    import pyarrow as pa

FEWEST_BLOCKS = 10
_SPARE_LEVELS = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What a rule earned on offers that it had not seen. Each amount is a mean over blocks.

    Attributes:
        promised: What the fitted model expected of its rule.
        earned: What that rule earned.
        accept_all: What taking every offer that fits earned.
        fixed_cutoff: What the best single cut-off on reward per unit of size earned.
        hindsight: The most that could have been earned, knowing all of a block's offers.
        gain_interval: The 95% interval of the paired difference `earned - accept_all`.
        episodes: The number of blocks.
        blocks: A row for each block: its `first_row`, the five amounts above, and `schedule` if
            there is one.
        schedule: What taking the offers with the best expected amounts earned. It is None
            without episodes or forecasts, and with sizes.
        recommended: The simplest of "schedule", "fixed_cutoff" and "rule" that beat taking
            everything significantly, and that no other beat; or None.
        fits: How often the rule was fitted.
        left_out: The number of episodes that were shorter than the horizon.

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
    _: KW_ONLY
    schedule: float | None = None
    recommended: str | None = None
    fits: int = 1
    left_out: int = 0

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
    episodes: EpisodeLabels | None = None,
    forecasts: Column | None = None,
    outcomes: Column | None = None,
) -> Backtest:
    """Replay the rule for `smdp_gym.offers` on the later part of a history.

    The rows are cut into blocks, each as long as the most offers that an episode can see, from
    the first row or at the starts of `episodes`. The rule is fitted anew 20 times, or less often
    where a fit is costly, and always on earlier rows only.

    Args:
        rewards: Past offers, in order of time, as known when deciding. A cost is a negative reward.
        capacity: As for `smdp_gym.offers`.
        horizon: As for `smdp_gym.offers`. With `episodes`, by default their commonest length.
        holdout: The share of the rows, at the end, to replay.
        window: Fit on this many of the latest rows only, for offers that drift.
        levels: Let the offers, less what is expected of them, move among this many quantiles as a
            Markov chain, with a cut-off for each, for offers that depend on the one before.
        sizes: As for `smdp_gym.offers`.
        wait: As for `smdp_gym.offers`.
        must_fill: As for `smdp_gym.offers`.
        discount: As for `smdp_gym.offers`.
        episodes: A label for each row, such as its day. Each episode is replayed from its first
            row, and each position is expected to pay its mean. A longer episode is cut, and a
            shorter one left out.
        forecasts: What each row is expected to pay, known before its episode starts. The last
            rows may then have NaN for a reward.
        outcomes: What each offer turned out to pay. Rules decide on `rewards`, and every result
            but `promised` is paid in these.

    Returns:
        What was promised and earned, beside simpler ways, and which to use. A `Notice` says if
        there are fewer than ten blocks, or if the offers cycle, depend on each other or drift.

    Raises:
        InputError: As `smdp_gym.offers` does, if the held-out rows do not fill one block, and if
            an episode's rows are not together.

    Example:
        >>> import numpy as np, planners
        >>> prices = np.random.default_rng(0).normal(100, 10, 4000)
        >>> planners.backtest(prices, capacity=3, horizon=20).recommended
        'rule'
    """
    terms = capacity, horizon, wait, must_fill, discount
    history = checked_history(rewards, terms, sizes, episodes, forecasts, outcomes)
    blocks = count_blocks(history, holdout)
    length = history.episode.most_offers
    if blocks < FEWEST_BLOCKS:
        message = (
            f"the held-out rows give {plural(blocks, 'block')} of {plural(length, 'offer')}, and "
            f"a test needs at least {FEWEST_BLOCKS}"
        )
        if not blocks:
            raise InputError(f"{message}: use a longer history, or a shorter episode")
        notify(f"{message}, so the results are mostly luck")
    levels = checked_levels(levels, history)
    window = None if window is None else whole_number("window", window, 1)
    effort = Effort.of(history, blocks, window, levels)
    if delay := effort.delay:
        notify(f"{delay}. Fewer levels=, or sizes and a capacity in a coarser unit, are quicker")
    with effort.shown("Backtesting") as heartbeat:
        result, _ = run_backtest(history, blocks, window, levels, effort.fits, heartbeat)
    if doubt := doubt_about(history, window, levels, result):
        notify(doubt)
    return result


def checked_levels(levels: int, history: History) -> int:
    """The number of levels. A few more than there are rows just give each row its own."""
    levels = whole_number("levels", levels, 1)
    rows = len(history.rewards)
    if levels > max(rows, _SPARE_LEVELS):
        raise InputError(
            f"levels= asks for more levels than the history's {rows:,} rows: try levels=20"
        )
    return levels


def count_blocks(history: History, holdout: float) -> int:
    """The number of blocks to replay: the last ones, as many as the held-out share fills."""
    if not 0 < real_number("holdout", holdout) < 1:
        raise InputError(f"holdout must lie between 0 and 1, not {holdout}")
    rows = len(history.rewards)
    length = history.episode.most_offers
    return max(min(int(rows * holdout + 1e-9) // length, rows // length - 1), 0)


def run_backtest(
    history: History,
    blocks: int,
    window: int | None,
    levels: int,
    fits: int,
    heartbeat: Heartbeat = float,
) -> tuple[Backtest, Ranking]:
    """The backtest of the last `blocks` blocks, with at most so many `fits`."""
    import pyarrow as pa

    length = history.episode.most_offers
    stride = -(-blocks // fits)
    numbers = np.arange(len(history.rewards) // length)[-blocks:]
    parts = []
    for block in range(0, blocks, stride):
        now = int(numbers[block]) * length
        rule = fit(history, history.first_fitted(now, window), now, levels, heartbeat)
        parts.append(replay(history, rule, now, min(stride, blocks - block), heartbeat))
    results = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    verdict = _verdict(history, results, heartbeat)
    first_rows = history.calendar.first_rows[numbers] if history.calendar else numbers * length
    means = {name: float(each.mean()) for name, each in results.items()}
    return Backtest(
        **means,
        gain_interval=summarise(results["earned"] - results[BASELINE], 0.95).interval,
        episodes=blocks,
        blocks=pa.table({"first_row": first_rows, **results}),
        recommended=verdict.recommended,
        fits=len(parts),
        left_out=history.calendar.left_out if history.calendar else 0,
    ), verdict


def _verdict(history: History, results: dict[str, Floats], heartbeat: Heartbeat) -> Ranking:
    if len(results[BASELINE]) < FEWEST_BLOCKS:
        return Ranking(frozenset())
    results = results | {"rule": results["earned"]}
    earned = {name: results[name] for name in (*SIMPLEST_FIRST, BASELINE) if name in results}
    if history.outcomes is None and not history.doubts:
        return judge(earned, None)
    count = len(history.rewards) // history.episode.most_offers
    paid, losses = (Blocks.of(history, 0, count, sign * history.paid) for sign in (1, -1))
    # An outcome's prize could as well have fallen on an offer that taking everything takes.
    is_hidden = history.outcomes is not None
    baseline = paid.hindsight(heartbeat) if is_hidden else paid.earned(paid.taken(-np.inf))
    return judge(earned, float((-losses.hindsight(heartbeat) - baseline).min()))


def doubt_about(
    history: History, window: int | None, levels: int, result: Backtest | None, sign: int = 1
) -> str | None:
    """What the model still overlooks under these options, and what that did; None if nothing.

    Averages are quoted times `sign`, so that costs read as they do in the user's file.
    """
    remedied = {"dependence": levels > 1, "drift": levels > 1 or window is not None}
    if history.calendar is None:
        doubts = history.doubts if sign > 0 else find_doubts(-history.rewards)
        noun = "offer"
    elif all(remedied.values()):
        return None
    else:
        doubts = find_doubts(sign * history.split(0, len(history.rewards))[1], "error")
        noun = "error"
    remedied["cycle"] = history.calendar is not None
    doubts = [each for each in doubts if not remedied[each.kind]]
    if not doubts or result is None or history.outcomes is not None:
        return doubt_text(doubts, noun)
    shortfall = result.blocks["promised"].to_numpy() - result.blocks["earned"].to_numpy()
    effect = "Even so, the rule did about as well as it promised"
    if result.earned > result.promised:
        effect = "Even so, the rule did better than it promised"
    elif summarise(shortfall, 0.95).interval[0] > 0:
        effect = "The rule did worse than it promised"
    return doubt_text(doubts, noun, effect)
