"""The problems of the hard suite. Each family probes one thing; `seed` picks an instance."""

import math
from collections.abc import Callable

import numpy as np

from ..model.core import Model
from ..model.distribution import Distribution
from ..problems.offers import offers
from ..support.arrays import Bools

# By action: its outcomes, each as (next state, probability, reward).
_Actions = dict[str, list[tuple[object, float, Distribution | float]]]

_END = -1  # the state in which a chain's episode ends
_MARKET_OFFERS = 6
_MONTHS = 12


def chain(links: int, seed: int = 0) -> Model:
    """Each link offers a way on and a way out that pays a little, in an order of its own.

    Only the end of the chain pays well: there, four boxes hold 0 or 2 each.
    """
    out_first = _out_first(links, seed)

    def actions(link: int) -> _Actions:
        if link == _END:
            return {}
        if link == links:
            return {f"box {box}": [(_END, 0.5, 0), (_END, 0.5, 2)] for box in range(4)}
        ways: _Actions = {"out": [(_END, 1, 0.01)], "on": [(link + 1, 1, 0)]}
        return ways if out_first[link] else dict(reversed(ways.items()))

    return Model.from_function(actions, links + 1, start=0)


def _out_first(links: int, seed: int) -> Bools:
    """(links,) whether the way out is offered first, as it is at three links in four."""

    def draw(generator: np.random.Generator) -> Bools:
        return generator.permutation(links) % 4 > 0

    reported = draw(np.random.default_rng(0))
    if seed == 0 or links == 1:
        return reported

    # A short chain has few orders, and an instance for tuning must not be the reported one.
    generator = np.random.default_rng(seed)
    order = draw(generator)
    while np.array_equal(order, reported):
        order = draw(generator)
    return order


def prices(count: int, units: int, seed: int = 0) -> Model:
    """Sell `units` on four times as many offers, each one of `count` prices."""
    amounts = np.random.default_rng(seed).lognormal(0, 0.5, count)
    return offers(Distribution(amounts), units, 4 * units)


def markets(n_features: int, seed: int = 0, *, unseen: bool = False) -> Model:
    """Sell one item within six offers, in a market whose features set its prices.

    Play starts in one of 48 markets or, if `unseen`, in one of 48 others. The model holds them all,
    so that both have the same observations. A state is a market's features, and then the number
    of unsold items.
    """
    n_markets = 48
    generator = np.random.default_rng(seed)
    points = generator.uniform(-1, 1, (2 * n_markets, n_features)).round(4).tolist()
    weights = generator.choice([-1, 1], n_features) / np.sqrt(n_features)
    spread = Distribution(np.linspace(-1, 1, 9))

    def price_in(features: list[float]) -> Distribution:
        return spread + 4 + 2 * float(np.tanh(weights @ features))

    starts = points[n_markets:] if unseen else points[:n_markets]
    return _sell_one_item(points, starts, price_in)


def many_markets(n_features: int, seed: int = 0, *, unseen: bool = False) -> Model:
    """Sell one item within six offers. A market's features set the chances of 13 common prices.

    Play starts in one of 2,000 markets or, if `unseen`, in one of 200 others.
    """
    n_training = 2000
    n_held_out = 200
    highest_price = 12
    generator = np.random.default_rng(seed)
    points = generator.uniform(-1, 1, (n_training + n_held_out, n_features)).round(4).tolist()
    weights = 2 * generator.choice([-1, 1], n_features) / np.sqrt(n_features)
    amounts = np.arange(highest_price + 1)
    coefficients = np.array([math.comb(highest_price, each) for each in amounts.tolist()])

    def price_in(features: list[float]) -> Distribution:
        """A binomial distribution, whose log odds are linear in the features."""
        odds = np.exp(weights @ features)
        chances = coefficients * odds**amounts
        return Distribution(amounts, chances / chances.sum())

    starts = points[n_training:] if unseen else points[:n_training]
    return _sell_one_item(points, starts, price_in)


def _sell_one_item(
    points: list[list[float]],
    starts: list[list[float]],
    price_in: Callable[[list[float]], Distribution],
) -> Model:
    """`points` has the features of each market, and play begins in one of `starts` at random."""

    def actions(state: tuple[float, ...]) -> _Actions:
        *features, unsold = state
        if not unsold:
            return {}
        sold = (*features, 0)
        return {"sell": [(sold, 1, price_in(features))], "keep": [(state, 1, 0)]}

    states = [(*point, unsold) for point in points for unsold in (1, 0)]
    start = {(*point, 1): 1 / len(starts) for point in starts}
    return Model.from_function(actions, _MARKET_OFFERS, start=start, states=states)


def seasons(horizon: int, units: int, seed: int = 0) -> Model:
    """Sell a few `units` over a year of `horizon` offers. What is left at its end is lost.

    Prices start high and steady. They sink towards the summer, and spread more every month.
    """
    noise = np.random.default_rng(seed).normal(size=50)
    by_month = []
    for time in (np.arange(_MONTHS) + 0.5) / _MONTHS:
        amounts = np.exp(0.25 * time**2 * noise)
        level = 1 + 0.05 * np.cos(2 * np.pi * time) - 0.1 * time
        by_month.append(Distribution(level * amounts / amounts.mean()))
    by_epoch = [by_month[_MONTHS * epoch // horizon] for epoch in range(horizon)]
    return offers(by_epoch, units, horizon)


def rare_offer(rarity: int, seed: int = 0) -> Model:
    """Sell one item on `rarity` offers. One in `rarity` pays 20, and the others less than 2."""
    usual = np.random.default_rng(seed).uniform(1, 2, 3)
    shares = [*np.full(3, (1 - 1 / rarity) / 3), 1 / rarity]
    return offers(Distribution([*usual, 20], shares), 1, rarity)
