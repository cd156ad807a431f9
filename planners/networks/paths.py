"""Play the rule of some prices on many sample paths.

The rule accepts a request if its reward covers the sum of its groups' prices. A path's *key* seeds
its requests and their rewards, so two rules that are played on one key meet the same customers.
"""

from typing import NamedTuple

import numpy as np

from smdp_gym.model.network import Demand
from smdp_gym.model.packing import PackedRewards, drawn_reward
from smdp_gym.support import Floats, Ints, Kernel, allocating_kernel, draw, helper, uniform

from ..backups.threads import Threads, evenly
from .groups import ResourceGroups

NO_USE = -1  # for `add_prices`, to skip none
_index = np.uint64  # An unsigned index spares compiled code the test for a negative one.
_PATHS_PER_PIECE = 32


class Visits(NamedTuple):
    """Where some paths stood at the start of each epoch."""

    states: Ints  # (horizon, n_groups, n_paths) numbered within each group
    prices: Floats  # (horizon, n_uses, n_paths) inf where a use does not fit


class Paths(NamedTuple):
    """Plays rules on one network. A rule is given as `values`, (horizon + 1, n_states)."""

    groups: ResourceGroups
    demand: Demand
    threads: Threads

    def estimates(self, values: Floats, control: Floats, keys: Ints) -> Floats:
        """(n_keys,) from each path, an unbiased estimate of what the rule of `values` earns.

        The prices of `control` serve as a control variate. The estimate is the path's return,
        less the surplus over those prices that its requests brought, plus the surplus that was to
        be expected in each epoch.
        """
        estimates = np.zeros(len(keys))
        self._run(_estimate, values, keys, control, estimates)
        return estimates

    def visits(self, values: Floats, keys: Ints) -> Visits:
        """The states and prices that the rule of `values` meets."""
        horizon = len(self.demand.probability)
        states = np.empty((horizon, self.groups.n_groups, len(keys)), np.int64)
        prices = np.empty((horizon, self.groups.n_uses, len(keys)))
        self._run(_visit, values, keys, states, prices)
        return Visits(states, prices)

    @property
    def work_per_path(self) -> int:
        """The inner-loop turns that playing one path takes."""
        horizon = len(self.demand.probability)
        return horizon * (len(self.groups.part_use) + self.groups.n_uses)

    def _run(self, kernel: Kernel, values: Floats, keys: Ints, *more: object) -> None:
        """Call `kernel(low, high, groups, demand, values, keys, *more)` for all the paths."""
        work = len(keys) * self.work_per_path
        pieces = evenly(len(keys), _PATHS_PER_PIECE)
        self.threads.share(kernel, pieces, work, self.groups, self.demand, values, keys, *more)


@allocating_kernel
def _estimate(
    low: int,
    high: int,
    groups: ResourceGroups,
    demand: Demand,
    values: Floats,
    keys: Ints,
    control: Floats,
    estimates: Floats,
) -> None:
    """Fill the `estimates` of paths `low` to `high`."""
    n_requests = len(demand.units)
    states = np.empty((len(groups.first_use) - 1, high - low), np.int64)
    control_prices = np.empty((len(groups.step), high - low))
    total = np.empty(high - low)
    path_estimates = estimates[low:high]
    _start_full(groups, states)
    for epoch in range(len(demand.probability)):
        _fill_prices(groups, control[epoch + 1], states, control_prices)

        # Add the surplus that is to be expected, before the request is known.
        for request in range(n_requests):
            chance = demand.probability[epoch, request]
            if chance > 0:
                add_prices(groups, control_prices, request, NO_USE, total)
                add_surplus(demand.rewards, request, chance, total, path_estimates)

        # Add what the request that comes earns, less its surplus.
        for path in range(high - low):
            request, reward = _arrival(demand, epoch, keys[low + path])
            if request == n_requests:
                continue
            control_price = 0.0
            for part in range(groups.first_part[request], groups.first_part[request + 1]):
                control_price += control_prices[groups.part_use[part], path]
            # The reward less its surplus, written so that a huge reward loses no digits.
            if _sell(groups, values[epoch + 1], request, reward, states, path):
                path_estimates[path] += min(reward, control_price)
            else:
                path_estimates[path] -= max(reward - control_price, 0.0)


