"""Check the assumption that a history's offers are independent draws from one distribution.

The tests work on ranks, so they hold for any distribution. Each first compares its statistic with a
limit, and then, unless the case is plain, with shuffles of the same rows: ties and rare events make
the limits too low. Independent rows pass all three over 99 times in 100.
"""

from collections.abc import Callable

import numpy as np

from ...support.arrays import Floats
from ...support.errors import notify

_FEWEST_ROWS, _LONGEST_SEASON, _SHUFFLES = 20, 31, 400
# In standard errors, a statistic this many times its limit needs no shuffles.
_PLAIN = 5
# A long history shows correlations that are real, but too weak to change a rule.
_WEAKEST = 0.03


def notify_dependence(rewards: Floats, *, dependence: bool = True, drift: bool = True) -> list[str]:
    """Give a notice if the offers depend on each other or drift, and return the evidence."""
    count = len(rewards)
    _, position, repeats = np.unique(rewards, return_inverse=True, return_counts=True)
    if count < _FEWEST_ROWS or len(repeats) == 1:
        return []
    ranks = (np.cumsum(repeats) - (repeats + count) / 2)[position]
    ranks /= np.sqrt(ranks @ ranks)
    evidence, advice = [], []
    lags = range(2, min(_LONGEST_SEASON, count // 5) + 1)
    if dependence and _stands_out(ranks, lambda x: abs(_correlation(x, 1)), 3.1):
        evidence.append(
            f"each offer depends on the one before (rank correlation {_correlation(ranks, 1):.3f})"
        )
        advice.append("levels=20, which lets the rule follow the level of the offers")
    elif dependence and _stands_out(
        ranks, lambda x: max(abs(_correlation(x, k)) for k in lags), 3.9
    ):
        lag = max(lags, key=lambda k: abs(_correlation(ranks, k)))
        evidence.append(
            f"each offer depends on the one {lag} rows before (rank correlation "
            f"{_correlation(ranks, lag):.3f}), as seasons would make it"
        )
        advice.append("levels=20, or a rule for each season")
    if drift and _stands_out(ranks, lambda x: 2 * np.abs(x.cumsum()).max() / count**0.5, 3.7):
        turn = min(int(np.abs(ranks.cumsum()).argmax()) + 1, count - 1)
        evidence.append(
            f"the offers drift (the first {turn:,} average {rewards[:turn].mean():.4g}, and the "
            f"other {count - turn:,} average {rewards[turn:].mean():.4g})"
        )
        advice.append(f"window={max(count // 20, _FEWEST_ROWS)}, which fits on recent rows only")
    if evidence:
        notify(
            f"the model takes offers for independent draws, but {' and '.join(evidence)}. It "
            f"may promise far too much. In a backtest, try {'; or '.join(advice)}"
        )
    return evidence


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
