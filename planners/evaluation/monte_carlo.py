"""Monte Carlo policy evaluation."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache, partial
from itertools import filterfalse
from typing import Any

import numpy as np
from typing_extensions import override

from smdp_gym import InputError
from smdp_gym.support import (
    Floats,
    Progress,
    frozen,
    notify,
    real_number,
    require_memory,
    whole_number,
)

from ..backups.threads import Threads
from ..policies.plan import PolicyLike
from ..solvers.chains import require_playable
from ..solvers.horizons import solver_for
from ..wrappers.chain import Problem, WrapperChain
from .advantages import Advantages
from .agents.adapter import PolicyAdapter
from .agents.memory import memory_of
from .agents.playing import can_reset, play_episodes
from .coverage import RareOutcomes, count_visits, notify_if_far_from_exact
from .rollout import Rollout

_DEFAULT_EPISODES, _DEFAULT_STEPWISE = 100_000, 10_000
_MOST_EPISODES = 100_000_000
# A small first sample can miss a rare outcome, show no spread, and stop far too soon.
_FIRST_SAMPLE = 10_000
_BATCH, _JUDGED_AT_ONCE = 2**20, 2**16
# With fewer episodes that lose anything, the spread of the gaps is poorly known.
_FEWEST_LOSSES = 20

# Takes the first episode, one past the last, and a function to call with the share done.
_Play = Callable[[int, int, Callable[[float], None]], Floats]


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A Monte Carlo estimate.

    Attributes:
        mean: The estimated value: the mean return, unless a better estimator was asked for.
        stderr: Its standard error.
        interval: Student's t confidence interval, as (low, high).
        returns: (episodes,) each episode's return.

    Example:
        >>> import planners, smdp_gym
        >>> planners.simulate(smdp_gym.routing(), lambda observations: 1, 50).returns.shape
        (50,)
    """

    mean: float
    stderr: float
    interval: tuple[float, float]
    returns: Floats

    @override
    def __repr__(self) -> str:
        count = len(self.returns)
        return f"<Estimate: {self.mean:.6g}, standard error {self.stderr:.3g}, {count:,} episodes>"


def simulate(
    model: Problem,
    policy: PolicyLike,
    episodes: int | None = None,
    seed: int = 0,
    *,
    against: PolicyLike | None = None,
    precision: float | None = None,
    confidence: float = 0.95,
    deterministic: bool = True,
    threads: int | None = None,
    wrapped: bool | None = None,
    stepwise: bool = False,
    variance_reduction: bool = False,
) -> Estimate:
    """Estimate the value of `policy` from episodes of the environment as given.

    Args:
        model: A `Model`, or an environment that holds one. It is left as it was.
        policy: As for `evaluate`, or one with a memory. Its `predict` gets its state back, and a
            method `reset` is called before each episode.
        episodes: How many to play: by default 100,000, or 10,000 step by step. With `precision`
            it is a limit, by default 100 million, and reaching it gives a `Notice`.
        seed: The same seed gives the same returns, on any number of threads.
        against: Another policy. Both then meet the same draws (common random numbers), and the
            estimate is of how much more `policy` earns: `returns` holds paired differences.
        precision: Play until the interval reaches no further than this from the mean.
        confidence: The level of the interval.
        deterministic: As for `evaluate`.
        threads: All cores by default.
        wrapped: As for `evaluate`.
        stepwise: Play real episodes, step by step and in order, with a batch of one. That happens
            by itself for a wrapper that changes play, and for a policy that shows a memory.
        variance_reduction: Estimate the optimal value less what the policy's decisions lose,
            which is unbiased and far less noisy for a good policy. `returns` stay the real ones.

    Returns:
        The estimate with its standard error and interval, and each episode's return. A `Notice`
        says when the interval may be too narrow because rare outcomes were not drawn.

    Raises:
        InputError: For a policy that does not fit the environment or may never end, and for
            `variance_reduction` under a wrapper that changes play.

    Example:
        >>> import planners, smdp_gym
        >>> low, high = planners.simulate(smdp_gym.grid(), lambda observations: 0.5).interval
        >>> low < 516.6 < high
        True
    """
    seed, wrappers = whole_number("seed", seed), WrapperChain.of(model)
    check_confidence(confidence)
    if precision is not None and real_number("precision", precision) <= 0:
        raise InputError(f"precision must be above 0, not {precision}")
    if variance_reduction and wrappers.changing:
        raise InputError(
            f"variance_reduction rests on the model's optimum, which does not hold under "
            f"{', '.join(wrappers.changing)}: leave out one or the other"
        )
    advantages = Advantages(wrappers.model, threads) if variance_reduction else None
    workers = Threads(threads)
    with workers.started(), ExitStack() as exits:
        adapters = [
            exits.enter_context(PolicyAdapter(wrappers, each, deterministic, wrapped, workers))
            for each in ([policy] if against is None else [policy, against])
        ]
        # Probing a policy takes calls, so it is left out where play is step by step anyway.
        asked, has_memory = stepwise, cache(lambda adapter: memory_of(adapter) is not None)
        stepwise = asked or bool(wrappers.changing) or any(map(has_memory, adapters))
        if not solver_for(wrappers.model).always_ends and not wrappers.changing:
            for adapter in filterfalse(has_memory, adapters):
                require_playable(adapter.backup())
        visited = np.zeros(wrappers.model.n_states)

        def player(adapter: PolicyAdapter) -> _Play:
            if not stepwise:
                return Rollout(adapter, seed, advantages).play
            resets = asked or (can_reset(adapter.own) and has_memory(adapter))
            return partial(_play_stepwise, adapter, seed, advantages, resets, visited)

        plays = list(map(player, adapters))
        if episodes is None:
            episodes = _DEFAULT_STEPWISE if stepwise else _DEFAULT_EPISODES
            episodes = episodes if precision is None else _MOST_EPISODES
        limit = whole_number("episodes", episodes, 1)
        target = limit if precision is None else min(limit, _FIRST_SAMPLE)
        totals = np.zeros((1 if advantages is None else 2, 0))
        while True:
            totals = _extend(totals, target, plays)
            samples = totals[0]
            if advantages is not None:
                samples = (advantages.plan.value if against is None else 0.0) - totals[1]
            estimate = summarise(samples, confidence, totals[0])
            half_width = estimate.interval[1] - estimate.mean
            if precision is None or half_width <= precision:
                break
            if target == limit:
                notify(f"stopped at {limit:,} episodes, with a precision of only {half_width:.3g}")
                break
            growth = min(1.1 * min(half_width / precision, 10) ** 2, 100)
            target = min(math.ceil(target * growth), limit)
        losses = 0 if advantages is None else np.count_nonzero(totals[1])
        # Played step by step, any policy but a plan's may have a memory that nothing has shown.
        is_table = not stepwise or all(each.planned is not None for each in adapters)
        is_table &= not wrappers.changing
        sample = estimate.mean, estimate.stderr, target
        if 0 < losses < _FEWEST_LOSSES:
            notify(
                f"only {losses} of {target:,} episodes lost anything, so the interval may be too "
                "narrow: play more"
            )
        elif target > 1 and not (is_table and notify_if_far_from_exact(adapters, *sample)):
            rare = RareOutcomes(wrappers.model, advantages.plan.values if advantages else None)
            rare.notify_if_too_narrow(*sample, visited / len(adapters) if stepwise else None)
    return estimate


