"""An airline's network, beside the usual practice: bid prices from the deterministic LP."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

import planners
from planners import NetworkPlan
from smdp_gym import airline
from smdp_gym.model.network import Demand, demand_of
from smdp_gym.support import Floats, Ints

from .timing import Comparison

_PATHS = 100
_SOLVES = 5


class AirlineShape(NamedTuple):
    """The arguments of `airline` that the rows vary."""

    spokes: int
    horizon: int
    arrival: float  # the chance of a request in an epoch


def _program(demand: Demand, left: Ints, epoch: int) -> tuple[float, Floats]:
    """The deterministic LP from `epoch` on: its value, and each request's sum of bid prices."""
    expected = demand.probability[epoch:].sum(axis=0)
    limits = np.column_stack([0 * expected, expected])
    result = linprog(-demand.mean_rewards, demand.units.T, left, bounds=limits)
    return -result.fun, demand.units @ -result.ineqlin.marginals


def by_bid_prices(demand: Demand) -> Floats:
    """(_PATHS,) returns of accepting a fare that covers the bid prices of the latest LP."""
    horizon, n_requests = demand.probability.shape
    draws = np.random.default_rng(0).random((horizon, _PATHS))
    arrivals = np.array(list(map(np.searchsorted, demand.cumulative, draws)))
    fares = demand.mean_rewards
    returns = np.zeros(_PATHS)
    for path in range(_PATHS):
        left = demand.capacities.copy()
        for epochs in np.array_split(np.arange(horizon), _SOLVES):
            _, bid_prices = _program(demand, left, epochs[0])
            is_open = fares >= bid_prices - 1e-9
            for request in arrivals[epochs, path].tolist():
                is_wanted = request < n_requests and is_open[request]
                if is_wanted and (demand.units[request] <= left).all():
                    left -= demand.units[request]
                    returns[path] += fares[request]
    return returns


def selling_seats(shape: AirlineShape) -> Comparison:
    """`solve_network` beside valuing bid prices on `_PATHS` paths."""
    network = airline(shape.spokes, shape.horizon, arrival=shape.arrival)
    demand = demand_of(network)

    def check(plan: NetworkPlan, returns: Floats) -> bool:
        """The rule earns no less than bid prices do, and the bound is no looser than the LP."""
        least = returns.mean() - 4 * returns.std() / np.sqrt(len(returns))
        lp_bound, _ = _program(demand, demand.capacities, 0)
        return bool(least <= plan.value <= plan.bound + 4 * plan.stderr and plan.bound <= lp_bound)

    return Comparison(
        partial(planners.solve_network, network), partial(by_bid_prices, demand), check
    )
