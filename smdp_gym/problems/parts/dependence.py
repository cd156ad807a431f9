"""Check the assumption that a history's offers are independent draws from one distribution.

There are three tests: of the correlation with the row before, of that with any other recent row,
and of drift. They work on ranks, so they hold for any distribution. Each first compares its
statistic with a limit, and then, unless the case is plain, with shuffles of the same rows: ties and
rare events make the limits too low. Independent rows pass all three over 99 times in 100.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from ...support.arrays import Floats
from ...support.errors import number
from ...support.messages import Message, Placeholder, joined, option

_FEWEST_ROWS = 20
_LONGEST_LAG = 31
_SHUFFLES = 400
_LONGEST_CYCLE = 400
_CYCLE_ROWS = 50_000  # Only so many of the last rows are searched for a cycle.
# The limit of each test, in standard errors.
_NEIGHBOUR_LIMIT = 3.1
_ANY_LAG_LIMIT = 3.9
_DRIFT_LIMIT = 3.7
# A statistic this many times its limit needs no shuffles.
_PLAIN = 5
# A long history shows correlations that are real, but too weak to change a rule.
_WEAKEST = 0.03


class Doubt(NamedTuple):
    """A test that the rows failed: what it found, and what to try in a backtest."""

    kind: Literal["cycle", "dependence", "drift"]
    evidence: str
    advice: Message


class CycleLabels(Placeholder):
    """The value to give for `episodes`: a label for each cycle of `length` rows.

    It is shown as no text, since the advice goes on to describe it.
    """

    length: int


def find_doubts(rewards: Floats, noun: str = "offer") -> list[Doubt]:
    """The ways in which these rows, each called a `noun`, are not independent draws."""
    count = len(rewards)
    _, position, repeats = np.unique(rewards, return_inverse=True, return_counts=True)
    if count < _FEWEST_ROWS or len(repeats) == 1:
        return []

    # Ties share their mean rank. With mean 0 and length 1, a dot product is a correlation.
    ranks = (np.cumsum(repeats) - (repeats + count) / 2)[position]
    ranks /= np.sqrt(ranks @ ranks)

    doubts = []
    lag = _dependent_lag(ranks)
    if lag is not None:
        cycle_length = _cycle_length(ranks)
        if cycle_length is not None:
            doubts.append(_cycle_doubt(cycle_length, noun))
        # A cycle explains the correlation at a longer lag.
        if lag == 1 or cycle_length is None:
            doubts.append(_dependence_doubt(ranks, lag, noun))
    if _stands_out(ranks, _drift, _DRIFT_LIMIT):
        doubts.append(_drift_doubt(rewards, ranks, noun))
    return doubts


def doubt_text(
    doubts: list[Doubt], noun: str = "offer", effect: str = "It may promise far too much"
) -> Message | None:
    """The notice for these doubts, if there are any."""
    if not doubts:
        return None
    subject = "offers" if noun == "offer" else "the errors of the expected amounts"
    evidence = " and ".join(doubt.evidence for doubt in doubts)
    remedies = joined("; or ", [doubt.advice for doubt in doubts])
    finding = f"the model takes {subject} for independent draws, but {evidence}. "
    return Message(finding, effect, ". In a backtest, try ", remedies)


def _cycle_doubt(length: int, noun: str) -> Doubt:
    labels = CycleLabels()
    labels.length = length
    evidence = f"the {noun}s follow a cycle of {length} rows"
    advice = option("episodes", labels) + f", with a label for each cycle of {length} rows"
    return Doubt("cycle", evidence, advice)


def _dependence_doubt(ranks: Floats, lag: int, noun: str) -> Doubt:
    before = "before" if lag == 1 else f"{lag} rows before"
    correlation = _correlation(ranks, lag)
    evidence = f"each {noun} depends on the one {before} (rank correlation {correlation:.3f})"
    advice = option("levels", 20) + f", which lets the rule follow the level of the {noun}s"
    return Doubt("dependence", evidence, advice)


def _drift_doubt(rewards: Floats, ranks: Floats, noun: str) -> Doubt:
    count = len(rewards)
    # The level changes where the running sum of the ranks is furthest from 0.
    furthest = int(np.abs(ranks.cumsum()).argmax())
    n_early = min(furthest + 1, count - 1)
    evidence = (
        f"the {noun}s drift (the first {n_early:,} average {_mean_text(rewards[:n_early])}, and "
        f"the other {count - n_early:,} average {_mean_text(rewards[n_early:])})"
    )
    window = max(count // 20, _FEWEST_ROWS)
    advice = option("window", window) + ", which fits on recent rows only"
    return Doubt("drift", evidence, advice)


def _mean_text(rewards: Floats) -> str:
    """Their mean, to four digits."""
    rounded = float(f"{rewards.mean():.4g}")
    return number(rounded)


def _dependent_lag(ranks: Floats) -> int | None:
    """How many rows back lies the row that each depends on, or None if there is no such sign."""
    longest = min(_LONGEST_LAG, len(ranks) // 5)
    lags = range(2, longest + 1)

    def with_neighbour(rows: Floats) -> float:
        return abs(_correlation(rows, 1))

    def at_any_lag(rows: Floats) -> float:
        return max(abs(_correlation(rows, lag)) for lag in lags)

    if _stands_out(ranks, with_neighbour, _NEIGHBOUR_LIMIT):
        return 1
    if _stands_out(ranks, at_any_lag, _ANY_LAG_LIMIT):
        return max(lags, key=lambda lag: abs(_correlation(ranks, lag)))
    return None


def _drift(ranks: Floats) -> float:
    """The CUSUM statistic, scaled to have about the standard error of a correlation."""
    return float(2 * np.abs(ranks.cumsum()).max() / len(ranks) ** 0.5)


def _cycle_length(ranks: Floats) -> int | None:
    """The number of rows in a cycle, or None if they show no cycle."""
    recent = ranks[-_CYCLE_ROWS:]
    centred = recent - recent.mean()
    rough_length = _first_high_peak(centred)
    if rough_length is None:
        return None
    return _refined_length(centred, rough_length)


def _first_high_peak(ranks: Floats) -> int | None:
    """The first lag at which the correlation, having fallen, comes back about as high as ever."""
    longest = min(_LONGEST_CYCLE, len(ranks) // 5)
    n_lags = 2 * longest + 2
    standard_error = len(ranks) ** -0.5
    correlation = _correlations(ranks, n_lags)
    recovery = correlation - np.minimum.accumulate(correlation)

    # A slow wander has waves in its correlation too, but not in what each step adds.
    innovations = ranks[1:] - correlation[1] * ranks[:-1]
    of_innovations = _correlations(innovations, n_lags)

    peaks = []
    for lag in range(2, longest + 1):
        is_peak = correlation[lag] >= correlation[lag - 1 : lag + 2].max()
        has_recovered = recovery[lag] > max(4 * standard_error, _WEAKEST)
        comes_twice = min(of_innovations[lag], 2 * of_innovations[2 * lag]) > 3 * standard_error
        if is_peak and has_recovered and comes_twice:
            peaks.append(lag)
    if not peaks:
        return None

    high_enough = correlation[peaks].max() - max(3 * standard_error, 0.05)
    return next(lag for lag in peaks if correlation[lag] >= high_enough)


def _refined_length(ranks: Floats, rough_length: int) -> int:
    """A smooth cycle has a flat peak, so up to ten multiples of a length settle which is right."""
    n_lags = len(ranks) // 2
    overlap = 1 - np.arange(n_lags) / len(ranks)
    correlation = _correlations(ranks, n_lags) / overlap

    spread = 1 + rough_length // 6
    shortest = max(rough_length - spread, 2)
    longest = rough_length + spread
    n_multiples = min((n_lags - 1) // longest, 10)
    multiples = np.arange(1, n_multiples + 1)
    best = max(range(shortest, longest + 1), key=lambda lag: correlation[lag * multiples].sum())

    # That may itself be a multiple of the true length, which then does about as well.
    last_lag = best * n_multiples
    excess = correlation - correlation[:last_lag].mean()
    about_as_well = 0.75 * excess[best * multiples].mean()
    for length in range(2, best):
        if best % length == 0 and excess[length:last_lag:length].mean() > about_as_well:
            return length
    return best


def _correlations(rows: Floats, count: int) -> Floats:
    """(count,) the autocorrelation at each lag from 0, of `rows` whose mean is 0."""
    padded_size = 1 << (len(rows) + count).bit_length()  # so that no product wraps round
    power = np.abs(np.fft.rfft(rows, padded_size)) ** 2
    products = np.fft.irfft(power)[:count]
    if products[0] == 0:
        return products
    return np.asarray(products / products[0])


def _correlation(ranks: Floats, lag: int) -> float:
    """The autocorrelation at one lag, of `ranks` with mean 0 and length 1."""
    return float(ranks[:-lag] @ ranks[lag:])


def _stands_out(ranks: Floats, statistic: Callable[[Floats], float], limit: float) -> bool:
    """Whether `statistic` exceeds `limit` standard errors, and what any shuffle gives."""
    observed = statistic(ranks)
    times_the_limit = observed * len(ranks) ** 0.5 / limit
    if times_the_limit < 1 or observed < _WEAKEST:
        return False
    if times_the_limit > _PLAIN:
        return True

    generator = np.random.default_rng(0)
    shuffled = (statistic(generator.permutation(ranks)) for _ in range(_SHUFFLES))
    return all(each < observed * (1 - 1e-9) for each in shuffled)
