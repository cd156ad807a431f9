"""Tables that are named tuples of arrays, with one entry in each array for each row."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from smdp_gym.support import Array

_Table = TypeVar("_Table", bound=tuple[Any, ...])


def concatenated(tables: Sequence[_Table]) -> _Table:
    """One table with the rows of all, in order. There must be at least one."""
    columns = [np.concatenate(parts) for parts in zip(*tables, strict=True)]
    return _with_columns(tables[0], columns)


def take_rows(table: _Table, rows: Array | slice) -> _Table:
    """The table of these rows, which are given as indices, a mask or a slice."""
    return _with_columns(table, [column[rows] for column in table])


def _with_columns(like: _Table, columns: list[Array]) -> _Table:
    return like._make(columns)  # type: ignore[attr-defined, no-any-return]
