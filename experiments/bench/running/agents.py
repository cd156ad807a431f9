"""An agent in the benchmark: all that it is handed, and how `--agent` finds it."""

import pickletools
import sys
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from numpy.typing import ArrayLike

from planners.wrappers.layers import AnyEnv, Env, Envs, Info, Space
from smdp_gym import InputError, ResourceNetwork
from smdp_gym.envs.base_encoding import ProblemEncoding
from smdp_gym.envs.encodings import encoding_for
from smdp_gym.envs.networks.features import NetworkFeatures
from smdp_gym.envs.versions import AutoresetMode
from smdp_gym.support import quote

from ...agents.afterstate.agent import Afterstate
from ...agents.model_based import ModelBased
from ...agents.optimistic import Optimistic
from ...agents.q_learning import QLearning
from ...agents.settings import SETTINGS
from ...loading.local_imports import ModuleSource, local_imports
from ...loading.user_code import UserModule
from ...support.extras import require_extra
from ..tasks.suites import TaskProblem
from .meter import Meter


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

    observation_space: Space
    action_space: "gym.spaces.Discrete[Any]"
    make_env: Callable[[], Env]
    make_vec: Callable[[int], Envs]


class ArenaEnv(gym.Env[Any, Any]):
    """What `make_env` gives. Some libraries know an environment by its base class."""


class ArenaVectorEnv(VectorEnv[Any, Any, Any]):
    """What `make_vec` gives."""


def encoder_for(problem: TaskProblem, observation: str) -> ProblemEncoding:
    """How an agent that asks for `observation` sees the problem. A network has features only."""
    if isinstance(problem, ResourceNetwork):
        return NetworkFeatures(problem)
    return encoding_for(problem, observation)


def real_environment(model: TaskProblem, copies: int | None, seed: int, observation: str) -> AnyEnv:
    """What lies behind an arena's single environment, or its vector one of `copies`."""
    env: AnyEnv
    keywords: Info = {"id": "SMDP-v0", "model": model, "observation": observation}
    if isinstance(model, ResourceNetwork):
        keywords = {"id": "SMDPNetwork-v0", "network": model}
    if copies is None:
        env = gym.make(**keywords).unwrapped
    else:
        env = gym.make_vec(num_envs=copies, **keywords)
        # An arena restarts in the same step even under Gymnasium 1.0, which lacks that mode.
        env.autoreset_mode = env.metadata["autoreset_mode"] = AutoresetMode.SAME_STEP
    env.reset(seed=seed)
    return env


def open_arena(model: TaskProblem, seed: int, meter: Meter, observation: str = "indices") -> Arena:
    """An arena whose environments report to `meter`."""
    seeds = np.random.default_rng(seed)

    def seal(inner: AnyEnv, outer: AnyEnv, count: int) -> None:
        # The real environment lives in these closures, and is no attribute of anything.
        shown = inner.indices()
        returns = np.zeros(count)

        def reset(*, seed: int | None = None, options: Info | None = None) -> object:
            nonlocal shown
            if options and set(options) != {"reset_mask"}:
                raise InputError("a benchmark's environments take no reset options")
            chosen = np.asarray(options["reset_mask"] if options else np.ones(count), bool)
            meter.before_reset(int(chosen.sum()))
            result = inner.reset(seed=seed, options=options)
            shown = inner.indices()
            returns[chosen] = 0.0
            return result

        def step(action: ArrayLike) -> object:
            nonlocal shown, returns
            meter.before_step(count)
            result = _, reward, ended, _, _ = inner.step(action)
            meter.note_decisions(shown, action)
            shown = inner.indices()
            returns = returns + reward
            if np.count_nonzero(ended):
                ended = np.atleast_1d(ended)
                meter.note_returns(returns[ended])
                returns[ended] = 0.0
            return result

        outer.reset = reset
        outer.step = step
        outer.observation_space = inner.observation_space
        outer.action_space = inner.action_space

    def make_env() -> Env:
        inner = real_environment(model, None, int(seeds.integers(2**32)), observation)
        outer = ArenaEnv()
        seal(inner, outer, 1)
        return outer

    def make_vec(num_envs: int) -> Envs:
        inner = real_environment(model, num_envs, int(seeds.integers(2**32)), observation)
        outer = ArenaVectorEnv()
        outer.num_envs = inner.num_envs
        outer.metadata = {"autoreset_mode": AutoresetMode.SAME_STEP}
        outer.single_observation_space = inner.single_observation_space
        outer.single_action_space = inner.single_action_space
        seal(inner, outer, inner.num_envs)
        return outer

    space = encoder_for(model, observation).space
    return Arena(space, gym.spaces.Discrete(2), make_env, make_vec)


