"""Turn what goes wrong in a user's function into an error that names the place."""

import traceback
from pathlib import Path
from typing import Any, NoReturn

from ..support.errors import InputError, quote
from .growth import bounded

NESTING = (
    "the states' labels keep getting longer or nest ever deeper. States are explored whatever the "
    "horizon, so bound anything that would grow for ever, such as a state that holds the last one"
)
_OUTCOMES = "a list of one or more (next_state, probability, reward)"


def place_of(state: Any, epoch: int | None = None) -> str:
    """A state and its epoch, as a message names them."""
    return ("" if epoch is None else f"epoch {epoch}, ") + f"state {quote(state)}"


def advice_for(epoch: int | None) -> str:
    """What to add to an error in a function that takes the epoch."""
    if epoch is None:
        return ""
    return ". Every state is asked about in every epoch: return {} where one cannot occur"


def blame(error: Exception, place: str, what: str, advice: str = "") -> NoReturn:
    """Report an error in the user's code, with the line that raised it."""
    if isinstance(error, MemoryError):
        raise error
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    line = f" at line {own[-1].lineno} of {Path(own[-1].filename).name}" if own else ""
    cause = f"{type(error).__name__}: {error}"
    raise InputError(f"{place}: {what} failed{line}: {cause}{advice}") from error


def refuse_outcomes(error: Exception, place: str, outcomes: Any) -> NoReturn:
    """Report outcomes that could not be read."""
    frames = traceback.extract_tb(error.__traceback__)
    if isinstance(error, RecursionError) and any(frame.name == "__hash__" for frame in frames):
        raise InputError(f"{place}: {NESTING}") from None
    is_ours = frames[-1].filename in (frames[0].filename, bounded.__code__.co_filename)
    if isinstance(error, MemoryError) or not is_ours:
        blame(error, place, "the function")  # A generator runs only when it is read.
    if isinstance(error, InputError):
        raise InputError(f"{place}: {error}") from None
    raise InputError(f"{place}: expected {_OUTCOMES}, not {quote(outcomes)} ({error})") from None