def _play_stepwise(
    adapter: PolicyAdapter,
    seed: int,
    advantages: Advantages | None,
    resets: bool,
    visited: Floats,
    first: int,
    last: int,
    heartbeat: Callable[[float], None],
) -> Floats:
    """As `Rollout.play`, in the environment itself. It counts its epochs in `visited`."""
    totals = np.zeros((last - first, 1 if advantages is None else 2))
    unjudged: list[tuple[int, Any, bool]] = []
    for row, steps in enumerate(play_episodes(adapter, seed, first, last, resets)):
        totals[row, 0] = sum(step.reward for step in steps)
        count_visits(visited, np.concatenate([step.indices for step in steps]))
        heartbeat(row / len(totals))
        if advantages is not None:
            unjudged += [(row, step.indices[0], step.accepted) for step in steps]
            if len(unjudged) >= _JUDGED_AT_ONCE or row + 1 == len(totals):
                rows, indices, accepted = map(np.array, zip(*unjudged, strict=True))
                np.add.at(totals[:, 1], rows, advantages.gaps(indices, accepted))
                unjudged = []
    return totals


def _extend(totals: Floats, target: int, plays: Sequence[_Play]) -> Floats:
    """Play on to `target` episodes. The rows of `totals` are their returns and their gaps."""
    require_memory(24 * len(totals) * target, f"a sample of {target:,} episodes")
    longer, done = np.empty((len(totals), target)), totals.shape[1]
    longer[:, :done] = totals
    with Progress("Simulating", target) as progress:
        for first in range(done, target, _BATCH):
            last = min(first + _BATCH, target)

            def heartbeat(share: float, first: int = first, last: int = last) -> None:
                progress.update(first + share * (last - first))

            played = [play(first, last, heartbeat) for play in plays]
            longer[:, first:last] = (played[0] - sum(played[1:])).T
            progress.update(last)
    return frozen(longer)


def check_confidence(confidence: float) -> None:
    if not 0 < real_number("confidence", confidence) < 1:
        raise InputError(f"confidence must lie between 0 and 1, not {confidence}")


def summarise(samples: Floats, confidence: float, returns: Floats | None = None) -> Estimate:
    """The mean of `samples` with its Student's t interval. By default they are the returns too."""
    from scipy.special import stdtrit

    returns = samples if returns is None else returns
    # The mean of equal numbers can differ from them by rounding.
    is_certain = samples.min() == samples.max()
    count, mean = len(samples), float(samples[0] if is_certain else samples.mean())
    if count == 1:
        return Estimate(mean, math.inf, (-math.inf, math.inf), returns)
    stderr = 0.0 if is_certain else float(samples.std(ddof=1)) / math.sqrt(count)
    half_width = float(stdtrit(count - 1, (1 + confidence) / 2)) * stderr
    return Estimate(mean, stderr, (mean - half_width, mean + half_width), returns)
