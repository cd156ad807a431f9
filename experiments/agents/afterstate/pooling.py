"""Averages over draws, which share their samples unless a test shows that they differ."""

from collections.abc import Callable

import numpy as np

from smdp_gym.envs.features import row_keys
from smdp_gym.support import Array, Floats, Ints

_DEVIATIONS = 5  # of the F statistic, beyond which groups differ
_BORROWED = 5  # Where epochs differ, the mean over all of them counts as this many draws.
_SETTLED = 0.01  # The variance within an epoch, over that between epochs.


def numbered(*columns: Array) -> tuple[Ints, Ints]:
    """The first of each distinct row of these columns, and every row's number among those."""
    keys = row_keys(np.column_stack(columns).astype(float) + 0)
    _, first, number = np.unique(keys, return_index=True, return_inverse=True)
    return first, number


def differ(values: Array, counts: Floats, cells: Ints, groups: Ints) -> bool:
    """Whether, within `cells`, the mean rank of `values` differs between `groups`: an F test."""
    order = np.unique(values, return_inverse=True)[1]
    ties = np.bincount(order, counts)
    ranks = (np.cumsum(ties) - ties / 2)[order] / max(counts.sum(), 1)

    def spread(labels: Ints) -> tuple[float, int]:
        return float(counts @ (ranks - _means(ranks, counts, labels)) ** 2), len(np.unique(labels))

    total, n_cells = spread(cells)
    within, n_groups = spread(cells * (groups.max(initial=0) + 1) + groups)
    between = n_groups - n_cells
    rest = counts.sum() - n_groups
    if not between or not rest or total < 1e-12:
        return False
    limit = 1.1 + _DEVIATIONS * np.sqrt(2 / between + 2 / rest)
    return bool((total - within) / between > limit * within / rest)


def _means(values: Floats, counts: Floats, labels: Ints) -> Floats:
    """For each row, the mean of those with its label."""
    number = np.unique(labels, return_inverse=True)[1]
    return (np.bincount(number, counts * values) / np.bincount(number, counts))[number]


class Draws:
    """Outcomes that were drawn at some places, each with a reward and a place that it leads to.

    The rows are sorted by epoch. Where the place and the epoch settle the reward, it is kept apart,
    so that the moves of all epochs can still be pooled.
    """

    def __init__(
        self, epoch: Ints, place: Ints, reward: Floats, after: Ints, count: Floats, n_places: int
    ) -> None:
        self._epoch = epoch
        self.counts = np.bincount(place, count, n_places)
        usual = _means(reward, count, place)
        shift = _means(reward, count, epoch * n_places + place) - usual
        is_settled = count @ (reward - usual - shift) ** 2 < _SETTLED * (count @ shift**2)
        self._shift = shift * is_settled
        reward = usual if is_settled else reward
        self._varies = any(differ(each, count, place, epoch) for each in (reward, after))
        self._rows = (place, reward, after, count)
        (first, number) = numbered(place, reward, after)
        self.pooled = place[first], reward[first], after[first], np.bincount(number, count)

    def mean(self, epoch: int, worth: Callable[[Ints, Floats, Ints], Floats]) -> Floats:
        """(n_places,) the mean of `worth(place, reward, after)` in this epoch, or NaN."""
        own = slice(*np.searchsorted(self._epoch, (epoch, epoch + 1)))
        size = len(self.counts)
        rows: list[Array] = [each[own] for each in self._rows]
        shift = np.zeros(size)
        shift[rows[0]] = self._shift[own]

        def total(place: Array, reward: Array, after: Array, count: Array) -> Array:
            return np.bincount(place, count * worth(place, reward + shift[place], after), size)

        mean = total(*self.pooled) / np.where(self.counts > 0, self.counts, np.nan)
        if self._varies:
            drawn = np.bincount(rows[0], rows[3], size)
            mean = (total(*rows) + _BORROWED * mean) / (drawn + _BORROWED)
        return np.asarray(mean)


class Amounts:
    """The amounts of offers that are alike in all states. They are sorted by epoch."""

    def __init__(self, epoch: Ints, amount: Floats, count: Floats) -> None:
        self._epoch = epoch
        self._amount = amount
        self._count = count
        self._varies = differ(amount, count, 0 * epoch, epoch)
        self._pooled = _tails(amount, count)

    def surplus(self, epoch: int, cutoffs: Floats) -> Floats:
        """The mean of what an offer pays above each cut-off, or 0 if it pays less."""
        mean: Floats = _total_surplus(self._pooled, cutoffs) / self._pooled[1][0]
        if not self._varies:
            return mean
        own = slice(*np.searchsorted(self._epoch, (epoch, epoch + 1)))
        total = _total_surplus(_tails(self._amount[own], self._count[own]), cutoffs)
        return (total + _BORROWED * mean) / float(self._count[own].sum() + _BORROWED)


def _tails(amount: Floats, count: Floats) -> tuple[Floats, Floats, Floats]:
    """The amounts in order, and from each place on, their number and their sum."""
    order = np.argsort(amount)
    number, total = (
        np.append(np.cumsum(each[order][::-1])[::-1], 0) for each in (count, count * amount)
    )
    return amount[order], number, total


def _total_surplus(tails: tuple[Floats, Floats, Floats], cutoffs: Floats) -> Floats:
    amounts, number, total = tails
    first = np.searchsorted(amounts, cutoffs)
    return total[first] - cutoffs * number[first]