@allocating_kernel
def _visit(
    low: int,
    high: int,
    groups: ResourceGroups,
    demand: Demand,
    values: Floats,
    keys: Ints,
    all_states: Ints,
    all_prices: Floats,
) -> None:
    """Fill the two arrays of `Visits` for paths `low` to `high`."""
    states = np.empty((len(groups.first_use) - 1, high - low), np.int64)
    prices = np.empty((len(groups.step), high - low))
    _start_full(groups, states)
    for epoch in range(len(demand.probability)):
        _fill_prices(groups, values[epoch + 1], states, prices)
        for path in range(high - low):
            for group in range(len(states)):
                all_states[epoch, group, low + path] = states[group, path]
            for use in range(len(prices)):
                all_prices[epoch, use, low + path] = prices[use, path]
            request, reward = _arrival(demand, epoch, keys[low + path])
            if request < len(demand.units):
                _sell(groups, values[epoch + 1], request, reward, states, path)


@helper
def _start_full(groups: ResourceGroups, states: Ints) -> None:
    """Put each group, on each path, in its last state, in which nothing is sold."""
    for group in range(len(states)):
        full = groups.first_state[group + 1] - groups.first_state[group] - 1
        for path in range(states.shape[1]):
            states[group, path] = full


@helper
def _fill_prices(groups: ResourceGroups, later: Floats, states: Ints, prices: Floats) -> None:
    """Fill `prices`, (n_uses, n_paths), from the next epoch's values and the paths' `states`."""
    for use in range(len(prices)):
        group = groups.use_group[use]
        values = later[groups.first_state[group] :]
        fits = groups.fits[groups.first_fit[use] :]
        step = _index(groups.step[use])
        row = prices[use]
        for path in range(_index(len(row))):
            state = _index(states[group, path])
            row[path] = values[state] - values[state - step] if fits[state] else np.inf


@helper
def _arrival(demand: Demand, epoch: int, key: np.uint64) -> tuple[int, float]:
    """The request that comes in `epoch`, and its reward. `n_requests` stands for none."""
    n_requests = len(demand.units)
    # Each epoch has two of the key's random numbers: one for the request, and one for its reward.
    request = draw(demand.cumulative[epoch], uniform(key, 2 * epoch), 0, n_requests)
    if request == n_requests:
        return request, 0.0
    return request, drawn_reward(demand.rewards, request, uniform(key, 2 * epoch + 1))


@helper
def _sell(
    groups: ResourceGroups, later: Floats, request: int, reward: float, states: Ints, path: int
) -> bool:
    """Whether the request fits and covers its price. If so, its units leave the path's `states`."""
    parts = range(groups.first_part[request], groups.first_part[request + 1])
    price = 0.0
    for part in parts:
        use = groups.part_use[part]
        group = groups.use_group[use]
        if not groups.fits[groups.first_fit[use] + states[group, path]]:
            return False
        state = groups.first_state[group] + states[group, path]
        price += later[state] - later[state - groups.step[use]]
    if reward < price:
        return False

    for part in parts:
        use = groups.part_use[part]
        states[groups.use_group[use], path] -= groups.step[use]
    return True


@helper
def add_prices(
    groups: ResourceGroups, prices: Floats, request: int, skipped_use: int, total: Floats
) -> None:
    """Fill `total`, (n_paths,), with the sum of the prices of the request's uses, less one.

    `prices` is (n_uses, n_paths). With `NO_USE` for `skipped_use`, all of them count.
    """
    for path in range(_index(len(total))):
        total[path] = 0.0
    for part in range(groups.first_part[request], groups.first_part[request + 1]):
        if groups.part_use[part] != skipped_use:
            row = prices[groups.part_use[part]]
            for path in range(_index(len(total))):
                total[path] += row[path]


@helper
def add_surplus(
    packed: PackedRewards, request: int, chance: float, price: Floats, out: Floats
) -> None:
    """Add `chance` times E[max(reward - price, 0)] to `out`, for each path."""
    scale = packed.scale[request]
    shift = packed.shift[request]
    if scale == 0:  # The reward is fixed, at `shift`.
        for path in range(_index(len(out))):
            out[path] += chance * max(shift - price[path], 0.0)
        return
    for path in range(_index(len(out))):
        if price[path] < np.inf:
            least = (price[path] - shift) / scale  # the price, on the scale of the packed values
            cut = draw(packed.values, least, packed.first[request], packed.end[request])
            out[path] += chance * scale * (packed.partial[cut] - least * packed.above[cut])
