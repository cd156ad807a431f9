"""Array types, and helpers for arrays that are cut into consecutive segments."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Array = NDArray[Any]

_T = TypeVar("_T")
_A = TypeVar("_A", bound=Array)


def frozen(array: _A) -> _A:
    """Make `array` read-only, in place."""
    array.flags.writeable = False
    return array


def offsets(lengths: Array) -> Ints:
    """Where each segment starts, and where the last one ends: [2, 0, 3] -> [0, 2, 2, 5]."""
    first = np.zeros(len(lengths) + 1, np.int32)
    np.cumsum(lengths, out=first[1:])
    return first


def owners(first: Ints) -> Ints:
    """The segment of each entry, given their `offsets`: [0, 2, 2, 5] -> [0, 0, 2, 2, 2]."""
    return np.repeat(np.arange(len(first) - 1, dtype=np.int32), np.diff(first))


def spans(starts: Ints, lengths: Ints) -> Ints:
    """The ranges `start, ..., start + length - 1`, one after the other."""
    first = offsets(lengths)
    return np.repeat(starts - first[:-1], lengths) + np.arange(first[-1])


def run_starts(*columns: Array) -> Ints:
    """The rows that differ from the row before in any column, and the first row."""
    changed = np.zeros(len(columns[0]), bool)
    changed[:1] = True
    for column in columns:
        changed[1:] |= column[1:] != column[:-1]
    return np.flatnonzero(changed)


def grouped(keys: Ints) -> Iterator[tuple[int, Ints]]:
    """Each key that occurs, in ascending order, with its rows."""
    order = np.argsort(keys, kind="stable")
    first = run_starts(keys[order])
    distinct_keys = keys[order[first]].tolist()
    rows = np.split(order, first[1:])
    return zip(distinct_keys, rows, strict=False)  # With no keys, `split` still gives one piece.


def distinct(objects: Iterable[_T]) -> list[_T]:
    """Each object once, compared by identity. Epochs share the objects that do not vary."""
    return list({id(each): each for each in objects}.values())


def segment_cumsum(values: Floats, first: Ints) -> Floats:
    """Running sums that start anew in each segment.

    Subtracting from one long running sum would lose the small probabilities of a large model.
    """
    lengths = np.diff(first)
    sums = np.empty_like(values)
    for length in np.unique(lengths):
        # The segments of one length are summed together, as the rows of a matrix.
        starts = first[:-1][lengths == length]
        index: Array = starts[:, None] + np.arange(length, dtype=np.int32)
        sums[index] = values[index].cumsum(axis=1)
    return sums


def weighted_sum(weights: Floats, values: Floats) -> float:
    """A dot product whose last digit does not depend on the threads of the BLAS library."""
    return float(np.sum(weights * values))


def standard_error(samples: Floats) -> float:
    """The standard error of the mean of two or more samples, however large or small they are."""
    # Scaling by a power of two is exact, and keeps the squares within the range of floats.
    _, exponent = math.frexp(float(np.abs(samples).max()))
    deviation = float(np.ldexp(samples, -exponent).std(ddof=1))
    return math.ldexp(deviation / math.sqrt(len(samples)), exponent)


def bisect_each(low: Ints, high: Ints, lies_after: Callable[[Ints], Bools]) -> Ints:
    """Many binary searches at once: for each, the first place from `low` to `high` that will do.

    `lies_after(places)` says, for each search, whether its answer lies after that place. A search
    that has ended is still asked about its answer, which can be `high`, and the reply is ignored.
    """
    searching = low < high
    while searching.any():
        middle = (low + high) // 2
        is_later = searching & lies_after(middle)
        low = np.where(is_later, middle + 1, low)
        high = np.where(is_later, high, middle)
        searching = low < high
    return low
