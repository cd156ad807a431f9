"""Problems in which a stock is spent on offers whose distribution changes with the season."""

import math
from collections.abc import Callable, Sequence

from ...model.core import Model, assemble
from ...model.data import Start, TerminalRewards, stage_at
from ...model.stage import share
from ...support.errors import InputError, float_array, quote

Chances = list[tuple[int, float]]  # values with their probabilities
Actions = dict[str, Sequence[tuple[int, float, float]]]


def read_means(name: str, given: Sequence[float], low: int, high: int) -> Sequence[float]:
    """A list of means, each from `low` to `high`."""
    means = float_array(name, given)
    if means.ndim != 1 or not len(means) or not ((means >= low) & (means <= high)).all():
        raise InputError(f"{name} must be a list of means from {low} to {high}, not {quote(given)}")
    return [float(mean) for mean in means]


def binomial(low: int, high: int, mean: float) -> Chances:
    """`low, ..., high` with their probabilities: `low` plus a binomial draw, with this mean."""
    trials = high - low
    p = (mean - low) / max(trials, 1)
    return [
        (low + k, math.comb(trials, k) * p**k * (1 - p) ** (trials - k)) for k in range(trials + 1)
    ]


def seasonal_model(
    actions: Callable[[int, Chances], Actions],
    stock: int,
    seasons: list[Chances],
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
