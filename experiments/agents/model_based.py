"""A learner that estimates the model from its draws, and plans on it by backward induction."""

import numpy as np

import planners
from planners.wrappers.layers import Envs, Info
from smdp_gym import InputError
from smdp_gym.model.builders.rows import Rows, stage_from_rows
from smdp_gym.model.core import assemble
from smdp_gym.model.labels import Names
from smdp_gym.support import Bools, Floats, Ints

from .columns import concatenated
from .experience import Experience, OutcomeColumns, RewardEstimate, look_up, pooled_over_epochs
from .stepping import step_and_restart

_ROUNDS_BETWEEN_PLANS = 16  # the fewest, where a round is one step of every copy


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

        # The current plan: the keys of the offers that it knows, and whether it accepts each.
        known = np.zeros(0, int)
        accept = np.zeros(1, bool)
        least_wait = _ROUNDS_BETWEEN_PLANS * count
        due = least_wait
        for taken in range(0, steps - count + 1, count):
            if taken >= due:
                known, accept = _GreedyPolicy(experience, generator).table()
                due = taken + max(least_wait, int(self._growth * taken))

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
        if self._greedy is None:
            self._greedy = _GreedyPolicy(self._experience, None)
        return self._greedy.accepts(self._experience.offers(observations)).astype(int), None


def _may_reject(info: Info | list[Info], count: int) -> Bools:
    """What each copy's mask says. Without masks, only an offer that is shown counts as a choice."""
    if isinstance(info, list):  # From DictInfoToList.
        return np.array([each.get("action_mask", [0])[0] for each in info], bool)
    return np.array(info.get("action_mask", np.zeros((count, 1)))[:, 0], bool)


