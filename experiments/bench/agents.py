"""An agent in the benchmark: all that it is handed, and how `--agent` finds it."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from smdp_gym import InputError, Model
from smdp_gym.internal import observation_space
from smdp_gym.support import quote

from ..agents.model_based import ModelBased
from ..agents.q_learning import QLearning
from ..agents.settings import SETTINGS
from ..extras import require_extra
from ..user_code import UserModule


@dataclass(frozen=True)
class Arena:
    """The first argument of `make_agent(arena, seed)`. Each argument is also an attribute.

    Args:
        observation_space: Of one environment.
        action_space: Of one environment.
        make_env: `make_env()` gives a Gymnasium environment.
        make_vec: `make_vec(num_envs)` gives a Gymnasium vector environment, in which an ended
            copy restarts in the same step.

    Example:
        The benchmark makes the arena. To try an agent outside it, make one by hand:

        >>> import gymnasium as gym
        >>> from functools import partial
        >>> makers = [partial(make, "SMDPGrid-v0") for make in (gym.make, gym.make_vec)]
        >>> env = makers[0]()
        >>> arena = Arena(env.observation_space, env.action_space, *makers)
        >>> arena.make_vec(8).reset(seed=0)[0].shape
        (8, 4)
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


_TABULAR: dict[str, Any] = {"q-learning": QLearning, "model-based": ModelBased}


def make_baseline(name: str, arena: Arena, seed: int) -> Any:
    """The baseline `name`, under the same protocol as anyone's agent."""
    keywords = dict(SETTINGS[name])
    env = arena.make_vec(keywords.pop("num_envs"))
    if name in _TABULAR:
        return _TABULAR[name](env, seed, **keywords)
    from ..agents.deep import build_agent

    return build_agent(name, env, seed)


@dataclass(frozen=True)
class AgentSpec:
    """An agent as it travels to a worker."""

    name: str
    target: str  # a baseline's name, or module:function
    settings: dict[str, Any]  # what the results folder records of it
    module: UserModule | None = None  # None for a baseline

    def factory(self) -> Callable[[Arena, int], Any]:
        """`make_agent`."""
        if self.module is None:
            return partial(make_baseline, self.target)
        function = self.target.rpartition(":")[2]
        make_agent: Callable[[Arena, int], Any] = self.module.load(function)
        if not callable(make_agent):
            raise TypeError(f"{function} is not a function")
        return make_agent


def find_agent(argument: str) -> AgentSpec:
    """The agent that `[NAME=]BASELINE` or `[NAME=]MODULE:FUNCTION` stands for."""
    name, _, target = argument.rpartition("=")
    name = (name or target).encode(errors="replace").decode()
    if target in SETTINGS:
        if target not in _TABULAR:
            require_extra("rl")
        return AgentSpec(name, target, {"baseline": target, **SETTINGS[target]})
    module_name, _, function = target.rpartition(":")
    if not module_name or not function:
        raise InputError(
            f"unknown agent {quote(target)}; choose {', '.join(SETTINGS)}, or give your own as "
            "my_module:make_agent"
        )
    target = f"{module_name.removesuffix('.py')}:{function}"
    try:
        module = UserModule.find(module_name)
        settings = {"factory": target, "sha256": hashlib.sha256(module.text).hexdigest()}
        spec = AgentSpec(name, target, settings, module)
        spec.factory()
    except (Exception, SystemExit) as error:  # The user's module may do anything on import.
        raise InputError(
            f"cannot load agent {quote(target)}: {type(error).__name__}: {error}"
        ) from None
    return spec
