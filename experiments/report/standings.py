"""The leaderboard: interquartile means over seeds, with bootstrap intervals."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from smdp_gym.internal import write_rows
from smdp_gym.support import Floats

from ..bench.folder import Results

OVERALL = "all"
RESAMPLES = 2000


class Standing(NamedTuple):
    """One agent's final policies on one task, or on all. None stands for too few runs."""

    task: str
    agent: str
    runs: int  # that finished
    failed: int
    steps: int | None = None
    score: float | None = None
    score_low: float | None = None
    score_high: float | None = None
    median_score: float | None = None
    value: float | None = None
    regret: float | None = None

    def score_columns(self) -> tuple[float | None, ...]:
        return self.score, self.score_low, self.score_high, self.regret


def interquartile_mean(samples: Any) -> Any:
    """The mean of the last axis without its lowest and highest quarter, rounded down."""
    from scipy.stats import trim_mean

    return trim_mean(samples, 0.25, axis=-1)


def bootstrap_interval(groups: Sequence[Floats]) -> tuple[float, float]:
    """A 95% interval for the groups' joint interquartile mean. Each is resampled apart."""
    generator = np.random.default_rng(0)
    resampled = [generator.choice(group, (RESAMPLES, len(group))) for group in groups]
    low, high = np.quantile(interquartile_mean(np.hstack(resampled)), (0.025, 0.975))
    return float(low), float(high)


def standings(results: Results, task: str) -> list[Standing]:
    """Every agent on `task`, or on all tasks together, best first."""
    rows = [_standing(results, task, agent) for agent in results.settings.agents]
    return sorted(rows, key=lambda row: np.inf if row.score is None else -row.score)


def all_standings(results: Results) -> list[Standing]:
    return [row for task in (*results.settings.tasks, OVERALL) for row in standings(results, task)]


def write_standings(path: Path, results: Results) -> None:
    labels = (*results.settings.tasks, *results.settings.agents)
    write_rows(path, Standing._fields, all_standings(results), labels)


def _standing(results: Results, task: str, agent: str) -> Standing:
    tasks = list(results.settings.tasks) if task == OVERALL else [task]
    finals = [[run.checkpoints[-1] for run in results.of(each, agent)] for each in tasks]
    failed = sum(len(results.of(each, agent, failed=True)) for each in tasks)
    row = Standing(task, agent, sum(map(len, finals)), failed)
    # An agent that crashes on the hard tasks must not lead by its scores on the easy ones.
    if not all(finals):
        return row
    scores = [np.array([final.score for final in group]) for group in finals]
    joined = np.concatenate(scores)
    row = row._replace(
        score=float(interquartile_mean(joined)), median_score=float(np.median(joined))
    )
    if min(map(len, scores)) > 1:
        low, high = bootstrap_interval(scores)
        row = row._replace(score_low=low, score_high=high)
    if task == OVERALL:
        return row
    value, regret = interquartile_mean(
        np.array([(each.value, each.regret) for each in finals[0]]).T
    )
    return row._replace(steps=finals[0][0].steps, value=float(value), regret=float(regret))
