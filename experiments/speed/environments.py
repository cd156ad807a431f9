"""The environments beside Gymnasium's own, and `simulate` beside a plain loop."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

import planners
from smdp_gym import grid

from ..scoring import random_policy
from .timing import Duel


def single(steps: int) -> Duel:
    """Random actions, with resets. The peer is another problem, so the check is of ours alone."""

    def stepper(env: gym.Env[Any, Any]) -> Callable[[], list[float]]:
        actions = np.random.default_rng(0).integers(env.action_space.n, size=steps).tolist()  # type: ignore[attr-defined]

        def run() -> list[float]:
            env.reset(seed=0)
            returns: list[Any] = []
            total: Any = 0.0
            for action in actions:
                _, reward, terminated, truncated, _ = env.step(action)
                total += reward
                if terminated or truncated:
                    env.reset()
                    returns.append(total)
                    total = 0.0
            return returns

        return run

    value = planners.evaluate(grid(), random_policy).value
    ours, peer = (stepper(gym.make(name)) for name in ("SMDPGrid-v0", "FrozenLake-v1"))
    return Duel(ours, peer, lambda returns, _: _estimates(returns, value))


def vector(copies: int) -> Duel:
    """200 steps of random actions in every copy."""
    actions = np.random.default_rng(0).integers(2, size=(200, copies))

    def run(env: Any) -> Any:
        env.reset(seed=0)
        for each in actions:
            env.step(each)
        return env

    def check(env: Any, _: Any) -> bool:
        env.reset()
        steps = [env.step(each)[1:3] for each in actions]
        rewards, ended = (np.array(part) for part in zip(*steps, strict=True))
        first_returns = rewards.cumsum(axis=0)[ended.argmax(axis=0), np.arange(copies)]
        return _estimates(first_returns, planners.evaluate(grid(), random_policy).value)

    ours, peer = (
        gym.make_vec(name, copies, "vector_entry_point") for name in ("SMDPGrid-v0", "CartPole-v1")
    )
    return Duel(partial(run, ours), partial(run, peer), check)


def simulating(episodes: int) -> Duel:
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

    return Duel(
        partial(planners.simulate, env, plan.policy, episodes),
        loop,
        lambda ours, theirs: all(_estimates(each, plan.value) for each in (ours.returns, theirs)),
        {"one thread": partial(planners.simulate, env, plan.policy, episodes, threads=1)},
    )


def _estimates(returns: Any, value: float) -> bool:
    return bool(abs(np.mean(returns) - value) < 5 * np.std(returns) / np.sqrt(len(returns)))
