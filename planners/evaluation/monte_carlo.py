"""Monte Carlo policy evaluation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from smdp_gym.model.core import model_of
from smdp_gym.support.arrays import Floats, frozen
from smdp_gym.support.errors import InputError, notify, real_number, whole_number
from smdp_gym.support.memory import require_memory
from smdp_gym.support.progress import Progress

from ..sweep import Sweeper
from .rollout import Player

_DEFAULT_EPISODES = 100_000
_MOST_EPISODES = 100_000_000
# A small first sample can miss a rare outcome, show no spread, and stop far too soon.
_FIRST_SAMPLE = 10_000
_BATCH = 2**20


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A Monte Carlo estimate.

    Attributes:
        mean: The mean return.
        stderr: Its standard error.
        interval: Student's t confidence interval, as (low, high).
        returns: (episodes,) each episode's return.
    """

    mean: float
    stderr: float
    interval: tuple[float, float]
    returns: Floats

    def __repr__(self) -> str:
        count = len(self.returns)
        return f"<Estimate: {self.mean:.6g}, standard error {self.stderr:.3g}, {count:,} episodes>"


def simulate(
    model: Any,
    policy: Any,
    episodes: int | None = None,
    seed: int = 0,
    *,
    against: Any = None,
    precision: float | None = None,
    confidence: float = 0.95,
    deterministic: bool = True,
    threads: int | None = None,
) -> Estimate:
    """Estimate the value of `policy` from episodes.

    Args:
        model: A `Model`, or an environment that holds one.
        policy: As for `evaluate`.
        episodes: How many to play; 100,000 by default. With `precision` it is a limit, by
            default 100 million, and reaching it gives a `Notice`.
        seed: The same seed gives the same returns, on any number of threads.
        against: Another policy. Both then meet the same draws (common random numbers), and the
            estimate is of how much more `policy` earns: `returns` holds paired differences.
        precision: Play until the interval reaches no further than this from the mean.
        confidence: The level of the interval.
        deterministic: As for `evaluate`.
        threads: All cores by default.
    """
    seed = whole_number("seed", seed)
    if not 0 < real_number("confidence", confidence) < 1:
        raise InputError(f"confidence must lie between 0 and 1, not {confidence}")
    if precision is not None and real_number("precision", precision) <= 0:
        raise InputError(f"precision must be above 0, not {precision}")
    if episodes is None:
        episodes = _DEFAULT_EPISODES if precision is None else _MOST_EPISODES
    limit = whole_number("episodes", episodes, 1)
    target = limit if precision is None else min(limit, _FIRST_SAMPLE)
    returns = np.zeros(0)
    with Sweeper(model_of(model), threads) as sweep:
        policies = [policy] if against is None else [policy, against]
        players = [Player(sweep, each, deterministic, seed) for each in policies]
        while True:
            returns = _extend(returns, target, players)
            estimate = _summarise(returns, confidence)
            half_width = estimate.interval[1] - estimate.mean
            if precision is None or half_width <= precision:
                return estimate
            if target == limit:
                notify(f"stopped at {limit:,} episodes, with a precision of only {half_width:.3g}")
                return estimate
            growth = min(1.1 * min(half_width / precision, 10) ** 2, 100)
            target = min(math.ceil(target * growth), limit)


def _extend(returns: Floats, target: int, players: Sequence[Player]) -> Floats:
    require_memory(16 * target, f"a sample of {target:,} episodes")
    longer = np.empty(target)
    longer[: len(returns)] = returns
    with Progress("Simulating", target) as progress:
        for first in range(len(returns), target, _BATCH):
            last = min(first + _BATCH, target)

            def heartbeat(share: float, first: int = first, last: int = last) -> None:
                progress.update(first + share * (last - first))

            played = [player.play(first, last, heartbeat) for player in players]
            longer[first:last] = played[0] - sum(played[1:])
            progress.update(last)
    return frozen(longer)


def _summarise(returns: Floats, confidence: float) -> Estimate:
    from scipy.special import stdtrit

    count, mean = len(returns), float(returns.mean())
    if count == 1:
        return Estimate(mean, math.inf, (-math.inf, math.inf), returns)
    stderr = float(returns.std(ddof=1)) / math.sqrt(count)
    half_width = float(stdtrit(count - 1, (1 + confidence) / 2)) * stderr
    return Estimate(mean, stderr, (mean - half_width, mean + half_width), returns)