class _GreedyPolicy:
    """The optimal rule for one estimate of the model.

    Given a generator, the estimate is a posterior sample that is optimistic about the unknown.
    Without one, it is the mean.
    """

    def __init__(self, experience: Experience, generator: np.random.Generator | None) -> None:
        self._experience = experience
        horizon = experience.horizon
        optimistic = generator is not None
        tally = experience.tally()
        self._reward = RewardEstimate(experience, tally)
        self._unknown = self._unknown_reward(optimistic)

        pooled = pooled_over_epochs(experience, tally)
        if pooled is not None:
            tally = pooled
        # Normalised gamma draws are a sample from the Dirichlet posterior.
        weight = tally.draws if generator is None else generator.gamma(tally.draws)
        offers = experience.decode(tally.key)
        drawn_late = tally.drawn_late > 0
        self._unseen = experience.unseen.copy()

        if pooled is not None:  # Every epoch gets the same outcomes.
            offers = concatenated([offers] * horizon)
            offers = offers._replace(epoch=np.repeat(np.arange(horizon), len(weight)))
            weight = np.tile(weight, horizon)
            drawn_late = np.tile(drawn_late, horizon)
            self._unseen[:] = self._unseen.any(axis=0)
        self._offers = offers

        guesses, guess_epochs = self._guesses(drawn_late, optimistic)
        rows = concatenated([self._observed_rows(weight), guesses])
        epochs = np.append(offers.epoch, guess_epochs)
        plan = self._plan(rows, epochs)

        self._values = plan.values
        self._mean_q_value = self._mean_q_values(rows, epochs)
        self._thresholds = np.full((horizon, experience.n_states + 1, experience.n_phases), np.nan)
        for epoch, table in enumerate(self._thresholds):
            thresholds = plan.thresholds(epoch)
            table[:, : thresholds.shape[1]] = thresholds

    def _unknown_reward(self, optimistic: bool) -> Floats:
        """What an offer like no other is taken to pay: [before the last epoch, in it]."""
        if not optimistic:
            return self._reward.mean
        # Where all rewards so far are equal, the unknown must still look better than the known.
        are_all_equal = np.array_equal(self._reward.best, self._reward.mean)
        return self._reward.best + (1.0 if are_all_equal else 0.0)

    def _observed_rows(self, weight: Floats) -> Rows:
        """The outcomes that were drawn, with phases for actions. `weight` sets their chances."""
        offers = self._offers
        pair = np.ravel_multi_index(offers.place, self._unseen.shape)
        return Rows(
            state=offers.state,
            action=offers.phase,
            next_state=offers.next_state,
            probability=weight / np.bincount(pair, weight)[pair],
            reward=self._reward(offers, self._unknown),
            unseen=self._unseen[offers.place],
        )

    def _guesses(self, drawn_late: Bools, optimistic: bool) -> tuple[Rows, Ints]:
        """Made-up outcomes for what was never drawn, and the epoch of each.

        A guess leaves for an extra, terminal state, and pays for the rest of the episode at once.
        """
        experience = self._experience
        offers = self._offers
        extra_state = experience.n_states
        extra_phase = experience.n_phases

        # One stands for each unseen action that was never taken.
        is_guessed = np.pad(self._unseen, ((0, 0), (0, 0), (0, 1)))
        is_guessed[offers.place] = False
        # Until a state's last action is found, one more stands for all that may follow.
        is_guessed[:, :, extra_phase] = ~experience.terminal
        is_last_action = drawn_late & ~self._unseen[offers.place]
        is_guessed[offers.epoch[is_last_action], offers.state[is_last_action], extra_phase] = False

        epoch, state, phase = np.nonzero(is_guessed)
        early, last = np.maximum(self._unknown, 0) if optimistic else self._unknown
        rows = Rows(
            state=state,
            action=phase,
            next_state=np.full_like(state, extra_state),
            probability=np.ones(len(state)),
            reward=early * (experience.horizon - 1 - epoch) + last,
            unseen=np.zeros(len(state), bool),
        )
        return rows, epoch

    def _plan(self, rows: Rows, epochs: Ints) -> planners.Plan:
        """Solve the model whose outcomes are `rows`, each in its epoch."""
        experience = self._experience
        horizon = experience.horizon
        names = Names(range(experience.n_states + 1), range(experience.n_phases + 1))
        by_epoch = (rows.take(epochs == epoch) for epoch in range(horizon))
        stages = [stage_from_rows(each, each.action, names) for each in by_epoch]
        model = assemble(
            stages,
            names.states,
            names.actions,
            horizon,
            start=None,
            terminal_rewards=None,
            discount=1.0,
        )
        return planners.solve(model, threads=1)

    def _mean_q_values(self, rows: Rows, epochs: Ints) -> Floats:
        """(horizon, n_states, n_phases + 1) what each action is worth before its draw."""
        experience = self._experience
        means = np.zeros((experience.horizon, experience.n_states, experience.n_phases + 1))
        q_values = rows.reward + self._values[epochs + 1, rows.next_state]
        np.add.at(means, (epochs, rows.state, rows.action), rows.probability * q_values)
        return means

    def accepts(self, offers: OutcomeColumns) -> Bools:
        """Whether each offer's Q-value reaches its threshold. True where that is not known."""
        place = offers.place
        next_value = self._values[offers.epoch + 1, offers.next_state]
        if_shown = self._reward(offers, self._unknown) + next_value
        q_value = np.where(self._unseen[place], self._mean_q_value[place], if_shown)
        return ~(q_value < self._thresholds[place])

    def table(self) -> tuple[Ints, Bools]:
        """The sorted keys of all known offers, and whether each is accepted."""
        epoch, state, phase = np.nonzero(self._unseen)
        no_outcome = np.full_like(state, self._experience.n_states)
        unseen = OutcomeColumns(state, phase, no_outcome, epoch, rank=np.zeros_like(state))
        offers = concatenated([self._offers, unseen])

        keys = self._experience.encode(offers)
        order = np.argsort(keys)
        return keys[order], self.accepts(offers)[order]
