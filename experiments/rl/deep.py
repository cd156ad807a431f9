"""The baselines from Stable-Baselines3: build, train, save and load."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import stable_baselines3 as sb3
import torch
from gymnasium.vector import VectorEnv
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

from smdp_gym import InputError
from smdp_gym.model.core import model_of
from smdp_gym.support.atomic import PathLike, atomic_write
from smdp_gym.support.errors import whole_number
from smdp_gym.support.progress import Progress

from ..settings import SETTINGS
from .adapter import SB3VecEnv
from .networks import EmbeddingDQNPolicy, EmbeddingPolicy


def build_agent(name: str, env: VectorEnv[Any, Any, Any], seed: int) -> Any:
    """The untrained baseline `name`. It uses nothing of `env` but the Gymnasium interface."""
    keywords = dict(SETTINGS[name])
    algorithm = keywords.pop("algorithm")
    del keywords["num_envs"]
    policy: Any = EmbeddingDQNPolicy if algorithm == "DQN" else EmbeddingPolicy
    policy = policy if keywords.pop("embeddings") else "MlpPolicy"
    keywords["learning_rate"] = LinearSchedule(keywords["learning_rate"], 0.0, 1.0)
    scaled = VecNormalize(SB3VecEnv(env), norm_obs=False, clip_reward=math.inf, gamma=1.0)
    with one_torch_thread():
        agent = getattr(sb3, algorithm)(policy, scaled, seed=seed, device="cpu", **keywords)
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


class _ShowProgress(BaseCallback):
    def __init__(self, progress: Progress) -> None:
        super().__init__()
        self._progress = progress

    def _on_step(self) -> bool:
        self._progress.update(self.num_timesteps)
        return True


def train_ppo(
    model: Any,
    steps: int = 1_000_000,
    seed: int = 0,
    *,
    one_hot: bool = False,
    callback: Any = None,
) -> Any:
    """Train the PPO baseline on the vector environment, and give the Stable-Baselines3 agent.

    Args:
        model: A `Model`, or an environment that holds one. The agent never sees it.
        steps: Phases to train for, rounded up to whole rollouts of 8,192.
        seed: Seeds the agent and the environment's noise.
        one_hot: Use the stock `MlpPolicy` instead of learned embeddings.
        callback: A Stable-Baselines3 callback.
    """
    steps, seed = whole_number("steps", steps, 1), whole_number("seed", seed)
    name = "ppo-onehot" if one_hot else "ppo"
    env = gym.make_vec("SMDP-v0", SETTINGS[name]["num_envs"], model=model_of(model))
    agent = build_agent(name, env, seed)
    with one_torch_thread(), Progress("Training PPO", steps) as progress:
        return agent.learn(steps, [_ShowProgress(progress), *([callback] if callback else [])])


def save_agent(agent: Any, path: PathLike) -> None:
    """Write a Stable-Baselines3 agent atomically."""
    with atomic_write(path) as file:
        agent.save(file)


def load_agent(path: PathLike) -> Any:
    """Load a saved PPO, A2C or DQN agent. Its format holds pickles: load only files you trust."""
    with open(path, "rb") as file:
        if not zipfile.is_zipfile(file):
            raise InputError(f"{path} is not a saved Stable-Baselines3 agent")
        try:
            settings = load_from_zip_file(file, device="cpu")[0] or {}
            on_policy = sb3.PPO if "clip_range" in settings else sb3.A2C
            algorithm = sb3.DQN if "exploration_rate" in settings else on_policy
            file.seek(0)
            return algorithm.load(file, device="cpu")
        except Exception as error:  # Unpickling a damaged file can raise anything.
            raise InputError(f"{path} is not a saved PPO, A2C or DQN agent ({error!r})") from None
