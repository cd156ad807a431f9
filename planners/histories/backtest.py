"""Judge a rule only on rows that came after those it was fitted on."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

import numpy as np
from typing_extensions import override

from smdp_gym import InputError
from smdp_gym.problems.offers import Column
from smdp_gym.problems.parts.dependence import doubt_text, find_doubts
from smdp_gym.support import (
    Floats,
    Ints,
    argument,
    notify,
    option,
    plural,
    real_number,
    whole_number,
)

from ..evaluation.monte_carlo import summarise
from .effort import Effort
from .fitting import TAKE_ALL, Heartbeat, OfferBlocks, fit, no_heartbeat, replay
from .rows import EpisodeLabels, History, checked_history
from .verdict import BASELINE, SIMPLEST_FIRST, Ranking, judge

if TYPE_CHECKING:
    import pyarrow as pa

FEWEST_BLOCKS = 10
_ALWAYS_ALLOWED_LEVELS = 10_000  # however short the history
_SUGGESTED_LEVELS = 20
_CONFIDENCE = 0.95
_ROUNDING = 1e-9  # In floats, 100 * 0.29 is just under 29.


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
    terms = (capacity, horizon, wait, must_fill, discount)
    history = checked_history(rewards, terms, sizes, episodes, forecasts, outcomes)

    blocks = count_blocks(history, holdout)
    if blocks < FEWEST_BLOCKS:
        length = history.episode.most_offers
        shortage = (
            f"the held-out rows give {plural(blocks, 'block')} of {plural(length, 'offer')}, and "
            f"a test needs at least {FEWEST_BLOCKS}"
        )
        if blocks == 0:
            raise InputError(f"{shortage}: use a longer history, or a shorter episode")
        notify(f"{shortage}, so the results are mostly luck")

    levels = checked_levels(levels, history)
    window = None if window is None else whole_number("window", window, 1)
    effort = Effort.of(history, blocks, window, levels)
    if effort.delay:
        quicker = option("levels") + ", or sizes and a capacity in a coarser unit, are quicker"
        notify(f"{effort.delay}. Fewer " + quicker)

    with effort.shown("Backtesting") as heartbeat:
        result, _ = run_backtest(history, blocks, window, levels, effort.fits, heartbeat)
    if doubt := doubt_about(history, window, levels, result):
        notify(doubt)
    return result


def checked_levels(levels: int, history: History) -> int:
    """The number of levels. A few more than there are rows just give each row its own."""
    levels = whole_number("levels", levels, 1)
    rows = len(history.rewards)
    if levels > max(rows, _ALWAYS_ALLOWED_LEVELS):
        raise InputError(
            option("levels")
            + f" asks for more levels than the history's {rows:,} rows: try "
            + option("levels", _SUGGESTED_LEVELS)
        )
    return levels


def count_blocks(history: History, holdout: float) -> int:
    """The number of blocks to replay: the last ones, as many as the held-out share fills."""
    if not 0 < real_number("holdout", holdout) < 1:
        raise InputError(argument("holdout") + f" must lie between 0 and 1, not {holdout}")

    held_out_rows = int(len(history.rewards) * holdout + _ROUNDING)
    blocks = held_out_rows // history.episode.most_offers
    most_blocks = max(history.n_blocks - 1, 0)  # One is kept for the first fit.
    return min(blocks, most_blocks)


def run_backtest(
    history: History,
    blocks: int,
    window: int | None,
    levels: int,
    fits: int,
    heartbeat: Heartbeat = no_heartbeat,
) -> tuple[Backtest, Ranking]:
    """The backtest of the last `blocks` blocks, with at most so many `fits`."""
    import pyarrow as pa

    length = history.episode.most_offers
    block_numbers = np.arange(history.n_blocks)[-blocks:]
    blocks_per_fit = -(-blocks // fits)  # rounded up
    replays = []
    for done in range(0, blocks, blocks_per_fit):
        now = int(block_numbers[done]) * length
        rule = fit(history, history.first_fitted(now, window), now, levels, heartbeat)
        count = min(blocks_per_fit, blocks - done)
        replays.append(replay(history, rule, now, count, heartbeat))

    results = {}
    for name in replays[0]:
        results[name] = np.concatenate([each[name] for each in replays])
    ranking = _ranking(history, results, heartbeat)

    first_rows: Ints
    if history.calendar is None:
        first_rows = block_numbers * length
        left_out = 0
    else:
        first_rows = history.calendar.first_rows[block_numbers]
        left_out = history.calendar.left_out
    means = {name: float(each.mean()) for name, each in results.items()}
    gains = results["earned"] - results[BASELINE]
    result = Backtest(
        **means,
        gain_interval=summarise(gains, _CONFIDENCE).interval,
        episodes=blocks,
        blocks=pa.table({"first_row": first_rows, **results}),
        recommended=ranking.recommended,
        fits=len(replays),
        left_out=left_out,
    )
    return result, ranking


def _ranking(history: History, results: dict[str, Floats], heartbeat: Heartbeat) -> Ranking:
    """Which ways of deciding beat which, from the results of `replay`."""
    if len(results[BASELINE]) < FEWEST_BLOCKS:
        return Ranking(frozenset())

    by_way = results | {"rule": results["earned"]}
    ways = (*SIMPLEST_FIRST, BASELINE)
    earned = {way: by_way[way] for way in ways if way in by_way}
    if history.outcomes is None and not history.doubts:
        return judge(earned, worst_gain=None)
    return judge(earned, _worst_gain(history, heartbeat))


def _worst_gain(history: History, heartbeat: Heartbeat) -> float:
    """The least that any way of deciding could gain over taking everything, in any block."""
    paid = OfferBlocks.of(history, 0, history.n_blocks, history.paid)
    if history.outcomes is None:
        baseline = paid.earned(paid.taken_by_cutoff(TAKE_ALL))
    else:
        # An outcome's prize could as well have fallen on an offer that taking everything takes.
        baseline = paid.hindsight(heartbeat)

    # The worst choices are the best ones for the negated amounts.
    negated = OfferBlocks.of(history, 0, history.n_blocks, -history.paid)
    least_earned = -negated.hindsight(heartbeat)
    return float((least_earned - baseline).min())


def doubt_about(
    history: History, window: int | None, levels: int, result: Backtest | None, sign: int = 1
) -> str | None:
    """The notice that the offers cycle, depend on each other or drift; None if they do not.

    It leaves out what these options already allow for, and says how the rule fared in `result`.
    Averages are quoted times `sign`, so that costs read as they do in the user's file.
    """
    is_remedied = {
        "cycle": history.calendar is not None,
        "dependence": levels > 1,
        "drift": levels > 1 or window is not None,
    }
    if all(is_remedied.values()):
        return None

    if history.calendar is None:
        noun = "offer"
        doubts = history.doubts if sign > 0 else find_doubts(-history.rewards)
    else:
        noun = "error"
        _, errors = history.expected_and_errors(0, len(history.rewards))
        doubts = find_doubts(sign * errors, noun)
    doubts = [doubt for doubt in doubts if not is_remedied[doubt.kind]]

    # With outcomes, the promise and the earnings are in different amounts, and cannot be compared.
    if not doubts or result is None or history.outcomes is not None:
        return doubt_text(doubts, noun)
    return doubt_text(doubts, noun, _how_it_fared(result))


def _how_it_fared(result: Backtest) -> str:
    """A sentence that compares what the rule earned with what it promised."""
    if result.earned > result.promised:
        return "Even so, the rule did better than it promised"

    shortfall = result.blocks["promised"].to_numpy() - result.blocks["earned"].to_numpy()
    least_shortfall, _ = summarise(shortfall, _CONFIDENCE).interval
    if least_shortfall > 0:
        return "The rule did worse than it promised"
    return "Even so, the rule did about as well as it promised"
