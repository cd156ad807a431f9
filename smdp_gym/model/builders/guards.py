"""Guards around a user's function: errors that name the place, and limits on endless answers."""

import sys
import traceback
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NoReturn, TypeVar
from weakref import WeakValueDictionary

from ...support.errors import InputError, notify, quote
from ...support.messages import message_of
from ..distribution import Distribution, from_parts, parts_of
from ..rewards import Support

_T = TypeVar("_T")

_MOST_LEVELS = 300  # Python cannot print, compare or pickle a label that is much deeper.
_MOST_LABEL_BYTES = 2**20
_MOST_GROWTH = 10  # A larger label is still fine if it is at most this many times the first.
_MOST_GENERATED = 5_000_000
_REPEATED_VALUES_TO_NOTICE = 2_000_000
NESTING = (
    "the states' labels keep getting longer or nest ever deeper. States are explored whatever the "
    "horizon, so bound anything that would grow for ever, such as a state that holds the last one"
)
_OUTCOMES = "a list of one or more (next_state, probability, reward)"


def blame(error: Exception, place: str, what: str, advice: str = "") -> NoReturn:
    """Report an error in the user's code, with the line that raised it."""
    if isinstance(error, MemoryError):
        raise error

    # The first frame is ours and the second the user's. The last line in their file is reported.
    frames = traceback.extract_tb(error.__traceback__)[1:]
    theirs = [frame for frame in frames if frame.filename == frames[0].filename]
    line = f" at line {theirs[-1].lineno} of {Path(theirs[-1].filename).name}" if theirs else ""
    cause = f"{type(error).__name__}: {error}"
    raise InputError(f"{place}: {what} failed{line}: {cause}" + advice) from error


def refuse_outcomes(error: Exception, place: str, outcomes: object) -> NoReturn:
    """Report outcomes that could not be read."""
    frames = traceback.extract_tb(error.__traceback__)
    if isinstance(error, RecursionError) and any(frame.name == "__hash__" for frame in frames):
        raise InputError(f"{place}: {NESTING}") from None

    our_files = (frames[0].filename, bounded.__code__.co_filename)  # The caller's, and this one.
    is_ours = frames[-1].filename in our_files
    if isinstance(error, MemoryError) or not is_ours:
        blame(error, place, "the function")  # A generator runs only when it is read.
    if isinstance(error, InputError):
        raise InputError(f"{place}: " + message_of(error)) from None
    raise InputError(f"{place}: expected {_OUTCOMES}, not {quote(outcomes)} ({error})") from None


def label_bytes(label: object, most: float = float("inf")) -> int:
    """The size of `label` with its parts, or -1 if that passes `most` or they nest too deep.

    A part counts each time that it occurs, as it does for hashing.
    """
    total = 0
    level = [label]
    for _ in range(_MOST_LEVELS):
        deeper: list[object] = []
        for part in level:
            total += sys.getsizeof(part)
            if total > most:
                return -1
            if isinstance(part, tuple | frozenset):
                deeper += part
        if not deeper:
            return total
        level = deeper
    return -1


def has_outgrown(label: object, first: object) -> bool:
    """Whether `label` is too deep or too large to be of the same kind as the `first` one."""
    if label_bytes(label, _MOST_LABEL_BYTES) >= 0:
        return False
    return label_bytes(label, _MOST_GROWTH * label_bytes(first)) < 0


def bounded(items: Iterable[_T], what: str) -> Iterator[_T]:
    """`items`, with an error in place of any after the first few million."""
    rest = iter(items)

    def refusal() -> Iterator[_T]:
        for _ in rest:
            raise InputError(f"{what} have no end after {_MOST_GENERATED:,}: make them finite")
        yield from ()  # This makes it a generator, which runs only once the others are used up.

    return chain(islice(rest, _MOST_GENERATED), refusal())


class SharedSupports:
    """Keeps one copy of equal distributions, for a function that makes a new one in each call."""

    def __init__(self) -> None:
        self.n_values = 0  # in the supports that are kept
        self.n_met = 0  # in all that were met
        self._kept: dict[Support, Support] = {}
        # By the id of each support met. An id is used again once its object has gone.
        self._met: WeakValueDictionary[int, Support] = WeakValueDictionary()
        self._equal: dict[int, Support] = {}
        self._has_noticed = False

    def share(self, distribution: Distribution) -> Distribution:
        """An equal distribution, whose values are stored once."""
        support, scale, shift = parts_of(distribution)
        if id(support) not in self._met:
            self._meet(support)
        kept = self._equal[id(support)]
        return distribution if kept is support else from_parts(kept, scale, shift)

    def _meet(self, support: Support) -> None:
        self._met[id(support)] = support
        kept = self._kept.setdefault(support, support)
        self._equal[id(support)] = kept
        self.n_met += len(support.values)
        if kept is support:
            self.n_values += len(support.values)

        n_repeated = self.n_met - self.n_values
        if n_repeated > _REPEATED_VALUES_TO_NOTICE and not self._has_noticed:
            self._has_noticed = True
            notify(
                "the function makes an equal Distribution again and again, which is slow: "
                "make it once, outside the function"
            )
