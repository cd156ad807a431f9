"""Random numbers, and the indices that they pick, in the interpreter or in a kernel."""

from bisect import bisect_right
from typing import Any

import numpy as np

from .compiled import helper, stands_in_for

# `draw(cumulative, luck, first, last)` picks from `first` to `last`. The sum at `last` is never
# compared, so its rounding cannot push a draw out of the range.
draw = bisect_right

_index = np.uint64
_ONE, _WAYS = _index(1), _index(5)
# The constants of SplitMix64 (Steele, Lea and Flood, 2014).
_STRIDE = _index(0x9E3779B97F4A7C15)
_FIRST, _SECOND = _index(0xBF58476D1CE4E5B9), _index(0x94D049BB133111EB)


@helper
def random_word(key: Any, position: Any) -> Any:
    """The 64 bits at `position` in the stream of `key`. Either may be an array of uint64."""
    word = key + _index(position) * _STRIDE
    word = (word ^ (word >> _index(30))) * _FIRST
    word = (word ^ (word >> _index(27))) * _SECOND
    return word ^ (word >> _index(31))


@helper
def uniform(key: Any, position: Any) -> Any:
    """`random_word` as a number from 0 up to 1."""
    return np.int64(random_word(key, position) >> _index(11)) * 2.0**-53


@stands_in_for(draw)
def _compiled_draw(cumulative: Any, luck: Any, first: Any, last: Any) -> Any:
    """numba has no `bisect`. This counts instead of branching, as no processor predicts luck."""
    low, high = _index(first), _index(last)
    size = high - low + _ONE
    while size > _WAYS:
        stride, passed = size // _WAYS, _index(0)
        for way in range(1, _WAYS):
            passed += _index(cumulative[low + _index(way) * stride - _ONE] <= luck)
        low += passed * stride
        size -= (_WAYS - _ONE) * stride
    picked = low
    for way in range(_WAYS - _ONE):
        picked += _index(cumulative[min(low + _index(way), high)] <= luck)
    return np.int64(min(picked, high))
