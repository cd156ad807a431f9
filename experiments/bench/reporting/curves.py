"""What the report's figures show: learning curves and performance profiles."""

import numpy as np

from smdp_gym.support import Ints

from ..results.folder import Results
from .intervals import Statistic, estimate, share_reaching
from .standings import OVERALL, Measure, finals, measurements, scale_of

Curve = dict[float, Statistic]  # y by x

_LEVELS = np.arange(101) / 100
_ALMOST_A_STEP = 1 - 1e-3


def learning_curve(results: Results, task: str, agent: str, measure: Measure) -> Curve:
    """The measure by steps or, over all tasks, by the share of each task's budget."""
    by_task = measurements(results, task, agent, measure)
    if not by_task:
        return {}
    scale = scale_of(results, task, measure)

    if task != OVERALL:
        checkpoints = results.settings.tasks[task].checkpoints
        return {
            steps: estimate([by_seed], scale)
            for steps, by_seed in zip(checkpoints, by_task[task].T, strict=True)
        }

    schedules = {name: np.array(results.settings.tasks[name].checkpoints) for name in by_task}
    finest = max(schedules.values(), key=lambda each: (len(each), each[-1]))
    curve: Curve = {}
    for share in finest / max(finest[-1], 1):
        latest = {name: _latest_checkpoint(each, share) for name, each in schedules.items()}
        if min(latest.values()) >= 0:
            groups = [by_task[name][:, index] for name, index in latest.items()]
            curve[float(share)] = estimate(groups, scale)
    return curve


def _latest_checkpoint(checkpoints: Ints, share: float) -> int:
    """The index of the last checkpoint within this share of the budget, or -1 if there is none."""
    # Checkpoints were rounded to whole steps, so one may lie just beyond its share.
    is_reached = checkpoints < share * checkpoints[-1] + _ALMOST_A_STEP
    return int(np.count_nonzero(is_reached)) - 1


def performance_profile(results: Results, task: str, agent: str, measure: Measure) -> Curve:
    """The share of runs that end at each level or above. Every task weighs the same."""
    groups = finals(results, task, agent, measure)
    if not groups:
        return {}
    return {float(level): share_reaching(groups, level) for level in _LEVELS}
