"""Requests with fixed rewards in place of distributions, and the deterministic linear program."""

from typing import NamedTuple

import numpy as np

from smdp_gym.model.network import Demand
from smdp_gym.model.packing import PackedRewards
from smdp_gym.support import Floats, Ints, weighted_sum

from ..solvers.highs import CAREFUL, LinearProgram


class Fares(NamedTuple):
    """A *fare* is a request with one reward, of at least 0. A request has one or more."""

    request: Ints  # (n_fares,)
    reward: Floats  # (n_fares,)
    probability: Floats  # (horizon, n_fares)


def spread_rewards(demand: Demand, most: int) -> tuple[Ints, Floats, Floats]:
    """Each fare's request, its reward, and its part of that request's probability.

    A distribution of more than about `most` values is spread: each value's probability moves to the
    two kept values around it, so that its mean stays. The optimum is convex in the rewards, so that
    never lowers it, and a bound for the fares holds for the network.
    """
    packed = demand.rewards
    parts = []
    for request, (first, end) in enumerate(zip(packed.first, packed.end, strict=True)):
        rewards = packed.scale[request] * packed.values[first:end] + packed.shift[request]
        below = packed.below[first : end + 1]
        # What pays less than nothing is never accepted.
        rewards = np.maximum(rewards, 0)
        shares = _probabilities(packed, first, end)
        if len(rewards) > most:
            # They crowd at the top, which is what sells when little is left.
            levels = np.r_[np.linspace(0, 1, most * 2 // 3), 1 - np.geomspace(1e-5, 0.1, most // 3)]
            places = np.searchsorted(below[1:], levels).clip(0, len(rewards) - 1)
            kept = np.unique(rewards[np.r_[places, -1]])
            position = np.interp(rewards, kept, np.arange(len(kept)))
            lower = position.astype(int)
            upper = shares * (position - lower)
            spread = np.bincount(np.r_[lower, lower + 1], np.r_[shares - upper, upper])
            rewards = kept
            shares = spread[: len(kept)].astype(np.float64)
        parts.append((np.full(len(rewards), request), rewards, shares))
    requests, rewards, shares = map(np.concatenate, zip(*parts, strict=True))
    return requests, rewards, shares


def _probabilities(packed: PackedRewards, first: int, end: int) -> Floats:
    """Of one request's values. Each is from its nearer tail, so tiny ones keep their digits."""
    below = packed.below[first : end + 1]
    above = packed.above[first : end + 1]
    return np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))


def deterministic_program(demand: Demand, fares: Fares) -> tuple[float, Floats]:
    """The most that could be earned if each fare came exactly as often as expected.

    That is a bound too. It also gives what a unit of each resource is then worth.
    """
    from scipy import sparse

    expected = fares.probability.sum(axis=0)
    units = sparse.csr_array(demand.units)[fares.request]
    matrix = sparse.vstack([units.T, sparse.identity(len(expected))], format="csr").astype(float)
    high = np.r_[demand.capacities, expected]
    vertex = LinearProgram(matrix, np.full(len(high), -np.inf), high, CAREFUL).maximise(
        fares.reward
    )
    prices = (
        np.zeros(len(demand.capacities))
        if vertex is None
        else vertex.prices[: units.shape[1]].clip(0)
    )
    # By weak duality this holds for any prices, whatever the solver's tolerances.
    surplus = np.maximum(fares.reward - units @ prices, 0)
    return weighted_sum(demand.capacities.astype(np.float64), prices) + weighted_sum(
        expected, surplus
    ), prices
