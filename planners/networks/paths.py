"""Play the rule of some prices on many sample paths, to value it and to improve it.

The rule accepts a request if its reward covers the sum of its groups' prices.
"""

import numpy as np

from smdp_gym.model.network import Demand
from smdp_gym.model.packing import PackedRewards, drawn_reward
from smdp_gym.support import Floats, Ints, allocating_kernel, draw, helper, offsets, uniform
from smdp_gym.support.arrays import owners

from ..backups.threads import Threads
from .groups import ResourceGroups, sweep_groups

_index = np.uint64
_ONE = _index(1)
_BINS = 64  # of the prices, for `_respond`
_NOT_KEPT = np.zeros((0, 0, 0))


def sampled_values(
    groups: ResourceGroups, demand: Demand, values: Floats, keys: Ints, threads: Threads
) -> Floats:
    """For the path of each key, an unbiased estimate of the rule's value.

    It is the path's return, less the surplus over the prices that it realised, plus the surplus
    that was to be expected in each epoch. That removes most of the luck.
    """
    return _played(groups, demand, values, keys, threads, _NOT_KEPT)


def improved(
    groups: ResourceGroups, demand: Demand, values: Floats, keys: Ints, threads: Threads
) -> Floats:
    """The values of each group if it pays the others' prices, as they stand on these paths."""
    prices = np.empty((len(demand.probability), len(groups.step), len(keys)))
    _played(groups, demand, values, keys, threads, prices)
    request = owners(groups.first_part)[np.argsort(groups.part_use, kind="stable")]
    by_use = offsets(np.bincount(groups.part_use)), request
    work = len(prices) * (len(keys) * len(request) + len(groups.fits))
    own = np.zeros_like(values)
    rewards = _strata(demand.rewards, len(keys))
    sweep_groups(_respond, groups, threads, work, demand.probability, rewards, *by_use, prices, own)
    return own


