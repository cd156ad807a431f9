"""Check the assumption that a history's offers are independent draws from one distribution.

The tests work on ranks, so they hold for any distribution. Each first compares its statistic with a
limit, and then, unless the case is plain, with shuffles of the same rows: ties and rare events make
the limits too low. Independent rows pass all three over 99 times in 100.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from ...support.arrays import Floats
from ...support.errors import number

_FEWEST_ROWS = 20
_LONGEST_LAG = 31
_SHUFFLES = 400
# The second is how many of the last rows are searched.
_LONGEST_CYCLE = 400
_CYCLE_ROWS = 50_000
# In standard errors, a statistic this many times its limit needs no shuffles.
_PLAIN = 5
# A long history shows correlations that are real, but too weak to change a rule.
_WEAKEST = 0.03


class Doubt(NamedTuple):
    """A test that the rows failed."""

    kind: Literal["cycle", "dependence", "drift"]
    evidence: str
    advice: str


def find_doubts(rewards: Floats, noun: str = "offer") -> list[Doubt]:
    """The ways in which these rows, each called a `noun`, are not independent draws."""
    count = len(rewards)
    _, position, repeats = np.unique(rewards, return_inverse=True, return_counts=True)
    if count < _FEWEST_ROWS or len(repeats) == 1:
        return []
    ranks = (np.cumsum(repeats) - (repeats + count) / 2)[position]
    ranks /= np.sqrt(ranks @ ranks)
    lags = range(2, min(_LONGEST_LAG, count // 5) + 1)
    lag = 0
    doubts = []
    if _stands_out(ranks, lambda x: abs(_correlation(x, 1)), 3.1):
        lag = 1
    elif _stands_out(ranks, lambda x: max(abs(_correlation(x, k)) for k in lags), 3.9):
        lag = max(lags, key=lambda k: abs(_correlation(ranks, k)))
    if lag and (cycle := _cycle(ranks)):
        evidence = f"the {noun}s follow a cycle of {cycle} rows"
        advice = f"episodes=, with a label for each cycle of {cycle} rows"
        doubts.append(Doubt("cycle", evidence, advice))
    if lag == 1 or (lag and not doubts):
        before = "before" if lag == 1 else f"{lag} rows before"
        evidence = (
            f"each {noun} depends on the one {before} (rank correlation "
            f"{_correlation(ranks, lag):.3f})"
        )
        advice = f"levels=20, which lets the rule follow the level of the {noun}s"
        doubts.append(Doubt("dependence", evidence, advice))
    if _stands_out(ranks, lambda x: 2 * np.abs(x.cumsum()).max() / count**0.5, 3.7):
        turn = min(int(np.abs(ranks.cumsum()).argmax()) + 1, count - 1)
        early, late = (number(float(f"{part.mean():.4g}")) for part in np.split(rewards, [turn]))
        evidence = (
            f"the {noun}s drift (the first {turn:,} average {early}, and the other "
            f"{count - turn:,} average {late})"
        )
        advice = f"window={max(count // 20, _FEWEST_ROWS)}, which fits on recent rows only"
        doubts.append(Doubt("drift", evidence, advice))
    return doubts


def doubt_text(
    doubts: list[Doubt], noun: str = "offer", effect: str = "It may promise far too much"
) -> str | None:
    """The notice for these doubts, if there are any."""
    if not doubts:
        return None
    subject = "offers" if noun == "offer" else "the errors of the expected amounts"
    return (
        f"the model takes {subject} for independent draws, but "
        f"{' and '.join(each.evidence for each in doubts)}. {effect}. In a backtest, try "
        f"{'; or '.join(each.advice for each in doubts)}"
    )


def _cycle(ranks: Floats) -> int | None:
    """The length of a cycle: the correlation falls, and comes back there and at twice that lag."""
    ranks = ranks[-_CYCLE_ROWS:] - ranks[-_CYCLE_ROWS:].mean()
    longest = min(_LONGEST_CYCLE, len(ranks) // 5)
    error = len(ranks) ** -0.5
    plain = _correlations(ranks, 2 * longest + 2)
    # A slow wander has waves in its correlation too, but not in what each step adds.
    steps = _correlations(ranks[1:] - plain[1] * ranks[:-1], 2 * longest + 2)
    rise = plain - np.minimum.accumulate(plain)
    peaks = [
        lag
        for lag in range(2, longest + 1)
        if plain[lag] >= plain[lag - 1 : lag + 2].max()
        and rise[lag] > max(4 * error, _WEAKEST)
        and min(steps[lag], 2 * steps[2 * lag]) > 3 * error
    ]
    if not peaks:
        return None
    least = plain[peaks].max() - max(3 * error, 0.05)
    near = next(lag for lag in peaks if plain[lag] >= least)
    # A smooth cycle has a flat peak, so its later returns settle the length.
    half = len(ranks) // 2
    spread = 1 + near // 6
    plain = _correlations(ranks, half) / (1 - np.arange(half) / len(ranks))
    returns = np.arange(1, min((half - 1) // (near + spread), 10) + 1)
    lags = range(max(near - spread, 2), near + spread + 1)
    best = max(lags, key=lambda lag: plain[lag * returns].sum())
    rise = plain - plain[: best * returns[-1]].mean()  # A multiple of the length does no better.
    most = rise[best * returns].mean()
    parts = (lag for lag in range(2, best) if best % lag == 0)
    return next((n for n in parts if rise[n : best * returns[-1] : n].mean() > 0.75 * most), best)


def _correlations(rows: Floats, count: int) -> Floats:
    """(count,) the correlation at each lag, from 0."""
    size = 1 << (len(rows) + count).bit_length()
    products = np.fft.irfft(np.abs(np.fft.rfft(rows, size)) ** 2)[:count]
    return np.asarray(products / (products[0] or 1))


def _correlation(ranks: Floats, lag: int) -> float:
    return float(ranks[:-lag] @ ranks[lag:])


def _stands_out(ranks: Floats, statistic: Callable[[Floats], float], limit: float) -> bool:
    """Whether `statistic` exceeds `limit` standard errors, and what any shuffle gives."""
    observed = statistic(ranks)
    excess = observed * len(ranks) ** 0.5 / limit
    if excess < 1 or observed < _WEAKEST:
        return False
    generator = np.random.default_rng(0)
    shuffled = (statistic(generator.permutation(ranks)) for _ in range(_SHUFFLES))
    return excess > _PLAIN or all(each < observed * (1 - 1e-9) for each in shuffled)
