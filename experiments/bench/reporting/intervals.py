"""Statistics over seeds, with 95% intervals. A group holds one task's runs, one for each seed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smdp_gym.support import Floats

FEWEST_SEEDS = 5  # for an interval. Fewer too often miss that an agent sometimes fails.
SAME = 1e-9  # Numbers that are relatively closer than this differ by rounding alone.
_TAIL = 0.025  # the probability on each side of a 95% interval


class Statistic(NamedTuple):
    """A statistic, and its 95% interval if it has one."""

    middle: float | None = None
    low: float | None = None
    high: float | None = None


class Scale(NamedTuple):
    """What is known of a measure before any run: its limits, and the size of its rounding."""

    least: float = -np.inf
    most: float = np.inf
    unit: float = 1.0  # the size of the numbers that it is worked out from


def interquartile_mean(samples: Floats) -> float:
    """The mean without the lowest and highest quarter, rounded down."""
    trimmed = len(samples) // 4
    return float(np.sort(samples)[trimmed : len(samples) - trimmed].mean())


def estimate(groups: Sequence[Floats], scale: Scale) -> Statistic:
    """The groups' joint interquartile mean. Differences between tasks do not count as noise."""
    if not groups:
        return Statistic()
    runs = np.concatenate(groups)
    middle = interquartile_mean(runs)
    if min(map(len, groups)) < FEWEST_SEEDS:
        return Statistic(middle)
    margin = _margin(groups, scale.unit)
    if margin is None:
        return Statistic(middle)
    # A run beyond a limit, by sampling or rounding, shows that the limit does not quite hold.
    least = min(scale.least, float(runs.min()))
    most = max(scale.most, float(runs.max()))
    return Statistic(middle, max(middle - margin, least), min(middle + margin, most))


def _margin(groups: Sequence[Floats], unit: float) -> float | None:
    """Half the width of a winsorized t interval for the trimmed mean, stratified by task.

    Tukey and McLaughlin winsorize at the sample's quartiles, which hides one failure in five runs
    altogether. This winsorizes at the quartiles' outer confidence limits, which tend to them.
    None if the seeds are tied, as they then say nothing of how far off another could be.
    """
    from scipy import special, stats

    ordered = np.sort(np.concatenate(groups))
    count = len(ordered)
    n_clipped = max(int(stats.binom.ppf(_TAIL, count, 0.25)) - 1, 0)  # at each end
    winsorized = [np.clip(group, ordered[n_clipped], ordered[-1 - n_clipped]) for group in groups]
    if all(np.ptp(group) <= SAME * max(unit, np.abs(group).max()) for group in winsorized):
        return None

    spread = max(np.ptp(group) for group in winsorized)  # A unit in which no square overflows.
    seeds = np.array([len(group) for group in groups])
    variances = seeds * np.array([np.var(group / spread, ddof=1) for group in winsorized])
    degrees_of_freedom = variances.sum() ** 2 / np.sum(variances**2 / (seeds - 1))  # Welch's

    kept = count - 2 * (count // 4)  # the runs in the interquartile mean
    standard_error = spread * np.sqrt(variances.sum()) / kept
    return float(special.stdtrit(degrees_of_freedom, 1 - _TAIL) * standard_error)


def share_reaching(groups: Sequence[Floats], level: float) -> Statistic:
    """The share of runs at `level` or above. Every task weighs the same."""
    shares = [float(np.mean(group >= level - SAME)) for group in groups]
    return _mean_share(shares, [len(group) for group in groups])


def probability_of_improvement(ours: Sequence[Floats], theirs: Sequence[Floats]) -> Statistic:
    """The chance that our run outscores theirs on a task drawn at random. A tie counts half."""
    chances = []
    trials = []
    for one, other in zip(ours, theirs, strict=True):
        lead = one[:, None] - other
        wins = np.where(np.abs(lead) <= SAME, 0.5, lead > 0)
        chances.append(float(wins.mean()))
        # Pairs share runs. Against an agent that always scores the same, each run is one trial.
        trials.append(min(len(one), len(other)))
    return _mean_share(chances, trials)


def _mean_share(shares: Sequence[float], trials: Sequence[int]) -> Statistic:
    """The mean of the tasks' shares, with the Clopper-Pearson interval of as many even trials."""
    from scipy import special

    share = float(np.mean(shares))
    if min(trials) < FEWEST_SEEDS:
        return Statistic(share)
    effective_trials = len(trials) ** 2 / sum(1 / each for each in trials)
    successes = share * effective_trials
    failures = (1 - share) * effective_trials
    low = special.betaincinv(successes, failures + 1, _TAIL) if successes else 0.0
    high = special.betaincinv(successes + 1, failures, 1 - _TAIL) if failures else 1.0
    return Statistic(share, float(low), float(high))
