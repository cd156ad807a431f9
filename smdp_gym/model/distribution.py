"""A random reward that many states can share."""

import math
import numbers
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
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
_REFINED = 128  # bins that each refinement splits
_REFINEMENTS = 4  # if the first bins miss the mean
_MEAN_TOLERANCE = 1e-7  # relative to the mean absolute value

# A discrete distribution is listed this far to each side of its median, or 2, 4, ... times as far.
_FEWEST_INTEGERS = 64
_MOST_INTEGERS = 2**22
_NEGLIGIBLE_TAILS = 1e-17
_NEGLIGIBLE_ATOMS = 1e-20

_SUM_TOLERANCE = 1e-8
_PMF_TOLERANCE = 1e-4  # SciPy's Poisson probabilities keep only about six digits at a mean of 1e9.
_BYTES_A_MIXED_VALUE = 100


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
            _set_parts(self, values._support, values._scale, values._shift)
            return
        values, probabilities = _values_and_probabilities(values, probabilities)
        _set_parts(self, _checked_support(values, probabilities), scale=1.0, shift=0.0)

    @cached_property
    def values(self) -> Floats:
        """The distinct values, ascending."""
        support, scale, shift = parts_of(self)
        return frozen(scale * support.values + shift)

    @property
    def probabilities(self) -> Floats:
        """The probability of each of `values`."""
        support, _, _ = parts_of(self)
        return support.probabilities

    @property
    def mean(self) -> float:
        """The expected value."""
        return self._scale * self._support.mean + self._shift

    def __add__(self, other: float) -> "Distribution":
        return self._mapped(self._scale, self._shift + _operand(other))

    def __mul__(self, other: float) -> "Distribution":
        return self._mapped(self._scale * _operand(other), self._shift * other)

    def __truediv__(self, other: float) -> "Distribution":
        divisor = _operand(other)
        if divisor == 0:
            divisor = math.nan  # So that `_mapped` refuses it.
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
        """The distribution of `scale * x + shift`, where x is drawn from the same support."""
        largest = max(-self._support.values.item(0), self._support.values.item(-1))
        if not math.isfinite(abs(scale) * largest + abs(shift)):
            raise InputError("a distribution's values must be finite")
        if scale == 0:
            return from_parts(_CERTAIN, 1.0, float(shift))
        return from_parts(self._support, float(scale), float(shift))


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
    _set_parts(made, support, scale, shift)
    return made


def _set_parts(new: Distribution, support: Support, scale: float, shift: float) -> None:
    """Fill in the fields of a new distribution. It is frozen, so assignment would not do."""
    object.__setattr__(new, "_support", support)
    object.__setattr__(new, "_scale", scale)
    object.__setattr__(new, "_shift", shift)


def _values_and_probabilities(given: Any, probabilities: Any) -> tuple[Any, Any]:
    """Take apart any form that `Distribution` accepts. Samples have None for probabilities."""
    if probabilities is None:
        if hasattr(given, "cdf"):
            return _from_scipy(given)
        if isinstance(given, Counter) and given.total() > 0:
            return list(given), np.divide(list(given.values()), given.total())
        if isinstance(given, Mapping):
            return list(given), list(given.values())

    if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) == 1:
        values, probabilities = given
        may_be_two_pairs = len(values) == 2
        if may_be_two_pairs and abs(np.sum(probabilities) - 1) > _SUM_TOLERANCE:
            raise InputError("a tuple must be (values, probabilities); for pairs, pass dict(pairs)")
        return values, probabilities

    if probabilities is None:
        refuse_frequencies(given, strict=True)
    return given, probabilities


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
    if not _could_be_frequencies(given):
        return

    # What the index suggests.
    index = given.index
    has_default_index = list(index[:2]) == [0, 1][: len(index)] and index[-1] == len(index) - 1
    has_numeric_index = index.dtype.kind in "iuf"
    has_own_index = index.name is not None or not has_default_index
    has_range_index = hasattr(index, "step")

    # As `value_counts` names and sorts them. But the rows of a column that is merely called
    # "count" have a RangeIndex, unless some were filtered out.
    is_named = given.name in ("count", "proportion") and (has_own_index or not has_range_index)
    is_ranked = given.is_monotonic_decreasing or index.dtype.kind == "f"

    # As `groupby` counts them, or as `Series(Counter(...))` holds them.
    is_grouped = index.name or (given.name is None and not has_default_index)
    are_counts = has_numeric_index and given.dtype.kind in "iu" and is_grouped
    are_shares = (
        has_numeric_index and given.dtype.kind == "f" and abs(given.sum() - 1) < _SUM_TOLERANCE
    )

    advice = (
        "pass Distribution(series.index, series / series.sum()) for frequencies (a backtest needs "
        "the rows themselves), or series.to_numpy() for samples"
    )
    if (is_named and (strict or is_ranked)) or (are_shares and has_own_index):
        raise InputError(f"this series looks like a table of frequencies, not samples: {advice}")
    if is_named or are_counts or (are_shares and len(index) > 1):
        notify(f"this series was read as samples, but may be a table of frequencies: {advice}")


