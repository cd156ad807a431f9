"""A learner that estimates the model from its draws, and plans on it by backward induction."""

import numpy as np

import planners
from planners.wrappers.layers import Envs, Info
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
        self._env = env
        self._seed = seed
        self._epsilon = epsilon
        self._growth = growth
        self._experience = Experience(env.single_observation_space.nvec.tolist())  # type: ignore[attr-defined]
        self._greedy: _GreedyPolicy | None = None
        if not self._experience.horizon:
            raise InputError("model-based plans by backward induction, so it needs a horizon")

    def learn(self, steps: int) -> None:
        """Take about `steps` steps."""
        experience = self._experience
        count = self._env.num_envs
        generator = np.random.default_rng(self._seed)
        observations, info = self._env.reset(seed=self._seed)
        choice = _may_reject(info, count)
        known = np.zeros(0, int)
        accept = np.zeros(1, bool)
        due = 16 * count
        for taken in range(0, steps - count + 1, count):
            if taken >= due:
                known, accept = _GreedyPolicy(experience, generator).table()
                due = taken + max(16 * count, int(self._growth * taken))
            position, found = look_up(known, experience.encode(experience.offers(observations)))
            explore = ~found | (generator.random(count) < self._epsilon)
            actions = np.where(explore, generator.integers(0, 2, count), accept[position])
            step = step_and_restart(self._env, actions)
            experience.record(observations, choice, actions, step)
            choice = _may_reject(step.info, count)
            if step.reset_info is not None:
                choice = np.where(step.ended, _may_reject(step.reset_info, count), choice)
            observations = step.observation
            self._greedy = None

    def predict(self, observations: Ints, deterministic: bool = True) -> tuple[Ints, None]:
        """The optimal choices if the mean estimate were the truth."""
        if not len(self._experience.tally().key):
            return np.ones(len(observations), int), None
        self._greedy = self._greedy or _GreedyPolicy(self._experience, None)
        return self._greedy.accepts(self._experience.offers(observations)).astype(int), None


def _may_reject(info: Info | list[Info], count: int) -> Bools:
    """What each copy's mask says. Without masks, only an offer that is shown counts as a choice."""
    if isinstance(info, list):  # From DictInfoToList.
        return np.array([each.get("action_mask", [0])[0] for each in info], bool)
    return np.array(info.get("action_mask", np.zeros((count, 1)))[:, 0], bool)


class _GreedyPolicy:
    """The optimal rule of one estimate: an optimistic sample with a generator, the mean without."""

    def __init__(self, experience: Experience, generator: np.random.Generator | None) -> None:
        self._experience = experience
        horizon = experience.horizon
        tally = experience.tally()
        self._reward = RewardEstimate(experience, tally)
        self._unknown = self._reward.mean
        if generator is not None:
            # Where nothing has paid yet, the unknown must still look better than the known.
            self._unknown = self._reward.best + (not np.any(self._reward.best - self._reward.mean))
        pooled = pooled_over_epochs(experience, tally)
        tally = pooled or tally
        weight = tally.draws if generator is None else generator.gamma(tally.draws)
        offers = experience.decode(tally.key)
        unseen = tally.unseen > 0
        self._blind = experience.blind.copy()
        if pooled is not None:
            offers = OutcomeColumns._make(np.tile(column, horizon) for column in offers)
            offers = offers._replace(epoch=np.repeat(np.arange(horizon), len(weight)))
            weight = np.tile(weight, horizon)
            unseen = np.tile(unseen, horizon)
            self._blind[:] = self._blind.any(axis=0)
        self._offers = offers
        rows, epochs = self._rows(weight, unseen, optimistic=generator is not None)
        plan = self._plan(rows, epochs)
        self._values = plan.values
        self._mean_q_value = np.zeros((horizon, experience.n_states, experience.sizes[1] + 1))
        q_values = rows.reward + plan.values[epochs + 1, rows.next_state]
        np.add.at(
            self._mean_q_value, (epochs, rows.state, rows.action), rows.probability * q_values
        )
        self._thresholds = np.full((horizon, experience.n_states + 1, experience.sizes[1]), np.nan)
        for epoch, table in enumerate(self._thresholds):
            thresholds = plan.thresholds(epoch)
            table[:, : thresholds.shape[1]] = thresholds

    def _rows(self, weight: Floats, unseen: Bools, optimistic: bool) -> tuple[Rows, Ints]:
        """The estimate's outcomes, with phases for actions, and the epoch of each."""
        experience = self._experience
        offers = self._offers
        horizon = experience.horizon
        beyond = experience.n_states
        n_phases = experience.sizes[1]
        pair = np.ravel_multi_index(offers.place, self._blind.shape)
        probability = weight / np.bincount(pair, weight)[pair]
        reward = self._reward(offers, self._unknown)
        blind = self._blind[offers.place]
        seen = offers.state, offers.phase, offers.next_state, probability, reward, blind

        # A guess leaves for the state `beyond`, and pays for the rest of the episode at once. One
        # stands for each blind action that was never taken. Until a state's last action is found,
        # one more stands for all that may follow.
        guessed = np.pad(self._blind, ((0, 0), (0, 0), (0, 1)))
        guessed[offers.place] = False
        guessed[:, :, n_phases] = ~experience.terminal
        forced = unseen & ~blind
        guessed[offers.epoch[forced], offers.state[forced], n_phases] = False
        epoch, state, phase = np.nonzero(guessed)
        early, last = np.maximum(self._unknown, 0) if optimistic else self._unknown
        remainder = early * (horizon - 1 - epoch) + last
        guesses = np.broadcast_arrays(state, phase, beyond, 1.0, remainder, False)
        return Rows(*map(np.append, seen, guesses)), np.append(offers.epoch, epoch)

    def _plan(self, rows: Rows, epochs: Ints) -> planners.Plan:
        experience = self._experience
        horizon = self._experience.horizon
        names = Names(range(experience.n_states + 1), range(experience.sizes[1] + 1))
        by_epoch = (rows.take(epochs == epoch) for epoch in range(horizon))
        stages = [stage_from_rows(each, each.action, names) for each in by_epoch]
        model = assemble(stages, names.states, names.actions, horizon, None, None, 1.0)
        return planners.solve(model, threads=1)

    def accepts(self, offers: OutcomeColumns) -> Bools:
        """Whether each offer's Q-value reaches its threshold. True where that is not known."""
        q_value = (
            self._reward(offers, self._unknown) + self._values[offers.epoch + 1, offers.next_state]
        )
        q_value = np.where(self._blind[offers.place], self._mean_q_value[offers.place], q_value)
        return ~(q_value < self._thresholds[offers.place])

    def table(self) -> tuple[Ints, Bools]:
        """The sorted keys of all known offers, and whether each is accepted."""
        epoch, state, phase = np.nonzero(self._blind)
        nothing = np.full_like(state, self._experience.n_states)
        blind = OutcomeColumns(state, phase, nothing, epoch, 0 * state)
        offers = OutcomeColumns._make(map(np.append, self._offers, blind))
        keys = self._experience.encode(offers)
        order = np.argsort(keys)
        return keys[order], self.accepts(offers)[order]
