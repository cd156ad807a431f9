"""What the report's figures show: learning curves and performance profiles."""

import numpy as np

from ..results.folder import Results
from .intervals import Statistic, estimate, share_reaching
from .standings import OVERALL, Measure, finals, measurements, scale_of

Curve = dict[float, Statistic]

_LEVELS = np.arange(101) / 100


def learning_curve(results: Results, task: str, agent: str, measure: Measure) -> Curve:
    """The measure by steps or, over all tasks, by the share of each task's budget."""
    found = measurements(results, task, agent, measure)
    steps = [np.array(results.settings.tasks[name].checkpoints) for name in found]
    if not found:
        return {}
    scale = scale_of(results, task, measure)
    if task != OVERALL:
        return {int(x): estimate([y], scale) for x, y in zip(steps[0], found[task].T, strict=True)}
    curve = {}
    finest = max(steps, key=lambda each: (len(each), each[-1]))
    for share in finest / max(finest[-1], 1):
        # Each task's latest checkpoint. Those were rounded to whole steps.
        latest = [np.count_nonzero(each < share * each[-1] + 1 - 1e-3) - 1 for each in steps]
        if min(latest) >= 0:
            groups = [each[:, at] for each, at in zip(found.values(), latest, strict=True)]
            curve[float(share)] = estimate(groups, scale)
    return curve


def performance_profile(results: Results, task: str, agent: str, measure: Measure) -> Curve:
    """The share of runs that end at each level or above. Every task weighs the same."""
    if not (groups := finals(results, task, agent, measure)):
        return {}
    return {float(level): share_reaching(groups, level) for level in _LEVELS}