def _could_be_frequencies(given: Any) -> bool:
    """Whether this is a pandas Series of numbers from 0 up, with distinct labels and no dates."""
    is_numeric_series = hasattr(given, "iloc") and given.ndim == 1 and given.dtype.kind in "iuf"
    if not is_numeric_series or not given.count():
        return False
    is_dated = given.index.dtype.kind in "mM"
    return not (is_dated or given.min() < 0 or not given.index.is_unique)


def _checked_support(given: object, probabilities: object) -> Support:
    """The distinct values among those `given`, which are samples if `probabilities` is None."""
    values = float_array("a distribution's values", given)
    if values.ndim != 1 or not len(values):
        raise InputError(f"a distribution needs a list of one or more values, not {quote(given)}")
    finite = np.isfinite(values)
    if not finite.all():
        place = int(np.argmin(finite))
        raise InputError(
            f"a distribution's values must be finite, but value {place} is {values[place]}"
        )

    if probabilities is None:
        distinct, counts = np.unique(values, return_counts=True)
        return Support(distinct + 0.0, counts / len(values))  # Adding 0 turns -0 into 0.

    weights = float_array("probabilities", probabilities)
    if weights.shape != values.shape:
        raise InputError(f"{len(values):,} values need as many probabilities, not {weights.shape}")
    if not weights.min() >= 0:
        raise InputError(f"a probability cannot be negative or NaN, and one is {weights.min()}")
    total = weights.sum()
    if not abs(total - 1) <= _SUM_TOLERANCE:
        raise InputError(f"a distribution's probabilities sum to {total:.10g}, not 1")

    possible = weights > 0
    distinct, position = np.unique(values[possible], return_inverse=True)
    return Support(distinct + 0.0, np.bincount(position, weights[possible]) / total)


class _SciPy:
    """One set of names for SciPy's two families of distributions."""

    def __init__(self, given: Any) -> None:
        is_new = hasattr(given, "icdf")
        self.cdf = given.cdf
        self.sf = given.ccdf if is_new else given.sf  # P(X > x)
        self.ppf = given.icdf if is_new else given.ppf  # the inverse of `cdf`
        self.isf = given.iccdf if is_new else given.isf  # the inverse of `sf`
        self.family = getattr(given, "dist", given)
        kinds = {kind.__name__ for kind in type(self.family).__mro__}
        self.is_discrete = bool(kinds & {"rv_discrete", "DiscreteDistribution"})
        self.mean = given.mean()


def _from_scipy(given: Any) -> tuple[Floats, Floats]:
    """Values and probabilities that stand for a SciPy distribution, and keep its mean."""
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
        for values, shares in _approximations(scipy, given):
            if abs(values @ shares - mean) <= _MEAN_TOLERANCE * (np.abs(values) @ shares):
                return values, shares
    raise InputError(
        "this distribution cannot be stored with its true mean, as its tail is too heavy or its "
        "density too rough: truncate it, or pass values and probabilities"
    )


def _approximations(scipy: _SciPy, given: Any) -> Iterator[tuple[Floats, Floats]]:
    """Values and probabilities to try, the cheapest first."""
    if scipy.is_discrete:
        yield _atoms(scipy, given)
    else:
        yield _bins(scipy, refinements=0)
        yield _bins(scipy, _REFINEMENTS)


