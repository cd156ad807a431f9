"""One episode played by a person, and what each choice cost against the optimal rule."""

import secrets
from functools import lru_cache, partial

import gymnasium as gym

import planners
from planners.policies.policy import planned_of
from planners.policies.tables import Decisions
from smdp_gym import Model
from smdp_gym.envs.observations import EPOCH, STATE, decode
from smdp_gym.envs.positions import is_choice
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

        # An epoch may have many offers, so its decisions are kept.
        decisions_in = partial(Decisions.of, planned_of(plan.policy))
        self._decisions_in = lru_cache(maxsize=1)(decisions_in)

        self._env = gym.make("SMDP-v0", model=model)
        observation, _ = self._env.reset(seed=self.seed)
        self._observe(observation)
        self.best = float(plan.values[0, self.state])  # what the optimal rule expects

    def _observe(self, observation: Ints) -> None:
        self.epoch = int(observation[EPOCH])
        self.state = int(observation[STATE])
        if self.ended:
            return

        self.decisions = self._decisions_in(self.epoch)
        stage = stage_at(self.model, self.epoch).expanded()
        pairs, outcomes, _ = decode(stage, observation[None])
        # Both are NO_CHOICE if there is none. An unseen pair's first outcome stands for it.
        self.pair = int(pairs[0])
        self.outcome = int(outcomes[0])

    @property
    def has_choice(self) -> bool:
        """Whether there is an offer to accept or reject."""
        return bool(is_choice(self.outcome))

    def judge(self, accepted: bool) -> tuple[bool, float]:
        """Whether the rule accepts the offer, and what this answer costs in expected reward."""
        decisions = self.decisions
        outcome = self.outcome
        rule_accepts = bool(decisions.accept[outcome])
        if accepted == rule_accepts:
            return rule_accepts, 0.0

        margin = abs(decisions.if_accepted[outcome] - decisions.if_rejected[outcome])
        return rule_accepts, float(margin * self.model.discount**self.epoch)

    def step(self, accepted: bool) -> float:
        """Answer the offer, and give the reward."""
        observation, reward, self.ended, _, _ = self._env.step(int(accepted))
        self.earned += float(reward)
        self._observe(observation)
        return float(reward)
