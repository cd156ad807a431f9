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

_index = np.uint64  # An unsigned index spares compiled code the test for a negative one.
_ONE = _index(1)
# Adam's decay rates for the mean gradient and the mean squared gradient, and its guard against 0.
_BETA_1 = 0.8
_BETA_2 = 0.95
_EPSILON = 1e-6
_TURNS_PER_ENTRY = 10  # the rough cost of one state or one share in one epoch
_NEGLIGIBLE = 1e-12  # A state that is this unlikely does not count in a gradient.


class Split(NamedTuple):
    """How each fare's reward is divided among its groups, in each epoch.

    A fare has one share for each group that its request uses, and its shares are consecutive.
    The search changes `amount` and `ranked` in place.
    """

    probability: Floats  # (horizon, n_fares)
    reward: Floats  # (n_fares,)
    first_share: Ints  # (n_fares + 1,) where each fare's shares begin
    fare: Ints  # (n_shares,) the fare that it is a share of
    group: Ints  # (n_shares,) the group that gets it
    amount: Floats  # (horizon, n_shares) a fare's shares add up to its reward
    first_ranked: Ints  # (n_uses + 1,) where each use's shares begin in a row of `ranked`
    ranked: Ints  # (horizon, n_shares) each use's shares, largest first as of the last pass


def first_split(groups: ResourceGroups, fares: Fares, costs: Floats) -> Split:
    """The split to start from, which is the same in every epoch.

    Of each reward, a group gets its `costs`, (n_requests, n_groups), and an even part of the rest.
    """
    shares_per_fare = np.diff(groups.first_part)[fares.request]
    parts = spans(groups.first_part[fares.request], shares_per_fare)
    use = groups.part_use[parts]
    fare = np.repeat(np.arange(len(shares_per_fare)), shares_per_fare)
    group = groups.use_group[use]

    amount = costs[fares.request[fare], group]
    rest = fares.reward - np.bincount(fare, amount)
    amount += (rest / shares_per_fare)[fare]

    shares_per_use = np.bincount(use, minlength=groups.n_uses)
    ranked = np.lexsort((-amount, use)).astype(np.int32)
    horizon = len(fares.probability)
    return Split(
        probability=fares.probability,
        reward=fares.reward,
        first_share=offsets(shares_per_fare),
        fare=fare,
        group=group,
        amount=np.tile(amount, (horizon, 1)),
        first_ranked=offsets(shares_per_use),
        ranked=np.tile(ranked, (horizon, 1)),
    )


