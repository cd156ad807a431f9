"""A random reward that many states can share."""

import math
import numbers
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from typing_extensions import override

from ..support.arrays import Floats, frozen
from ..support.errors import InputError, float_array, notify, quote
from ..support.memory import require_memory
from .rewards import Support

# A continuous distribution is cut at quantiles, which crowd towards both tails, and each piece
# into bins of equal width. Bins of equal probability alone would miss the tails.
_QUANTILES = np.unique(np.r_[np.arange(1, 513) / 1024, np.geomspace(1e-13, 0.5, 512)])
_BINS_A_PIECE = 32
_REFINED = 128
_MOST_INTEGERS = 2**22
_SUM_TOLERANCE = 1e-8
_PMF_TOLERANCE = 1e-4  # SciPy's Poisson probabilities keep only about six digits at a mean of 1e9.


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Distribution:
    """A random reward, stored once however many states use it.

    It can stand wherever a reward can, and every result is that of the model with its values
    listed one by one. Adding or multiplying by a number makes no copy; `-prices` is a cost.

    Args:
        values: Samples, which are equally likely; the values that go with `probabilities`; a
            mapping of values to probabilities; a `Counter`; or a SciPy distribution. A continuous
            one becomes about 65,000 bins, each at its conditional mean.
        probabilities: One for each value, with a sum of 1.

    Raises:
        InputError: For no values, a value that is not finite, or no finite mean.

    Example:
        >>> import smdp_gym
        >>> net = 0.5 * smdp_gym.Distribution([410, 385, 405]) - 5
        >>> net.values.tolist(), net.mean
        ([187.5, 197.5, 200.0], 195.0)
    """

    _support: Support
    _scale: float
    _shift: float
    __array_ufunc__ = None  # So that a NumPy number defers to the operators below.

    def __init__(self, values: Any, probabilities: Any = None) -> None:
        if isinstance(values, Distribution) and probabilities is None:
            vars(self).update(vars(values))
            return
        if hasattr(values, "cdf") and probabilities is None:
            values, probabilities = _from_scipy(values)
        elif isinstance(values, Counter) and probabilities is None and values.total() > 0:
            values, probabilities = list(values), np.divide(list(values.values()), values.total())
        elif isinstance(values, Mapping) and probabilities is None:
            values, probabilities = list(values), list(values.values())
        elif isinstance(values, tuple) and len(values) == 2 and np.ndim(values[0]) == 1:
            if len(values[0]) == 2 and abs(np.sum(values[1]) - 1) > _SUM_TOLERANCE:
                raise InputError(
                    "a tuple must be (values, probabilities); for pairs, pass dict(pairs)"
                )
            values, probabilities = values
        elif probabilities is None:
            refuse_frequencies(values, strict=True)
        vars(self).update(_support=_checked(values, probabilities), _scale=1.0, _shift=0.0)

    @cached_property
    def values(self) -> Floats:
        """The distinct values, ascending."""
        support, scale, shift = parts_of(self)
        return frozen(scale * support.values + shift)

    @property
    def probabilities(self) -> Floats:
        """The probability of each of `values`."""
        return parts_of(self)[0].probabilities

    @property
    def mean(self) -> float:
        """The expected value."""
        return self._scale * self._support.mean + self._shift

    def __add__(self, other: float) -> "Distribution":
        return self._mapped(self._scale, self._shift + _operand(other))

    def __mul__(self, other: float) -> "Distribution":
        return self._mapped(self._scale * _operand(other), self._shift * other)

    def __truediv__(self, other: float) -> "Distribution":
        divisor = _operand(other) or math.nan
        return self._mapped(self._scale / divisor, self._shift / divisor)

    def __sub__(self, other: float) -> "Distribution":
        return self + -_operand(other)

    def __rsub__(self, other: float) -> "Distribution":
        return -self + other

    def __neg__(self) -> "Distribution":
        return self * -1

    def __lt__(self, other: object) -> bool:
        raise InputError(
            "a Distribution cannot be compared; for a floor or a cap, make a new one, as in "
            "Distribution(np.maximum(prices.values, 2), prices.probabilities)"
        )

    __radd__ = __add__
    __rmul__ = __mul__
    __gt__ = __le__ = __ge__ = __lt__

    @override
    def __repr__(self) -> str:
        return f"<Distribution: {len(self._support.values):,} values, mean {self.mean:.6g}>"

    def _mapped(self, scale: float, shift: float) -> "Distribution":
        largest = max(-self._support.values.item(0), self._support.values.item(-1))
        if not math.isfinite(abs(scale) * largest + abs(shift)):
            raise InputError("a distribution's values must be finite")
        return from_parts(self._support if scale else _CERTAIN, float(scale or 1), float(shift))


_CERTAIN = Support(np.zeros(1), np.ones(1))


