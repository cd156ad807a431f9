"""The baselines from Stable-Baselines3: build, train, save and load."""

import base64
import json
import math
import pickle
import zipfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from importlib import import_module
from typing import Any, BinaryIO

import gymnasium as gym
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback, EvalCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

from planners.wrappers.chain import Problem, WrapperChain
from planners.wrappers.layers import Envs, swapped
from smdp_gym import InputError
from smdp_gym.support import PathLike, Progress, atomic_write, listing, notify, quote, whole_number
from smdp_gym.support.messages import argument

from .adapter import MonitoredVecEnv
from .networks import EmbeddingDQNPolicy, EmbeddingPolicy
from .settings import SETTINGS

# A saved agent does not name its algorithm. These have a policy class of their own.
_BY_POLICY = {
    "DQNPolicy": "DQN",
    "MaskableActorCriticPolicy": "MaskablePPO",
    "RecurrentActorCriticPolicy": "RecurrentPPO",
    "QRDQNPolicy": "QRDQN",
}
# These share `ActorCriticPolicy`, and the first whose setting was saved is the one.
_BY_SETTING = {"cg_max_steps": "TRPO", "clip_range": "PPO", "normalize_advantage": "A2C"}


def build_agent(name: str, env: Envs, seed: int, *, anneal: bool = True) -> BaseAlgorithm:
    """The untrained baseline `name`. It uses nothing of `env` but the Gymnasium interface."""
    keywords = dict(SETTINGS[name])
    algorithm = keywords.pop("algorithm")
    del keywords["num_envs"]
    keywords.pop("observation", None)
    wants_embeddings = keywords.pop("embeddings")
    if anneal:
        rate = keywords["learning_rate"]
        keywords["learning_rate"] = LinearSchedule(start=rate, end=0.0, end_fraction=1.0)

    has_indices = isinstance(env.single_observation_space, gym.spaces.MultiDiscrete)
    policy: type | str = "MlpPolicy"
    if wants_embeddings and has_indices:
        policy = EmbeddingDQNPolicy if algorithm == "DQN" else EmbeddingPolicy

    scaled = VecNormalize(MonitoredVecEnv(env), norm_obs=False, clip_reward=math.inf, gamma=1.0)
    with one_torch_thread():
        agent: BaseAlgorithm = getattr(sb3, algorithm)(
            policy, scaled, seed=seed, device="cpu", **keywords
        )
    # Saved with the agent, so that evaluation does not ask for the statistics.
    agent.scales_rewards_only = True  # type: ignore[attr-defined]
    # The default logger leaves an empty folder behind for each run.
    agent.set_logger(Logger(None, []))
    return agent


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Networks this small train fastest on one thread, and the same on every core count."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def train_ppo(
    model: Problem,
    steps: int = 1_000_000,
    seed: int = 0,
    *,
    one_hot: bool = False,
    callback: object = None,
) -> Any:
    """Train the PPO baseline on the vector environment, and give the Stable-Baselines3 agent.

    Args:
        model: A `Model`, or an environment that holds one. The agent never sees the model. It
            trains on the environment's `observation=` encoding, but without its wrappers.
        steps: Phases to train for, rounded up to whole rollouts of 8,192.
        seed: Seeds the agent and the environment's noise.
        one_hot: Use the stock `MlpPolicy` instead of learned embeddings. Every encoding but
            "indices" uses it.
        callback: What `learn` takes: a callback, a list of them, or a function. It is called once
            for each step of all 256 copies, which is also the unit of `eval_freq`.

    Returns:
        The `PPO` agent. Its environment scales rewards, and reports the true returns as a
        `Monitor` does.

    Raises:
        InputError: If an argument cannot be used.

    Example:
        >>> import smdp_gym
        >>> train_ppo(smdp_gym.routing(), steps=1).num_timesteps
        8192
    """
    steps = whole_number("steps", steps, 1)
    seed = whole_number("seed", seed)
    callbacks = _as_callbacks(callback)

    chain = WrapperChain.of(model)
    dropped = [*chain.observing, *chain.changing]
    if dropped:
        notify(
            f"train_ppo trains without {listing(dropped)}, so judge its agent on the environment "
            "without wrappers. To train with them, give the environment to PPO yourself"
        )

    encoding = chain.encoding.name
    name = "ppo-onehot" if one_hot or encoding != "indices" else "ppo"
    copies = SETTINGS[name]["num_envs"]
    env = gym.make_vec("SMDP-v0", copies, model=chain.model, **chain.encoding.keywords)
    rollout_steps = copies * SETTINGS[name]["n_steps"]
    # The rate is set after each rollout, so under two of them it would be near 0 in every update.
    agent = build_agent(name, env, seed, anneal=steps >= 2 * rollout_steps)

    def show_progress(*_: object) -> bool:
        progress.update(agent.num_timesteps)
        return True

    with one_torch_thread(), _wrapped_alike(callbacks), Progress("Training PPO", steps) as progress:
        return agent.learn(steps, [ConvertCallback(show_progress), *callbacks])


