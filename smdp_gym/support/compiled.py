"""Kernels: plain Python functions that numba compiles once the work is worth the wait.

Importing numba and loading one cached kernel takes about half a second, in which the interpreter
does a small problem many times over. Both ways run the same source without fast-math, so they
give the same bits.
"""

import threading
from bisect import bisect_right
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from .arrays import Floats
from .kernel_cache import check_cache, fingerprint

Function: TypeAlias = Callable[..., Any]
_F = TypeVar("_F", bound=Function)

# Inner-loop turns that a kernel may spend in the interpreter, in all, before it is compiled.
INTERPRETED_WORK = 200_000

# What kernels may call, and what numba is to compile for it.
_helpers: dict[Function, Function] = {}
_known_to_numba: set[Function] = set()
_lock = threading.Lock()

# `draw(cumulative, uniform_draw, first, last)` picks from `first` to `last`. The sum at `last` is
# never compared, so its rounding cannot push a draw out of the range. The partial keeps the speed
# of C, and gives numba an object of our own to overload in place of `bisect_right`.
draw = partial(bisect_right)

_index = np.uint64
_ONE = _index(1)
_WAYS = _index(5)  # Each round of `_compiled_draw` cuts its range into this many parts.
# The constants of SplitMix64 (Steele, Lea and Flood, 2014).
_STRIDE = _index(0x9E3779B97F4A7C15)
_FIRST = _index(0xBF58476D1CE4E5B9)
_SECOND = _index(0x94D049BB133111EB)


def helper(function: _F) -> _F:
    """Let kernels call `function`, which must not allocate."""
    _helpers[function] = function
    return function


class Kernel:
    """Decorator for a function that fills arrays in place and can run without the GIL."""

    def __init__(self, function: Function, allocates: bool = False) -> None:
        self._function = function
        self._allocates = allocates
        self._compiled: Function | None = None
        self._work = 0

    def for_work(self, work: int) -> Function:
        """The function to call for a job of about `work` inner-loop turns."""
        self._work += work
        if self._work <= INTERPRETED_WORK:
            return self._interpret
        if self._compiled is None:
            self._compiled = _compile(self._function, self._allocates)
        return self._compiled

    def _interpret(self, *arguments: object) -> object:
        # Compiled code wraps integers and overflows floats in silence.
        with np.errstate(over="ignore", invalid="ignore"):
            return self._function(*arguments)


def allocating_kernel(function: Function) -> Kernel:
    """Decorator for a kernel that makes scratch arrays of its own."""
    return Kernel(function, allocates=True)


def _always(source: Function) -> Function:
    """What numba's `overload` takes: a function that picks an implementation, given the types."""
    return lambda *types: source


def _compile(function: Function, allocates: bool) -> Function:
    """`function` under numba, with its machine code cached on disk where that is safe."""
    import numba
    from numba.extending import overload

    options = {"nogil": True, "error_model": "numpy"}
    inlined = {"forceinline": True, "error_model": "numpy"}
    # numba's runtime counts references to each array that a helper is handed, which makes a step
    # of the vector environment many times slower. Only allocation needs it. The switch is private,
    # so a numba without it compiles the slower kernel.
    with suppress(AttributeError):
        if numba.core.cpu.CPUTargetOptions._nrt:
            options["_nrt"] = allocates
            inlined["_nrt"] = False

    with _lock:
        for original in _helpers.keys() - _known_to_numba:
            register = overload(original, jit_options=inlined, strict=False)
            register(_always(_helpers[original]))
            _known_to_numba.add(original)

    identity = repr((fingerprint(function, _helpers), options, inlined))
    with suppress(RuntimeError):  # No folder is writable, as in a read-only install.
        cached: Function = numba.njit(cache=True, **options)(function)
        if check_cache(cached, identity):
            return cached
    uncached: Function = numba.njit(**options)(function)
    return uncached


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
    # The top 53 bits are as many as a float holds.
    return np.int64(random_word(key, position) >> _index(11)) * 2.0**-53


def _compiled_draw(cumulative: Floats, uniform_draw: float, first: int, last: int) -> np.int64:
    """numba has no `bisect`. This counts instead of branching, as no processor predicts a draw."""
    low, high = _index(first), _index(last)
    size = high - low + _ONE

    # Narrow the range: skip each part whose last sum is at most the draw.
    while size > _WAYS:
        stride = size // _WAYS
        passed = _index(0)
        for way in range(1, _WAYS):
            passed += _index(cumulative[low + _index(way) * stride - _ONE] <= uniform_draw)
        low += passed * stride
        size -= (_WAYS - _ONE) * stride

    # Count the sums at most the draw among the few that are left.
    picked = low
    for way in range(_WAYS - _ONE):
        picked += _index(cumulative[min(low + _index(way), high)] <= uniform_draw)
    return np.int64(min(picked, high))


_helpers[draw] = _compiled_draw
