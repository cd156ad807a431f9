"""One round of improving a network's prices, on the sample paths of their own rule.

Each group is solved again, as if it had to pay the other groups' prices as they stood on those
paths. That says nothing of stocks that no path reached, so the prices there stay as they are.
"""

import numpy as np

from smdp_gym.model.packing import PackedRewards
from smdp_gym.support import Floats, Ints, allocating_kernel, helper, offsets
from smdp_gym.support.arrays import owners

from .groups import ResourceGroups, sweep_groups
from .paths import Paths, add_prices

_index = np.uint64  # An unsigned index spares compiled code the test for a negative one.
_ONE = _index(1)
_BINS = 64  # of a group's own prices, for `_best_response`
_TINY_PRICE = 1e-280  # A grid reaches at least this far, so that its length can be divided by.
_ROUNDING = 1e-9  # of a bin: what falls this far short of a grid point counts as on it


def improved(paths: Paths, values: Floats, keys: Ints, rate: float) -> Floats:
    """New values, whose prices have gone `rate` of the way to each group's best response.

    Values are (horizon + 1, n_states), and `keys` seed the sample paths.
    """
    groups = paths.groups
    demand = paths.demand
    visits = paths.visits(values, keys)
    rewards = _stratified_rewards(demand.rewards, len(keys))

    # The requests that take each use, one use after another.
    first_request = offsets(np.bincount(groups.part_use))
    parts_by_use = np.argsort(groups.part_use, kind="stable")
    requests = owners(groups.first_part)[parts_by_use]

    work = len(demand.probability) * (len(keys) * len(requests) + len(groups.fits))
    response = np.zeros_like(values)
    sweep_groups(
        _best_response,
        groups,
        paths.threads,
        work,
        demand.probability,
        rewards,
        first_request,
        requests,
        visits.prices,
        response,
    )
    sweep_groups(
        _move_where_visited, groups, paths.threads, work, visits.states, rate, values, response
    )
    return response


def _stratified_rewards(packed: PackedRewards, count: int) -> Floats:
    """(n_requests, count) the mean reward in each of `count` equally likely parts of its range."""
    means = np.empty((len(packed.first), count))
    edges = np.linspace(0, 1, count + 1)
    for request, (first, end) in enumerate(zip(packed.first, packed.end, strict=True)):
        own = slice(first, end + 1)
        # What the values above each edge add to the mean, and so what each part adds.
        from_above = np.interp(edges, packed.below[own], packed.partial[own])
        from_part = -np.diff(from_above)
        means[request] = packed.scale[request] * count * from_part + packed.shift[request]
    return means


@allocating_kernel
def _best_response(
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
    `rewards` is (n_requests, n_paths), and `prices` (horizon, n_uses, n_paths). The requests that
    take a use are `requests[first_request[use] : first_request[use + 1]]`.
    """
    n_paths = _index(prices.shape[2])
    mass = np.zeros(_BINS + 2)
    earned = np.zeros(_BINS + 2)
    others = np.empty(n_paths)
    for group in range(low, high):
        states = slice(groups.first_state[group], groups.first_state[group + 1])
        size = _index(groups.first_state[group + 1] - groups.first_state[group])
        for epoch in range(len(probability) - 1, -1, -1):
            now = values[epoch, states]
            later = values[epoch + 1, states]
            for state in range(size):
                now[state] = later[state]
            for use in range(groups.first_use[group], groups.first_use[group + 1]):
                fits = groups.fits[groups.first_fit[use] :]
                step = _index(groups.step[use])

                # The grid runs from 0 to the highest price that this use has in any state.
                top = _TINY_PRICE
                for state in range(step, size):
                    top = max(top, (later[state] - later[state - step]) * fits[state])
                scale = _BINS / top

                # Make a histogram of the rewards, net of what the other groups charge.
                mass[:] = 0.0
                earned[:] = 0.0
                for request in requests[first_request[use] : first_request[use + 1]]:
                    chance = probability[epoch, request] / n_paths
                    if chance > 0:
                        add_prices(groups, prices[epoch], request, use, others)
                        for path in range(n_paths):
                            net = max(rewards[request, path] - others[path], 0.0)
                            place = _index(min(net, top) * scale + _ROUNDING)
                            mass[place] += chance
                            earned[place] += chance * net

                # From the top down, turn `earned` into the mean surplus over each grid point.
                above = 0.0
                total = 0.0
                for point in range(_BINS, -1, -1):
                    above += mass[point]
                    total += earned[point]
                    earned[point] = total - above * point / scale

                # Each state gains the surplus at its own price.
                for state in range(step, size):
                    if fits[state]:
                        position = max(later[state] - later[state - step], 0.0) * scale
                        place = _index(position)
                        slope = earned[place + _ONE] - earned[place]
                        now[state] += earned[place] + (position - place) * slope


@allocating_kernel
def _move_where_visited(
    low: int,
    high: int,
    groups: ResourceGroups,
    visited: Ints,
    rate: float,
    values: Floats,
    response: Floats,
) -> None:
    """Replace the groups' `response` by `values` that have moved towards it.

    Beyond the stocks that were `visited`, a value moves as the nearest visited one does. A price
    is the difference of two values, so there it stays.
    """
    for group in range(low, high):
        states = slice(groups.first_state[group], groups.first_state[group + 1])
        members = range(groups.first_member[group], groups.first_member[group + 1])
        change = np.empty(groups.first_state[group + 1] - groups.first_state[group])
        for epoch in range(len(visited)):
            old = values[epoch + 1, states]
            new = response[epoch + 1, states]
            for state in range(len(change)):
                change[state] = rate * (new[state] - old[state])
            for member in members:
                _hold_beyond_visits(groups, member, visited[epoch, group], change)
            for state in range(len(change)):
                new[state] = old[state] + change[state]
            for member in members:
                _forbid_negative_prices(groups, member, new)


@helper
def _hold_beyond_visits(groups: ResourceGroups, member: int, visited: Ints, change: Floats) -> None:
    """Where one resource's stock is lower or higher than on any path, copy the nearest `change`.

    `visited` is (n_paths,) the group's state on each path, and `change` is (n_states,).
    """
    stride = groups.stride[member]
    n_stocks = groups.capacity[member] + 1
    least = n_stocks
    most = 0
    for state in visited:
        # A group of one is the usual case, and division is slow.
        stock = state if n_stocks == len(change) else state // stride % n_stocks
        least = min(least, stock)
        most = max(most, stock)
    least = max(least - groups.largest_use[member], 0)  # A price looks at the stock after a sale.

    # Within a block, this resource's stock rises by one with every `stride` states.
    for block in range(0, len(change), stride * n_stocks):
        for state in range(block + least * stride - 1, block - 1, -1):
            change[state] = change[state + stride]
        for state in range(block + (most + 1) * stride, block + n_stocks * stride):
            change[state] = change[state - stride]


@helper
def _forbid_negative_prices(groups: ResourceGroups, member: int, values: Floats) -> None:
    """Raise a group's `values` where one unit more of this resource would be worth less."""
    stride = groups.stride[member]
    length = stride * (groups.capacity[member] + 1)
    for block in range(0, len(values), length):
        for state in range(block + stride, block + length):
            values[state] = max(values[state], values[state - stride])
