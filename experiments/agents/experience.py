"""What the model-based learner has seen, and estimates that share samples where the data allow."""

from typing import NamedTuple

import numpy as np

from smdp_gym.envs.observations import EPOCH, NEXT_STATE, PHASE, RANK, STATE
from smdp_gym.support import Array, Bools, Floats, Ints

from .stepping import VectorStep


class OutcomeColumns(NamedTuple):
    """Outcomes by the five entries of an observation. A last action has a phase of its own."""

    state: Ints
    phase: Ints
    next_state: Ints
    epoch: Ints
    rank: Ints

    @property
    def place(self) -> tuple[Ints, Ints, Ints]:
        return self.epoch, self.state, self.phase


class Tally(NamedTuple):
    """One row for each distinct outcome that was drawn."""

    key: Ints
    draws: Floats
    payments: Floats  # how often it was carried out
    total: Floats
    least: Floats
    most: Floats
    unseen: Floats  # 1 if it was drawn after the choice: of a last action, or of a blind one


# How the columns after the key combine, and their values before any sample.
_MERGES = (np.add, np.add, np.add, np.minimum, np.maximum, np.maximum)
_NEUTRAL = (0.0, 0.0, 0.0, np.inf, -np.inf, 0.0)


def combine(keys: Ints, tally: Tally) -> Tally:
    """Merge the rows of `tally` that have equal `keys`."""
    distinct, group = np.unique(keys, return_inverse=True)
    columns: list[Array] = [np.full(len(distinct), neutral) for neutral in _NEUTRAL]
    for merge, merged, column in zip(_MERGES, columns, tally[1:], strict=True):
        merge.at(merged, group, column)
    return Tally(distinct, *columns)


def look_up(known: Ints, keys: Ints) -> tuple[Ints, Bools]:
    """The position of each key in the sorted `known`, and whether it is there."""
    if not len(known):
        return np.zeros(len(keys), int), np.zeros(len(keys), bool)
    position = np.minimum(np.searchsorted(known, keys), len(known) - 1)
    return position, known[position] == keys


class Experience:
    """Counts, built from observations, masks and rewards alone."""

    def __init__(self, sizes: list[int]) -> None:
        self.n_states = sizes[STATE]
        self.horizon = sizes[EPOCH] - 1
        n_ranks = sizes[RANK] if len(sizes) > RANK else 1
        self.sizes = (self.n_states, sizes[PHASE] + 1, self.n_states + 1, self.horizon, n_ranks)
        self.terminal = np.zeros(self.n_states, bool)
        self.blind = np.zeros((self.horizon, self.n_states, sizes[PHASE] + 1), bool)  # by `place`
        self._tally = Tally(np.zeros(0, int), *(np.zeros(0) for _ in _NEUTRAL))
        self._steps: list[tuple[Array, ...]] = []

    def record(self, observations: Ints, choice: Bools, actions: Ints, step: VectorStep) -> None:
        """Note one step of each copy. `choice` marks where the mask allowed rejecting."""
        blind = choice & (observations[:, NEXT_STATE] == self.n_states)
        self.blind[self.offers(observations[blind]).place] = True
        self._steps.append((observations, actions, step.arrival, step.reward, step.terminated))

    def offers(self, observations: Ints) -> OutcomeColumns:
        columns = [*observations.T, np.zeros(len(observations), int)]
        return OutcomeColumns(*columns[: RANK + 1])

    def encode(self, offers: OutcomeColumns) -> Ints:
        return np.asarray(np.ravel_multi_index(offers, self.sizes))

    def decode(self, keys: Ints) -> OutcomeColumns:
        return OutcomeColumns(*np.unravel_index(keys, self.sizes))

    def tally(self) -> Tally:
        """All that has been recorded."""
        if self._steps:
            rows = [
                self._tally,
                *self._digest(*map(np.concatenate, zip(*self._steps, strict=True))),
            ]
            joined = Tally(*map(np.concatenate, zip(*rows, strict=True)))
            self._tally = combine(joined.key, joined)
            self._steps = []
        return self._tally

    def _digest(
        self, observations: Ints, actions: Ints, arrivals: Ints, rewards: Floats, ended: Bools
    ) -> tuple[Tally, Tally]:
        offers = self.offers(observations)
        shown = observations[:, NEXT_STATE] < self.n_states
        accepted = shown & (actions == 1)
        passed = (shown | self.blind[offers.place]) & (actions != 1)
        drawn = (arrivals[:, EPOCH] > offers.epoch) & ~accepted
        self.terminal[arrivals[ended & (arrivals[:, EPOCH] < self.horizon), STATE]] = True
        unseen = offers._replace(
            phase=offers.phase + passed, next_state=arrivals[:, STATE], rank=0 * offers.rank
        )
        return (
            _rows(self.encode(offers)[shown], accepted[shown], rewards[shown], False),
            _rows(self.encode(unseen)[drawn], drawn[drawn], rewards[drawn], True),
        )


