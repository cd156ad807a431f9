"""On a network, a state's value is a sum of one piecewise linear function for each resource."""

import numpy as np
from typing_extensions import override

from smdp_gym.envs.networks.features import AMOUNT, SHOWN, STOCK, TIME_LEFT
from smdp_gym.support import Array, Bools, Floats, Ints

from .base import Rule, StateValues, Steps, epochs_at, horizon_from
from .pooling import numbered

# What is left of a resource, from -1 to 1. The last units are worth most, so knots crowd there.
_KNOTS = 2 * np.linspace(0, 1, 11) ** 1.5 - 1
# for one epoch; the last is a share of the horizon
_STATES = 400
_OFFERS = 400
_NEIGHBOURS = 0.05
_SMOOTHING = 1e-4
_ROUNDING = 1e-5


class AdditiveValues(StateValues):
    """Fitted value iteration. Values are in the units of the amount, to which rewards are in ratio.

    It assumes that requests do not depend on what is left, and change little from epoch to epoch.
    So it offers the requests of nearby epochs to each state, wherever they fit.
    """

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._seen = list[Array]()

    @override
    def add(self, steps: Steps) -> None:
        self._seen = [np.concatenate([*self._seen, steps.observation])]
        self.horizon = horizon_from(
            np.append(self._seen[0][:, TIME_LEFT], steps.arrival[:, TIME_LEFT])
        )

    @override
    def rule(self, exploring: bool) -> Rule:
        (seen,) = self._seen
        horizon = self.horizon
        generator = np.random.default_rng(self._seed)
        epochs = epochs_at(seen[:, TIME_LEFT], horizon)
        order = np.argsort(epochs, kind="stable")
        starts = np.searchsorted(epochs[order], np.arange(horizon + 1))
        reach = _NEIGHBOURS * horizon
        slopes = np.zeros((horizon + 1, (seen.shape[1] - STOCK) // 2, len(_KNOTS) - 1))
        for epoch in reversed(range(horizon)):
            # An epoch that was not reached yet is taken to be like the last that was.
            middle = min(epoch, epochs.max())
            low = max(round(middle - reach), 0)
            high = min(round(middle + reach) + 1, horizon)
            near = order[starts[low] : starts[high]]
            own = order[starts[middle] : starts[middle + 1]]
            recent = generator.choice(own[len(own) // 2 :], _STATES)
            gain = _fitted_gain(slopes[epoch + 1], _stocks(seen[recent])[0], seen[near], generator)
            slopes[epoch] = slopes[epoch + 1] + gain

        def decide(observations: Array) -> tuple[Bools, Bools]:
            left, after = map(_ramps, _stocks(observations))
            later = slopes[epochs_at(observations[:, TIME_LEFT], horizon) + 1]
            cutoff = np.sum((left - after) * later, axis=(1, 2))
            return observations[:, AMOUNT] >= cutoff, np.ones(len(cutoff), bool)

        return decide


def _stocks(observations: Array) -> tuple[Floats, Floats]:
    """(n, n_resources) what is left, and what would be left after accepting."""
    left, after = np.split(observations[:, STOCK:].astype(float), 2, axis=1)
    return left, after


def _ramps(stocks: Floats) -> Floats:
    """How far each stock reaches into each span between two knots, along a new last axis."""
    return np.asarray((stocks[..., None] - _KNOTS[:-1]).clip(0, np.diff(_KNOTS)))


def _fitted_gain(
    later: Floats, states: Floats, near: Array, generator: np.random.Generator
) -> Floats:
    """The slopes of what one epoch adds to the values `later`, around these states."""
    shown = near[near[:, SHOWN] == 1]
    if not len(shown):
        return np.zeros_like(later)
    left, after = _stocks(shown)
    units = ((left - after) / _ROUNDING).round() * _ROUNDING
    first, kind = numbered(units, shown[:, AMOUNT])
    counts = np.bincount(kind).astype(float)
    if len(first) > _OFFERS:
        counts = generator.multinomial(_OFFERS, counts / len(kind)) * len(kind) / _OFFERS
    first = first[counts > 0]
    counts = counts[counts > 0]
    uses = _Uses(units[first])
    amounts = shown[first, AMOUNT]
    # A request is seen only where it fits, so its rate is taken over those steps alone.
    sample = _stocks(near[generator.integers(len(near), size=2 * _STATES)])[0]
    rates = counts / np.maximum(uses.fit(sample).mean(axis=0) * len(near), counts)
    # Sales and returns at random spread the states, so that they show the slope in each resource.
    for sign in (1, -1, 1, -1):
        states = (states + sign * generator.choice(units, len(states))).clip(-1, 1)
    gain = (np.maximum(amounts - uses.prices(states, later), 0) * uses.fit(states)) @ rates
    design = _ramps(states).reshape(len(states), -1)
    design -= design.mean(axis=0)
    bends = np.kron(np.eye(len(later)), np.diff(np.eye(later.shape[1]), axis=0))
    penalty = _SMOOTHING * len(states) * (bends.T @ bends + 1e-3 * np.eye(later.size))
    return np.linalg.solve(design.T @ design + penalty, design.T @ gain).reshape(later.shape)


class _Uses:
    """What some requests take. Each distinct amount of a resource is worked out once."""

    def __init__(self, units: Floats) -> None:
        request, resource = np.nonzero(units)
        first, number = numbered(resource, units[request, resource])
        self._resource: Ints = resource[first]
        self._units = units[request, resource][first]
        self._taken = np.zeros((len(first), len(units)))
        self._taken[number, request] = 1

    def fit(self, states: Floats) -> Bools:
        """(n_states, n_requests)"""
        lacking = states[:, self._resource] - self._units < -1 - 10 * _ROUNDING
        return np.asarray(lacking @ self._taken == 0)

    def prices(self, states: Floats, slopes: Floats) -> Floats:
        """(n_states, n_requests) the value that is lost by accepting."""
        left = states[:, self._resource]
        lost = (_ramps(left) - _ramps(left - self._units)) * slopes[self._resource]
        return np.asarray(lost.sum(axis=2) @ self._taken)