def parts_of(distribution: Distribution) -> tuple[Support, float, float]:
    """The support, a positive scale and a shift: the values are `scale * support + shift`."""
    support = distribution._support
    scale = distribution._scale
    shift = distribution._shift
    return (support, scale, shift) if scale > 0 else (support.negated, -scale, shift)


def origin_of(distribution: Distribution) -> int:
    """A number that a distribution shares only with its scalings and shifts; 0 if it is certain."""
    return id(distribution._support) if len(distribution._support.values) > 1 else 0


def from_parts(support: Support, scale: float, shift: float) -> Distribution:
    """The inverse of `parts_of`."""
    made = object.__new__(Distribution)
    vars(made).update(_support=support, _scale=scale, _shift=shift)
    return made


def _operand(other: object) -> float:
    if not isinstance(other, numbers.Real):
        raise InputError(
            f"a Distribution can be shifted or scaled by a number, not by {quote(other)}; for "
            "anything else, make a new one from its values and probabilities"
        )
    return float(other)


def refuse_frequencies(given: Any, strict: bool = False) -> None:
    """Refuse a table of frequencies that was given as samples, or give a notice if it may be one.

    With `strict`, a labelled pandas Series that is named as by `value_counts` is always refused.
    """
    if isinstance(given, Mapping):
        raise InputError(
            "a mapping is not a list of samples: pass its values, or Distribution(mapping) if it "
            "holds frequencies (a backtest needs the rows themselves)"
        )
    if not hasattr(given, "iloc") or given.ndim != 1 or given.dtype.kind not in "iuf":
        return
    index = given.index
    if not given.count() or index.dtype.kind in "mM" or given.min() < 0 or not index.is_unique:
        return
    is_default = list(index[:2]) == [0, 1][: len(index)] and index[-1] == len(index) - 1
    is_numbered = index.dtype.kind in "iuf"
    is_labelled = index.name is not None or not is_default
    # The rows of a column called "count" have a RangeIndex, unless some were filtered out.
    is_named = given.name in ("count", "proportion") and (is_labelled or not hasattr(index, "step"))
    is_ranked = given.is_monotonic_decreasing or index.dtype.kind == "f"
    shares = is_numbered and given.dtype.kind == "f" and abs(given.sum() - 1) < _SUM_TOLERANCE
    # As `groupby` counts them, or as `Series(Counter(...))` holds them.
    is_grouped = index.name or (given.name is None and not is_default)
    counts = is_numbered and given.dtype.kind in "iu" and is_grouped
    advice = (
        "pass Distribution(series.index, series / series.sum()) for frequencies (a backtest needs "
        "the rows themselves), or series.to_numpy() for samples"
    )
    if (is_named and (strict or is_ranked)) or (shares and is_labelled):
        raise InputError(f"this series looks like a table of frequencies, not samples: {advice}")
    if is_named or counts or (shares and len(index) > 1):
        notify(f"this series was read as samples, but may be a table of frequencies: {advice}")


def _checked(given: object, probabilities: object) -> Support:
    values = float_array("a distribution's values", given)
    if values.ndim != 1 or not len(values):
        raise InputError(f"a distribution needs a list of one or more values, not {quote(given)}")
    if not (finite := np.isfinite(values)).all():
        place = int(np.argmin(finite))
        raise InputError(
            f"a distribution's values must be finite, but value {place} is {values[place]}"
        )
    if probabilities is None:
        distinct, counts = np.unique(values, return_counts=True)
        return Support(distinct + 0.0, counts / len(values))
    weights = float_array("probabilities", probabilities)
    if weights.shape != values.shape:
        raise InputError(f"{len(values):,} values need as many probabilities, not {weights.shape}")
    if not weights.min() >= 0:
        raise InputError(f"a probability cannot be negative or NaN, and one is {weights.min()}")
    if not abs((total := weights.sum()) - 1) <= _SUM_TOLERANCE:
        raise InputError(f"a distribution's probabilities sum to {total:.10g}, not 1")
    distinct, position = np.unique(values[weights > 0], return_inverse=True)
    return Support(distinct + 0.0, np.bincount(position, weights[weights > 0]) / total)


class _SciPy:
    """One set of names for SciPy's two families of distributions."""

    def __init__(self, given: Any) -> None:
        is_new = hasattr(given, "icdf")
        names = ("cdf", "ccdf", "icdf", "iccdf") if is_new else ("cdf", "sf", "ppf", "isf")
        self.cdf, self.sf, self.ppf, self.isf = (getattr(given, name) for name in names)
        self.family = getattr(given, "dist", given)
        kinds = {kind.__name__ for kind in type(self.family).__mro__}
        self.is_discrete = bool(kinds & {"rv_discrete", "DiscreteDistribution"})
        self.mean = given.mean()


