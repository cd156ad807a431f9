"""The errors and the warning that users see, their wording, and checks of plain arguments."""

import datetime
import math
import numbers
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from .arrays import Floats
from .messages import argument

_LONGEST_QUOTE = 80  # characters


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the place.

    Example:
        >>> from smdp_gym import grid
        >>> try:
        ...     grid(height=0)
        ... except InputError as error:
        ...     print(error)
        height must be a whole number of at least 1, not 0
    """


class ArgumentError(InputError, TypeError):
    """An unknown keyword or a wrong kind of argument, for which libraries expect a TypeError."""


class SolverError(InputError):
    """A solver failed on a valid model, or its answer did not pass the exact check.

    Example:
        >>> from smdp_gym import InputError, SolverError
        >>> issubclass(SolverError, InputError)
        True
    """


class OutOfMemoryError(InputError):
    """The work needs more memory than this process may use. The message says how much.

    Example:
        >>> from smdp_gym import InputError, OutOfMemoryError
        >>> issubclass(OutOfMemoryError, InputError)
        True
    """


class Notice(UserWarning):
    """Input that was used, but in a way that its author should know about.

    It is a warning, so Python's filters can hide it or make it an error.

    Example:
        >>> import warnings
        >>> from smdp_gym import routing
        >>> with warnings.catch_warnings(record=True, action="always") as notices:
        ...     model = routing([("a", "b")], "b", two_way=False)
        >>> print(notices[0].message)
        the roads have no times, so each was given a time of 1
    """


def notify(message: str) -> None:
    """Issue a `Notice`."""
    warnings.warn(Notice(message), stacklevel=3)


def quote(value: object) -> str:
    """`value` as it appears in a message: on one line, short, and free of control codes."""
    # As a Python value, a date or a duration in nanoseconds would be a bare number.
    is_time = isinstance(value, np.datetime64 | np.timedelta64)
    if isinstance(value, np.generic) and not is_time:
        value = value.item()
    try:
        text = repr(value)
    except (RecursionError, ValueError):  # Python limits both the depth and an int's digits.
        text = f"<{type(value).__name__} too large to show>"

    text = text.replace("\n", " ")
    if len(text) <= _LONGEST_QUOTE:
        return text
    return text[: _LONGEST_QUOTE - len("...")] + "..."


def listing(texts: Iterable[str], most: int = 8) -> str:
    """The first few of `texts`, and a count of the others."""
    items = list(texts)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def _named(name: str) -> str:
    """`name` in a message. It is an argument's keyword, or else words that describe a value."""
    return argument(name) if type(name) is str and name.isidentifier() else name


def whole_number(name: str, value: object, least: int = 0) -> int:
    """`value` as an int of at least `least`."""
    is_mistaken = isinstance(value, bool | np.timedelta64)  # Both pass for integers.
    if is_mistaken or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(
            _named(name) + f" must be a whole number of at least {least}, not {quote(value)}"
        )
    return int(value)


def real_number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a finite float from `low` to `high`."""
    # NumPy counts its durations among the numbers.
    is_duration = isinstance(value, np.timedelta64)
    number = float(value) if isinstance(value, numbers.Real) and not is_duration else math.nan
    if isinstance(value, bool) or not math.isfinite(number) or not low <= number <= high:
        limits = _limits_text(low, high)
        raise InputError(_named(name) + f" must be a finite number{limits}, not {quote(value)}")
    return number


def _limits_text(low: float, high: float) -> str:
    """Such as " from 0 to 1" or " of at least 0"."""
    if low == -math.inf:
        return ""
    if high < math.inf:
        return f" from {low:g} to {high:g}"
    return f" of at least {low:g}"


def _holds_times(value: Any) -> bool:
    """Whether these are dates or durations, which NumPy would turn into their ticks."""
    array = np.asarray(value)
    if array.dtype.kind == "O":
        times = (np.datetime64, np.timedelta64, datetime.date, datetime.timedelta)
        return any(isinstance(each, times) for each in array.flat)
    return array.dtype.kind in "mM"


def float_array(name: str, value: Any) -> Floats:
    """`value` as a float64 array, which may share its memory."""
    try:
        if isinstance(value, range):  # Listed number by number, a huge one would fill memory.
            return value.start + value.step * np.arange(len(value), dtype=np.float64)
        if np.iscomplexobj(value):
            raise TypeError("complex numbers have no order")
        if _holds_times(value):
            raise TypeError("dates and durations need a unit: convert them, such as to minutes")
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(_named(name) + f" must be an array of real numbers ({error})") from None
    except MemoryError as error:
        raise OutOfMemoryError(name + f" is too large for memory ({error})") from None


def label_text(label: object) -> str:
    """`label` as users see it. A named tuple shows as its fields: `(stock=3, day=2)`."""
    if not isinstance(label, tuple):
        return str(label)
    fields = getattr(label, "_fields", None)
    if fields is None and type(label) is not tuple:  # Another subclass has its own way to show.
        return str(label)

    parts = [label_text(part) if isinstance(part, tuple) else repr(part) for part in label]
    if fields is not None:
        parts = [f"{field}={part}" for field, part in zip(fields, parts, strict=False)]
    elif len(parts) == 1:
        return f"({parts[0]},)"
    return f"({', '.join(parts)})"


def printable(label: object) -> str:
    """`label` as text, with control codes spelled out so that a terminal does not obey them."""
    text = label_text(label)
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def plural(count: int, noun: str) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def number(value: float) -> str:
    """`value` to six digits, without an exponent for everyday sizes."""
    if 1e5 <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value + 0.0:.6g}"  # Adding 0 turns -0 into 0.
