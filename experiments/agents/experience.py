"""What the model-based learner has seen, and estimates that share samples where the data allow."""

from typing import NamedTuple

import numpy as np

from smdp_gym.envs.observations import EPOCH, NEXT_STATE, PHASE, RANK, STATE, shows_outcome
from smdp_gym.support import Bools, Floats, Ints

from .columns import concatenated, take_rows
from .stepping import VectorStep


class OutcomeColumns(NamedTuple):
    """(n,) columns of outcomes, by the five entries of an observation.

    A state's last action is never on offer, so it gets the phase after the last that is.
    """

    state: Ints
    phase: Ints
    next_state: Ints
    epoch: Ints
    rank: Ints

    @property
    def place(self) -> tuple[Ints, Ints, Ints]:
        """An index into arrays of the shape (horizon, n_states, n_phases)."""
        return self.epoch, self.state, self.phase


class Tally(NamedTuple):
    """One row for each distinct outcome that was drawn."""

    key: Ints  # from `Experience.encode`
    draws: Floats
    payments: Floats  # how often it was carried out
    total: Floats  # of the rewards that it paid then
    least: Floats
    most: Floats
    # 1 if it was drawn after the choice, as for a last action or an unseen one, and else 0.
    drawn_late: Floats


class _UntalliedSteps(NamedTuple):
    """Steps that are not yet in the tally."""

    observations: Ints
    actions: Ints
    arrivals: Ints
    rewards: Floats
    terminated: Bools


def combine(keys: Ints, tally: Tally) -> Tally:
    """Merge the rows of `tally` that have equal `keys`. The result is sorted by those."""
    distinct, group = np.unique(keys, return_inverse=True)

    def merged(column: Floats, operation: np.ufunc, initial: float) -> Floats:
        result = np.full(len(distinct), initial)
        operation.at(result, group, column)
        return result

    return Tally(
        key=distinct,
        draws=merged(tally.draws, np.add, 0.0),
        payments=merged(tally.payments, np.add, 0.0),
        total=merged(tally.total, np.add, 0.0),
        least=merged(tally.least, np.minimum, np.inf),
        most=merged(tally.most, np.maximum, -np.inf),
        drawn_late=merged(tally.drawn_late, np.maximum, 0.0),
    )


def look_up(known: Ints, keys: Ints) -> tuple[Ints, Bools]:
    """The position of each key in the sorted `known`, and whether it is there."""
    if not len(known):
        return np.zeros(len(keys), int), np.zeros(len(keys), bool)
    position = np.minimum(np.searchsorted(known, keys), len(known) - 1)
    return position, known[position] == keys


