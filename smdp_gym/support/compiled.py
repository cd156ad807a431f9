"""Kernels: plain Python functions that numba compiles once the work is worth the wait.

Importing numba and loading one cached kernel takes about half a second, in which the interpreter
does a small problem many times over. Both ways run the same source without fast-math, so they
give the same bits.
"""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .kernel_cache import guard_cache

_F = TypeVar("_F", bound=Callable[..., Any])

# Inner-loop turns that a kernel may spend in the interpreter, in all, before it is compiled.
INTERPRETED_WORK = 200_000

# What kernels may call, and what numba is to compile for it.
_pending: dict[Callable[..., Any], Callable[..., Any]] = {}
_lock = threading.Lock()


def helper(function: _F) -> _F:
    """Let kernels call `function`. numba's cache sees edits to a kernel's own file only."""
    return stands_in_for(function)(function)


def stands_in_for(original: Callable[..., Any]) -> Callable[[_F], _F]:
    """Compile the decorated function wherever a kernel calls `original`."""

    def register(function: _F) -> _F:
        _pending[original] = function
        return function

    return register


class Kernel:
    """Decorator for a function that fills arrays in place and can run without the GIL."""

    def __init__(self, function: Callable[..., Any], allocates: bool = False) -> None:
        self._function = function
        self._allocates = allocates
        self._compiled: Callable[..., Any] | None = None
        self._work = 0

    def for_work(self, work: int) -> Callable[..., Any]:
        """The function to call for a job of about `work` inner-loop turns."""
        self._work += work
        if self._work <= INTERPRETED_WORK:
            return self._interpret
        if self._compiled is None:
            self._compiled = _compile(self._function, self._allocates)
        return self._compiled

    def _interpret(self, *arguments: Any) -> Any:
        # Compiled code wraps integers and overflows floats in silence.
        with np.errstate(over="ignore", invalid="ignore"):
            return self._function(*arguments)


def allocating_kernel(function: Callable[..., Any]) -> Kernel:
    """Decorator for a kernel that makes scratch arrays of its own."""
    return Kernel(function, allocates=True)


def _always(source: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *types: source


def _compile(function: Callable[..., Any], allocates: bool) -> Callable[..., Any]:
    import numba
    from numba.extending import overload

    # numba's runtime counts references to each array that a helper is handed, which makes a step
    # of the vector environment many times slower. Only allocation needs it.
    options = {"nogil": True, "error_model": "numpy", "_nrt": allocates}
    with _lock:
        while _pending:
            original, source = _pending.popitem()
            inlined = {"forceinline": True, "error_model": "numpy"}
            overload(original, jit_options=inlined, strict=False)(_always(source))
    compiled: Callable[..., Any]
    try:
        compiled = numba.njit(cache=True, **options)(function)
        guard_cache(compiled)
    except RuntimeError:  # No folder is writable, as in a read-only install.
        compiled = numba.njit(**options)(function)
    return compiled
