"""Monte Carlo policy evaluation."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from typing_extensions import override

from smdp_gym import InputError, ResourceNetwork
from smdp_gym.envs.networks.features import NetworkFeatures
from smdp_gym.support import (
    Floats,
    Progress,
    frozen,
    notify,
    real_number,
    require_memory,
    standard_error,
    whole_number,
)
from smdp_gym.support.messages import argument

from ..backups.threads import Threads
from ..horizons.choice import solver_for
from ..networks.solve import NetworkPlan
from ..networks.surplus import Surplus
from ..policies.plan import PolicyLike
from ..wrappers.chain import Problem, WrapperChain
from .advantages import Advantages
from .agents.adapter import PolicyAdapter
from .agents.memory import memory_of
from .agents.network_player import NetworkPlayer
from .agents.player import Player
from .agents.playing import can_reset
from .coverage import RareOutcomes, notify_if_far_from_exact
from .network_rollout import NetworkRollout, notify_of_rare_requests, surplus_for
from .rollout import Rollout
from .stepwise import StepwiseRollout, judge_by_gaps, judge_by_surplus

_DEFAULT_EPISODES = 100_000
_DEFAULT_STEPWISE = 10_000
_NETWORK_DIVISOR = 10  # A network's episodes are long, and their returns vary less.
_MOST_EPISODES = 100_000_000
# A small first sample can miss a rare outcome, show no spread, and stop far too soon.
_FIRST_SAMPLE = 10_000
# To reach a precision, the sample grows to a little more than seems needed, but not without limit.
_GROWTH_MARGIN = 1.1
_MOST_GROWTH = 100
_BATCH = 2**20  # episodes that are played in one call
_BYTES_PER_TOTAL = 24  # with the copies that summarising makes
# With fewer episodes that lose anything, the spread of the gaps is poorly known.
_FEWEST_LOSSES = 20

# A rollout's `play`. It takes the first episode, one past the last, and a function to call with the
# share done. It gives a row for each episode: its return and, for variance reduction, its
# shortfall, whose mean is a known baseline less the policy's value.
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
    model: Problem | ResourceNetwork,
    policy: PolicyLike | NetworkPlan,
    episodes: int | None = None,
    seed: int = 0,
    *,
    against: PolicyLike | NetworkPlan | None = None,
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
        model: A `Model`, a `ResourceNetwork`, or an environment of either. It is left as it was.
        policy: As for `evaluate`, or one with a memory. Its `predict` gets its state back, and a
            method `reset` is called before each episode. A network takes a `NetworkPlan` too.
        episodes: How many to play: by default 100,000, or 10,000 step by step; on a network, a
            tenth of that. With `precision` it is a limit, by default 100 million, and reaching it
            gives a `Notice`.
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
            On a network, it uses a plan's prices as a control variate.

    Returns:
        The estimate with its standard error and interval, and each episode's return. A `Notice`
        says when the interval may be too narrow because rare outcomes were not drawn.

    Raises:
        InputError: For a policy that does not fit the environment or may never end, for a
            wrapper that swaps its environment for another, and for `variance_reduction` under a
            wrapper that changes play.

    Example:
        >>> import planners, smdp_gym
        >>> low, high = planners.simulate(smdp_gym.grid(), lambda observations: 0.5).interval
        >>> low < 516.6 < high
        True
    """
    seed = whole_number("seed", seed)
    wrappers = WrapperChain.of(model)
    check_confidence(confidence)
    if precision is not None and real_number("precision", precision) <= 0:
        raise InputError(argument("precision") + f" must be above 0, not {precision}")
    if variance_reduction and wrappers.changing:
        raise InputError(
            argument("variance_reduction") + " rests on the problem's own rewards and ends, which "
            f"do not hold under {', '.join(wrappers.changing)}: leave out one or the other"
        )

    policies = [policy] if against is None else [policy, against]
    sampling = _Sampling(episodes, precision, confidence)
    workers = Threads(threads)
    with workers.started(), ExitStack() as exits:
        if isinstance(wrappers.encoder, NetworkFeatures):
            players = [
                exits.enter_context(NetworkPlayer(wrappers, each, deterministic, wrapped))
                for each in policies
            ]
            surplus = surplus_for(players, threads) if variance_reduction else None
            return _on_network(players, seed, sampling, stepwise, surplus)

        advantages = Advantages(wrappers.model, threads) if variance_reduction else None
        adapters = [
            exits.enter_context(PolicyAdapter(wrappers, each, deterministic, wrapped, workers))
            for each in policies
        ]
        return _on_model(adapters, seed, sampling, stepwise, advantages)


