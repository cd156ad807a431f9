"""One episode played by a person, and what each choice cost against the optimal rule."""

import secrets
from functools import lru_cache, partial

import gymnasium as gym

import planners
from planners.policies.policy import planned_of
from planners.policies.tables import Decisions
from smdp_gym import Model
from smdp_gym.envs.observations import EPOCH, STATE, decode
from smdp_gym.model.data import stage_at
from smdp_gym.support import Ints


class Game:
    """An episode so far, and the offer that waits for an answer."""

    def __init__(self, model: Model, seed: int | None) -> None:
        plan = planners.solve(model)
        self.model = model
        self.seed = secrets.randbelow(10**6) if seed is None else seed
        self.earned = 0.0
        self.ended = False
        self._decisions_in = lru_cache(1)(partial(Decisions.of, planned_of(plan.policy)))
        self._env = gym.make("SMDP-v0", model=model)
        self._observe(self._env.reset(seed=self.seed)[0])
        self.best = float(plan.values[0, self.state])  # what the optimal rule expects

    def _observe(self, observation: Ints) -> None:
        self.epoch = int(observation[EPOCH])
        self.state = int(observation[STATE])
        if not self.ended:
            self.decisions = self._decisions_in(self.epoch)
            shown = decode(stage_at(self.model, self.epoch).expanded(), observation[None])
            # Both are -1 if there is no choice. Its first outcome stands for a blind pair.
            self.pair = int(shown[0][0])
            self.outcome = int(shown[1][0])

    def judge(self, accepted: bool) -> tuple[bool, float]:
        """Whether the rule accepts the offer, and what this answer costs in expected reward."""
        decisions = self.decisions
        outcome = self.outcome
        rule_accepts = bool(decisions.accept[outcome])
        margin = abs(decisions.if_accepted[outcome] - decisions.if_rejected[outcome])
        cost = float(margin * self.model.discount**self.epoch) if accepted != rule_accepts else 0.0
        return rule_accepts, cost

    def step(self, accepted: bool) -> float:
        """Answer the offer, and give the reward."""
        observation, reward, self.ended, _, _ = self._env.step(int(accepted))
        self.earned += float(reward)
        self._observe(observation)
        return float(reward)
