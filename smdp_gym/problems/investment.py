"""The paper's investment example (section II-A3). The paper gives no numbers; these are ours."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..model.core import Model, assemble
from ..model.labels import Names
from ..model.settings import check_horizon
from ..model.stage import share
from ..support.errors import InputError, real_number, whole_number
from ..support.memory import require_memory
from .selection import binomial, cycle, read_means, take_or_pass

_WIDEST_PRICE_RANGE = 1000


def investment(
    budget: int = 40,
    seasons: Sequence[float] = (9, 8, 7, 6, 5.5, 6, 7, 8, 9, 10, 10.5, 10),
    lowest_price: int = 2,
    highest_price: int = 14,
    worth: float = 12.0,
    horizon: int | None = 24,
    *,
    start: Any = None,
    terminal_rewards: Any = None,
    discount: float = 1.0,
) -> Model:
    """An investor who is quoted one price a month. It is `SMDPInvestment-v0`.

    `buy` takes one unit out of the budget and pays `worth` less its price; at a price above what
    is left, it does nothing. `wait` does nothing. The states are `"0 left"`, `"1 left"` and so on.

    Args:
        budget: The money to spend, a whole number like the prices.
        seasons: The mean price in each month. They repeat up to the horizon.
        lowest_price: A price is this plus a binomial draw.
        highest_price: The most that a price can be.
        worth: What a unit is worth to the investor.
        horizon: The number of months.
        start: By default with the whole budget.
    """
    low = whole_number("lowest_price", lowest_price, 1)
    high = whole_number("highest_price", highest_price, low)
    if high - low > _WIDEST_PRICE_RANGE:
        raise InputError(f"highest_price can exceed lowest_price by {_WIDEST_PRICE_RANGE} at most")
    budget = whole_number("budget", budget, low)
    means = read_means("seasons", seasons, low, high)
    horizon, discount = check_horizon(horizon, discount)
    require_memory(budget * (high - low + 2) * (150 + 24 * len(means)), f"a budget of {budget:,}")
    names = Names([f"{left} left" for left in range(budget + 1)], ("buy", "wait"))
    prices = np.arange(low, high + 1)
    profits = real_number("worth", worth) - prices.astype(np.float64)
    by_month = [
        take_or_pass(names, low, binomial(low, high, mean), prices, profits) for mean in means
    ]
    stages = share(cycle(by_month, horizon))
    start = names.states[-1] if start is None else start
    return assemble(stages, names.states, names.actions, horizon, start, terminal_rewards, discount)