class _Sampling(NamedTuple):
    """How much to play, as `simulate` was told."""

    episodes: int | None
    precision: float | None
    confidence: float

    def draw(
        self, plays: Sequence[_Play], default_episodes: int, baseline: float | None
    ) -> tuple[Estimate, Floats]:
        """The estimate for the first of `plays`, less any second, and the episodes' totals.

        Without a `baseline`, the totals are (1, episodes) returns, and the estimate is their mean.
        With one, a second row holds shortfalls, and the estimate is the baseline less their mean.
        """
        precision = self.precision
        episodes = self.episodes
        if episodes is None:
            episodes = default_episodes if precision is None else _MOST_EPISODES
        limit = whole_number("episodes", episodes, 1)
        target = limit if precision is None else min(limit, default_episodes, _FIRST_SAMPLE)

        totals = np.zeros((1 if baseline is None else 2, 0))
        while True:
            totals = _extend(totals, target, plays)
            returns = totals[0]
            samples = returns if baseline is None else baseline - totals[1]
            estimate = summarise(samples, self.confidence, returns)

            half_width = estimate.interval[1] - estimate.mean
            if precision is None or half_width <= precision:
                return estimate, totals
            if target == limit:
                notify(f"stopped at {limit:,} episodes, with a precision of only {half_width:.3g}")
                return estimate, totals

            # The width falls with the square root of the number of episodes.
            excess_width = min(half_width / precision, math.sqrt(_MOST_GROWTH))
            growth = min(_GROWTH_MARGIN * excess_width**2, _MOST_GROWTH)
            target = min(math.ceil(target * growth), limit)


class _RolloutMode:
    """Whether policies are played step by step, or many episodes side by side.

    Attributes:
        is_stepwise: True if the user asked for it, a wrapper changes play or a policy has a memory.
        has_memory: Probes a player, once. That calls the policy, so it is done only if needed.
    """

    def __init__(self, players: Sequence[Player], asked_for_stepwise: bool) -> None:
        self._asked_for_stepwise = asked_for_stepwise
        self.has_memory = cache(lambda player: memory_of(player) is not None)
        self.is_stepwise = (
            asked_for_stepwise
            or bool(players[0].wrappers.changing)
            or any(self.has_memory(player) for player in players)
        )

    @property
    def default_episodes(self) -> int:
        """How many episodes of a model are played if the user does not say."""
        return _DEFAULT_STEPWISE if self.is_stepwise else _DEFAULT_EPISODES

    def resets(self, player: Player) -> bool:
        """Whether the policy's `reset` is called before each episode."""
        if self._asked_for_stepwise:
            return True
        return can_reset(player.user_object) and self.has_memory(player)


def _on_model(
    adapters: Sequence[PolicyAdapter],
    seed: int,
    sampling: _Sampling,
    stepwise: bool,
    advantages: Advantages | None,
) -> Estimate:
    """`simulate` on a model, for one policy or the difference of two."""
    wrappers = adapters[0].wrappers
    mode = _RolloutMode(adapters, stepwise)
    solver = solver_for(wrappers.model)
    if not solver.always_ends and not wrappers.changing:
        for adapter in adapters:
            if not mode.has_memory(adapter):
                solver.require_playable(adapter.backup())

    judge = None
    baseline = None
    if advantages is not None:
        judge = partial(judge_by_gaps, advantages)
        # In a difference of two policies, the optimal value cancels.
        baseline = advantages.plan.value if len(adapters) == 1 else 0.0

    visited = np.zeros(wrappers.model.n_states)
    plays: list[_Play] = []
    for adapter in adapters:
        if mode.is_stepwise:
            plays.append(StepwiseRollout(adapter, seed, mode.resets(adapter), judge, visited).play)
        else:
            plays.append(Rollout(adapter, seed, advantages).play)
    estimate, totals = sampling.draw(plays, mode.default_episodes, baseline)

    n_losing = 0 if advantages is None else np.count_nonzero(totals[1])
    if 0 < n_losing < _FEWEST_LOSSES:
        notify(
            f"only {n_losing} of {len(estimate.returns):,} episodes lost anything, so the interval "
            "may be too narrow: play more"
        )
    else:
        visits_per_policy = visited / len(adapters) if mode.is_stepwise else None
        _check_coverage(estimate, adapters, mode, advantages, visits_per_policy)
    return estimate