TABULAR = {"q-learning": QLearning, "model-based": ModelBased, "optimistic": Optimistic}
_WITHOUT_TORCH = {**TABULAR, "afterstate": Afterstate}


def make_baseline(name: str, arena: Arena, seed: int) -> object:
    """The baseline `name`, under the same protocol as anyone's agent."""
    keywords = dict(SETTINGS[name])
    env = arena.make_vec(keywords.pop("num_envs"))
    if name in _WITHOUT_TORCH:
        keywords.pop("observation", None)
        return _WITHOUT_TORCH[name](env, seed, **keywords)
    from ...agents.deep import build_agent

    return build_agent(name, env, seed)


@dataclass(frozen=True)
class AgentSpec:
    """An agent as it travels to a worker."""

    name: str
    settings: Info  # what the results folder records of it
    factory: Callable[[], Callable[[Arena, int], object]]  # gives `make_agent`, in any process
    imports: dict[str, ModuleSource] = field(
        default_factory=dict
    )  # the local modules that were hashed

    @property
    def observation(self) -> str:
        return str(self.settings.get("observation", "indices"))


def find_agent(
    argument: object, observation: str = "indices", name: str | None = None
) -> AgentSpec:
    """The agent that `[NAME=]BASELINE`, `[NAME=]MODULE:FUNCTION` or a function stands for."""
    seen = {} if observation == "indices" else {"observation": observation}
    if not isinstance(argument, str):
        return _given_function(argument, name, seen)
    given_name, _, target = argument.rpartition("=")
    name = (name or given_name or target).encode(errors="replace").decode()
    if target in SETTINGS:
        if target not in _WITHOUT_TORCH:
            require_extra("rl")
        settings = {"baseline": target, **({} if target in TABULAR else seen), **SETTINGS[target]}
        if "observation" in settings and "embeddings" in settings:
            settings["embeddings"] = False
        return AgentSpec(name, settings, partial(partial, make_baseline, target))
    module_name, _, function = target.rpartition(":")
    if not module_name or not function:
        raise InputError(
            f"unknown agent {quote(target)}; choose {', '.join(SETTINGS)}, or give your own as "
            "my_module:make_agent"
        )
    target = f"{module_name.removesuffix('.py')}:{function}"
    try:
        module = UserModule.find(module_name)
        if not callable(module.load(function)):
            raise TypeError(f"{function} is not a function")
        module = module.with_imports()
        settings = {"factory": target, "sha256": module.sha256, **seen}
        return AgentSpec(name, settings, partial(module.load, function), module.imports)
    except (Exception, SystemExit) as error:  # The user's module may do anything on import.
        raise InputError(
            f"cannot load agent {quote(target)}: {type(error).__name__}: {error}"
        ) from None


def _given_function(make_agent: object, name: str | None, seen: dict[str, str]) -> AgentSpec:
    if not callable(make_agent):
        raise InputError(f"an agent is a name or a function make_agent, not {quote(make_agent)}")
    target = getattr(make_agent, "__name__", type(make_agent).__name__)
    try:
        pickled = cloudpickle.dumps(make_agent)
    except Exception as error:  # It may hold anything.
        raise InputError(
            f"cannot send agent {quote(name or target)} to a worker: {error}"
        ) from None
    # Nothing shows whether an object has changed since the last call, so its runs are never reused.
    settings = {"factory": target, "unhashed": uuid.uuid4().hex, **seen}
    factory = partial(cloudpickle.loads, pickled)
    return AgentSpec(name or target, settings, factory, _modules_behind(pickled))


def _modules_behind(pickled: bytes) -> dict[str, ModuleSource]:
    """The local modules that a pickle names, so that an edit meanwhile reaches none of its runs."""
    texts = {text for _, text, _ in pickletools.genops(pickled) if isinstance(text, str)}
    sources: dict[str, ModuleSource] = {}
    for module in sorted(texts & sys.modules.keys()):
        sources |= local_imports(module, "", b"", is_lone=False)
    return sources
