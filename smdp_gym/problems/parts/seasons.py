"""Problems in which a stock is spent on offers whose distribution changes with the season."""

import math
from collections.abc import Callable, Sequence
from functools import partial

from ...model.core import Model, assemble
from ...model.data import Start, TerminalRewards, stage_at
from ...model.stage import share
from ...support.errors import InputError, float_array, quote
from ...support.messages import argument

Chances = list[tuple[int, float]]  # values with their probabilities
# By action, its outcomes: the next state, a probability and a reward.
Actions = dict[str, Sequence[tuple[int, float, float]]]


def read_means(name: str, given: Sequence[float], low: int, high: int) -> Sequence[float]:
    """A list of means, each from `low` to `high`."""
    means = float_array(name, given)
    in_range = (means >= low) & (means <= high)
    if means.ndim != 1 or not len(means) or not in_range.all():
        raise InputError(
            argument(name) + f" must be a list of means from {low} to {high}, not {quote(given)}"
        )
    return [float(mean) for mean in means]


def binomial(low: int, high: int, mean: float) -> Chances:
    """`low, ..., high` with their probabilities: `low` plus a binomial draw, with this mean."""
    trials = high - low
    p = (mean - low) / max(trials, 1)
    chances = []
    for k in range(trials + 1):
        probability = math.comb(trials, k) * p**k * (1 - p) ** (trials - k)
        chances.append((low + k, probability))
    return chances


def seasonal_model(
    actions: Callable[[Chances, int], Actions],
    stock: int,
    seasons: list[Chances],
    season_length: int,
    horizon: int | None,
    start: Start,
    terminal_rewards: TerminalRewards,
    discount: float,
) -> Model:
    """The model whose `seasons`, of `season_length` epochs each, repeat up to the horizon.

    The state is what is left of `stock`, and `actions(season, left)` says what can be done there.
    A season is built once, however often it comes round.
    """
    one_epoch_models = [
        Model.from_function(partial(actions, season), 1, states=range(stock + 1))
        for season in seasons
    ]
    year = []
    for model in one_epoch_models:
        year += [stage_at(model, 0)] * season_length

    # A whole year is kept for `assemble` to cut, so that it knows the model was cut short.
    n_stages = len(year) if horizon is None else max(horizon, len(year))
    stages = share([year[epoch % len(year)] for epoch in range(n_stages)])

    states = [f"{left} left" for left in range(stock + 1)]
    if start is None:
        start = states[-1]
    action_labels = one_epoch_models[0].actions
    return assemble(stages, states, action_labels, horizon, start, terminal_rewards, discount)
