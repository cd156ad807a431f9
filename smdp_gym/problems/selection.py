"""What the admissions and investment examples share: take this epoch's offer, or let it pass."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..model.build import Rows, stage_from_rows
from ..model.labels import Names
from ..model.stage import Stage
from ..support.arrays import Floats, Ints
from ..support.errors import InputError, float_array, quote


def read_means(name: str, given: Any, low: int, high: int) -> Sequence[float]:
    """A list of means, each from `low` to `high`."""
    means = float_array(name, given)
    if means.ndim != 1 or not len(means) or not ((means >= low) & (means <= high)).all():
        raise InputError(f"{name} must be a list of means from {low} to {high}, not {quote(given)}")
    return [float(mean) for mean in means]


def binomial(low: int, high: int, mean: float) -> Floats:
    """The probabilities of `low, ..., high`: `low` plus a binomial draw, with this mean."""
    trials = high - low
    chance = (mean - low) / max(trials, 1)
    return np.array(
        [math.comb(trials, k) * chance**k * (1 - chance) ** (trials - k) for k in range(trials + 1)]
    )


def take_or_pass(names: Names, first: int, chances: Floats, sizes: Ints, rewards: Floats) -> Stage:
    """A stage whose states are a stock 0, 1, 2, ...; those below `first` are terminal.

    Offer i uses up `sizes[i]` and pays `rewards[i]`; one that the stock cannot cover does nothing.
    The second action lets it pass.
    """
    stocks = np.arange(first, len(names.states))
    stock, offer = np.repeat(stocks, len(chances)), np.tile(np.arange(len(chances)), len(stocks))
    covered = sizes[offer] <= stock
    rows = Rows(
        np.append(stock, stocks),
        np.repeat([0, 1], [len(stock), len(stocks)]),
        np.append(stock - covered * sizes[offer], stocks),
        np.append(chances[offer], np.ones(len(stocks))),
        np.append(np.where(covered, rewards[offer], 0.0), np.zeros(len(stocks))),
    )
    return stage_from_rows(rows, rows.action, names)


def cycle(stages: Sequence[Stage], horizon: int | None) -> list[Stage]:
    """`stages` over and over, up to the horizon. All are kept for `assemble` to cut."""
    return [stages[epoch % len(stages)] for epoch in range(max(horizon or 0, len(stages)))]