def joined_split(groups: ResourceGroups, fares: Fares, singles: Split, group_of: Ints) -> Split:
    """The split in which each group gets the sum of its resources' shares.

    `singles` is a split among single resources, and `group_of` is (n_resources,) their groups.
    """
    n_requests = len(groups.first_part) - 1
    split = first_split(groups, fares, np.zeros((n_requests, groups.n_groups)))

    # Sorted by fare and then by group, each run of single shares makes up one share of `split`.
    key = singles.fare * groups.n_groups + group_of[singles.group]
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
    """Improve `split` in place by gradient descent, with one step for each learning rate.

    The result is the least bound met, and the groups' values for it, (horizon + 1, n_states).
    The `rates` are fractions of the reward. `heartbeat` is called after each step.
    """
    horizon = len(split.probability)
    full_states = groups.first_state[1:] - 1
    best_bound = np.inf
    best_values = np.zeros((horizon + 1, groups.first_state[-1]))
    values = np.zeros(best_values.shape)
    accepted = np.zeros(split.amount.shape)
    first_moment = np.zeros(split.amount.shape)
    second_moment = np.zeros(split.amount.shape)
    solving_work = _TURNS_PER_ENTRY * horizon * (len(groups.fits) + len(split.fare))
    descending_work = _TURNS_PER_ENTRY * accepted.size

    for step, rate in enumerate(rates, 1):
        is_last = step == len(rates)
        # The last step needs no gradient, and with no rows to fill the kernel skips that pass.
        to_fill = accepted[:0] if is_last else accepted
        sweep_groups(_solve_groups, groups, threads, solving_work, split, values, to_fill)

        bound = float(require_finite(values[0, full_states].sum()))
        if bound < best_bound:
            best_bound = bound
            values, best_values = best_values, values

        if not is_last:
            threads.share(
                _descend,
                evenly(horizon),
                descending_work,
                split,
                accepted,
                first_moment,
                second_moment,
                rate,
                step,
            )
        heartbeat()
    return best_bound, best_values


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

    # Insertion sort is quickest, because they are nearly in order from the last pass.
    for place in range(first + _ONE, end):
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
    amounts[end - first + _ONE] = -np.inf  # This stops the walk in `_count_above`.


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
    """Solve groups `low` to `high`, each on its own, for its shares of the rewards.

    It fills their part of `values`, (horizon + 1, n_states), and of `accepted`, (horizon,
    n_shares): the chance that the group would accept the share if it came, which is the gradient.
    """
    # The first three are for `_rank`. `mass[k]` is the chance that just the k largest are accepted.
    amounts, chances, earnings, mass = np.zeros((4, len(split.fare) + 2))
    for group in range(low, high):
        states = slice(groups.first_state[group], groups.first_state[group + 1])
        size = _index(groups.first_state[group + 1] - groups.first_state[group])

        # Backward induction: a share is accepted if it exceeds the price of its use.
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

        # Forwards from the full state, follow the distribution of the group's state.
        density = np.zeros(size)
        next_density = np.zeros(size)
        density[-1] = 1.0
        for epoch in range(len(accepted)):
            later = values[epoch + 1, states]
            for state in range(size):
                next_density[state] = density[state]
            for use in range(groups.first_use[group], groups.first_use[group + 1]):
                _rank(split, epoch, use, amounts, chances, earnings)
                fits = groups.fits[groups.first_fit[use] :]
                step = _index(groups.step[use])
                count = _index(0)
                for state in range(step, size):
                    if density[state] > _NEGLIGIBLE and fits[state]:
                        price = later[state] - later[state - step]
                        count = _count_above(amounts, price, count)
                        mass[count] += density[state]
                        next_density[state] -= density[state] * chances[count]
                        next_density[state - step] += density[state] * chances[count]

                # The k-th largest share is accepted wherever k or more are.
                total = 0.0
                first = split.first_ranked[use]
                for rank in range(split.first_ranked[use + 1] - first, 0, -1):
                    total = total + mass[rank]
                    mass[rank] = 0.0
                    accepted[epoch, split.ranked[epoch, first + rank - 1]] = total
            density, next_density = next_density, density


@Kernel
def _descend(
    low: int,
    high: int,
    split: Split,
    accepted: Floats,
    first_moment: Floats,
    second_moment: Floats,
    rate: float,
    step: int,
) -> None:
    """One step of Adam on `split.amount`, for epochs `low` to `high`.

    A group that accepts a fare more often than the others gets less of it. The three arrays are
    (horizon, n_shares), and `step` counts from 1.
    """
    rate *= (1 - _BETA_2 ** float(step)) ** 0.5 / (1 - _BETA_1 ** float(step))  # bias correction
    for epoch in range(low, high):
        chance = accepted[epoch]
        amount = split.amount[epoch]
        mean = first_moment[epoch]
        square = second_moment[epoch]
        for fare in range(_index(len(split.reward))):
            first = _index(split.first_share[fare])
            end = _index(split.first_share[fare + _ONE])
            if end - first < 2 or split.probability[epoch, fare] == 0:
                continue

            even_part = 1.0 / (end - first)
            average_chance = 0.0
            for share in range(first, end):
                average_chance += chance[share] * even_part

            excess = -split.reward[fare]
            for share in range(first, end):
                gradient = chance[share] - average_chance
                mean[share] += (1 - _BETA_1) * (gradient - mean[share])
                square[share] += (1 - _BETA_2) * (gradient * gradient - square[share])
                scale = np.sqrt(square[share]) + _EPSILON
                amount[share] -= rate * split.reward[fare] * mean[share] / scale
                excess += amount[share]

            # The bound holds only if the shares sum to the reward.
            for share in range(first, end):
                amount[share] -= excess * even_part
