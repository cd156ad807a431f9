"""What the report's figures show: learning curves and performance profiles."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from smdp_gym.support import Floats, Ints

from ..results.folder import Results
from .intervals import SAME, Statistic, estimate, share_reaching
from .standings import OVERALL, Measure, finals, measurements, scale_of

Curve = dict[float, Statistic]  # y by x

LOWEST_SHOWN = -1.0  # Where the gain is small, an untrained agent's share of it is far below 0.
_N_LEVELS = 101
_LEAST_MARGIN = 0.001  # of a profile, beside its worst and its best run
_POLE = 1.001  # A stretched axis is logarithmic in the distance from this, so 1 has a place.
_LEAST_STRETCHED = 0.02  # A shorter range of levels is as clear on an even axis.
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
    levels = profile_axis(results, task, measure).levels
    return {float(level): share_reaching(groups, level) for level in levels}


class ProfileAxis(NamedTuple):
    """The levels that all agents' profiles share. If stretched, they crowd towards 1."""

    levels: Floats
    is_stretched: bool


def profile_axis(results: Results, task: str, measure: Measure) -> ProfileAxis:
    """From the worst run to the best, and stretched if most runs would pile up just below 1."""
    agents = results.settings.agents
    groups = [group for agent in agents for group in finals(results, task, agent, measure)]
    ends = np.concatenate(groups) if groups else np.ones(1)
    ends = ends.clip(LOWEST_SHOWN)
    worst = ends.min()
    best = ends.max()

    is_at_most_one = best <= 1 + SAME  # An agent can beat a network's plan.
    is_piled = 1 - np.median(ends) < (1 - worst) / 10
    if is_at_most_one and is_piled and 1 - worst > _LEAST_STRETCHED:
        places = np.linspace(stretch(worst), stretch(1.0), _N_LEVELS)
        return ProfileAxis(unstretch(places).round(12), is_stretched=True)

    margin = max((best - worst) / 50, _LEAST_MARGIN)
    highest = min(best + margin, 1.0) if is_at_most_one else best + margin
    return ProfileAxis(np.linspace(worst - margin, highest, _N_LEVELS), is_stretched=False)


def stretch(levels: ArrayLike) -> Floats:
    """Where `levels` lie on a stretched axis."""
    distances = np.subtract(_POLE, levels).clip(SAME)  # Matplotlib asks beyond the axis too.
    return np.asarray(-np.log(distances))


def unstretch(places: ArrayLike) -> Floats:
    """The inverse of `stretch`."""
    return np.asarray(_POLE - np.exp(np.negative(places)))
