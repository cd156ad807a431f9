"""The environments beside Gymnasium's own, and what we add to them beside the plain way."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

import planners
from smdp_gym import Model, grid

from ..scoring import random_policy
from .timing import Comparison

_LONGEST_EPISODE = 36  # steps, on the grid


def single(steps: int) -> Comparison:
    """Random actions, with resets. The peer is another problem, so the check is of ours alone."""
    value = planners.evaluate(grid(), random_policy).value
    ours, peer = (_stepper(gym.make(name), steps) for name in ("SMDPGrid-v0", "FrozenLake-v1"))
    return Comparison(ours, peer, lambda played, _: _estimates(played[0], value))


def single_regret(steps: int) -> Comparison:
    """The wrapper must leave the returns as they are, and its mean must be the exact regret."""
    regret = planners.regret(grid(), random_policy).total
    return Comparison(
        _stepper(planners.RecordRegret(gym.make("SMDPGrid-v0")), steps),
        _stepper(gym.make("SMDPGrid-v0"), steps),
        lambda ours, bare: (
            ours[0] == bare[0] and _estimates([info["regret"] for info in ours[1]], regret)
        ),
    )


def copying(model: Model) -> Comparison:
    """A `deepcopy` in mid-episode, as a tree search makes it. The copy must play on alike."""
    ours, peer = gym.make("SMDP-v0", model=model), gym.make("FrozenLake-v1")
    for env in (ours, peer):
        env.reset(seed=0)
        env.step(0)

    def check(twin: Any, _: Any) -> bool:
        return all(np.array_equal(twin.step(0)[0], ours.step(0)[0]) for _ in range(10))

    return Comparison(partial(deepcopy, ours), partial(deepcopy, peer), check)


def vector(copies: int) -> Comparison:
    """200 steps of random actions in every copy."""
    ours, peer = (
        gym.make_vec(name, copies, "vector_entry_point") for name in ("SMDPGrid-v0", "CartPole-v1")
    )

    def check(steps: list[Any]) -> bool:
        rewards, ended = (np.array([step[part] for step in steps]) for part in (0, 1))
        first_returns = rewards.cumsum(axis=0)[ended.argmax(axis=0), np.arange(copies)]
        return _estimates(first_returns, planners.evaluate(grid(), random_policy).value)

    return _vectors(ours, peer, check)


def vector_regret(copies: int) -> Comparison:
    """As `vector`, with and without the wrapper, whose mean must be the exact regret."""

    def check(steps: list[Any]) -> bool:
        # Each copy's first episode only, as stopping at a fixed step favours short ones.
        first = np.full(copies, np.nan)
        for info in (step[2] for step in steps if step[2]):
            first = np.where(info["_regret"] & np.isnan(first), info["regret"], first)
        return _estimates(first, planners.regret(grid(), random_policy).total)

    inner, bare = (gym.make_vec("SMDPGrid-v0", copies) for _ in range(2))
    return _vectors(planners.RecordRegret(inner), bare, check)


def _vectors(ours: Any, peer: Any, check: Callable[[list[Any]], bool]) -> Comparison:
    """Both take the same random actions. `check` gets our first rewards, ends and regrets."""
    actions = np.random.default_rng(0).integers(2, size=(200, ours.num_envs))

    def run(env: Any) -> list[Any]:
        env.reset(seed=0)
        steps: list[Any] = []
        for each in actions:
            _, reward, ended, _, info = env.step(each)
            if len(steps) < _LONGEST_EPISODE:
                steps.append((reward, ended, "regret" in info and info))
        return steps

    return Comparison(partial(run, ours), partial(run, peer), lambda steps, _: check(steps))


def simulating(episodes: int) -> Comparison:
    env = gym.make("SMDPGrid-v0")
    plan = planners.solve(env)

    def loop() -> list[float]:
        env.reset(seed=0)
        returns = [0.0] * episodes
        for episode in range(episodes):
            (observation, _), ended = env.reset(), False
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


def _stepper(env: gym.Env[Any, Any], steps: int) -> Callable[[], tuple[list[Any], list[Any]]]:
    """A call that takes random actions, and gives each episode's return and last info."""
    actions = np.random.default_rng(0).integers(env.action_space.n, size=steps).tolist()  # type: ignore[attr-defined]

    def run() -> tuple[list[Any], list[Any]]:
        env.reset(seed=0)
        returns, infos = [], []
        total: Any = 0.0
        for action in actions:
            _, reward, terminated, truncated, info = env.step(action)
            total += reward
            if terminated or truncated:
                env.reset()
                returns.append(total)
                infos.append(info)
                total = 0.0
        return returns, infos

    return run


def _estimates(returns: Any, value: float) -> bool:
    return bool(abs(np.mean(returns) - value) < 5 * np.std(returns) / np.sqrt(len(returns)))
