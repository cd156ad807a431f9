"""A bound that no policy can beat, by Lagrangian relaxation (Topaloglu, 2009).

Each reward, in each epoch, is split into *shares* among the groups that its request uses. Each
group then accepts or rejects its shares on its own. That allows all that the network allows and
more, so for any split the sum of the groups' values is at least the optimum. Gradient steps look
for the split with the least sum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smdp_gym.support import (
    Floats,
    Ints,
    Kernel,
    allocating_kernel,
    helper,
    offsets,
    run_starts,
    spans,
)

from ..backups.threads import Threads, evenly
from ..horizons.solution import require_finite
from .fares import Fares
from .groups import ResourceGroups, sweep_groups

_index = np.uint64
_ONE = _index(1)
# Adam's two rates
_MOMENTUM = 0.8
_MEMORY = 0.95
_NEGLIGIBLE = 1e-12  # A state that is this unlikely does not count in a gradient.


class Split(NamedTuple):
    """The shares of some fares, which own consecutive shares. Arrays by epoch change in place."""

    probability: Floats  # (horizon, n_fares)
    reward: Floats  # (n_fares,)
    first_share: Ints  # (n_fares + 1,)
    fare: Ints  # (n_shares,)
    group: Ints  # (n_shares,)
    amount: Floats  # (horizon, n_shares)
    first_ranked: Ints  # (n_uses + 1,) where each use's shares begin in a row of `ranked`
    ranked: Ints  # (horizon, n_shares) each use's shares, largest first as of the last pass


def first_split(groups: ResourceGroups, fares: Fares, costs: Floats) -> Split:
    """Each group gets its `costs`, (n_requests, n_groups), and an even part of what is left."""
    counts = np.diff(groups.first_part)[fares.request]
    use = groups.part_use[spans(groups.first_part[fares.request], counts)]
    fare = np.repeat(np.arange(len(counts)), counts)
    group = groups.use_group[use]
    amount = costs[fares.request[fare], group]
    amount += ((fares.reward - np.bincount(fare, amount)) / counts)[fare]
    ranked = np.lexsort((-amount, use)).astype(np.int32)
    by_epoch = (len(fares.probability), 1)
    return Split(
        *(fares.probability, fares.reward, offsets(counts), fare, group, np.tile(amount, by_epoch)),
        offsets(np.bincount(use, minlength=len(groups.step))),
        np.tile(ranked, by_epoch),
    )


def joined_split(groups: ResourceGroups, fares: Fares, singles: Split, group_of: Ints) -> Split:
    """The split in which each group gets the shares that its resources had as `singles`."""
    n_groups = len(groups.first_use) - 1
    split = first_split(groups, fares, np.zeros((len(groups.first_part) - 1, n_groups)))
    key = singles.fare * n_groups + group_of[singles.group]
    order = np.argsort(key, kind="stable")
    split.amount[:] = np.add.reduceat(singles.amount[:, order], run_starts(key[order]), axis=1)
    return split


def tighten(
    groups: ResourceGroups,
    split: Split,
    rates: Floats,
    threads: Threads,
    heartbeat: Callable[[], None],
) -> tuple[float, Floats]:
    """The least bound met in a step at each of `rates`, and its values by epoch and state.

    A rate is a share of the reward. `heartbeat` is called after each step.
    """
    horizon = len(split.probability)
    best = np.inf
    values, best_values = (np.zeros((horizon + 1, groups.first_state[-1])) for _ in range(2))
    accepted, mean, square = np.zeros((3, *split.amount.shape))
    work = 10 * horizon * (len(groups.fits) + len(split.fare))
    for step, rate in enumerate(rates, 1):
        is_last = step == len(rates)
        sweep_groups(
            _solve_groups, groups, threads, work, split, values, accepted[: horizon * (not is_last)]
        )
        if (bound := float(require_finite(values[0, groups.first_state[1:] - 1].sum()))) < best:
            best, values, best_values = bound, best_values, values
        if not is_last:
            effort = 10 * accepted.size
            threads.share(
                _descend, evenly(horizon), effort, split, accepted, mean, square, rate, step
            )
        heartbeat()
    return best, best_values


@helper
def _rank(
    split: Split, epoch: int, use: int, amounts: Floats, chances: Floats, earnings: Floats
) -> None:
    """Sort the shares of `use` in `epoch`, and fill the three arrays from entry 1 on.

    Entry k gets the k-th largest share, and the probability and expected amount of the k largest.
    """
    first = _index(split.first_ranked[use])
    end = _index(split.first_ranked[use + 1])
    ranked = split.ranked[epoch]
    amount = split.amount[epoch]
    probability = split.probability[epoch]
    for place in range(first + _ONE, end):  # They are nearly in order from the last pass.
        share = ranked[place]
        hole = _index(place)
        while hole > first and amount[_index(ranked[hole - _ONE])] < amount[_index(share)]:
            ranked[hole] = ranked[hole - _ONE]
            hole -= _ONE
        ranked[hole] = share
    for count in range(end - first):
        own = _index(ranked[first + count])
        chance = probability[_index(split.fare[own])]
        amounts[count + _ONE] = amount[own]
        chances[count + _ONE] = chances[count] + chance
        earnings[count + _ONE] = earnings[count] + chance * amount[own]
    amounts[end - first + _ONE] = -np.inf


@helper
def _count_above(amounts: Floats, price: float, count: np.uint64) -> np.uint64:
    """How many shares exceed `price`. Neighbours have close prices, so it walks from `count`."""
    while count > 0 and amounts[count] <= price:
        count -= _ONE
    while amounts[count + _ONE] > price:
        count += _ONE
    return count


@allocating_kernel
def _solve_groups(
    low: int, high: int, groups: ResourceGroups, split: Split, values: Floats, accepted: Floats
) -> None:
    """Fill the groups' `values` backwards, and then the chance that each share is `accepted`."""
    amounts, chances, earnings, mass = np.zeros((4, len(split.fare) + 2))
    for group in range(low, high):
        states = slice(groups.first_state[group], groups.first_state[group + 1])
        size = _index(groups.first_state[group + 1] - groups.first_state[group])
        for epoch in range(len(values) - 2, -1, -1):
            now = values[epoch, states]
            later = values[epoch + 1, states]
            for state in range(size):
                now[state] = later[state]
            for use in range(groups.first_use[group], groups.first_use[group + 1]):
                _rank(split, epoch, use, amounts, chances, earnings)
                fits = groups.fits[groups.first_fit[use] :]
                step = _index(groups.step[use])
                count = _index(0)
                for state in range(step, size):
                    if fits[state]:
                        price = later[state] - later[state - step]
                        count = _count_above(amounts, price, count)
                        now[state] += earnings[count] - chances[count] * price
        density = np.zeros(size)
        arriving = np.zeros(size)
        density[-1] = 1.0
        for epoch in range(len(accepted)):
            later = values[epoch + 1, states]
            for state in range(size):
                arriving[state] = density[state]
            for use in range(groups.first_use[group], groups.first_use[group + 1]):
                _rank(split, epoch, use, amounts, chances, earnings)
                fits = groups.fits[groups.first_fit[use] :]
                step = _index(groups.step[use])
                count = _index(0)
                for state in range(step, size):
                    if density[state] > _NEGLIGIBLE and fits[state]:
                        count = _count_above(amounts, later[state] - later[state - step], count)
                        mass[count] += density[state]
                        arriving[state] -= density[state] * chances[count]
                        arriving[state - step] += density[state] * chances[count]
                total = 0.0
                first = split.first_ranked[use]
                for rank in range(split.first_ranked[use + 1] - first, 0, -1):
                    total = total + mass[rank]
                    mass[rank] = 0.0
                    accepted[epoch, split.ranked[epoch, first + rank - 1]] = total
            density, arriving = arriving, density


