"""Estimates that share samples wherever the data allow it."""

import numpy as np

from smdp_gym.support import Floats, Ints

from .experience import Experience, Offers, Tally, combine, look_up

# What a reward may depend on, tried in this order. The first is the outcome itself.
_DEPENDENCIES = (
    Offers._fields,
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
        self.best, self.mean = np.zeros(2), np.zeros(2)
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
            groups = combine(self._keys(offers, fields), paid._replace(forced=1 - paid.forced))
            # A last action shows no rank, so its rewards may differ; only their mean matters.
            agree = (groups.least == groups.most) | (groups.forced == 0)
            confirmations = len(paid.key) - len(groups.key)
            if fields == Offers._fields or (agree.all() and confirmations >= _LEAST_CONFIRMATIONS):
                self._tables.append((last, fields, groups.key, groups.total / groups.payments))

    def _keys(self, offers: Offers, fields: tuple[str, ...]) -> Ints:
        zero = np.zeros_like(offers.state)
        return self._experience.encode(
            offers._replace(**{name: zero for name in Offers._fields if name not in fields})
        )

    def __call__(self, offers: Offers, unknown: Floats) -> Floats:
        """The rewards of `offers`; `unknown` (`best` or `mean`) where nothing is like one."""
        is_last = offers.epoch == self._experience.horizon - 1
        rewards: Floats = unknown[is_last.astype(int)]
        open_rows = np.ones(len(rewards), bool)
        for last, fields, known, means in self._tables:
            rows = np.flatnonzero(open_rows & (is_last == last))
            part = Offers._make(column[rows] for column in offers)
            position, found = look_up(known, self._keys(part, fields))
            rewards[rows[found]] = means[position[found]]
            open_rows[rows[found]] = False
        return rewards
