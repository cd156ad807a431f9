"""A control variate for any policy on a network: the luck in the surplus over some prices."""

import numpy as np

from smdp_gym.envs.networks.features import NetworkFeatures
from smdp_gym.model.network import Demand
from smdp_gym.support import Floats, Ints, allocating_kernel

from .groups import ResourceGroups, decompose
from .paths import add_prices, add_surplus
from .prices import Prices


class Surplus:
    """What a request pays above its price, if anything. The network need not be the prices' own."""

    def __init__(self, prices: Prices, features: NetworkFeatures) -> None:
        self._prices = prices
        self._features = features
        self._groups = decompose(features.demand, prices.members)

    def luck(self, indices: Ints) -> Floats:
        """The surplus at each index observation, less what was expected before its request came.

        Its mean is 0, however the policy got there.
        """
        prices = self._prices
        demand = self._features.demand
        groups = self._groups
        epoch, left, uses, amount = self._features.read(indices)
        expected = np.zeros(len(indices))
        states = prices.states(left)
        expect = _expect.for_work(len(indices) * len(groups.part_use))
        bounds = np.flatnonzero(np.diff(epoch, prepend=-1, append=-1))
        expect(groups, demand, prices.values, epoch[bounds[:-1]], bounds, states, expected)
        return np.maximum(amount - prices.cutoffs(epoch, left, uses), 0) - expected


@allocating_kernel
def _expect(
    groups: ResourceGroups,
    demand: Demand,
    values: Floats,
    epochs: Ints,
    bounds: Ints,
    states: Ints,
    out: Floats,
) -> None:
    """Add the expected surplus to `out`, for the groups' `states`. `bounds` part them by epoch."""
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
                add_prices(groups, prices, request, -1, total)
                add_surplus(demand.rewards, request, chance, total, out[low:high])
