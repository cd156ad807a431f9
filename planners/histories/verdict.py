"""Which ways of deciding beat which significantly in a backtest, and the one to recommend."""

import math
from collections.abc import Mapping
from itertools import permutations
from typing import NamedTuple

import numpy as np

from smdp_gym.support import Floats

from ..evaluation.monte_carlo import summarise

# The ways of deciding that a backtest compares.
SIMPLEST_FIRST = ("schedule", "fixed_cutoff", "rule")
BASELINE = "accept_all"
_SIGNIFICANCE_LEVEL = 0.025  # one-sided
_ROUNDING = 1e-12  # A relative difference this small is none.
_HALVINGS = 40  # in the search for a saddlepoint


class Ranking(NamedTuple):
    """The outcome of all paired comparisons. Names are those of `SIMPLEST_FIRST` and `BASELINE`."""

    wins: frozenset[tuple[str, str]]  # (winner, loser)

    def beat(self, one: str, other: str = BASELINE) -> bool:
        """Whether `one` earned significantly more than `other`."""
        return (one, other) in self.wins

    @property
    def recommended(self) -> str | None:
        """The simplest that beat taking everything, and that no other beat."""
        losers = {loser for _, loser in self.wins}
        for way in SIMPLEST_FIRST:
            if self.beat(way) and way not in losers:
                return way
        return None


def judge(earned: Mapping[str, Floats], worst_gain: float | None) -> Ranking:
    """Compare every two ways of deciding. `earned` holds (n_blocks,) amounts for each way's name.

    `worst_gain` is None for independent offers that pay what they show, and a paired t test is
    then enough. With other offers it may be that no way can gain, and the test is stricter: a win
    must survive one more block in which it gains only `worst_gain`, and the comparisons with the
    baseline share one significance level (Bonferroni's correction).
    """
    wins = set()
    for one, other in permutations(earned, 2):
        gains = earned[one] - earned[other]
        gains[np.abs(gains) <= _ROUNDING * np.abs(earned[other])] = 0

        level = _SIGNIFICANCE_LEVEL
        if worst_gain is not None and other == BASELINE:
            level /= len(earned) - 1
        if _is_significant(gains, level, worst_gain):
            wins.add((one, other))
    return Ranking(frozenset(wins))


def _is_significant(gains: Floats, level: float, worst_gain: float | None) -> bool:
    """Whether the mean of `gains` is above 0 at this one-sided significance `level`."""
    least_mean, _ = summarise(gains, 1 - 2 * level).interval
    passes_t_test = least_mean > 0
    if worst_gain is None or not passes_t_test:
        return passes_t_test

    with_a_bad_block = np.append(gains, min(worst_gain, gains.min()))
    return chance_of_no_gain(with_a_bad_block) < level


def chance_of_no_gain(gains: Floats) -> float:
    """The chance that the mean of `gains` is not positive, under Dirichlet(1, ..., 1) weights.

    Such weights are exponential draws over their sum, so this is the tail of a sum of
    exponentials. The saddlepoint approximation gives it without sampling (Barndorff-Nielsen, 1986).
    A half stands for any chance that is not small.
    """
    standard_error = gains.std() / math.sqrt(len(gains))
    if gains.mean() <= 0.5 * standard_error:
        return 0.5
    if gains.min() >= 0:
        return 0.0

    # The saddlepoint is the tilt at which the gains sum to 0. At this scale it is between 0 and 1.
    scaled = gains / -gains.min()
    low = 0.0
    high = 1.0
    for _ in range(_HALVINGS):
        tilt = (low + high) / 2
        tilted = scaled / (1 + tilt * scaled)
        if tilted.sum() > 0:
            low = tilt
        else:
            high = tilt

    # The corrected root of the likelihood ratio is very nearly standard normal.
    root = math.sqrt(2 * np.log1p(tilt * scaled).sum())
    standardised_tilt = tilt * math.sqrt(tilted @ tilted)
    score = root + math.log(standardised_tilt / root) / root
    return math.erfc(score / math.sqrt(2)) / 2
