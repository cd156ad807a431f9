"""Distributions that a cell can name, such as uniform(10, 20). They are parsed, never evaluated."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from ...model.distribution import Distribution
from ...support.errors import InputError, notify, quote
from ...support.messages import message_of

# Its groups are an optional minus, the name, and the parameters.
NAMED = r"^\s*(-?)\s*([A-Za-z]{2,20})\s*\((.*)\)\s*$"


class _Family(NamedTuple):
    """A kind of distribution."""

    parameters: str  # their names, between commas
    condition: str  # what `holds` tests, in words
    holds: Callable[..., bool]  # of the parameters
    make: Callable[..., Any]  # from the module scipy.stats and the parameters
    is_ambiguous: bool = False  # whether other programs take other parameters

    @property
    def n_parameters(self) -> int:
        return len(self.parameters.split(","))


_FAMILIES = {
    "uniform": _Family(
        parameters="low, high",
        condition="low < high",
        holds=lambda low, high: low < high,
        make=lambda stats, low, high: stats.uniform(low, high - low),
    ),
    "normal": _Family(
        parameters="mean, standard deviation",
        condition="a deviation above 0",
        holds=lambda mean, deviation: deviation > 0,
        make=lambda stats, mean, deviation: stats.norm(mean, deviation),
    ),
    "lognormal": _Family(
        parameters="mean of the logarithm, its standard deviation",
        condition="a mean from -50 to 50 and a deviation from 0 to 5",
        holds=lambda mean, deviation: abs(mean) <= 50 and 0 < deviation <= 5,
        make=lambda stats, mean, deviation: stats.lognorm(deviation, scale=math.exp(mean)),
        is_ambiguous=True,
    ),
    "triangular": _Family(
        parameters="low, most likely, high",
        condition="those in ascending order",
        holds=lambda low, mode, high: low <= mode <= high and low < high,
        make=lambda stats, low, mode, high: stats.triang(
            (mode - low) / (high - low), low, high - low
        ),
    ),
    "exponential": _Family(
        parameters="mean",
        condition="a mean above 0",
        holds=lambda mean: mean > 0,
        make=lambda stats, mean: stats.expon(scale=mean),
        is_ambiguous=True,
    ),
    "poisson": _Family(
        parameters="mean",
        condition="a mean from 0 to 1e9",
        holds=lambda mean: 0 <= mean <= 1e9,
        make=lambda stats, mean: stats.poisson(mean),
    ),
    "binomial": _Family(
        parameters="trials, probability",
        condition="up to 1e9 whole trials and a probability",
        holds=lambda trials, chance: trials % 1 == 0 and 0 <= trials <= 1e9 and 0 <= chance <= 1,
        make=lambda stats, trials, chance: stats.binom(int(trials), chance),
    ),
    "randbetween": _Family(
        parameters="low, high",
        condition="whole numbers with low <= high, at most a million apart",
        holds=lambda low, high: (
            low % 1 == high % 1 == 0 and 0 <= high - low <= 1e6 and abs(low) < 1e15
        ),
        make=lambda stats, low, high: stats.randint(int(low), int(high) + 1),
    ),
}


def parameters_in(text: str) -> list[str] | None:
    """The texts of a cell's parameters, or None if it names no distribution.

    A comma may also mark decimals or thousands, so a semicolon or a comma and a space go first.
    """
    found = re.match(NAMED, text)
    if found is None:
        return None
    _, name, inside = found.groups()

    splits = [re.split(separator, inside) for separator in (";", r",\s+", ",")]
    family = _FAMILIES.get(name.lower())
    fitting = [split for split in splits if family and len(split) == family.n_parameters]
    parameters = fitting[0] if fitting else splits[0]
    return [each.strip() for each in parameters]


def named_distribution(text: str, numbers: list[float]) -> Distribution:
    """The distribution that `text` names, given the values of its parameters."""
    from scipy import stats

    sign, name, _ = re.findall(NAMED, text)[0]
    name = name.lower()
    family = _FAMILIES.get(name)
    if family is None:
        raise InputError(f"names no known distribution; they are {', '.join(_FAMILIES)}")

    fits = len(numbers) == family.n_parameters and all(map(math.isfinite, numbers))
    if not fits or not family.holds(*numbers):
        raise InputError(f"must be {name}({family.parameters}), with {family.condition}")
    try:
        distribution = Distribution(family.make(stats, *numbers))
    except InputError as error:
        raise InputError("cannot be used: " + message_of(error)) from None
    if family.is_ambiguous:
        notify(
            f"{quote(text)} was read as {name}({family.parameters}), so its mean is "
            f"{distribution.mean:.6g}"
        )
    return -distribution if sign else distribution