def _atoms(scipy: _SciPy, given: Any) -> tuple[Floats, Floats]:
    """The values and probabilities of a discrete distribution, without its negligible tails."""
    if hasattr(scipy.family, "xk"):  # It was made from a list of values, and may be shifted.
        shift = given.support()[0] - scipy.family.xk.min()
        return scipy.family.xk + shift, scipy.family.pk

    # SciPy subtracts `loc` and then asks for a whole number, which rounding can spoil.
    given, loc = _without_loc(given)
    scipy = _SciPy(given)
    median = float(scipy.ppf(0.5))
    radius = _FEWEST_INTEGERS
    while radius < _MOST_INTEGERS:
        low, high = median - radius, median + radius
        if not scipy.cdf(low) + scipy.sf(high) > _NEGLIGIBLE_TAILS:
            break
        if radius > _FEWEST_INTEGERS and given.pmf([low, high]).sum() < _NEGLIGIBLE_ATOMS:
            break  # Some survival functions stall at the rounding of 1.
        radius *= 2

    values: Floats = median + np.arange(-radius, radius + 1, dtype=np.float64)
    shares = given.pmf(values)
    has_both_tails = radius < _MOST_INTEGERS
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
    """The means and masses of the bins of a continuous distribution.

    The lower half is cut as the upper half of -X. That way both tails come from probabilities
    near 0, which keep more digits than those near 1.
    """
    upper_means, upper_masses = _upper_half(scipy.sf, scipy.isf, refinements)
    mirrored_means, lower_masses = _upper_half(
        lambda x: scipy.cdf(-x), lambda p: -scipy.ppf(p), refinements
    )
    return np.append(-mirrored_means, upper_means), np.append(lower_masses, upper_masses)


def _upper_half(
    survival: Callable[[Floats], Floats], inverse: Callable[[Floats], Floats], refinements: int
) -> tuple[Floats, Floats]:
    """The means and masses of the bins above the median, where `survival(x)` is P(X > x)."""
    from scipy.integrate import quad

    knots = np.unique(inverse(_QUANTILES))
    knots = knots[np.isfinite(knots)]
    inner = np.linspace(knots[:-1], knots[1:], _BINS_A_PIECE, endpoint=False, axis=1)
    edges = np.unique(np.append(inner, knots[-1]))
    for _ in range(refinements):  # A gap in the density leaves a few bins far too wide.
        worst = np.argsort(np.diff(survival(edges)) * np.diff(edges))[:_REFINED]
        edges = np.union1d(edges, np.linspace(edges[worst], edges[worst + 1], _BINS_A_PIECE))

    tail = np.minimum.accumulate(np.append(0.5, survival(edges[1:])))  # the mass above each edge
    mass = -np.diff(tail)
    width = np.diff(edges)

    # By parts, a bin's mean lies the integral of P(x < X <= its end) / mass above its start.
    nodes, weights = np.polynomial.legendre.leggauss(3)
    points = edges[:-1, None] + width[:, None] * (nodes + 1) / 2
    inside = survival(points) - tail[1:, None]
    share_of_width = np.clip(np.nan_to_num(inside @ weights / 2 / mass), 0, 1)
    means = edges[:-1] + width * share_of_width

    # One last bin holds all that lies beyond the last edge.
    last_mean = edges[-1]
    if tail[-1]:
        integral, _ = quad(lambda share: inverse(tail[-1] * share), 0, 1)
        if edges[-1] <= integral < np.inf:
            last_mean = integral
    return np.append(means, last_mean), np.append(mass, tail[-1])


def mixture(parts: list[tuple[float, Distribution | float]]) -> Distribution:
    """The reward that is each of these with its share of the probability."""
    distributions = [
        (share, each if isinstance(each, Distribution) else Distribution([each]))
        for share, each in parts
    ]
    n_values = sum(len(each.probabilities) for _, each in distributions)
    require_memory(_BYTES_A_MIXED_VALUE * n_values, "a mixture of distributions")

    values = np.concatenate([each.values for _, each in distributions])
    weights = np.concatenate([share * each.probabilities for share, each in distributions])
    return Distribution(values, weights / weights.sum())
