"""Which ways of deciding beat which significantly in a backtest, and the one to recommend."""

import math
from collections.abc import Mapping
from itertools import permutations
from typing import NamedTuple

import numpy as np

from smdp_gym.support import Floats

from ..evaluation.monte_carlo import summarise

SIMPLEST_FIRST = ("schedule", "fixed_cutoff", "rule")
BASELINE = "accept_all"
_LUCK = 0.025  # the most often that luck alone may win
_ROUNDING = 1e-12


class Ranking(NamedTuple):
    """The outcome of all paired comparisons. Names are those of `SIMPLEST_FIRST` and `BASELINE`."""

    wins: frozenset[tuple[str, str]]  # (winner, loser)

    def beat(self, one: str, other: str = BASELINE) -> bool:
        return (one, other) in self.wins

    @property
    def recommended(self) -> str | None:
        """The simplest that beat taking everything, and that no other beat."""
        losers = {loser for _, loser in self.wins}
        return next((n for n in SIMPLEST_FIRST if self.beat(n) and n not in losers), None)


def judge(earned: Mapping[str, Floats], worst_gain: float | None) -> Ranking:
    """Compare what each way `earned` by block.

    `worst_gain` is None for independent offers that pay what they show, which need only the t
    interval. Elsewhere it may be that nothing can gain. Then a win must stand with one more block
    of that gain, and the ways share the chance of beating the baseline by luck.
    """
    wins = set()
    for one, other in permutations(earned, 2):
        gains = earned[one] - earned[other]
        gains[np.abs(gains) <= _ROUNDING * np.abs(earned[other])] = 0
        luck = _LUCK / (len(earned) - 1 if worst_gain is not None and other == BASELINE else 1)
        wins_by_t = summarise(gains, 1 - 2 * luck).interval[0] > 0
        if wins_by_t and (
            worst_gain is None
            or chance_of_no_gain(np.append(gains, min(worst_gain, gains.min()))) < luck
        ):
            wins.add((one, other))
    return Ranking(frozenset(wins))


def chance_of_no_gain(gains: Floats) -> float:
    """The chance that the mean of `gains` is not positive, under Dirichlet(1, ..., 1) weights.

    Such weights are exponential draws over their sum, so this is the tail of a sum of
    exponentials. The saddlepoint approximation gives it without sampling (Barndorff-Nielsen, 1986).
    A half stands for any chance that is not small.
    """
    if gains.mean() <= 0.5 * gains.std() / math.sqrt(len(gains)):
        return 0.5
    if gains.min() >= 0:
        return 0.0
    scaled = gains / -gains.min()
    low = 0.0
    high = 1.0
    for _ in range(40):
        tilt = (low + high) / 2
        tilted = scaled / (1 + tilt * scaled)
        low, high = (tilt, high) if tilted.sum() > 0 else (low, tilt)
    root = math.sqrt(2 * np.log1p(tilt * scaled).sum())
    score = root + math.log(tilt * math.sqrt(tilted @ tilted) / root) / root
    return math.erfc(score / math.sqrt(2)) / 2