def _from_scipy(given: Any) -> tuple[Floats, Floats]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # Far in a tail; the mean is checked below.
        try:
            scipy = _SciPy(given)
            mean = float(scipy.mean)
        except (AttributeError, TypeError) as error:
            raise InputError(
                f"expected one SciPy distribution with all its parameters ({error})"
            ) from None
        if not math.isfinite(mean):
            raise InputError("this distribution has no finite mean, or its parameters are invalid")
        for refinements in (0,) if scipy.is_discrete else (0, 4):
            values, shares = (
                _atoms(scipy, given) if scipy.is_discrete else _bins(scipy, refinements)
            )
            if abs(values @ shares - mean) <= 1e-7 * (np.abs(values) @ shares):
                return values, shares
    raise InputError(
        "this distribution cannot be stored with its true mean, as its tail is too heavy or its "
        "density too rough: truncate it, or pass values and probabilities"
    )


def _atoms(scipy: _SciPy, given: Any) -> tuple[Floats, Floats]:
    if hasattr(scipy.family, "xk"):
        return scipy.family.xk + (given.support()[0] - scipy.family.xk.min()), scipy.family.pk
    # SciPy subtracts `loc` and then asks for a whole number, which rounding can spoil.
    given, loc = _without_loc(given)
    scipy = _SciPy(given)
    middle = float(scipy.ppf(0.5))
    reach = 64
    while reach < _MOST_INTEGERS and scipy.cdf(middle - reach) + scipy.sf(middle + reach) > 1e-17:
        if reach > 64 and given.pmf([middle - reach, middle + reach]).sum() < 1e-20:
            break  # Some survival functions stall at the rounding of 1.
        reach *= 2
    values: Floats = middle + np.arange(-reach, reach + 1, dtype=np.float64)
    shares = given.pmf(values)
    has_both_tails = reach < _MOST_INTEGERS
    if has_both_tails and _SUM_TOLERANCE < abs(shares.sum() - 1) < _PMF_TOLERANCE:
        shares = shares / shares.sum()
    return values + loc, shares


def _without_loc(given: Any) -> tuple[Any, float]:
    """A discrete distribution on the whole numbers, and the shift that makes it the `given` one."""
    if not hasattr(given, "dist"):
        return given, 0.0
    shapes = given.args[: given.dist.numargs]
    keywords = dict(given.kwds)
    loc = given.args[-1] if len(given.args) > len(shapes) else keywords.pop("loc", 0)
    return given.dist(*shapes, **keywords), float(loc)


def _bins(scipy: _SciPy, refinements: int) -> tuple[Floats, Floats]:
    """Each half is cut by the function that is small there, which keeps the tail's digits."""
    upper = _half(scipy.sf, scipy.isf, refinements)
    lower = _half(lambda x: scipy.cdf(-x), lambda p: -scipy.ppf(p), refinements)
    return np.append(-lower[0], upper[0]), np.append(lower[1], upper[1])


def _half(
    beyond: Callable[[Floats], Floats], inverse: Callable[[Floats], Floats], refinements: int
) -> tuple[Floats, Floats]:
    """The means and masses of the bins above the median, where `beyond(x)` is P(X > x)."""
    from scipy.integrate import quad

    knots = np.unique(inverse(_QUANTILES))
    knots = knots[np.isfinite(knots)]
    inner = np.linspace(knots[:-1], knots[1:], _BINS_A_PIECE, endpoint=False, axis=1)
    edges = np.unique(np.append(inner, knots[-1]))
    for _ in range(refinements):  # A gap in the density leaves a few bins far too wide.
        worst = np.argsort(np.diff(beyond(edges)) * np.diff(edges))[:_REFINED]
        edges = np.union1d(edges, np.linspace(edges[worst], edges[worst + 1], _BINS_A_PIECE))
    tail = np.minimum.accumulate(np.append(0.5, beyond(edges[1:])))
    mass = -np.diff(tail)
    width = np.diff(edges)
    # By parts, a bin's mean lies the integral of P(x < X <= its end) / mass above its start.
    nodes, weights = np.polynomial.legendre.leggauss(3)
    inside = beyond(edges[:-1, None] + width[:, None] * (nodes + 1) / 2) - tail[1:, None]
    means = edges[:-1] + width * np.clip(np.nan_to_num(inside @ weights / 2 / mass), 0, 1)
    last = quad(lambda share: inverse(tail[-1] * share), 0, 1)[0] if tail[-1] else edges[-1]
    return np.append(means, last if edges[-1] <= last < np.inf else edges[-1]), np.append(
        mass, tail[-1]
    )


def mixture(parts: list[tuple[float, Distribution | float]]) -> Distribution:
    """The reward that is each of these with its share of the probability."""
    distributions = [
        (share, each if isinstance(each, Distribution) else Distribution([each]))
        for share, each in parts
    ]
    require_memory(
        100 * sum(len(each.probabilities) for _, each in distributions),
        "a mixture of distributions",
    )
    weights = np.concatenate([share * each.probabilities for share, each in distributions])
    return Distribution(
        np.concatenate([each.values for _, each in distributions]), weights / weights.sum()
    )