def _as_callbacks(callback: object) -> list[BaseCallback]:
    if callback is None:
        return []
    if isinstance(callback, list | tuple):
        return [each for item in callback for each in _as_callbacks(item)]
    if isinstance(callback, BaseCallback):
        return [callback]
    if isinstance(callback, type) or not callable(callback):
        raise InputError(
            argument("callback") + " must be a Stable-Baselines3 callback, a function or a list "
            f"of them, not {quote(callback)}"
        )
    return [ConvertCallback(callback)]


def _wrapped_alike(callbacks: list[BaseCallback]) -> AbstractContextManager[None]:
    """`EvalCallback` insists on a `VecNormalize` like ours, so lend it one that changes nothing."""
    idle = partial(VecNormalize, training=False, norm_obs=False, norm_reward=False)
    # Made one at a time, so that a callback that is listed twice is not wrapped twice.
    swaps = (
        (vars(evaluator), "eval_env", idle(evaluator.eval_env))
        for evaluator in _evaluators(callbacks)
        if not isinstance(evaluator.eval_env, VecNormalize)
    )
    return swapped(swaps)


def _evaluators(callbacks: list[Any]) -> Iterator[EvalCallback]:
    """Each `EvalCallback` among these, and among the callbacks that they hold."""
    for each in filter(None, callbacks):
        if isinstance(each, EvalCallback):
            yield each
        yield from _evaluators([*getattr(each, "callbacks", ()), getattr(each, "callback", None)])


def save_agent(agent: BaseAlgorithm, path: PathLike) -> None:
    """Write a Stable-Baselines3 agent atomically."""
    with atomic_write(path) as file:
        agent.save(file)  # type: ignore[arg-type]


def load_agent(path: PathLike) -> Any:
    """Load a saved agent. Its format holds pickles: load only files you trust.

    Args:
        path: The .zip of a PPO, A2C or DQN agent, or of sb3-contrib's MaskablePPO, RecurrentPPO,
            QRDQN or TRPO. It does not hold the statistics of a `VecNormalize`.

    Returns:
        The agent, on the CPU and without an environment.

    Raises:
        InputError: If the file is no such agent, or needs sb3-contrib and that is not installed.

    Example:
        >>> import gymnasium as gym, stable_baselines3 as sb3
        >>> sb3.PPO("MlpPolicy", gym.make("SMDPRouting-v0")).save("agent.zip")
        >>> type(load_agent("agent.zip")).__name__
        'PPO'
    """
    with open(path, "rb") as file:
        if not zipfile.is_zipfile(file):
            raise InputError(f"{path} is not a saved Stable-Baselines3 agent")
        try:
            algorithm = _algorithm(file, path)
            file.seek(0)
            return algorithm.load(file, device="cpu")
        except InputError:
            raise
        except ModuleNotFoundError as error:
            is_contrib = str(error.name).startswith("sb3_contrib")
            advice = "run pip install sb3-contrib" if is_contrib else "make that module importable"
            raise InputError(f"the agent in {path} needs {error.name}: {advice}") from None
        except Exception as error:  # Unpickling a damaged file can raise anything.
            raise InputError(
                f"{path} could not be loaded as a Stable-Baselines3 agent ({error!r}); if it has "
                "a class of its own, use that class's load"
            ) from None


def _algorithm(file: BinaryIO, path: PathLike) -> type[BaseAlgorithm]:
    """The class that saved the agent in `file`, told from its policy and its settings."""
    with zipfile.ZipFile(file) as archive:
        settings = json.loads(archive.read("data"))
    policy = pickle.loads(base64.b64decode(settings["policy_class"][":serialized:"]))

    ancestors = [kind.__name__ for kind in policy.__mro__]
    names = [_BY_POLICY[each] for each in ancestors if each in _BY_POLICY]
    if "ActorCriticPolicy" in ancestors:
        names += [name for setting, name in _BY_SETTING.items() if setting in settings]
    if not names:
        known = listing([*_BY_SETTING.values(), *_BY_POLICY.values()], 7)
        raise InputError(
            f"the agent in {path}, whose policy is {policy.__name__}, is none of {known}: use "
            "its own class's load"
        )

    library = sb3 if hasattr(sb3, names[0]) else import_module("sb3_contrib")
    return getattr(library, names[0])  # type: ignore[no-any-return]