def _rows(keys: Ints, paid: Bools, rewards: Floats, unseen: bool) -> Tally:
    least = np.where(paid, rewards, np.inf)
    most = np.where(paid, rewards, -np.inf)
    ones = np.ones(len(keys))
    return Tally(keys, ones, ones * paid, rewards * paid, least, most, ones * unseen)


# What a reward may depend on, tried in this order. The first is the outcome itself.
_DEPENDENCIES = (
    OutcomeColumns._fields,
    ("state", "phase", "next_state", "rank"),
    ("state", "next_state", "epoch", "rank"),
    ("state", "epoch"),
    ("next_state",),
    ("phase", "rank"),
)
_LEAST_CONFIRMATIONS = 5
_ALLOWED_DEVIATIONS = 5


def pooled_over_epochs(experience: Experience, tally: Tally) -> Tally | None:
    """`tally` with every epoch counted as 0, unless a chi-squared test shows that epochs differ."""
    offers = experience.decode(tally.key)
    zero = np.zeros_like(tally.key)
    blind = experience.blind
    if np.any(blind.sum(axis=0)[offers.state, offers.phase] * ~blind[offers.place]):
        return None  # An action is blind in some epochs only.

    def groups(**dropped: Ints) -> tuple[Ints, Floats]:
        keys = experience.encode(offers._replace(**dropped))
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        return first, np.bincount(group, tally.draws).astype(np.float64)[group]

    outcomes, outcome_draws = groups(epoch=zero)
    epochs, epoch_draws = groups(next_state=zero, rank=zero)
    _, pair_draws = groups(epoch=zero, next_state=zero, rank=zero)
    statistic = np.sum(tally.draws**2 * pair_draws / (outcome_draws * epoch_draws) - tally.draws)
    pair = offers.state * experience.sizes[1] + offers.phase
    freedom = np.sum(
        np.maximum(np.bincount(pair[outcomes]) - 1, 0)
        * np.maximum(np.bincount(pair[epochs]) - 1, 0)
    )
    # Sparse counts raise the statistic's mean a little above its degrees of freedom.
    if statistic > 1.1 * freedom + _ALLOWED_DEVIATIONS * np.sqrt(2 * freedom) + 1e-6:
        return None
    return combine(experience.encode(offers._replace(epoch=zero)), tally)


class RewardEstimate:
    """Predicts what an offer pays from offers like it that were carried out.

    An outcome's reward is fixed, so a single disagreement refutes a dependency. The last epoch is
    kept apart, because its rewards include the terminal reward.
    """

    def __init__(self, experience: Experience, tally: Tally) -> None:
        self._experience = experience
        self._tables: list[tuple[bool, tuple[str, ...], Ints, Floats]] = []
        # Both by whether the epoch is the last.
        self.best = np.zeros(2)
        self.mean = np.zeros(2)
        is_last = experience.decode(tally.key).epoch == experience.horizon - 1
        for last in (False, True):
            chosen = (tally.payments > 0) & (is_last == last)
            if chosen.any():
                self._fit(last, Tally._make(column[chosen] for column in tally))

    def _fit(self, last: bool, paid: Tally) -> None:
        self.best[int(last)] = paid.most.max()
        self.mean[int(last)] = paid.total.sum() / paid.payments.sum()
        offers = self._experience.decode(paid.key)
        for fields in _DEPENDENCIES:
            groups = combine(self._keys(offers, fields), paid._replace(unseen=1 - paid.unseen))
            # An unseen action shows no rank, so its rewards may differ; only their mean matters.
            agree = (groups.least == groups.most) | (groups.unseen == 0)
            confirmations = len(paid.key) - len(groups.key)
            if fields == OutcomeColumns._fields or (
                agree.all() and confirmations >= _LEAST_CONFIRMATIONS
            ):
                self._tables.append((last, fields, groups.key, groups.total / groups.payments))

    def _keys(self, offers: OutcomeColumns, fields: tuple[str, ...]) -> Ints:
        zero = np.zeros_like(offers.state)
        return self._experience.encode(
            offers._replace(**{name: zero for name in OutcomeColumns._fields if name not in fields})
        )

    def __call__(self, offers: OutcomeColumns, unknown: Floats) -> Floats:
        """The rewards of `offers`; `unknown` (`best` or `mean`) where nothing is like one."""
        is_last = offers.epoch == self._experience.horizon - 1
        rewards: Floats = unknown[is_last.astype(int)]
        open_rows = np.ones(len(rewards), bool)
        for last, fields, known, means in self._tables:
            rows = np.flatnonzero(open_rows & (is_last == last))
            part = OutcomeColumns._make(column[rows] for column in offers)
            position, found = look_up(known, self._keys(part, fields))
            rewards[rows[found]] = means[position[found]]
            open_rows[rows[found]] = False
        return rewards
