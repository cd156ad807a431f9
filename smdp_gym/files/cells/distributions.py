"""Distributions that a cell can name, such as uniform(10, 20). They are parsed, never evaluated."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from ...model.distribution import Distribution
from ...support.errors import InputError, notify, quote

NAMED = r"^\s*(-?)\s*([A-Za-z]{2,20})\s*\((.*)\)\s*$"


class _Family(NamedTuple):
    parameters: str
    condition: str
    holds: Callable[..., bool]
    make: Callable[..., Any]  # from scipy.stats and the parameters
    is_ambiguous: bool = False  # whether other programs take other parameters


_FAMILIES = {
    "uniform": _Family(
        "low, high", "low < high", lambda a, b: a < b, lambda s, a, b: s.uniform(a, b - a)
    ),
    "normal": _Family(
        "mean, standard deviation",
        "a deviation above 0",
        lambda m, d: d > 0,
        lambda s, m, d: s.norm(m, d),
    ),
    "lognormal": _Family(
        "mean of the logarithm, its standard deviation",
        "a mean from -50 to 50 and a deviation from 0 to 5",
        lambda m, d: abs(m) <= 50 and 0 < d <= 5,
        lambda s, m, d: s.lognorm(d, scale=math.exp(m)),
        is_ambiguous=True,
    ),
    "triangular": _Family(
        "low, most likely, high",
        "those in ascending order",
        lambda a, c, b: a <= c <= b and a < b,
        lambda s, a, c, b: s.triang((c - a) / (b - a), a, b - a),
    ),
    "exponential": _Family(
        "mean", "a mean above 0", lambda m: m > 0, lambda s, m: s.expon(scale=m), is_ambiguous=True
    ),
    "poisson": _Family(
        "mean", "a mean from 0 to 1e9", lambda m: 0 <= m <= 1e9, lambda s, m: s.poisson(m)
    ),
    "binomial": _Family(
        "trials, probability",
        "up to 1e9 whole trials and a probability",
        lambda n, p: n % 1 == 0 and 0 <= n <= 1e9 and 0 <= p <= 1,
        lambda s, n, p: s.binom(int(n), p),
    ),
    "randbetween": _Family(
        "low, high",
        "whole numbers with low <= high, at most a million apart",
        lambda a, b: a % 1 == b % 1 == 0 and 0 <= b - a <= 1e6 and abs(a) < 1e15,
        lambda s, a, b: s.randint(int(a), int(b) + 1),
    ),
}


def parameters_in(text: str) -> list[str] | None:
    """The texts of a cell's parameters, or None if it names no distribution.

    A comma may also mark decimals or thousands, so a semicolon or a comma and a space go first.
    """
    if (found := re.match(NAMED, text)) is None:
        return None
    family = _FAMILIES.get(found[2].lower())
    splits = [re.split(separator, found[3]) for separator in (";", r",\s+", ",")]
    wanted = family.parameters.count(",") + 1 if family else 0
    return [each.strip() for each in next((s for s in splits if len(s) == wanted), splits[0])]


def named_distribution(text: str, numbers: list[float]) -> Distribution:
    """The distribution that `text` names, given the values of its parameters."""
    from scipy import stats

    sign, name, _ = re.findall(NAMED, text)[0]
    if (family := _FAMILIES.get(name := name.lower())) is None:
        raise InputError(f"names no known distribution; they are {', '.join(_FAMILIES)}")
    fits = len(numbers) == family.parameters.count(",") + 1 and all(map(math.isfinite, numbers))
    if not fits or not family.holds(*numbers):
        raise InputError(f"must be {name}({family.parameters}), with {family.condition}")
    try:
        distribution = Distribution(family.make(stats, *numbers))
    except InputError as error:
        raise InputError(f"cannot be used: {error}") from None
    if family.is_ambiguous:
        notify(
            f"{quote(text)} was read as {name}({family.parameters}), so its mean is "
            f"{distribution.mean:.6g}"
        )
    return -distribution if sign else distribution
