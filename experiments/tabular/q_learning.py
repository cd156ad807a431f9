"""Tabular Q-learning on the phase-by-phase observations."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from smdp_gym.internal import EPOCH
from smdp_gym.support import Floats, Ints

from ..stepping import Step, step_and_restart


class QLearning:
    """Epsilon-greedy, undiscounted, with step size 1 / visits ** `decay` and an optimistic start.

    An untried choice is worth the most that any episode has earned from its epoch on.
    """

    def __init__(
        self, env: VectorEnv[Any, Any, Any], seed: int, epsilon: float, decay: float
    ) -> None:
        self._env, self._seed, self._epsilon, self._decay = env, seed, epsilon, decay
        self._sizes = tuple(env.single_observation_space.nvec.tolist())  # type: ignore[attr-defined]
        # observation -> [Q(reject), Q(accept), visits of reject, visits of accept]
        self._table: dict[int, list[float]] = {}

    def learn(self, steps: int) -> None:
        """Take about `steps` steps."""
        generator, count = np.random.default_rng(self._seed), self._env.num_envs
        observations, _ = self._env.reset(seed=self._seed)
        optimism = _Optimism(count, self._sizes[EPOCH])
        for _ in range(steps // count):
            entries = self._entries(observations)
            greedy = [_choose(entry, untried_first=True) for entry in entries]
            explore = generator.random(count) < self._epsilon
            actions = np.where(explore, generator.integers(0, 2, count), greedy)
            step = step_and_restart(self._env, actions)
            hopes = optimism.after(observations[:, EPOCH], step)
            for entry, action, reward, ended, after, hope in zip(
                entries,
                actions.tolist(),
                step.reward.tolist(),
                step.terminated.tolist(),
                self._entries(step.arrival),
                hopes.tolist(),
                strict=True,
            ):
                if not ended:
                    reward += max(after[0] if after[2] else hope, after[1] if after[3] else hope)
                entry[2 + action] += 1
                entry[action] += (reward - entry[action]) * entry[2 + action] ** -self._decay
            observations = step.observation

    def predict(self, observations: Ints, deterministic: bool = True) -> tuple[Ints, None]:
        """The best tried choice; accept where there is none."""
        keys = np.ravel_multi_index(tuple(observations.T), self._sizes).tolist()
        entries = (self._table.get(key) for key in keys)
        return np.array(
            [_choose(entry, untried_first=False) if entry else 1 for entry in entries]
        ), None

    def _entries(self, observations: Ints) -> list[list[float]]:
        keys = np.ravel_multi_index(tuple(observations.T), self._sizes).tolist()
        table = self._table
        return [table.get(key) or table.setdefault(key, [0.0, 0.0, 0, 0]) for key in keys]


class _Optimism:
    """The most that any episode has earned from each epoch on; 0 until one has ended."""

    def __init__(self, copies: int, epochs: int) -> None:
        self._earned = np.zeros((copies, epochs))
        self._best = np.full(epochs, -np.inf)

    def after(self, epochs: Ints, step: Step) -> Floats:
        """Note a step that was taken in `epochs`, and give the hope for where each copy arrived."""
        self._earned[np.arange(len(epochs)), epochs] += step.reward
        if step.ended.any():
            rests = self._earned[step.ended, ::-1].cumsum(axis=1)[:, ::-1]
            self._best = np.maximum(self._best, rests.max(axis=0))
            self._earned[step.ended] = 0
        return np.where(np.isfinite(self._best), self._best, 0.0)[step.arrival[:, EPOCH]]


def _choose(entry: list[float], untried_first: bool) -> int:
    reject, accept, rejects, accepts = entry
    if rejects and accepts:
        return int(accept >= reject)
    return int(not accepts) if untried_first else int(not rejects)
