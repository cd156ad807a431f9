"""On a network, a state's value is a sum of one piecewise linear function for each resource."""

import numpy as np
from typing_extensions import override

from smdp_gym.envs.networks.features import AMOUNT, SHOWN, STOCK, TIME_LEFT
from smdp_gym.support import Array, Bools, Floats, Ints

from .base import Rule, StateValues, Steps, epochs_at, horizon_from
from .pooling import numbered

# What is left of a resource, from -1 to 1. The last units are worth most, so knots crowd there.
_KNOTS = 2 * np.linspace(0, 1, 11) ** 1.5 - 1
_STATES = 400  # that each epoch's values are fitted to
_OFFERS = 400  # the most distinct requests that are offered to each of those
_NEIGHBOURS = 0.05  # Epochs share their requests up to this part of the horizon away.
_SMOOTHING = 1e-4  # the weight of the penalty on a change of slope
_RIDGE = 1e-3  # that of the penalty on a slope itself, relative to the other
_ROUNDING = 1e-5  # Uses of a resource that are closer than this count as equal.


class AdditiveValues(StateValues):
    """Fitted value iteration. Values are in units of the observed amount, not of the reward.

    It assumes that requests do not depend on what is left, and change little from epoch to epoch.
    So it offers the requests of nearby epochs to each state, wherever they fit.
    """

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._batches: list[Array] = []  # of observations

    @override
    def add(self, steps: Steps) -> None:
        self._batches.append(steps.observation)
        times = [batch[:, TIME_LEFT] for batch in self._batches]
        self.horizon = horizon_from(np.concatenate([*times, steps.arrival[:, TIME_LEFT]]))

    @override
    def rule(self, exploring: bool) -> Rule:
        horizon = self.horizon
        slopes = self._fit_slopes()

        def decide(observations: Array) -> tuple[Bools, Bools]:
            left, after = _stocks(observations)
            next_slopes = slopes[epochs_at(observations[:, TIME_LEFT], horizon) + 1]
            cutoff = np.sum((_ramps(left) - _ramps(after)) * next_slopes, axis=(1, 2))
            return observations[:, AMOUNT] >= cutoff, np.ones(len(cutoff), bool)

        return decide

    def _fit_slopes(self) -> Floats:
        """(horizon + 1, n_resources, n_spans) the slope of the value between each two knots."""
        seen = np.concatenate(self._batches)
        horizon = self.horizon
        generator = np.random.default_rng(self._seed)
        epochs = epochs_at(seen[:, TIME_LEFT], horizon)
        order = np.argsort(epochs, kind="stable")
        starts = np.searchsorted(epochs[order], np.arange(horizon + 1))
        reach = _NEIGHBOURS * horizon

        n_resources = (seen.shape[1] - STOCK) // 2
        slopes = np.zeros((horizon + 1, n_resources, len(_KNOTS) - 1))
        for epoch in reversed(range(horizon)):
            # An epoch that was not reached yet is taken to be like the last that was.
            middle = min(epoch, epochs.max())
            low = max(round(middle - reach), 0)
            high = min(round(middle + reach) + 1, horizon)
            nearby = order[starts[low] : starts[high]]
            own = order[starts[middle] : starts[middle + 1]]

            # The later half of training shows the states that the current policy meets.
            recent = generator.choice(own[len(own) // 2 :], _STATES)
            states, _ = _stocks(seen[recent])
            gain = _fitted_gain(slopes[epoch + 1], states, seen[nearby], generator)
            slopes[epoch] = slopes[epoch + 1] + gain
        return slopes


def _stocks(observations: Array) -> tuple[Floats, Floats]:
    """(n, n_resources) what is left, and what would be left after accepting."""
    left, after = np.split(observations[:, STOCK:].astype(float), 2, axis=1)
    return left, after


def _ramps(stocks: Floats) -> Floats:
    """How far each stock reaches into each span between two knots, along a new last axis."""
    return np.asarray((stocks[..., None] - _KNOTS[:-1]).clip(0, np.diff(_KNOTS)))


def _fitted_gain(
    next_slopes: Floats, states: Floats, nearby: Array, generator: np.random.Generator
) -> Floats:
    """(n_resources, n_spans) the slopes of what one epoch adds to the next epoch's values.

    They are fitted around `states`, (n, n_resources), to the requests in the observations `nearby`.
    """
    shown = nearby[nearby[:, SHOWN] == 1]
    if not len(shown):
        return np.zeros_like(next_slopes)
    left, after = _stocks(shown)
    units = ((left - after) / _ROUNDING).round() * _ROUNDING

    requests, counts = _distinct_requests(units, shown[:, AMOUNT], generator)
    uses = _Uses(units[requests])
    amounts = shown[requests, AMOUNT]

    # A request is seen only where it fits, so its rate is taken over those steps alone.
    sample, _ = _stocks(nearby[generator.integers(len(nearby), size=2 * _STATES)])
    steps_that_fit = uses.fit(sample).mean(axis=0) * len(nearby)
    rates = counts / np.maximum(steps_that_fit, counts)

    # Sales and returns at random spread the states, so that they show the slope in each resource.
    for sign in (1, -1, 1, -1):
        states = (states + sign * generator.choice(units, len(states))).clip(-1, 1)

    surplus = np.maximum(amounts - uses.prices(states, next_slopes), 0)
    gain = np.where(uses.fit(states), surplus, 0.0) @ rates
    return _smooth_slopes(states, gain)


def _distinct_requests(
    units: Floats, amounts: Array, generator: np.random.Generator
) -> tuple[Ints, Floats]:
    """The first row of each distinct request, and its count. If they are many, of a sample."""
    first, kind = numbered(units, amounts)
    counts = np.bincount(kind).astype(float)
    if len(first) > _OFFERS:
        counts = generator.multinomial(_OFFERS, counts / len(kind)) * len(kind) / _OFFERS
    is_kept = counts > 0
    return first[is_kept], counts[is_kept]


def _smooth_slopes(states: Floats, values: Floats) -> Floats:
    """(n_resources, n_spans) by least squares on the (n,) `values`, with a penalty on bends."""
    ramps = _ramps(states)
    n_states, n_resources, n_spans = ramps.shape
    design = ramps.reshape(n_states, -1)
    design -= design.mean(axis=0)  # A constant changes no decision.

    bends = np.kron(np.eye(n_resources), np.diff(np.eye(n_spans), axis=0))
    penalty = _SMOOTHING * n_states * (bends.T @ bends + _RIDGE * np.eye(n_resources * n_spans))
    slopes = np.linalg.solve(design.T @ design + penalty, design.T @ values)
    return slopes.reshape(n_resources, n_spans)


class _Uses:
    """What some requests take. Each distinct amount of a resource is worked out once."""

    def __init__(self, units: Floats) -> None:
        """`units` is (n_requests, n_resources). A *use* is a resource and an amount of it."""
        request, resource = np.nonzero(units)
        first, number = numbered(resource, units[request, resource])
        self._resource: Ints = resource[first]
        self._units = units[request, resource][first]
        self._taken = np.zeros((len(first), len(units)))  # 1 where a request has a use
        self._taken[number, request] = 1

    def fit(self, states: Floats) -> Bools:
        """(n_states, n_requests) whether enough is left. An empty resource is at -1."""
        lacking = states[:, self._resource] - self._units < -1 - 10 * _ROUNDING
        return np.asarray(lacking @ self._taken == 0)

    def prices(self, states: Floats, slopes: Floats) -> Floats:
        """(n_states, n_requests) the value that is lost by accepting."""
        left = states[:, self._resource]
        lost = (_ramps(left) - _ramps(left - self._units)) * slopes[self._resource]
        return np.asarray(lost.sum(axis=2) @ self._taken)
