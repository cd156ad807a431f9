"""A learner that estimates the model from its draws, and plans on it by backward induction."""

import numpy as np

import planners
from planners.wrappers.layers import Envs
from smdp_gym import InputError
from smdp_gym.model.builders.rows import Rows, stage_from_rows
from smdp_gym.model.core import assemble
from smdp_gym.model.labels import Names
from smdp_gym.support import Bools, Floats, Ints

from .experience import Experience, OutcomeColumns, RewardEstimate, look_up, pooled_over_epochs
from .stepping import step_and_restart


class ModelBased:
    """Explores by posterior sampling of transitions and optimism about all that it has not tried.

    It plans anew whenever its steps have grown by `growth`. With probability `epsilon` it acts at
    random, which puts its beliefs about rewards to the test.
    """

    def __init__(self, env: Envs, seed: int, epsilon: float, growth: float) -> None:
        self._env, self._seed, self._epsilon, self._growth = env, seed, epsilon, growth
        self._experience = Experience(env.single_observation_space.nvec.tolist())  # type: ignore[attr-defined]
        self._greedy: _GreedyPolicy | None = None
        if not self._experience.horizon:
            raise InputError("model-based plans by backward induction, so it needs a horizon")

    def learn(self, steps: int) -> None:
        """Take about `steps` steps."""
        experience, count = self._experience, self._env.num_envs
        generator = np.random.default_rng(self._seed)
        observations, _ = self._env.reset(seed=self._seed)
        known, accept, due = np.zeros(0, int), np.zeros(1, bool), 16 * count
        for taken in range(0, steps - count + 1, count):
            if taken >= due:
                known, accept = _GreedyPolicy(experience, generator).table()
                due = taken + max(16 * count, int(self._growth * taken))
            position, found = look_up(known, experience.encode(experience.offers(observations)))
            explore = ~found | (generator.random(count) < self._epsilon)
            actions = np.where(explore, generator.integers(0, 2, count), accept[position])
            step = step_and_restart(self._env, actions)
            experience.record(observations, actions, step)
            observations, self._greedy = step.observation, None

    def predict(self, observations: Ints, deterministic: bool = True) -> tuple[Ints, None]:
        """The optimal choices if the mean estimate were the truth."""
        if not len(self._experience.tally().key):
            return np.ones(len(observations), int), None
        self._greedy = self._greedy or _GreedyPolicy(self._experience, None)
        return self._greedy.accepts(self._experience.offers(observations)).astype(int), None


class _GreedyPolicy:
    """The optimal rule of one estimate: an optimistic sample with a generator, the mean without."""

    def __init__(self, experience: Experience, generator: np.random.Generator | None) -> None:
        self._experience = experience
        horizon, tally = experience.horizon, experience.tally()
        self._reward = RewardEstimate(experience, tally)
        self._unknown = self._reward.mean
        if generator is not None:
            # Where nothing has paid yet, the unknown must still look better than the known.
            self._unknown = self._reward.best + (not np.any(self._reward.best - self._reward.mean))
        pooled = pooled_over_epochs(experience, tally)
        tally = pooled or tally
        weight = tally.draws if generator is None else generator.gamma(tally.draws)
        offers, forced = experience.decode(tally.key), tally.forced > 0
        if pooled is not None:
            offers = OutcomeColumns._make(np.tile(column, horizon) for column in offers)
            offers = offers._replace(epoch=np.repeat(np.arange(horizon), len(weight)))
            weight, forced = np.tile(weight, horizon), np.tile(forced, horizon)
        self._offers = offers
        plan = self._plan(weight, forced, optimistic=generator is not None)
        self._values = plan.values
        self._thresholds = np.full((horizon, experience.n_states + 1, experience.sizes[1]), np.nan)
        for epoch, table in enumerate(self._thresholds):
            thresholds = plan.thresholds(epoch)
            table[:, : thresholds.shape[1]] = thresholds

    def _plan(self, weight: Floats, forced: Bools, optimistic: bool) -> planners.Plan:
        experience, offers = self._experience, self._offers
        horizon, beyond, n_phases = experience.horizon, experience.n_states, experience.sizes[1]
        pair = (offers.epoch * beyond + offers.state) * n_phases + offers.phase
        probability = weight / np.bincount(pair, weight)[pair]
        reward = self._reward(offers, self._unknown)
        seen = Rows(offers.state, offers.phase, offers.next_state, probability, reward)
        names = Names(range(beyond + 1), range(n_phases + 1))
        stages = []
        for epoch in range(horizon):
            now = offers.epoch == epoch
            # Until a state's last action is found, one more action stands for all that may follow:
            # it leaves for the state `beyond`, and pays for the rest of the episode at once.
            is_open = ~experience.terminal
            is_open[offers.state[now & forced]] = False
            states = np.flatnonzero(is_open)
            early, last = np.maximum(self._unknown, 0) if optimistic else self._unknown
            remainder = early * (horizon - 1 - epoch) + last
            guesses = (
                states,
                *(np.full(len(states), each) for each in (n_phases, beyond, 1.0, remainder)),
            )
            rows = Rows(*map(np.append, seen.take(now)[:5], guesses))
            stages.append(stage_from_rows(rows, rows.action, names))
        model = assemble(stages, names.states, names.actions, horizon, None, None, 1.0)
        return planners.solve(model, threads=1)

    def accepts(self, offers: OutcomeColumns) -> Bools:
        """Whether each offer's Q-value reaches its threshold. True where that is not known."""
        q_value = (
            self._reward(offers, self._unknown) + self._values[offers.epoch + 1, offers.next_state]
        )
        return ~(q_value < self._thresholds[offers.epoch, offers.state, offers.phase])

    def table(self) -> tuple[Ints, Bools]:
        """The sorted keys of all known offers, and whether each is accepted."""
        keys = self._experience.encode(self._offers)
        order = np.argsort(keys)
        return keys[order], self.accepts(self._offers)[order]
