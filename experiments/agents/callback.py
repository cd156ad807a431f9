"""Exact value and regret during anyone's Stable-Baselines3 training."""

import random
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from typing_extensions import override

import planners
from planners.evaluation.agents.memory import NeedsEpisodes
from planners.wrappers.chain import Problem
from planners.wrappers.layers import AnyEnv, Info, layers, swapped
from smdp_gym import InputError, Notice
from smdp_gym.support import whole_number

from ..scoring import ReferenceValues


class RegretCallback(BaseCallback):
    """Logs `exact/value`, `exact/regret` and `exact/score` at the start, the end and in between.

    Training goes exactly as it would without it.

    Args:
        model: A `Model`, or any environment that `planners.evaluate` takes, the training
            environment included. Its normalisers use the agent's current statistics.
        every: The number of steps between evaluations.
        deterministic: As for `planners.evaluate`.

    Attributes:
        history: One dict for each evaluation, with `steps`, `value`, `regret` and `score`.

    Raises:
        InputError: When training starts, if the agent has memory.

    Example:
        >>> import gymnasium as gym, stable_baselines3 as sb3
        >>> env = gym.make("SMDPRouting-v0")
        >>> callback = RegretCallback(env)
        >>> agent = sb3.PPO("MlpPolicy", env, n_steps=64, gamma=1).learn(64, callback)
        >>> [point["steps"] for point in callback.history]
        [0, 64]
    """

    def __init__(self, model: Problem, every: int = 50_000, *, deterministic: bool = True) -> None:
        super().__init__()
        self._problem = model
        self._every = whole_number("every", every, 1)
        self._deterministic = deterministic
        self._references = ReferenceValues.of(model)
        self._said: set[str] = set()  # the warnings that were passed on
        self.history: list[dict[str, float]] = []

    @override
    def _on_training_start(self) -> None:
        self._record()

    @override
    def _on_step(self) -> bool:
        # The steps grow by the number of copies, so they may jump over a multiple of `every`.
        last_recorded = self.history[-1]["steps"]
        if self.num_timesteps // self._every > last_recorded // self._every:
            self._record()
        return True

    @override
    def _on_training_end(self) -> None:
        self._record()
        self.logger.dump(self.num_timesteps)

    def _record(self) -> None:
        measures = self._references.measures(self._evaluate())
        for name, measure in measures.items():
            self.logger.record(f"exact/{name}", measure)
        if self.history and self.history[-1]["steps"] == self.num_timesteps:
            self.history.pop()
        self.history.append({"steps": self.num_timesteps, **measures})

    def _evaluate(self) -> float:
        with (
            _each_warning_once(self._said),
            _generators_kept(),
            swapped(_borrowed_statistics(self.training_env, self._problem)),
        ):
            try:
                return planners.evaluate(
                    self._problem, self.model, deterministic=self._deterministic
                ).value
            except NeedsEpisodes as error:
                raise InputError(
                    "RegretCallback has no exact value for an agent with memory: train it on "
                    'planners.RecordRegret(env), and read info["regret"]'
                ) from error


@contextmanager
def _each_warning_once(said: set[str]) -> Iterator[None]:
    """Pass on only the warnings that are not yet in `said`, and add them to it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", Notice)
        yield
    for warning in caught:
        if str(warning.message) not in said:
            said.add(str(warning.message))
            warnings.warn(warning.message, stacklevel=3)


@contextmanager
def _generators_kept() -> Iterator[None]:
    """Restore the global generators afterwards: training draws from them, and so may a policy."""
    python = random.getstate()
    numpy = np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)


def _borrowed_statistics(training: AnyEnv, given: Problem) -> Iterator[tuple[Info, str, object]]:
    """Swaps that give each normaliser in `given` the statistics of its counterpart in training."""
    lenders = _normalisers(training)
    for layer in _normalisers(given):
        same_kind = [each for each in lenders if type(each).__name__ == type(layer).__name__]
        if same_kind and layer not in lenders:
            lender = same_kind[0]
            lenders.remove(lender)
            yield layer.__dict__, "obs_rms", lender.obs_rms


def _normalisers(env: AnyEnv) -> list[AnyEnv]:
    # Not hasattr, because wrappers pass unknown attributes on to what they wrap.
    return [layer for layer in layers(env) if "obs_rms" in getattr(layer, "__dict__", ())]