def _check_coverage(
    estimate: Estimate,
    adapters: Sequence[PolicyAdapter],
    mode: _RolloutMode,
    advantages: Advantages | None,
    visited: Floats | None,
) -> None:
    """Give a notice if the interval is far from the exact value, or may have missed outcomes."""
    wrappers = adapters[0].wrappers
    count = len(estimate.returns)
    if count == 1:  # The interval is infinite.
        return

    # Played step by step, any policy but a plan's may have a memory that nothing has shown.
    are_tables = not mode.is_stepwise or all(each.planned is not None for each in adapters)
    if are_tables and not wrappers.changing:
        was_compared = notify_if_far_from_exact(adapters, estimate.mean, estimate.stderr, count)
        if was_compared:
            return

    optimal_values = None if advantages is None else advantages.plan.values
    rare = RareOutcomes(wrappers.model, optimal_values)
    rare.notify_if_too_narrow(estimate.mean, estimate.stderr, count, visited)


def _on_network(
    players: Sequence[NetworkPlayer],
    seed: int,
    sampling: _Sampling,
    stepwise: bool,
    surplus: Surplus | None,
) -> Estimate:
    """`simulate` on a network, for one policy or the difference of two."""
    mode = _RolloutMode(players, stepwise)
    judge = None
    baseline = None
    if surplus is not None:
        judge = partial(judge_by_surplus, surplus)
        baseline = 0.0

    plays: list[_Play] = []
    for player in players:
        if mode.is_stepwise:
            plays.append(StepwiseRollout(player, seed, mode.resets(player), judge).play)
        else:
            plays.append(NetworkRollout(player, seed, surplus).play)
    estimate, _ = sampling.draw(plays, mode.default_episodes // _NETWORK_DIVISOR, baseline)

    notify_of_rare_requests(players[0].features, estimate.stderr, len(estimate.returns))
    return estimate


def _extend(totals: Floats, target: int, plays: Sequence[_Play]) -> Floats:
    """`totals`, which has a column for each episode so far, after playing on to `target`."""
    n_rows, n_done = totals.shape
    require_memory(_BYTES_PER_TOTAL * n_rows * target, f"a sample of {target:,} episodes")
    longer = np.empty((n_rows, target))
    longer[:, :n_done] = totals

    with Progress("Simulating", target) as progress:

        def report(first: int, last: int, share: float) -> None:
            progress.update(first + share * (last - first))

        for first in range(n_done, target, _BATCH):
            last = min(first + _BATCH, target)
            heartbeat = partial(report, first, last)
            of_policy, *of_rivals = [play(first, last, heartbeat) for play in plays]
            longer[:, first:last] = (of_policy - sum(of_rivals)).T
            progress.update(last)
    return frozen(longer)


def check_confidence(confidence: float) -> None:
    """Refuse a level of confidence that does not lie between 0 and 1."""
    if not 0 < real_number("confidence", confidence) < 1:
        raise InputError(argument("confidence") + f" must lie between 0 and 1, not {confidence}")


def summarise(samples: Floats, confidence: float, returns: Floats | None = None) -> Estimate:
    """The mean of `samples` with its Student's t interval. By default they are the returns too."""
    from scipy.special import stdtrit

    if returns is None:
        returns = samples
    count = len(samples)
    # The mean of equal numbers can differ from them by rounding.
    are_equal = samples.min() == samples.max()
    mean = float(samples[0] if are_equal else samples.mean())
    if count == 1:
        return Estimate(mean, math.inf, (-math.inf, math.inf), returns)

    stderr = 0.0 if are_equal else standard_error(samples)
    t_quantile = float(stdtrit(count - 1, (1 + confidence) / 2))
    half_width = t_quantile * stderr
    return Estimate(mean, stderr, (mean - half_width, mean + half_width), returns)
