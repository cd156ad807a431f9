"""All that a learner is handed: spaces, and environments that lead nowhere else."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from smdp_gym import InputError, Model
from smdp_gym.internal import observation_space


@dataclass(frozen=True)
class Arena:
    """The first argument of `make_agent(arena, seed)`.

    Attributes:
        observation_space: Of one environment.
        action_space: Of one environment.
        make_env: `make_env()` gives a Gymnasium environment.
        make_vec: `make_vec(num_envs)` gives a Gymnasium vector environment, in which an ended
            copy restarts in the same step.
    """

    observation_space: gym.spaces.MultiDiscrete
    action_space: gym.spaces.Discrete[Any]
    make_env: Callable[[], gym.Env[Any, Any]]
    make_vec: Callable[[int], VectorEnv[Any, Any, Any]]


def open_arena(model: Model, seed: int, spend: Callable[[int], None]) -> Arena:
    """An arena whose environments call `spend` with the number of steps before they take them."""
    seeds = np.random.default_rng(seed)

    def seal(inner: Any, outer: Any, count: int) -> Any:
        # The real environment lives in these closures, and is no attribute of anything.
        inner.reset(seed=int(seeds.integers(2**32)))

        def reset(*, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
            if options and set(options) != {"reset_mask"}:
                raise InputError("a benchmark's environments take no reset options")
            return inner.reset(seed=seed, options=options)

        def step(action: Any) -> Any:
            spend(count)
            return inner.step(action)

        outer.reset, outer.step = reset, step
        outer.observation_space, outer.action_space = inner.observation_space, inner.action_space
        return outer

    def make_env() -> Any:
        return seal(gym.make("SMDP-v0", model=model).unwrapped, gym.Env(), 1)

    def make_vec(num_envs: int) -> Any:
        mode = AutoresetMode.SAME_STEP
        inner = gym.make_vec("SMDP-v0", num_envs, model=model, autoreset_mode=mode)
        outer: VectorEnv[Any, Any, Any] = VectorEnv()
        outer.num_envs, outer.metadata = inner.num_envs, {"autoreset_mode": mode}
        outer.single_observation_space = inner.single_observation_space
        outer.single_action_space = inner.single_action_space
        return seal(inner, outer, inner.num_envs)

    return Arena(observation_space(model), gym.spaces.Discrete(2), make_env, make_vec)
