"""A control variate for any policy on a network, made from a plan's prices.

An episode earns more when its requests happen to pay well above their prices. That surplus, less
its expectation, has mean 0, so subtracting it from a return removes noise and adds no bias.
"""

import numpy as np

from smdp_gym.envs.networks.features import NetworkFeatures
from smdp_gym.model.network import Demand
from smdp_gym.support import Floats, Ints, allocating_kernel

from .groups import ResourceGroups, decompose
from .paths import NO_USE, add_prices, add_surplus
from .prices import Prices


class Surplus:
    """What a request pays above its price, if anything. The network need not be the prices' own."""

    def __init__(self, prices: Prices, features: NetworkFeatures) -> None:
        self._prices = prices
        self._features = features
        self._groups = decompose(features.demand, prices.members)

    def control_variate(self, indices: Ints) -> Floats:
        """The surplus at each index observation, less what was expected before its request came.

        Its mean is 0, however the policy got there.
        """
        prices = self._prices
        groups = self._groups
        epoch, left, uses, amount = self._features.read(indices)

        # The kernel takes a run of observations from one epoch at a time.
        bounds = np.flatnonzero(np.diff(epoch, prepend=-1, append=-1))
        run_epochs = epoch[bounds[:-1]]
        states = prices.states(left)
        expected = np.zeros(len(indices))
        kernel = _add_expected_surplus.for_work(len(indices) * len(groups.part_use))
        kernel(groups, self._features.demand, prices.values, run_epochs, bounds, states, expected)

        surplus = np.maximum(amount - prices.cutoffs(epoch, left, uses), 0)
        return surplus - expected


@allocating_kernel
def _add_expected_surplus(
    groups: ResourceGroups,
    demand: Demand,
    values: Floats,
    epochs: Ints,
    bounds: Ints,
    states: Ints,
    out: Floats,
) -> None:
    """Add to `out`, (n,), the surplus that one epoch is expected to bring in each row of `states`.

    `states` is (n, n_groups). Its rows `bounds[k]` to `bounds[k + 1]` are in epoch `epochs[k]`.
    """
    for run in range(len(epochs)):
        epoch = epochs[run]
        low = bounds[run]
        high = bounds[run + 1]
        prices = np.empty((len(groups.step), high - low))
        total = np.empty(high - low)
        later = values[epoch + 1]
        for use in range(len(prices)):
            group = groups.use_group[use]
            shift = groups.first_fit[use] - groups.first_state[group]
            for row in range(high - low):
                state = states[low + row, group]
                fits = groups.fits[shift + state]
                prices[use, row] = (
                    later[state] - later[state - groups.step[use]] if fits else np.inf
                )

        for request in range(len(demand.units)):
            chance = demand.probability[epoch, request]
            if chance > 0:
                add_prices(groups, prices, request, NO_USE, total)
                add_surplus(demand.rewards, request, chance, total, out[low:high])