def _played(
    groups: ResourceGroups,
    demand: Demand,
    values: Floats,
    keys: Ints,
    threads: Threads,
    kept: Floats,
) -> Floats:
    estimates = np.zeros(len(keys))
    work = len(demand.probability) * len(keys) * (len(groups.part_use) + len(groups.step))
    bounds = np.linspace(
        0, len(keys), min(threads.count_pieces(work), 1 + len(keys) // 32) + 1
    ).astype(int)
    threads.run(
        _play.for_work(work), bounds.tolist(), groups, demand, values, keys, estimates, kept
    )
    return estimates


def _strata(packed: PackedRewards, count: int) -> Floats:
    """(n_requests, count) the mean reward in each of `count` equally likely parts of its range."""
    means, edges = np.empty((len(packed.first), count)), np.linspace(0, 1, count + 1)
    for request, (first, end) in enumerate(zip(packed.first, packed.end, strict=True)):
        above = np.interp(edges, packed.below[first : end + 1], packed.partial[first : end + 1])
        means[request] = packed.scale[request] * count * -np.diff(above) + packed.shift[request]
    return means


@allocating_kernel
def _play(
    low: int,
    high: int,
    groups: ResourceGroups,
    demand: Demand,
    values: Floats,
    keys: Ints,
    estimates: Floats,
    kept: Floats,
) -> None:
    """Fill `kept` with the prices by epoch, use and path; or if it is empty, the `estimates`."""
    packed, count, n_requests = demand.rewards, _index(high - low), len(demand.units)
    states = np.empty((len(groups.first_use) - 1, high - low), np.int64)
    prices, total, own = (
        np.empty((len(groups.step), high - low)),
        np.empty(high - low),
        estimates[low:high],
    )
    for group in range(len(states)):
        states[group] = groups.first_state[group + 1] - groups.first_state[group] - 1
    for epoch in range(len(demand.probability)):
        for use in range(len(prices)):
            group, row = groups.use_group[use], prices[use]
            later, fits = (
                values[epoch + 1, groups.first_state[group] :],
                groups.fits[groups.first_fit[use] :],
            )
            for path in range(count):
                state = _index(states[group, path])
                row[path] = (
                    later[state] - later[state - _index(groups.step[use])]
                    if fits[state]
                    else np.inf
                )
            for path in range(count * _index(len(kept) > 0)):
                kept[epoch, use, _index(low) + path] = row[path]
        for request in range(n_requests * (len(kept) == 0)):
            chance = demand.probability[epoch, request]
            if chance > 0:
                add_prices(groups, prices, request, -1, total)
                add_surplus(packed, request, chance, total, own)
        for path in range(count):
            key = keys[_index(low) + path]
            asked = draw(demand.cumulative[epoch], uniform(key, 2 * epoch), 0, n_requests)
            if asked < n_requests:
                uses, price = (
                    groups.part_use[groups.first_part[asked] : groups.first_part[asked + 1]],
                    0.0,
                )
                for used in uses:
                    price += prices[used, path]
                if drawn_reward(packed, asked, uniform(key, 2 * epoch + 1)) >= price:
                    own[path] += price
                    for used in uses:
                        states[groups.use_group[used], path] -= groups.step[used]


@helper
def add_prices(
    groups: ResourceGroups, prices: Floats, request: int, but: int, total: Floats
) -> None:
    """Fill `total` with the sum of the request's `prices` on each path, `but` for one use."""
    for path in range(_index(len(total))):
        total[path] = 0.0
    for part in range(groups.first_part[request], groups.first_part[request + 1]):
        if groups.part_use[part] != but:
            row = prices[groups.part_use[part]]
            for path in range(_index(len(total))):
                total[path] += row[path]


@helper
def add_surplus(
    packed: PackedRewards, request: int, chance: float, price: Floats, out: Floats
) -> None:
    """Add `chance` times E[max(reward - price, 0)] to `out`, for each path."""
    scale, shift = packed.scale[request], packed.shift[request]
    if scale == 0:
        for path in range(_index(len(out))):
            out[path] += chance * max(shift - price[path], 0.0)
        return
    for path in range(_index(len(out))):
        if price[path] < np.inf:
            least = (price[path] - shift) / scale
            cut = draw(packed.values, least, packed.first[request], packed.end[request])
            out[path] += chance * scale * (packed.partial[cut] - least * packed.above[cut])


@allocating_kernel
def _respond(
    low: int,
    high: int,
    groups: ResourceGroups,
    probability: Floats,
    rewards: Floats,
    first_request: Ints,
    requests: Ints,
    prices: Floats,
    values: Floats,
) -> None:
    """Fill the groups' `values` backwards, for rewards less the other groups' `prices`.

    The mean surplus is found at a grid of the group's own prices, and interpolated between.
    """
    n_paths = _index(prices.shape[2])
    mass, earned, others = np.zeros(_BINS + 2), np.zeros(_BINS + 2), np.empty(n_paths)
    for group in range(low, high):
        states = slice(groups.first_state[group], groups.first_state[group + 1])
        size = _index(groups.first_state[group + 1] - groups.first_state[group])
        for epoch in range(len(probability) - 1, -1, -1):
            now, later = values[epoch, states], values[epoch + 1, states]
            for state in range(size):
                now[state] = later[state]
            for use in range(groups.first_use[group], groups.first_use[group + 1]):
                fits, step, top = (
                    groups.fits[groups.first_fit[use] :],
                    _index(groups.step[use]),
                    1e-280,
                )
                for state in range(step, size):
                    top = max(top, (later[state] - later[state - step]) * fits[state])
                mass[:], earned[:], scale = 0.0, 0.0, _BINS / top
                for request in requests[first_request[use] : first_request[use + 1]]:
                    chance = probability[epoch, request] / n_paths
                    if chance > 0:
                        add_prices(groups, prices[epoch], request, use, others)
                        for path in range(n_paths):
                            net = max(rewards[request, path] - others[path], 0.0)
                            place = _index(min(net, top) * scale + 1e-9)
                            mass[place] += chance
                            earned[place] += chance * net
                above = total = 0.0
                for point in range(_BINS, -1, -1):
                    above, total = above + mass[point], total + earned[point]
                    earned[point] = total - above * point / scale
                for state in range(step, size):
                    if fits[state]:
                        position = max(later[state] - later[state - step], 0.0) * scale
                        place = _index(position)
                        slope = earned[place + _ONE] - earned[place]
                        now[state] += earned[place] + (position - place) * slope