class Experience:
    """Counts, built from observations, masks and rewards alone."""

    def __init__(self, sizes: list[int]) -> None:
        """`sizes` has the number of values of each entry of an observation."""
        self.n_states = sizes[STATE]
        self.n_phases = sizes[PHASE] + 1  # with one for a last action
        self.horizon = sizes[EPOCH] - 1
        n_ranks = sizes[RANK] if len(sizes) > RANK else 1
        self._sizes = (self.n_states, self.n_phases, self.n_states + 1, self.horizon, n_ranks)

        self.terminal = np.zeros(self.n_states, bool)
        # By `place`: whether the action there is known to be unseen.
        self.unseen = np.zeros((self.horizon, self.n_states, self.n_phases), bool)
        self._tally = _draws(np.zeros(0, int), np.zeros(0, bool), np.zeros(0), drawn_late=False)
        self._waiting: list[_UntalliedSteps] = []

    def record(self, observations: Ints, choice: Bools, actions: Ints, step: VectorStep) -> None:
        """Note one step of each copy. `choice` marks where the mask allowed rejecting."""
        is_unseen = choice & ~shows_outcome(observations, self.n_states)
        self.unseen[self.offers(observations[is_unseen]).place] = True
        steps = _UntalliedSteps(observations, actions, step.arrival, step.reward, step.terminated)
        self._waiting.append(steps)

    def offers(self, observations: Ints) -> OutcomeColumns:
        """The columns of (n, entries) observations. If those have no rank, it is 0."""
        has_rank = observations.shape[1] > RANK
        return OutcomeColumns(
            state=observations[:, STATE],
            phase=observations[:, PHASE],
            next_state=observations[:, NEXT_STATE],
            epoch=observations[:, EPOCH],
            rank=observations[:, RANK] if has_rank else np.zeros(len(observations), int),
        )

    def encode(self, offers: OutcomeColumns) -> Ints:
        """One number for each outcome, its key."""
        return np.asarray(np.ravel_multi_index(offers, self._sizes))

    def decode(self, keys: Ints) -> OutcomeColumns:
        return OutcomeColumns._make(np.unravel_index(keys, self._sizes))

    def tally(self) -> Tally:
        """All that has been recorded."""
        if self._waiting:
            steps = concatenated(self._waiting)
            self._waiting = []
            ends_early = steps.terminated & (steps.arrivals[:, EPOCH] < self.horizon)
            self.terminal[steps.arrivals[ends_early, STATE]] = True

            shown, late = self._draws_in(steps)
            rows = concatenated([self._tally, shown, late])
            self._tally = combine(rows.key, rows)
        return self._tally

    def _draws_in(self, steps: _UntalliedSteps) -> tuple[Tally, Tally]:
        """The draws that were shown before the choice, and those that only the arrival showed."""
        offers = self.offers(steps.observations)
        is_shown = shows_outcome(steps.observations, self.n_states)
        accepted = is_shown & (steps.actions == 1)
        keys = self.encode(offers)
        shown = _draws(keys[is_shown], accepted[is_shown], steps.rewards[is_shown], False)

        # If the epoch ended and no shown offer was accepted, an action was drawn after the choice.
        # After a rejection, that is the action of the next phase.
        is_late = (steps.arrivals[:, EPOCH] > offers.epoch) & ~accepted
        rejected = (is_shown | self.unseen[offers.place]) & (steps.actions != 1)
        carried_out = offers._replace(
            phase=np.where(rejected, offers.phase + 1, offers.phase),
            next_state=steps.arrivals[:, STATE],
            rank=np.zeros_like(offers.rank),
        )
        late_keys = self.encode(carried_out)[is_late]
        late = _draws(late_keys, np.ones(len(late_keys), bool), steps.rewards[is_late], True)
        return shown, late


def _draws(keys: Ints, paid: Bools, rewards: Floats, drawn_late: bool) -> Tally:
    """A row for each single draw. Its reward counts only if it was `paid`."""
    return Tally(
        key=keys,
        draws=np.ones(len(keys)),
        payments=paid.astype(float),
        total=np.where(paid, rewards, 0.0),
        least=np.where(paid, rewards, np.inf),
        most=np.where(paid, rewards, -np.inf),
        drawn_late=np.full(len(keys), float(drawn_late)),
    )


# What a reward may depend on, tried in this order. The first is the outcome itself.
_DEPENDENCIES = (
    OutcomeColumns._fields,
    ("state", "phase", "next_state", "rank"),
    ("state", "next_state", "epoch", "rank"),
    ("state", "epoch"),
    ("next_state",),
    ("phase", "rank"),
)
_LEAST_CONFIRMATIONS = 5  # outcomes that pay as a dependency predicts, before it is trusted
_ALLOWED_DEVIATIONS = 5  # of the chi-squared statistic


def pooled_over_epochs(experience: Experience, tally: Tally) -> Tally | None:
    """`tally` with every epoch counted as 0, or None if the epochs are seen to differ."""
    offers = experience.decode(tally.key)
    ever_unseen = experience.unseen.sum(axis=0)[offers.state, offers.phase] > 0
    if np.any(ever_unseen & ~experience.unseen[offers.place]):
        return None  # An action is unseen in some epochs only.
    if _epochs_differ(experience, offers, tally.draws):
        return None
    timeless = offers._replace(epoch=np.zeros_like(offers.epoch))
    return combine(experience.encode(timeless), tally)


