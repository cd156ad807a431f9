"""Guards against a user's function whose answers grow without end."""

import sys
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any
from weakref import WeakValueDictionary

from ..support.errors import InputError, notify
from .distribution import Distribution, from_parts, parts_of
from .rewards import Support

_MOST_LEVELS = 300  # Python cannot print, compare or pickle a label that is much deeper.
_MOST_LABEL_BYTES = 2**20
_MOST_GENERATED = 5_000_000
_REPEATED_VALUES_TO_NOTICE = 2_000_000


def label_bytes(label: Any, most: float = float("inf")) -> int:
    """The size of `label` with its parts, or -1 if that passes `most` or they nest too deep.

    A part counts each time that it occurs, as it does for hashing.
    """
    total, level = 0, [label]
    for _ in range(_MOST_LEVELS):
        deeper: list[Any] = []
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


def has_outgrown(label: Any, first: Any) -> bool:
    """Whether `label` is too deep or too large to be of the same kind as the `first` one."""
    return label_bytes(label, _MOST_LABEL_BYTES) < 0 and (
        label_bytes(label, 10 * label_bytes(first)) < 0
    )


def bounded(items: Iterable[Any], what: str) -> Iterator[Any]:
    """`items`, with an error in place of any after the first few million."""
    rest = iter(items)

    def refusal() -> Iterator[Any]:
        for _ in rest:
            raise InputError(f"{what} have no end after {_MOST_GENERATED:,}: make them finite")
        yield from ()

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
        self._equal[id(support)] = kept = self._kept.setdefault(support, support)
        self.n_met += len(support.values)
        self.n_values += len(support.values) * (kept is support)
        if self.n_met - self.n_values > _REPEATED_VALUES_TO_NOTICE and not self._has_noticed:
            self._has_noticed = True
            notify(
                "the function makes an equal Distribution again and again, which is slow: "
                "make it once, outside the function"
            )
