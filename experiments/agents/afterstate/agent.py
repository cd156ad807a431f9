"""Learn the values of states from every offer that is seen, rejected ones too."""

import numpy as np

from planners.wrappers.layers import Envs
from smdp_gym.envs.networks.features import AMOUNT, AMOUNT_REACH
from smdp_gym.support import Array, Ints

from ..columns import concatenated
from ..stepping import step_and_restart
from .additive import AdditiveValues
from .base import Rule, StateValues, Steps
from .table import TableValues

_FIRST_ROUNDS = 32  # steps of every copy before the first plan


class Afterstate:
    """Accepts when the reward plus the next state's value reaches the value of rejecting.

    It reads the documented layout of the observation "features", and plans anew whenever its steps
    have grown by `growth`. It tosses a coin wherever a choice was tried fewer than `tries` times,
    and elsewhere in about `tosses` epochs of each episode.
    """

    def __init__(self, env: Envs, seed: int, tries: int, tosses: float, growth: float) -> None:
        self._env = env
        self._seed = seed
        self._tosses = tosses
        self._growth = growth
        is_network = env.single_observation_space.high[AMOUNT] == AMOUNT_REACH  # type: ignore[attr-defined]
        self._values: StateValues = AdditiveValues(seed) if is_network else TableValues(tries)
        self._recent: list[Steps] = []  # not yet added to the values
        self._rounds = 0  # A round is one step of every copy.
        self._greedy: Rule | None = None  # for `predict`, until the next step

    def learn(self, steps: int) -> None:
        """Take about `steps` steps."""
        count = self._env.num_envs
        coins = np.random.default_rng(self._seed)
        observations, _ = self._env.reset(seed=self._seed)
        rule = None
        due = self._rounds + _FIRST_ROUNDS
        for _ in range(steps // count):
            if self._rounds >= due:
                rule = self._rule(exploring=True)
                due = round(due * (1 + self._growth))

            accept = coins.random(count) < 0.5
            if rule is not None:
                greedy, known = rule(observations)
                epsilon = min(self._tosses / self._values.horizon, 0.5)
                follows_rule = coins.random(count) >= epsilon
                accept = np.where(known & follows_rule, greedy, accept)

            step = step_and_restart(self._env, accept.astype(np.int64))
            self._recent.append(Steps(observations, accept, step.reward, step.arrival, step.ended))
            observations = step.observation
            self._rounds += 1
            self._greedy = None

    def predict(self, observations: Array, deterministic: bool = True) -> tuple[Ints, None]:
        """The greedy choices on all that was seen. Before the first plan, it accepts everything."""
        if self._rounds < _FIRST_ROUNDS:
            return np.ones(len(observations), np.int64), None
        if self._greedy is None:
            self._greedy = self._rule(exploring=False)
        accept, _ = self._greedy(observations)
        return accept.astype(np.int64), None

    def _rule(self, exploring: bool) -> Rule:
        if self._recent:
            self._values.add(concatenated(self._recent))
            self._recent = []
        return self._values.rule(exploring)
