"""Requests with fixed rewards in place of distributions, and the deterministic linear program."""

from typing import NamedTuple

import numpy as np

from smdp_gym.model.network import Demand
from smdp_gym.model.packing import PackedRewards
from smdp_gym.support import Floats, Ints, weighted_sum

from ..solvers.highs import CAREFUL, LinearProgram

# A third of the kept values lie in the upper tail, between these probabilities of a higher reward.
_FARTHEST_TAIL = 1e-5
_NEAREST_TAIL = 0.1


class Fares(NamedTuple):
    """A *fare* is a request with one reward, of at least 0. A request has one or more."""

    request: Ints  # (n_fares,)
    reward: Floats  # (n_fares,)
    probability: Floats  # (horizon, n_fares)


def spread_rewards(demand: Demand, most: int) -> tuple[Ints, Floats, Floats]:
    """Three arrays, (n_fares,): each fare's request, its reward, and its chance given that request.

    A distribution of more than about `most` values is spread: each value's probability moves to the
    two kept values around it, so that its mean stays. The optimum is convex in the rewards, so that
    never lowers it, and a bound for the fares holds for the network.
    """
    packed = demand.rewards
    all_requests = []
    all_rewards = []
    all_chances = []
    for request, (first, end) in enumerate(zip(packed.first, packed.end, strict=True)):
        rewards = packed.scale[request] * packed.values[first:end] + packed.shift[request]
        # What pays less than nothing is never accepted.
        rewards = np.maximum(rewards, 0)
        chances = _probabilities(packed, first, end)
        if len(rewards) > most:
            cumulative = packed.below[first + 1 : end + 1]
            kept = _values_to_keep(rewards, cumulative, most)
            chances = _spread_onto(kept, rewards, chances)
            rewards = kept

        all_requests.append(np.full(len(rewards), request))
        all_rewards.append(rewards)
        all_chances.append(chances)
    return np.concatenate(all_requests), np.concatenate(all_rewards), np.concatenate(all_chances)


def _values_to_keep(rewards: Floats, cumulative: Floats, most: int) -> Floats:
    """About `most` quantiles of the ascending `rewards`, with the least and the greatest."""
    even_levels = np.linspace(0, 1, most * 2 // 3)
    # They crowd at the top, which is what sells when little is left.
    top_levels = 1 - np.geomspace(_FARTHEST_TAIL, _NEAREST_TAIL, most // 3)
    levels = np.concatenate([even_levels, top_levels])

    last = len(rewards) - 1
    places = np.searchsorted(cumulative, levels).clip(0, last)
    return np.unique(rewards[np.append(places, last)])


def _spread_onto(kept: Floats, rewards: Floats, chances: Floats) -> Floats:
    """The chance of each `kept` value, once each reward's has moved to the two around it."""
    position = np.interp(rewards, kept, np.arange(len(kept)))
    lower = position.astype(int)
    to_upper = chances * (position - lower)
    to_lower = chances - to_upper

    targets = np.concatenate([lower, lower + 1])
    spread = np.bincount(targets, np.concatenate([to_lower, to_upper]))
    return spread[: len(kept)].astype(np.float64)


def _probabilities(packed: PackedRewards, first: int, end: int) -> Floats:
    """The probabilities of one request's values, which are `first` to `end` in `packed`.

    Each is a difference in its nearer tail, so that tiny ones keep their digits.
    """
    below = packed.below[first : end + 1]
    above = packed.above[first : end + 1]
    return np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))


def deterministic_program(demand: Demand, fares: Fares) -> tuple[float, Floats]:
    """The most that could be earned if each fare came exactly as often as expected.

    That is a bound too. The second result is (n_resources,) the dual price of one unit of each.
    """
    from scipy import sparse

    n_resources = len(demand.capacities)
    expected = fares.probability.sum(axis=0)
    units = sparse.csr_array(demand.units)[fares.request]

    # The sales of each fare are limited by the capacities, and by how often it is expected.
    matrix = sparse.vstack([units.T, sparse.identity(len(expected))], format="csr").astype(float)
    high = np.r_[demand.capacities, expected]
    low = np.full(len(high), -np.inf)
    vertex = LinearProgram(matrix, low, high, CAREFUL).maximise(fares.reward)
    prices = np.zeros(n_resources) if vertex is None else vertex.prices[:n_resources].clip(0)

    # By weak duality this holds for any prices, whatever the solver's tolerances.
    surplus = np.maximum(fares.reward - units @ prices, 0)
    worth_of_capacity = weighted_sum(demand.capacities.astype(np.float64), prices)
    return worth_of_capacity + weighted_sum(expected, surplus), prices
