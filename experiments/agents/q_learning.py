"""Tabular Q-learning on the phase-by-phase observations."""

from collections.abc import Callable

import gymnasium as gym
import numpy as np

import planners
from planners.wrappers.chain import Problem, WrapperChain
from planners.wrappers.layers import Envs
from smdp_gym import InputError
from smdp_gym.envs.observations import EPOCH
from smdp_gym.support import Floats, Ints, Progress

from ..scoring import ReferenceValues
from .settings import SETTINGS
from .stepping import VectorStep, step_and_restart

# What is known of one observation: [Q(reject), Q(accept), visits of reject, visits of accept].
# It is a plain list for speed. An action is the index of its Q-value, as 0 rejects and 1 accepts.
_Entry = list[float]
_VISITS = 2  # The visits of an action are at this plus the action.


class QLearning:
    """Epsilon-greedy, undiscounted, with step size 1 / visits ** `decay` and an optimistic start.

    An untried choice is worth the most that any episode has earned from its epoch on.
    """

    def __init__(self, env: Envs, seed: int, epsilon: float, decay: float) -> None:
        self._env = env
        self._seed = seed
        self._epsilon = epsilon
        self._decay = decay
        self._sizes = tuple(env.single_observation_space.nvec.tolist())  # type: ignore[attr-defined]
        self._table: dict[int, _Entry] = {}  # by flattened observation

    def learn(self, steps: int, after_step: Callable[[int], None] = lambda taken: None) -> None:
        """Take about `steps` steps, and tell `after_step` how many have been taken."""
        generator = np.random.default_rng(self._seed)
        count = self._env.num_envs
        observations, _ = self._env.reset(seed=self._seed)
        optimism = _Optimism(count, self._sizes[EPOCH])
        for taken in range(count, steps + 1, count):
            entries = self._entries(observations)
            greedy = [_choose(entry, untried_first=True) for entry in entries]
            explore = generator.random(count) < self._epsilon
            actions = np.where(explore, generator.integers(0, 2, count), greedy)
            step = step_and_restart(self._env, actions)

            untried_values = optimism.after(observations[:, EPOCH], step)
            for entry, action, reward, terminated, next_entry, untried in zip(
                entries,
                actions.tolist(),
                step.reward.tolist(),
                step.terminated.tolist(),
                self._entries(step.arrival),
                untried_values.tolist(),
                strict=True,
            ):
                target = reward
                if not terminated:
                    reject, accept, rejects, accepts = next_entry
                    target += max(reject if rejects else untried, accept if accepts else untried)
                entry[_VISITS + action] += 1
                step_size = entry[_VISITS + action] ** -self._decay
                entry[action] += (target - entry[action]) * step_size

            observations = step.observation
            after_step(taken)

    def predict(self, observations: Ints, deterministic: bool = True) -> tuple[Ints, None]:
        """The best tried choice; accept where there is none."""
        entries = map(self._table.get, self._keys(observations))
        choices = [_choose(entry, untried_first=False) if entry else 1 for entry in entries]
        return np.array(choices), None

    def _entries(self, observations: Ints) -> list[_Entry]:
        """The entry of each observation. One is added for any that is new."""
        table = self._table
        keys = self._keys(observations)
        for key in keys:
            if key not in table:
                table[key] = [0.0, 0.0, 0, 0]
        return [table[key] for key in keys]

    def _keys(self, observations: Ints) -> list[int]:
        return np.ravel_multi_index(tuple(observations.T), self._sizes).tolist()  # type: ignore[no-any-return]


def train_q_learning(
    problem: Problem, steps: int, seed: int, every: int
) -> tuple[QLearning, list[dict[str, float]]]:
    """The trained baseline, and its exact learning curve in the form of `RegretCallback`'s."""
    chain = WrapperChain.of(problem)
    keywords = dict(SETTINGS["q-learning"])
    if chain.encoding.name != "indices":
        raise InputError("Q-learning needs the default observation, 'indices'")

    copies = keywords.pop("num_envs")
    env = gym.make_vec("SMDP-v0", copies, model=chain.model)
    agent = QLearning(env, seed, **keywords)
    references = ReferenceValues.of(problem)
    steps += -steps % copies  # Round up to a whole step of every copy.
    curve: list[dict[str, float]] = []

    def record(taken: int) -> None:
        progress.update(taken)
        if taken % every < copies or taken == steps:
            value = planners.evaluate(problem, agent).value
            curve.append({"steps": taken, **references.measures(value)})

    with Progress("Training Q-learning", steps) as progress:
        record(0)
        agent.learn(steps, record)
    return agent, curve


class _Optimism:
    """The most that any episode has earned from each epoch on; 0 until one has ended."""

    def __init__(self, copies: int, epochs: int) -> None:
        self._earned = np.zeros((copies, epochs))
        self._best = np.full(epochs, -np.inf)

    def after(self, epochs: Ints, step: VectorStep) -> Floats:
        """Note a step taken in `epochs`, and give the optimistic value of each copy's arrival."""
        self._earned[np.arange(len(epochs)), epochs] += step.reward
        if step.ended.any():
            returns_to_go = self._earned[step.ended, ::-1].cumsum(axis=1)[:, ::-1]
            self._best = np.maximum(self._best, returns_to_go.max(axis=0))
            self._earned[step.ended] = 0
        return np.where(np.isfinite(self._best), self._best, 0.0)[step.arrival[:, EPOCH]]


def _choose(entry: _Entry, untried_first: bool) -> int:
    """The greedy action if both were tried. If not, an untried one or a tried one, as asked."""
    reject, accept, rejects, accepts = entry
    if rejects and accepts:
        return int(accept >= reject)
    return int(not accepts) if untried_first else int(not rejects)