def _epochs_differ(experience: Experience, offers: OutcomeColumns, draws: Floats) -> bool:
    """A chi-squared test on a table of outcomes by epochs, for each pair of state and phase."""
    zero = np.zeros_like(offers.state)

    def margin(**ignored: Ints) -> tuple[Ints, Floats]:
        """Group rows that differ only in these columns: each group's first, each row's total."""
        keys = experience.encode(offers._replace(**ignored))
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        return first, np.bincount(group, draws).astype(np.float64)[group]

    first_of_outcome, outcome_draws = margin(epoch=zero)
    first_of_epoch, epoch_draws = margin(next_state=zero, rank=zero)
    _, pair_draws = margin(epoch=zero, next_state=zero, rank=zero)
    statistic = np.sum(draws**2 * pair_draws / (outcome_draws * epoch_draws) - draws)

    pair = offers.state * experience.n_phases + offers.phase
    n_outcomes = np.bincount(pair[first_of_outcome])
    n_epochs = np.bincount(pair[first_of_epoch])
    freedom = np.sum(np.maximum(n_outcomes - 1, 0) * np.maximum(n_epochs - 1, 0))

    # Sparse counts raise the statistic's mean a little above its degrees of freedom.
    limit = 1.1 * freedom + _ALLOWED_DEVIATIONS * np.sqrt(2 * freedom) + 1e-6
    return bool(statistic > limit)


class _RewardTable(NamedTuple):
    """The mean reward of outcomes that agree in some `fields`."""

    is_last: bool  # whether it is for the last epoch, or for all others
    fields: tuple[str, ...]
    keys: Ints  # sorted
    means: Floats


class RewardEstimate:
    """Predicts what an offer pays from offers like it that were carried out.

    An outcome's reward is fixed, so a single disagreement refutes a dependency. The last epoch is
    kept apart, because its rewards include the terminal reward.
    """

    def __init__(self, experience: Experience, tally: Tally) -> None:
        self._experience = experience
        self._tables: list[_RewardTable] = []
        # The largest and the mean reward so far, each as [before the last epoch, in it].
        self.best = np.zeros(2)
        self.mean = np.zeros(2)
        is_last = experience.decode(tally.key).epoch == experience.horizon - 1
        for last in (False, True):
            chosen = (tally.payments > 0) & (is_last == last)
            if chosen.any():
                self._fit(last, take_rows(tally, chosen))

    def _fit(self, last: bool, paid: Tally) -> None:
        """Add a table for each dependency that the outcomes in `paid` bear out."""
        self.best[int(last)] = paid.most.max()
        self.mean[int(last)] = paid.total.sum() / paid.payments.sum()

        offers = self._experience.decode(paid.key)
        for fields in _DEPENDENCIES:
            keys = self._keys(offers, fields)
            groups = combine(keys, paid)
            # A late draw shows no rank, so its rewards may differ; only their mean matters.
            has_shown_draw = np.isin(groups.key, keys[paid.drawn_late == 0])
            is_refuted = np.any(has_shown_draw & (groups.least != groups.most))
            confirmations = len(paid.key) - len(groups.key)
            is_trusted = not is_refuted and confirmations >= _LEAST_CONFIRMATIONS
            if is_trusted or fields == OutcomeColumns._fields:
                means = groups.total / groups.payments
                self._tables.append(_RewardTable(last, fields, groups.key, means))

    def _keys(self, offers: OutcomeColumns, fields: tuple[str, ...]) -> Ints:
        """Keys that are equal for offers that agree in `fields`."""
        zero = np.zeros_like(offers.state)
        ignored = {name: zero for name in OutcomeColumns._fields if name not in fields}
        return self._experience.encode(offers._replace(**ignored))

    def __call__(self, offers: OutcomeColumns, unknown: Floats) -> Floats:
        """The rewards of `offers`; `unknown` (`best` or `mean`) where nothing is like one."""
        is_last = offers.epoch == self._experience.horizon - 1
        rewards: Floats = unknown[is_last.astype(int)]
        open_rows = np.ones(len(rewards), bool)
        for table in self._tables:
            rows = np.flatnonzero(open_rows & (is_last == table.is_last))
            keys = self._keys(take_rows(offers, rows), table.fields)
            position, found = look_up(table.keys, keys)
            rewards[rows[found]] = table.means[position[found]]
            open_rows[rows[found]] = False
        return rewards
