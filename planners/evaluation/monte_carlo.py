"""Monte Carlo policy evaluation."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache, partial
from itertools import filterfalse
from typing import Any, NamedTuple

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

from ..backups.threads import Threads
from ..horizons.chains import require_playable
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
from .agents.playing import can_reset, play_episodes
from .coverage import RareOutcomes, count_visits, notify_if_far_from_exact
from .network_rollout import notify_of_rare_requests, play_in_batches, play_in_order, surplus_for
from .rollout import Rollout

_DEFAULT_EPISODES = 100_000
_DEFAULT_STEPWISE = 10_000
_NETWORK_DIVISOR = 10  # A network's episodes are long, and their returns vary less.
_MOST_EPISODES = 100_000_000
# A small first sample can miss a rare outcome, show no spread, and stop far too soon.
_FIRST_SAMPLE = 10_000
_BATCH = 2**20
_JUDGED_AT_ONCE = 2**16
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
            On a network, it takes the luck in the surplus over a plan's prices out of each return.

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
        raise InputError(f"precision must be above 0, not {precision}")
    if variance_reduction and wrappers.changing:
        raise InputError(
            "variance_reduction rests on the problem's own rewards and ends, which do not hold "
            f"under {', '.join(wrappers.changing)}: leave out one or the other"
        )
    policies = [policy] if against is None else [policy, against]
    sample = _Sampling(episodes, precision, confidence)
    workers = Threads(threads)
    with workers.started(), ExitStack() as exits:
        if isinstance(wrappers.encoder, NetworkFeatures):
            players = [
                exits.enter_context(NetworkPlayer(wrappers, each, deterministic, wrapped))
                for each in policies
            ]
            surplus = surplus_for(players, threads) if variance_reduction else None
            return _on_network(players, seed, sample, stepwise, surplus)
        advantages = Advantages(wrappers.model, threads) if variance_reduction else None
        adapters = [
            exits.enter_context(PolicyAdapter(wrappers, each, deterministic, wrapped, workers))
            for each in policies
        ]
        return _on_model(adapters, seed, sample, stepwise, advantages)


class _Sampling(NamedTuple):
    """How much to play, as `simulate` was told."""

    episodes: int | None
    precision: float | None
    confidence: float

    def draw(
        self, plays: Sequence[_Play], usual: int, base: float | None
    ) -> tuple[Estimate, Floats]:
        """The estimate for the first of `plays` less any second, and the totals of each episode.

        Those are a row of returns and, with a `base`, a row of what to take from that instead.
        """
        episodes = self.episodes
        precision = self.precision
        if episodes is None:
            episodes = usual if precision is None else _MOST_EPISODES
        limit = whole_number("episodes", episodes, 1)
        target = limit if precision is None else min(limit, usual, _FIRST_SAMPLE)
        totals = np.zeros((1 if base is None else 2, 0))
        while True:
            totals = _extend(totals, target, plays)
            samples = totals[0] if base is None else base - totals[1]
            estimate = summarise(samples, self.confidence, totals[0])
            half_width = estimate.interval[1] - estimate.mean
            if precision is None or half_width <= precision:
                break
            if target == limit:
                notify(f"stopped at {limit:,} episodes, with a precision of only {half_width:.3g}")
                break
            growth = min(1.1 * min(half_width / precision, 10) ** 2, 100)
            target = min(math.ceil(target * growth), limit)
        return estimate, totals


class _Manner:
    """Whether policies are played step by step. Probing one takes calls, so it is put off."""

    def __init__(self, players: Sequence[Player], asked: bool) -> None:
        self.has_memory = cache(lambda player: memory_of(player) is not None)
        changing = bool(players[0].wrappers.changing)
        self._asked = asked
        self.stepwise = asked or changing or any(map(self.has_memory, players))

    def resets(self, player: Player) -> bool:
        """Whether the policy's `reset` is called before each episode."""
        return self._asked or (can_reset(player.own) and self.has_memory(player))


def _on_model(
    adapters: Sequence[PolicyAdapter],
    seed: int,
    sample: _Sampling,
    asked: bool,
    advantages: Advantages | None,
) -> Estimate:
    wrappers = adapters[0].wrappers
    manner = _Manner(adapters, asked)
    if not solver_for(wrappers.model).always_ends and not wrappers.changing:
        for adapter in filterfalse(manner.has_memory, adapters):
            require_playable(adapter.backup())
    stepwise = manner.stepwise
    visited = np.zeros(wrappers.model.n_states)
    plays: list[_Play] = [
        partial(_play_stepwise, each, seed, advantages, manner.resets(each), visited)
        if stepwise
        else Rollout(each, seed, advantages).play
        for each in adapters
    ]
    base = None if advantages is None else advantages.plan.value if len(plays) == 1 else 0.0
    estimate, totals = sample.draw(
        plays, _DEFAULT_STEPWISE if stepwise else _DEFAULT_EPISODES, base
    )
    count = totals.shape[1]
    losses = 0 if advantages is None else np.count_nonzero(totals[1])
    # Played step by step, any policy but a plan's may have a memory that nothing has shown.
    is_table = not stepwise or all(each.planned is not None for each in adapters)
    is_table &= not wrappers.changing
    result = estimate.mean, estimate.stderr, count
    if 0 < losses < _FEWEST_LOSSES:
        notify(
            f"only {losses} of {count:,} episodes lost anything, so the interval may be too "
            "narrow: play more"
        )
    elif count > 1 and not (is_table and notify_if_far_from_exact(adapters, *result)):
        rare = RareOutcomes(wrappers.model, advantages.plan.values if advantages else None)
        rare.notify_if_too_narrow(*result, visited / len(adapters) if stepwise else None)
    return estimate


def _on_network(
    players: Sequence[NetworkPlayer],
    seed: int,
    sample: _Sampling,
    asked: bool,
    surplus: Surplus | None,
) -> Estimate:
    manner = _Manner(players, asked)
    plays: list[_Play] = [
        partial(play_in_order, each, seed, surplus, manner.resets(each))
        if manner.stepwise
        else partial(play_in_batches, each, seed, surplus)
        for each in players
    ]
    usual = (_DEFAULT_STEPWISE if manner.stepwise else _DEFAULT_EPISODES) // _NETWORK_DIVISOR
    estimate, totals = sample.draw(plays, usual, None if surplus is None else 0.0)
    notify_of_rare_requests(players[0].features, estimate.stderr, totals.shape[1])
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
    longer = np.empty((len(totals), target))
    done = totals.shape[1]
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
    count = len(samples)
    mean = float(samples[0] if is_certain else samples.mean())
    if count == 1:
        return Estimate(mean, math.inf, (-math.inf, math.inf), returns)
    stderr = 0.0 if is_certain else standard_error(samples)
    half_width = float(stdtrit(count - 1, (1 + confidence) / 2)) * stderr
    return Estimate(mean, stderr, (mean - half_width, mean + half_width), returns)
