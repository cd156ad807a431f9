"""Learners that are told the form of one family of tasks, and must learn only its numbers.

They are no baselines. They show how much of a task can be learned within its budget.
"""

from abc import ABC, abstractmethod

import numpy as np
from typing_extensions import override

import planners
from planners.wrappers.layers import Envs
from smdp_gym import Request, ResourceNetwork
from smdp_gym.envs import features
from smdp_gym.envs.networks import features as network_features
from smdp_gym.support import Array, Bools, Floats, Ints

from ..agents.afterstate.base import epochs_at, horizon_from
from ..agents.afterstate.pooling import numbered

_OFFERS = 6  # in an episode of either family of markets


class Informed(ABC):
    """Watches offers in the observation "features", takes a few at random, and then fits."""

    chance = 0.05  # of accepting, which shows what an amount pays

    def __init__(self, env: Envs, seed: int) -> None:
        self._env = env
        self._seed = seed

    def learn(self, steps: int) -> None:
        count = self._env.num_envs
        coins = np.random.default_rng(self._seed)
        observations, _ = self._env.reset(seed=self._seed)
        seen = []
        paid = []
        for _ in range(steps // count):
            accepts = coins.random(count) < self.chance
            after, rewards, *_ = self._env.step(accepts.astype(int))
            seen.append(observations)
            paid.append(rewards)
            observations = after
        self.fit(np.concatenate(seen), np.concatenate(paid))

    def predict(self, observations: Array, deterministic: bool = True) -> tuple[Ints, None]:
        return self.accepts(observations.astype(float)).astype(np.int64), None

    @abstractmethod
    def fit(self, observations: Array, rewards: Floats) -> None: ...

    @abstractmethod
    def accepts(self, observations: Floats) -> Bools: ...


class _MarketLearner(Informed):
    """One item to sell, in a market whose features come first among the state's variables."""

    @override
    def fit(self, observations: Array, rewards: Floats) -> None:
        self._line = np.polyfit(observations[rewards > 0, features.AMOUNT], rewards[rewards > 0], 1)
        shown = observations[observations[:, features.SHOWN] == 1].astype(float)
        design, prices, _ = self.read(shown)
        first, market = numbered(design)
        self.fit_markets(design[first], market, prices)

    def read(self, observations: Floats) -> tuple[Floats, Array, Ints]:
        """The features with a 1 for the intercept, the price, and the epoch."""
        count = (observations.shape[1] - features.VARIABLES) // 2
        design = observations[:, features.VARIABLES :][:, :count]  # The last is 1 while unsold.
        epochs = epochs_at(observations[:, features.TIME_LEFT], _OFFERS)
        return design, np.polyval(self._line, observations[:, features.AMOUNT]), epochs

    @abstractmethod
    def fit_markets(self, design: Floats, market: Ints, prices: Floats) -> None: ...


class MarketsLearner(_MarketLearner):
    """Knows that a price is 4 + 2 tanh(w . x) plus one of nine steps. Its prior on w is normal."""

    _STEPS = np.linspace(-1, 1, 9)  # a quarter apart
    _N_LEVELS = 16  # from 2 to 6, that one price leaves possible
    _N_PRICES = _N_LEVELS + len(_STEPS) - 1

    @override
    def fit_markets(self, design: Floats, market: Ints, prices: Floats) -> None:
        levels = [(each.min() + each.max()) / 2 for each in _by(market, prices)]
        noise = 1e-8
        size = design.shape[1]
        self._covariance = np.linalg.inv(design.T @ design / noise + size * np.eye(size))
        self._mean = self._covariance @ design.T @ np.arctanh(np.array(levels) / 2 - 2) / noise

    @override
    def accepts(self, observations: Floats) -> Bools:
        design, prices, epochs = self.read(observations)
        # The prices that go with each row's: level k and step j give price k + j of those.
        lowest = 2 + (prices[:, None] + 1e-4) % 0.25 - 1e-4
        levels = lowest + np.arange(self._N_LEVELS) / 4
        taken = self._best_rule(levels, self._prior(design, levels))
        own_price = np.rint((prices - levels[:, 0] + 1) * 4).astype(np.int64)
        own_price = own_price.clip(0, self._N_PRICES - 1)
        return np.asarray(taken[epochs, np.arange(len(prices)), own_price])

    def _prior(self, design: Floats, levels: Floats) -> Floats:
        """(n, _N_LEVELS) how likely each level is for each row's market, up to a factor."""
        tanh = (levels / 2 - 2).clip(-0.999999, 0.999999)
        mean = (design @ self._mean)[:, None]
        variance = np.sum(design @ self._covariance * design, axis=1, keepdims=True) + 1e-8
        surprise = (np.arctanh(tanh) - mean) ** 2 / variance
        density = np.exp((surprise.min(axis=1, keepdims=True) - surprise) / 2)
        return np.asarray(density / (1 - tanh**2))  # by the change of variable

    def _best_rule(self, levels: Floats, prior: Floats) -> Bools:
        """(_OFFERS, n, _N_PRICES) whether to accept each price in each epoch, in each row's market.

        Still having the item tells something of the level, so the rule and the belief that goes
        with it improve each other in turn.
        """
        price_of = np.arange(self._N_LEVELS)[:, None] + np.arange(len(self._STEPS))
        sum_by_price = np.eye(self._N_PRICES)[price_of.ravel()]
        paid = levels[..., None] + self._STEPS
        belief = np.tile(prior, (_OFFERS, 1, 1))
        taken = np.ones((_OFFERS, len(levels), self._N_PRICES), bool)
        for _ in range(5):
            later = np.zeros_like(levels)
            for epoch in reversed(range(_OFFERS)):
                advantage = belief[epoch][..., None] * (paid - later[..., None])
                taken[epoch] = advantage.reshape(len(levels), -1) @ sum_by_price >= 0
                later = np.where(taken[epoch][:, price_of], paid, later[..., None]).mean(axis=2)
            unsold = 1 - taken[:-1, :, price_of].mean(axis=3) + 1e-9
            belief[1:] = prior * np.cumprod(unsold, axis=0)
        return taken


def _by(labels: Ints, values: Floats) -> list[Floats]:
    """The values of each label, from 0 up."""
    return np.split(values[np.argsort(labels)], np.cumsum(np.bincount(labels))[:-1])


class ManyMarketsLearner(_MarketLearner):
    """Knows that a price is binomial with 12 trials, and that its log odds are linear."""

    @override
    def fit_markets(self, design: Floats, market: Ints, prices: Floats) -> None:
        trials = 12 * np.bincount(market)
        successes = np.bincount(market, prices)
        self._weights = np.zeros(design.shape[1])
        for _ in range(20):  # Newton's method
            chance = 1 / (1 + np.exp(-design @ self._weights))
            curvature = design.T * (trials * chance * (1 - chance)) @ design
            self._weights += np.linalg.solve(curvature, design.T @ (successes - trials * chance))

    @override
    def accepts(self, observations: Floats) -> Bools:
        from scipy.stats import binom

        design, prices, epochs = self.read(observations)
        amounts = np.arange(13.0)
        chance = 1 / (1 + np.exp(-design @ self._weights))
        chances = binom.pmf(amounts, 12, chance[:, None])
        cutoffs = np.zeros(len(prices))
        for epoch in range(1, _OFFERS):  # One more offer, for each row that has this one to come.
            longer = np.sum(chances * np.maximum(amounts, cutoffs[:, None]), axis=1)
            cutoffs = np.where(epoch > epochs, longer, cutoffs)
        return np.asarray(prices.round() >= cutoffs)


class NetworkLearner(Informed):
    """Knows that requests are independent and their chances smooth in time, and plans on those."""

    chance = 0.0  # With all capacity left, every request is shown.

    @override
    def fit(self, observations: Array, rewards: Floats) -> None:
        times = observations[:, network_features.TIME_LEFT]
        self._horizon = horizon_from(times)
        epochs = epochs_at(times, self._horizon)
        is_shown = observations[:, network_features.SHOWN]
        shown = observations[is_shown == 1].astype(float)
        before, after = np.split(shown[:, network_features.STOCK :], 2, axis=1)
        taken = before - after
        # Stocks span -1 to 1, and the least that is ever taken is one unit.
        self._capacities = np.rint(2 / np.where(taken > 0, taken, 2).min(axis=0)).astype(np.int64)
        left, uses = self._units(shown)
        first, kind = numbered(uses, shown[:, network_features.AMOUNT])
        counts = np.zeros((self._horizon, len(first)))
        np.add.at(counts, (epochs[is_shown == 1], kind), 1)
        basis = np.vander(np.linspace(-1, 1, self._horizon), 3)
        frequencies = counts / np.bincount(epochs)[:, None]
        parabolas = np.linalg.lstsq(basis, frequencies)[0]
        chances = (basis @ parabolas).clip(0)
        chances /= np.maximum(chances.sum(axis=1, keepdims=True), 1)
        requests = [
            Request(dict(enumerate(uses[row].tolist())), shown[row, network_features.AMOUNT], each)
            for row, each in zip(first, chances.T, strict=True)
        ]
        network = ResourceNetwork(dict(enumerate(left[0].tolist())), requests, self._horizon)
        self._prices = planners.solve_network(network, 2, threads=1).policy.prices

    def _units(self, observations: Floats) -> tuple[Ints, Ints]:
        """What is left, and what the request takes."""
        before, after = np.split((observations[:, network_features.STOCK :] + 1) / 2, 2, axis=1)
        left = np.rint(before * self._capacities).astype(int)
        left_after = np.rint(after * self._capacities).astype(int)
        return left, left - left_after

    @override
    def accepts(self, observations: Floats) -> Bools:
        epochs = epochs_at(observations[:, network_features.TIME_LEFT], self._horizon)
        left, uses = self._units(observations)
        cutoffs = self._prices.cutoffs(epochs, left, uses)
        return observations[:, network_features.AMOUNT] >= cutoffs
