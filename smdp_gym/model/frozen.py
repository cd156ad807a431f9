"""Dataclasses of arrays that never change, and so can be shared and compared by value."""

from dataclasses import fields
from typing import Any

import numpy as np
from typing_extensions import override

from ..support.arrays import frozen


class FrozenArrays:
    """The base of dataclasses whose arrays stay read-only, also after pickling or copying."""

    def __post_init__(self) -> None:
        for value in self._field_values():
            if isinstance(value, np.ndarray):
                frozen(value)

    def _field_values(self, compared_only: bool = True) -> tuple[Any, ...]:
        own = fields(self)  # type: ignore[arg-type]
        return tuple(getattr(self, each.name) for each in own if each.compare or not compared_only)

    @override
    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._field_values(compared_only=False)

    def __deepcopy__(self, memo: object) -> "FrozenArrays":
        return self

    @override
    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FrozenArrays) or type(other) is not type(self):
            return NotImplemented
        return self is other or all(
            np.array_equal(ours, theirs)
            if np.ndarray in (type(ours), type(theirs))
            else ours == theirs
            for ours, theirs in zip(self._field_values(), other._field_values(), strict=True)
        )

    @override
    def __hash__(self) -> int:
        values = self._field_values()
        keys = (hash((x + 0).tobytes()) if isinstance(x, np.ndarray) else x for x in values)
        return hash(tuple(keys))
