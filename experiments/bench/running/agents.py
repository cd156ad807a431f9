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
    """What the benchmark hands an agent: the spaces, and ways to make environments to train on.

    It is the first argument of `make_agent(arena, seed)`. Each argument is also an attribute.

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
        >>> make_env = partial(gym.make, "SMDPGrid-v0")
        >>> make_vec = partial(gym.make_vec, "SMDPGrid-v0")
        >>> env = make_env()
        >>> arena = Arena(env.observation_space, env.action_space, make_env, make_vec)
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
    """How an agent that asks for `observation` sees the problem. Networks keep to features."""
    if isinstance(problem, ResourceNetwork):
        return NetworkFeatures(problem)
    return encoding_for(problem, observation)


def real_environment(model: TaskProblem, copies: int | None, seed: int, observation: str) -> AnyEnv:
    """What lies behind an arena's single environment, or its vector one of `copies`."""
    env: AnyEnv
    keywords: Info
    if isinstance(model, ResourceNetwork):
        keywords = {"id": "SMDPNetwork-v0", "network": model}
    else:
        keywords = {"id": "SMDP-v0", "model": model, "observation": observation}

    if copies is None:
        env = gym.make(**keywords).unwrapped
    else:
        env = gym.make_vec(num_envs=copies, **keywords)
        # An arena restarts in the same step even under Gymnasium 1.0, which lacks that mode.
        env.autoreset_mode = AutoresetMode.SAME_STEP
        env.metadata["autoreset_mode"] = AutoresetMode.SAME_STEP
    env.reset(seed=seed)
    return env


def open_arena(model: TaskProblem, seed: int, meter: Meter, observation: str = "indices") -> Arena:
    """An arena whose environments report to `meter`."""
    seeds = np.random.default_rng(seed)

    def make_real(copies: int | None) -> AnyEnv:
        return real_environment(model, copies, int(seeds.integers(2**32)), observation)

    def make_env() -> Env:
        front = ArenaEnv()
        _connect(front, make_real(None), 1, meter)
        return front

    def make_vec(num_envs: int) -> Envs:
        real = make_real(num_envs)
        front = ArenaVectorEnv()
        front.num_envs = real.num_envs
        front.metadata = {"autoreset_mode": AutoresetMode.SAME_STEP}
        front.single_observation_space = real.single_observation_space
        front.single_action_space = real.single_action_space
        _connect(front, real, real.num_envs, meter)
        return front

    space = encoder_for(model, observation).space
    return Arena(space, gym.spaces.Discrete(2), make_env, make_vec)


def _connect(front: AnyEnv, real: AnyEnv, copies: int, meter: Meter) -> None:
    """Give the empty `front` a `reset` and a `step` that call `real`'s and report to `meter`.

    `real` lives in these closures and is no attribute of anything, so the agent cannot come
    across the model.
    """
    shown = real.indices()
    returns = np.zeros(copies)

    def reset(*, seed: int | None = None, options: Info | None = None) -> object:
        nonlocal shown
        if options and set(options) != {"reset_mask"}:
            raise InputError("a benchmark's environments take no reset options")
        chosen = np.asarray(options["reset_mask"] if options else np.ones(copies), bool)
        meter.before_reset(int(chosen.sum()))

        result = real.reset(seed=seed, options=options)
        shown = real.indices()
        returns[chosen] = 0.0
        return result

    def step(action: ArrayLike) -> object:
        nonlocal shown, returns
        meter.before_step(copies)
        result = real.step(action)
        meter.note_decisions(shown, action)
        shown = real.indices()

        _, reward, ended, _, _ = result
        returns = returns + reward
        if np.count_nonzero(ended):
            ended = np.atleast_1d(ended)
            meter.note_returns(returns[ended])
            returns[ended] = 0.0
        return result

    front.reset = reset
    front.step = step
    front.observation_space = real.observation_space
    front.action_space = real.action_space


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
    # The local modules that were hashed.
    imports: dict[str, ModuleSource] = field(default_factory=dict)

    @property
    def observation(self) -> str:
        return str(self.settings.get("observation", "indices"))


def find_agent(
    argument: object, observation: str = "indices", name: str | None = None
) -> AgentSpec:
    """The agent that `[NAME=]BASELINE`, `[NAME=]MODULE:FUNCTION` or a function stands for."""
    # A results folder records the observation only if it is not the default.
    observation_setting = {} if observation == "indices" else {"observation": observation}
    if not isinstance(argument, str):
        return _given_function(argument, name, observation_setting)

    typed_name, _, target = argument.rpartition("=")
    if not name:
        name = typed_name if typed_name else target
    name = name.encode(errors="replace").decode()  # A lone surrogate cannot be saved as JSON.

    if target in SETTINGS:
        return _baseline(target, name, observation_setting)
    return _function_in_module(target, name, observation_setting)


def _baseline(baseline: str, name: str, observation_setting: dict[str, str]) -> AgentSpec:
    if baseline not in _WITHOUT_TORCH:
        require_extra("rl")

    settings: Info = {"baseline": baseline}
    if baseline not in TABULAR:  # A table is keyed by indices.
        settings |= observation_setting
    settings |= SETTINGS[baseline]
    if "observation" in settings and "embeddings" in settings:
        settings["embeddings"] = False  # They look up indices too.
    return AgentSpec(name, settings, partial(_baseline_maker, baseline))


def _baseline_maker(baseline: str) -> Callable[[Arena, int], object]:
    """The `make_agent` of a baseline."""
    return partial(make_baseline, baseline)


def _function_in_module(target: str, name: str, observation_setting: dict[str, str]) -> AgentSpec:
    """The agent whose `make_agent` is `target`, which should read MODULE:FUNCTION."""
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
        settings = {"factory": target, "sha256": module.sha256, **observation_setting}
        return AgentSpec(name, settings, partial(module.load, function), module.imports)
    except (Exception, SystemExit) as error:  # The user's module may do anything on import.
        raise InputError(
            f"cannot load agent {quote(target)}: {type(error).__name__}: {error}"
        ) from None


def _given_function(
    make_agent: object, name: str | None, observation_setting: dict[str, str]
) -> AgentSpec:
    """The agent whose `make_agent` was passed as an object. It travels as a pickle."""
    if not callable(make_agent):
        raise InputError(f"an agent is a name or a function make_agent, not {quote(make_agent)}")
    function_name: str = getattr(make_agent, "__name__", type(make_agent).__name__)
    if not name:
        name = function_name

    try:
        pickled = cloudpickle.dumps(make_agent)
    except Exception as error:  # It may hold anything.
        raise InputError(f"cannot send agent {quote(name)} to a worker: {error}") from None

    # Nothing shows whether an object has changed since the last call, so its runs are never reused.
    settings = {"factory": function_name, "unhashed": uuid.uuid4().hex, **observation_setting}
    factory = partial(cloudpickle.loads, pickled)
    return AgentSpec(name, settings, factory, _modules_behind(pickled))


def _modules_behind(pickled: bytes) -> dict[str, ModuleSource]:
    """The local modules that a pickle names, so that an edit meanwhile reaches none of its runs."""
    texts = {text for _, text, _ in pickletools.genops(pickled) if isinstance(text, str)}
    sources: dict[str, ModuleSource] = {}
    for module in sorted(texts & sys.modules.keys()):
        sources |= local_imports(module, "", b"", is_lone=False)
    return sources
