"""The environments beside Gymnasium's own, and what we add to them beside the plain way."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import NamedTuple

import gymnasium as gym
import numpy as np

import planners
from planners.wrappers.layers import AnyEnv, Env, Info
from smdp_gym import Model, grid
from smdp_gym.support import Array, Bools, Floats, standard_error

from ..agents.stepping import step_and_restart
from ..scoring import random_policy
from .timing import Comparison

_LONGEST_EPISODE = 36  # steps, on the grid
_VECTOR_STEPS = 200
_VectorSteps = list[tuple[Floats, Bools, Info | None]]  # rewards, ends, and any info with regrets


class _Episodes(NamedTuple):
    """Those that a single environment finished."""

    returns: list[float]
    last_infos: list[Info]


def single(steps: int) -> Comparison:
    """Random actions, with resets. The peer is another problem, so the check is of ours alone."""
    value = planners.evaluate(grid(), random_policy).value
    return Comparison(
        ours=_stepper(gym.make("SMDPGrid-v0"), steps),
        peer=_stepper(gym.make("FrozenLake-v1"), steps),
        check=lambda played, _: _estimates(played.returns, value),
    )


def single_regret(steps: int) -> Comparison:
    """The wrapper must leave the returns as they are, and its mean must be the exact regret."""
    regret = planners.regret(grid(), random_policy).total

    def check(wrapped: _Episodes, bare: _Episodes) -> bool:
        regrets = [info["regret"] for info in wrapped.last_infos]
        return wrapped.returns == bare.returns and _estimates(regrets, regret)

    return Comparison(
        ours=_stepper(planners.RecordRegret(gym.make("SMDPGrid-v0")), steps),
        peer=_stepper(gym.make("SMDPGrid-v0"), steps),
        check=check,
    )


def copying(model: Model) -> Comparison:
    """A `deepcopy` in mid-episode, as a tree search makes it. The copy must play on alike."""
    ours = gym.make("SMDP-v0", model=model)
    peer = gym.make("FrozenLake-v1")
    for env in (ours, peer):
        env.reset(seed=0)
        env.step(0)

    def check(twin: Env, _: Env) -> bool:
        return all(np.array_equal(twin.step(0)[0], ours.step(0)[0]) for _ in range(10))

    return Comparison(partial(deepcopy, ours), partial(deepcopy, peer), check)


def vector(copies: int) -> Comparison:
    """Random actions in every copy. The mean of our first returns must be the exact value."""

    def check(steps: _VectorSteps, peer_steps: _VectorSteps) -> bool:
        rewards = np.array([step[0] for step in steps])
        ended = np.array([step[1] for step in steps])
        first_returns = rewards.cumsum(axis=0)[ended.argmax(axis=0), np.arange(copies)]
        return _estimates(first_returns, planners.evaluate(grid(), random_policy).value)

    ours = _vector_stepper(gym.make_vec("SMDPGrid-v0", copies, "vector_entry_point"))
    peer = _vector_stepper(gym.make_vec("CartPole-v1", copies, "vector_entry_point"))
    return Comparison(ours, peer, check)


def vector_regret(copies: int) -> Comparison:
    """As `vector`, with and without the wrapper, whose mean must be the exact regret."""

    def check(steps: _VectorSteps, peer_steps: _VectorSteps) -> bool:
        # Each copy's first episode only, as stopping at a fixed step favours short ones.
        first = np.full(copies, np.nan)
        for _, _, info in steps:
            if info is not None:
                first = np.where(info["_regret"] & np.isnan(first), info["regret"], first)
        return _estimates(first, planners.regret(grid(), random_policy).total)

    wrapped = planners.RecordRegret(gym.make_vec("SMDPGrid-v0", copies))
    bare = gym.make_vec("SMDPGrid-v0", copies)
    return Comparison(_vector_stepper(wrapped), _vector_stepper(bare), check)


def single_view(steps: int) -> Comparison:
    """The view beside "features". An observation must not change what the episodes pay."""
    return Comparison(
        ours=_stepper(gym.make("SMDPGrid-v0", observation="view"), steps),
        peer=_stepper(gym.make("SMDPGrid-v0", observation="features"), steps),
        check=lambda viewed, plain: viewed.returns == plain.returns,
    )


def vector_view(copies: int) -> Comparison:
    """As `single_view`, in every copy."""

    def check(steps: _VectorSteps, peer_steps: _VectorSteps) -> bool:
        return np.array_equal([step[0] for step in steps], [step[0] for step in peer_steps])

    ours = gym.make_vec("SMDPGrid-v0", copies, observation="view")
    peer = gym.make_vec("SMDPGrid-v0", copies, observation="features")
    return Comparison(_vector_stepper(ours), _vector_stepper(peer), check)


def adapted(copies: int) -> Comparison:
    """`SB3VecEnv` beside steps and masked resets without it. Their rewards must be equal."""
    from .. import SB3VecEnv

    adapter = SB3VecEnv(gym.make_vec("SMDPGrid-v0", copies))
    bare = gym.make_vec("SMDPGrid-v0", copies)
    actions = np.random.default_rng(0).integers(2, size=(_VECTOR_STEPS, copies))

    def through_adapter() -> list[Array]:
        adapter.seed(0)
        adapter.reset()
        return [adapter.step(each)[1] for each in actions]

    def directly() -> list[Array]:
        bare.reset(seed=0)
        return [step_and_restart(bare, each).reward for each in actions]

    return Comparison(through_adapter, directly, lambda a, b: np.array_equal(a, np.float32(b)))


def _vector_stepper(env: AnyEnv) -> Callable[[], _VectorSteps]:
    """A call that takes 200 steps, always with the same random actions, and gives the first few."""
    actions = np.random.default_rng(0).integers(2, size=(_VECTOR_STEPS, env.num_envs))

    def run() -> _VectorSteps:
        env.reset(seed=0)
        steps: _VectorSteps = []
        for each in actions:
            _, reward, ended, _, info = env.step(each)
            if len(steps) < _LONGEST_EPISODE:
                steps.append((reward, ended, info if "regret" in info else None))
        return steps

    return run


def simulating(episodes: int) -> Comparison:
    """`simulate` beside the loop that a user would write. Both must estimate the plan's value."""
    env = gym.make("SMDPGrid-v0")
    plan = planners.solve(env)

    def loop() -> list[float]:
        env.reset(seed=0)
        returns = [0.0] * episodes
        for episode in range(episodes):
            observation, _ = env.reset()
            ended = False
            while not ended:
                observation, reward, ended, _, _ = env.step(plan.policy(observation))
                returns[episode] += float(reward)
        return returns

    return Comparison(
        partial(planners.simulate, env, plan.policy, episodes),
        loop,
        lambda ours, theirs: all(_estimates(each, plan.value) for each in (ours.returns, theirs)),
        {"one thread": partial(planners.simulate, env, plan.policy, episodes, threads=1)},
    )


def _stepper(env: Env, steps: int) -> Callable[[], _Episodes]:
    """A call that takes random actions, and gives each episode's return and last info."""
    actions = np.random.default_rng(0).integers(env.action_space.n, size=steps).tolist()  # type: ignore[attr-defined]

    def run() -> _Episodes:
        env.reset(seed=0)
        returns = []
        infos = []
        total = 0.0
        for action in actions:
            _, reward, terminated, truncated, info = env.step(action)
            total += reward  # type: ignore[operator]
            if terminated or truncated:
                env.reset()
                returns.append(total)
                infos.append(info)
                total = 0.0
        return _Episodes(returns, infos)

    return run


def _estimates(returns: Floats | list[float], value: float) -> bool:
    """Whether their mean is within five standard errors of `value`."""
    stderr = standard_error(np.asarray(returns))
    return bool(abs(np.mean(returns) - value) < 5 * stderr)
