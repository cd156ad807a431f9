"""Averages over draws, which share their samples unless a test shows that they differ."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smdp_gym.envs.features import row_keys
from smdp_gym.support import Array, Floats, Ints

from ..columns import take_rows

_DEVIATIONS = 5  # of the F statistic, beyond which groups differ
_BORROWED = 5  # Where epochs differ, the mean over all of them counts as this many draws.
_SETTLED = 0.01  # The variance within an epoch, over that between epochs.


def numbered(*columns: Array) -> tuple[Ints, Ints]:
    """The first of each distinct row of these columns, and every row's number among those."""
    keys = row_keys(np.column_stack(columns).astype(float) + 0)  # Adding 0 turns -0.0 into 0.0.
    _, first, number = np.unique(keys, return_index=True, return_inverse=True)
    return first, number


def differ(values: Array, counts: Floats, cells: Ints, groups: Ints) -> bool:
    """Whether, within `cells`, the mean rank of `values` differs between `groups`: an F test.

    Each argument has one entry for each row, and a row stands for `counts` equal draws.
    """
    _, order = np.unique(values, return_inverse=True)
    ties = np.bincount(order, counts)
    ranks = (np.cumsum(ties) - ties / 2)[order] / max(counts.sum(), 1)

    def sum_of_squares(labels: Ints) -> float:
        return float(counts @ (ranks - _means(ranks, counts, labels)) ** 2)

    subgroups = cells * (groups.max(initial=0) + 1) + groups
    total = sum_of_squares(cells)
    within = sum_of_squares(subgroups)

    n_subgroups = len(np.unique(subgroups))
    freedom_between = n_subgroups - len(np.unique(cells))
    freedom_within = counts.sum() - n_subgroups
    if not freedom_between or not freedom_within or total < 1e-12:
        return False

    # If groups are alike, the statistic is near 1, with this standard deviation.
    deviation = np.sqrt(2 / freedom_between + 2 / freedom_within)
    limit = 1.1 + _DEVIATIONS * deviation
    return bool((total - within) / freedom_between > limit * within / freedom_within)


def _means(values: Floats, counts: Floats, labels: Ints) -> Floats:
    """For each row, the mean of those with its label."""
    number = np.unique(labels, return_inverse=True)[1]
    return (np.bincount(number, counts * values) / np.bincount(number, counts))[number]


def _rows_of(epochs: Ints, epoch: int) -> slice:
    """Where `epoch` is among the sorted `epochs`."""
    start, stop = np.searchsorted(epochs, (epoch, epoch + 1))
    return slice(start, stop)


class Outcomes(NamedTuple):
    """What was drawn at a place: a reward and a next place, `times` times."""

    place: Ints
    reward: Floats
    after: Ints
    times: Floats


class Draws:
    """Outcomes that were drawn at some places, pooled over epochs unless those are seen to differ.

    Where the place and the epoch settle the reward, the part that depends on the epoch is kept
    apart, so that the moves of all epochs can still be pooled.
    """

    def __init__(self, epoch: Ints, outcomes: Outcomes, n_places: int) -> None:
        """`epoch` has that of each row of `outcomes`, and is sorted."""
        place, reward, after, count = outcomes
        self._epoch = epoch
        self.counts = np.bincount(place, count, n_places)

        usual = _means(reward, count, place)
        shift = _means(reward, count, epoch * n_places + place) - usual
        within_epochs = count @ (reward - usual - shift) ** 2
        between_epochs = count @ shift**2
        if within_epochs < _SETTLED * between_epochs:
            self._shift = shift
            reward = usual
        else:
            self._shift = np.zeros_like(shift)

        self._varies = differ(reward, count, place, epoch) or differ(after, count, place, epoch)
        self._outcomes = outcomes._replace(reward=reward)
        first, number = numbered(place, reward, after)
        totals: Array = np.bincount(number, count)
        self.pooled = take_rows(self._outcomes, first)._replace(times=totals)

    def mean(self, epoch: int, worth: Callable[[Ints, Floats, Ints], Floats]) -> Floats:
        """(n_places,) the mean of `worth(place, reward, after)` in this epoch, or NaN."""
        n_places = len(self.counts)
        rows = _rows_of(self._epoch, epoch)
        own = take_rows(self._outcomes, rows)
        shift = np.zeros(n_places)
        shift[own.place] = self._shift[rows]

        def total(outcomes: Outcomes) -> Array:
            place, reward, after, count = outcomes
            return np.bincount(place, count * worth(place, reward + shift[place], after), n_places)

        mean = total(self.pooled) / np.where(self.counts > 0, self.counts, np.nan)
        if self._varies:
            own_counts = np.bincount(own.place, own.times, n_places)
            mean = (total(own) + _BORROWED * mean) / (own_counts + _BORROWED)
        return np.asarray(mean)


class Amounts:
    """The amounts of offers that are alike in all states. They are sorted by epoch."""

    def __init__(self, epoch: Ints, amount: Floats, count: Floats) -> None:
        self._epoch = epoch
        self._amount = amount
        self._count = count
        self._varies = differ(amount, count, cells=np.zeros_like(epoch), groups=epoch)
        self._pooled = _Tails(amount, count)

    def surplus(self, epoch: int, cutoffs: Floats) -> Floats:
        """The mean of what an offer pays above each cut-off, or 0 if it pays less."""
        mean: Floats = self._pooled.total_surplus(cutoffs) / self._pooled.n_draws
        if not self._varies:
            return mean
        rows = _rows_of(self._epoch, epoch)
        total = _Tails(self._amount[rows], self._count[rows]).total_surplus(cutoffs)
        return (total + _BORROWED * mean) / float(self._count[rows].sum() + _BORROWED)


class _Tails:
    """Amounts in order, with the number and the sum of the draws from each one up."""

    def __init__(self, amount: Floats, count: Floats) -> None:
        order = np.argsort(amount)
        self._amounts = amount[order]
        self._counts = _sums_from_each(count[order])
        self._totals = _sums_from_each((count * amount)[order])
        self.n_draws = self._counts[0]

    def total_surplus(self, cutoffs: Floats) -> Floats:
        """For each cut-off, the sum of what the draws pay above it."""
        first = np.searchsorted(self._amounts, cutoffs)
        return self._totals[first] - cutoffs * self._counts[first]


def _sums_from_each(values: Floats) -> Floats:
    """(n + 1,) the sum of `values` from each index on. The last is 0."""
    return np.append(np.cumsum(values[::-1])[::-1], 0)
