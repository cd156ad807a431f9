"""The problems of the hard suite. Each family probes one thing; `seed` picks an instance."""

import math

import numpy as np

from smdp_gym import Distribution, Model, offers

_Actions = dict[str, list[tuple[object, float, Distribution | float]]]


def chain(links: int, seed: int = 0) -> Model:
    """Each link offers a way on and a way out that pays a little, in an order of its own.

    Only the end of the chain pays well: there, four boxes hold 0 or 2 each.
    """
    out_first = np.random.default_rng(seed).permutation(links) % 4 > 0

    def actions(link: int) -> _Actions:
        if link < 0:
            return {}
        if link == links:
            return {f"box {box}": [(-1, 0.5, 0), (-1, 0.5, 2)] for box in range(4)}
        ways: _Actions = {"out": [(-1, 1, 0.01)], "on": [(link + 1, 1, 0)]}
        return ways if out_first[link] else dict(reversed(ways.items()))

    return Model.from_function(actions, links + 1, start=0)


def prices(count: int, units: int, seed: int = 0) -> Model:
    """Sell `units` on four times as many offers, each one of `count` prices."""
    amounts = np.random.default_rng(seed).lognormal(0, 0.5, count)
    return offers(Distribution(amounts), units, 4 * units)


def markets(n_features: int, seed: int = 0, *, unseen: bool = False) -> Model:
    """Sell one item within six offers, in a market whose features set its prices.

    Play starts in one of 48 markets or, if `unseen`, in one of 48 others. The model holds them all,
    so that both have the same observations.
    """
    generator = np.random.default_rng(seed)
    points = [tuple(each) for each in generator.uniform(-1, 1, (96, n_features)).round(4).tolist()]
    weights = generator.choice([-1, 1], n_features) / np.sqrt(n_features)
    spread = Distribution(np.linspace(-1, 1, 9))

    def actions(state: tuple[float, ...]) -> _Actions:
        *features, unsold = state
        price = spread + 4 + 2 * float(np.tanh(weights @ features))
        return {"sell": [((*features, 0), 1, price)], "keep": [(state, 1, 0)]} if unsold else {}

    states = [(*point, unsold) for point in points for unsold in (1, 0)]
    starts = {(*point, 1): 1 / 48 for point in (points[48:] if unseen else points[:48])}
    return Model.from_function(actions, 6, start=starts, states=states)


def many_markets(n_features: int, seed: int = 0, *, unseen: bool = False) -> Model:
    """Sell one item within six offers. A market's features set the chances of 13 common prices.

    Play starts in one of 2,000 markets or, if `unseen`, in one of 200 others.
    """
    generator = np.random.default_rng(seed)
    points = generator.uniform(-1, 1, (2200, n_features)).round(4)
    weights = 2 * generator.choice([-1, 1], n_features) / np.sqrt(n_features)
    amounts = np.arange(13)
    ways = np.array([math.comb(12, each) for each in amounts.tolist()])

    def actions(state: tuple[float, ...]) -> _Actions:
        *features, unsold = state
        if not unsold:
            return {}
        chances = ways * np.exp(weights @ features) ** amounts  # A binomial, by its log odds.
        price = Distribution(amounts, chances / chances.sum())
        return {"sell": [((*features, 0), 1, price)], "keep": [(state, 1, 0)]}

    states = [(*point, unsold) for point in points.tolist() for unsold in (1, 0)]
    chosen = (points[2000:] if unseen else points[:2000]).tolist()
    starts = {(*point, 1): 1 / len(chosen) for point in chosen}
    return Model.from_function(actions, 6, start=starts, states=states)


def seasons(horizon: int, units: int, seed: int = 0) -> Model:
    """Sell a few `units` over a year of `horizon` offers. What is left at its end is lost.

    Prices start high and steady. They sink towards the summer, and spread more every month.
    """
    noise = np.random.default_rng(seed).normal(size=50)
    by_month = []
    for time in (np.arange(12) + 0.5) / 12:
        amounts = np.exp(0.25 * time**2 * noise)
        level = 1 + 0.05 * np.cos(2 * np.pi * time) - 0.1 * time
        by_month.append(Distribution(level * amounts / amounts.mean()))
    return offers([by_month[12 * epoch // horizon] for epoch in range(horizon)], units, horizon)


def rare_offer(rarity: int, seed: int = 0) -> Model:
    """Sell one item on `rarity` offers. One in `rarity` pays 20, and the others less than 2."""
    usual = np.random.default_rng(seed).uniform(1, 2, 3)
    shares = [*np.full(3, (1 - 1 / rarity) / 3), 1 / rarity]
    return offers(Distribution([*usual, 20], shares), 1, rarity)