@Kernel
def _descend(
    low: int,
    high: int,
    split: Split,
    accepted: Floats,
    mean: Floats,
    square: Floats,
    rate: float,
    step: int,
) -> None:
    """One step of Adam: a group that accepts a fare more often than the others gets less of it."""
    rate *= (1 - _MEMORY ** float(step)) ** 0.5 / (1 - _MOMENTUM ** float(step))
    for epoch in range(low, high):
        chance = accepted[epoch]
        amount = split.amount[epoch]
        moment = mean[epoch]
        spread = square[epoch]
        for fare in range(_index(len(split.reward))):
            first = _index(split.first_share[fare])
            end = _index(split.first_share[fare + _ONE])
            if end - first < 2 or split.probability[epoch, fare] == 0:
                continue
            average = 0.0
            excess = -split.reward[fare]
            part = 1.0 / (end - first)
            for share in range(first, end):
                average += chance[share] * part
            for share in range(first, end):
                slope = chance[share] - average
                moment[share] += (1 - _MOMENTUM) * (slope - moment[share])
                spread[share] += (1 - _MEMORY) * (slope * slope - spread[share])
                amount[share] -= (
                    rate * split.reward[fare] * moment[share] / (np.sqrt(spread[share]) + 1e-6)
                )
                excess += amount[share]
            for share in range(first, end):  # The bound holds only if the shares sum to the reward.
                amount[share] -= excess * part
