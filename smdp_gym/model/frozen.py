"""Dataclasses of arrays that never change, and so can be shared and compared by value."""

from dataclasses import fields
from typing import Any

import numpy as np
from typing_extensions import override

from ..support.arrays import frozen


class FrozenArrays:
    """The base of dataclasses whose arrays stay read-only, also after pickling or copying."""

    def __post_init__(self) -> None:
        for value in self._compared_values():
            if isinstance(value, np.ndarray):
                frozen(value)

    def _compared_values(self) -> list[Any]:
        """The values of the fields that decide equality."""
        own = fields(self)  # type: ignore[arg-type]
        return [getattr(self, each.name) for each in own if each.compare]

    @override
    def __reduce__(self) -> tuple[Any, ...]:
        # Calling the class again freezes the arrays again, and leaves cached properties behind.
        own = fields(self)  # type: ignore[arg-type]
        arguments = tuple(getattr(self, each.name) for each in own if each.init)
        return type(self), arguments

    def __deepcopy__(self, memo: object) -> "FrozenArrays":
        return self

    @override
    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FrozenArrays) or type(other) is not type(self):
            return NotImplemented
        if self is other:
            return True
        return all(map(_are_equal, self._compared_values(), other._compared_values()))

    @override
    def __hash__(self) -> int:
        return hash(tuple(_hashable(value) for value in self._compared_values()))


def _are_equal(ours: Any, theirs: Any) -> bool:
    if np.ndarray in (type(ours), type(theirs)):
        return np.array_equal(ours, theirs)
    return bool(ours == theirs)


def _hashable(value: object) -> object:
    if isinstance(value, np.ndarray):
        return hash((value + 0).tobytes())  # Adding 0 turns -0 into 0, which it equals.
    return value
