"""The paper's admissions and investment examples (sections II-A2 and II-A3).

In both, each epoch's offer is taken or let pass. The paper gives no numbers; these are ours.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

from ..model.core import Model, assemble
from ..model.data import Start, TerminalRewards, check_horizon, stage_at
from ..model.stage import share
from ..support.errors import InputError, float_array, quote, real_number, whole_number
from ..support.memory import require_memory

_TOP_SCORE = 10

_WIDEST_PRICE_RANGE = 1000

_Chances = list[tuple[int, float]]  # values with their probabilities
_Actions = dict[str, Sequence[tuple[int, float, float]]]


def admissions(
    scholarships: int = 5,
    rounds: Sequence[float] = (5.0, 7.0, 6.0, 4.0),
    applicants: int = 5,
    horizon: int | Literal["auto"] | None = "auto",
    *,
    start: Start = None,
    terminal_rewards: TerminalRewards = None,
    discount: float = 1.0,
) -> Model:
    """A committee that must answer each applicant before the next. It is `SMDPAdmissions-v0`.

    One epoch is one applicant, with a binomial score from 0 to 10. The actions are `admit`, which
    pays the score, and `decline`. The states are `"0 left"`, `"1 left"` and so on.

    Args:
        scholarships: How many can be admitted.
        rounds: The mean score in each round.
        applicants: How many apply in a round.
        horizon: The number of applicants in all. The rounds repeat if it is longer than they are.
        start: By default with every scholarship left.
        terminal_rewards: What each state pays at the end; see `Model`.
        discount: The discount per epoch, from 0 to 1.

    Returns:
        The model.

    Raises:
        InputError: If an argument is out of range, or the model would not fit in memory.

    Example:
        >>> from smdp_gym import admissions
        >>> admissions(scholarships=2).states
        ('0 left', '1 left', '2 left')
    """
    scholarships = whole_number("scholarships", scholarships, 1)
    applicants = whole_number("applicants", applicants, 1)
    means = _read_means("rounds", rounds, 0, _TOP_SCORE)
    require_memory(len(means) * (2000 * scholarships + 200 * applicants), "this admissions problem")
    horizon, discount = check_horizon(
        len(means) * applicants if horizon == "auto" else horizon, discount
    )

    def actions(left: int, scores: _Chances) -> _Actions:
        if left == 0:
            return {}
        return {"admit": [(left - 1, p, score) for score, p in scores], "decline": [(left, 1, 0)]}

    by_round = [_binomial(0, _TOP_SCORE, mean) for mean in means]
    settings = horizon, start, terminal_rewards, discount
    return _in_seasons(actions, scholarships, by_round, applicants, *settings)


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
        raise InputError(f"highest_price can exceed lowest_price by {_WIDEST_PRICE_RANGE} at most")
    budget = whole_number("budget", budget, low)
    means = _read_means("seasons", seasons, low, high)
    horizon, discount = check_horizon(horizon, discount)
    require_memory(budget * (high - low + 2) * (150 + 24 * len(means)), f"a budget of {budget:,}")
    worth = real_number("worth", worth)

    def actions(left: int, prices: _Chances) -> _Actions:
        if left < low:
            return {}
        buy = [
            (left - cost, p, worth - cost) if cost <= left else (left, p, 0) for cost, p in prices
        ]
        return {"buy": buy, "wait": [(left, 1, 0)]}

    by_month = [_binomial(low, high, mean) for mean in means]
    return _in_seasons(actions, budget, by_month, 1, horizon, start, terminal_rewards, discount)


def _read_means(name: str, given: Any, low: int, high: int) -> Sequence[float]:
    """A list of means, each from `low` to `high`."""
    means = float_array(name, given)
    if means.ndim != 1 or not len(means) or not ((means >= low) & (means <= high)).all():
        raise InputError(f"{name} must be a list of means from {low} to {high}, not {quote(given)}")
    return [float(mean) for mean in means]


def _binomial(low: int, high: int, mean: float) -> _Chances:
    """`low, ..., high` with their probabilities: `low` plus a binomial draw, with this mean."""
    trials = high - low
    p = (mean - low) / max(trials, 1)
    return [
        (low + k, math.comb(trials, k) * p**k * (1 - p) ** (trials - k)) for k in range(trials + 1)
    ]


def _in_seasons(
    actions: Callable[[int, _Chances], _Actions],
    stock: int,
    seasons: list[_Chances],
    length: int,
    horizon: int | None,
    start: Start,
    terminal_rewards: TerminalRewards,
    discount: float,
) -> Model:
    """The model whose seasons, of `length` epochs each, repeat up to the horizon.

    A season is explored once, however often it comes round.
    """
    models = [
        Model.from_function(lambda left, s=season: actions(left, s), 1, states=range(stock + 1))
        for season in seasons
    ]
    year = [stage_at(model, 0) for model in models for _ in range(length)]
    # A whole year is kept for `assemble` to cut, so that it knows the model was cut short.
    stages = share([year[epoch % len(year)] for epoch in range(max(horizon or 0, len(year)))])
    states = [f"{left} left" for left in range(stock + 1)]
    start = states[-1] if start is None else start
    return assemble(stages, states, models[0].actions, horizon, start, terminal_rewards, discount)
