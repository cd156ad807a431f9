"""What the report's figures show: learning curves, performance profiles and comparisons."""

from collections.abc import Sequence

import numpy as np

from smdp_gym.support import Floats

from .results import Results
from .standings import OVERALL, RESAMPLES, SAME, Measure, Statistic, estimate, finals, measurements

Curve = dict[float, Statistic]

_LEVELS = np.arange(101) / 100


def learning_curve(results: Results, task: str, agent: str, measure: Measure) -> Curve:
    """The measure by steps or, over all tasks, by the share of each task's budget."""
    found = measurements(results, task, agent, measure)
    steps = [np.array(results.settings.tasks[name].checkpoints) for name in found]
    if not found:
        return {}
    if task != OVERALL:
        return {int(x): estimate([y]) for x, y in zip(steps[0], found[task].T, strict=True)}
    curve, finest = {}, max(steps, key=lambda each: (len(each), each[-1]))
    for share in finest / max(finest[-1], 1):
        # Each task's latest checkpoint. Those were rounded to whole steps.
        latest = [np.count_nonzero(each < share * each[-1] + 1 - 1e-3) - 1 for each in steps]
        if min(latest) >= 0:
            groups = [each[:, at] for each, at in zip(found.values(), latest, strict=True)]
            curve[float(share)] = estimate(groups)
    return curve


def performance_profile(results: Results, task: str, agent: str, measure: Measure) -> Curve:
    """The share of runs that end at each level or above. Every task weighs the same."""
    if not (groups := finals(results, task, agent, measure)):
        return {}
    generator = np.random.default_rng(0)
    reached = [group[:, None] >= _LEVELS - SAME for group in groups]
    shares = np.mean([_weights(generator, len(each)) @ each for each in reached], axis=0)
    return {float(level): _summary(shares[:, at], groups) for at, level in enumerate(_LEVELS)}


def probability_of_improvement(ours: Sequence[Floats], theirs: Sequence[Floats]) -> Statistic:
    """The chance that our run outscores theirs on a task drawn at random. A tie counts half."""
    generator = np.random.default_rng(0)
    chances = []
    for one, other in zip(ours, theirs, strict=True):
        lead = one[:, None] - other
        wins = np.where(np.abs(lead) <= SAME, 0.5, lead > 0)
        against_each = _weights(generator, len(one)) @ wins
        chances.append(np.sum(against_each * _weights(generator, len(other)), axis=1))
    return _summary(np.mean(chances, axis=0), [*ours, *theirs])


def _weights(generator: np.random.Generator, seeds: int) -> Floats:
    """(1 + RESAMPLES, seeds): each seed's weight in the sample itself, then in each resample."""
    even = np.full(seeds, 1 / seeds)
    return np.vstack([even, generator.multinomial(seeds, even, RESAMPLES) / seeds])


def _summary(statistics: Floats, groups: Sequence[Floats]) -> Statistic:
    interval = np.quantile(statistics[1:], (0.025, 0.975)) if min(map(len, groups)) > 1 else ()
    return Statistic(float(statistics[0]), *map(float, interval))
