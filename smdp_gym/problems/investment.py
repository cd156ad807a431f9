"""The paper's investment example (section II-A3). The paper gives no numbers; these are ours."""

from collections.abc import Sequence

from ..model.core import Model
from ..model.data import Start, TerminalRewards, check_horizon
from ..support.errors import InputError, real_number, whole_number
from ..support.memory import require_memory
from ..support.messages import argument
from .parts.seasons import Actions, Chances, binomial, read_means, seasonal_model

_WIDEST_PRICE_RANGE = 1000


def investment(
    budget: int = 40,
    seasons: Sequence[float] = (9, 8, 7, 6, 5.5, 6, 7, 8, 9, 10, 10.5, 10),
    lowest_price: int = 2,
    highest_price: int = 14,
    worth: float = 12.0,
    horizon: int | None = 24,
    *,
    start: Start = None,
    terminal_rewards: TerminalRewards = None,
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
        terminal_rewards: What each state pays at the end; see `Model`.
        discount: The discount per epoch, from 0 to 1.

    Returns:
        The model.

    Raises:
        InputError: If an argument is out of range, or the model would not fit in memory.

    Example:
        >>> from smdp_gym import investment
        >>> investment(budget=20, horizon=12)
        <Model: 21 states, 2 actions, horizon 12, discount 1>
    """
    low = whole_number("lowest_price", lowest_price, 1)
    high = whole_number("highest_price", highest_price, low)
    if high - low > _WIDEST_PRICE_RANGE:
        raise InputError(
            argument("highest_price")
            + " can exceed "
            + argument("lowest_price")
            + f" by {_WIDEST_PRICE_RANGE} at most"
        )
    budget = whole_number("budget", budget, low)
    means = read_means("seasons", seasons, low, high)
    horizon, discount = check_horizon(horizon, discount)
    n_outcomes = budget * (high - low + 2)
    require_memory(n_outcomes * (150 + 24 * len(means)), f"a budget of {budget:,}")
    worth = real_number("worth", worth)

    def actions(prices: Chances, left: int) -> Actions:
        if left < low:
            return {}
        buy = []
        for price, probability in prices:
            if price <= left:
                buy.append((left - price, probability, worth - price))
            else:
                buy.append((left, probability, 0))
        return {"buy": buy, "wait": [(left, 1, 0)]}

    return seasonal_model(
        actions,
        stock=budget,
        seasons=[binomial(low, high, mean) for mean in means],
        season_length=1,
        horizon=horizon,
        start=start,
        terminal_rewards=terminal_rewards,
        discount=discount,
    )
