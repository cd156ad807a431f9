"""Selling a stock against a long list of prices, beside a recursion written for that alone."""

from functools import partial

import numpy as np

import planners
from smdp_gym import Distribution, Model
from smdp_gym.support import Floats

from .timing import Comparison, close

UNITS = 1000
EPOCHS = 365
PRICES = 20_000


def sample_prices(count: int) -> Floats:
    return np.random.default_rng(0).lognormal(4, 0.4, count)


def stock_model(prices: Floats, units: int) -> Model:
    offer = Distribution(prices)

    def actions(stock: int) -> dict[str, list[tuple[int, float, Distribution | float]]]:
        return {"sell": [(stock - 1, 1.0, offer)], "keep": [(stock, 1.0, 0)]} if stock else {}

    return Model.from_function(actions, EPOCHS, start=units)


def by_numpy(prices: Floats, units: int) -> float:
    """Sorted prices, their tail sums, and one `searchsorted` an epoch."""
    prices = np.sort(prices)
    values = np.zeros(units + 1)
    tail_sums = np.append(prices[::-1].cumsum()[::-1], 0) / len(prices)
    for _ in range(EPOCHS):
        cutoffs = np.diff(values)
        first = np.searchsorted(prices, cutoffs)
        values[1:] = values[:-1] + tail_sums[first] + cutoffs * (first / len(prices))
    return float(values[-1])


def selling(count: int, units: int, *, building: bool = False) -> Comparison:
    prices = sample_prices(count)
    model = stock_model(prices, units)
    return Comparison(
        lambda: planners.solve(stock_model(prices, units) if building else model),
        partial(by_numpy, prices, units),
        lambda plan, value: close(plan.value, value),
    )
