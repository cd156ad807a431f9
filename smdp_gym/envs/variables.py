"""The states' own variables, read from their labels, as features from -1 to 1."""

import math
import numbers
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..model.core import Model
from ..support.arrays import Array, Floats, Ints

_MOST_ONE_HOT = 64
# A hyphen that follows a letter or a digit, as in "room-3", is no minus sign.
_NUMBER = re.compile(r"((?:(?<!\w)-)?(?:\d+(?:\.\d+)?|(?<![\w.])\.\d+)(?:[eE][+-]?\d+)?)", re.ASCII)


def state_variables(model: Model) -> Array:
    """(n_states, k) float32, in which no two rows are equal."""
    if model._cells is not None:
        columns = [_spread(each.astype(float)) for each in np.nonzero(model._cells)]
    else:
        columns = list(_columns(model.states))
    # Adding 0 turns -0 into 0, so that equal rows have equal bytes.
    table = np.column_stack([np.empty((model.n_states, 0)), *columns]).astype(np.float32) + 0
    if not table.shape[1]:
        table = np.zeros((model.n_states, 1), np.float32)
    order = np.argsort(row_keys(table), kind="stable")
    keys = row_keys(table)[order]
    repeat = np.empty(len(table), np.int64)
    repeat[order] = np.arange(len(table)) - np.searchsorted(keys, keys)
    return np.hstack([table, binary(repeat, int(repeat.max()).bit_length())])


def row_keys(table: Array) -> Array:
    """Each row as one item that can be sorted and searched for."""
    return np.ascontiguousarray(table).view(f"V{table.itemsize * table.shape[1]}")[:, 0]


def scaled(values: Any, low: float, high: float) -> Any:
    """`low` to `high` as -1 to 1. Halving first keeps the largest floats from overflowing."""
    reach = high / 2 - low / 2
    return (values / 2 - low / 2) / reach * 2 - 1 if reach else values * 0.0


def binary(values: Ints, n_digits: int) -> Array:
    """(len(values), n_digits) float32, the lowest digit first."""
    return (values[:, None] >> np.arange(n_digits) & 1).astype(np.float32)


def from_binary(digits: Array) -> Ints:
    """The inverse of `binary`."""
    return np.sum((digits == 1) << np.arange(digits.shape[1]), axis=1)  # type: ignore[no-any-return]


def _columns(labels: Sequence[Any]) -> Iterator[Array]:
    """Labels of one form give their fields or their number; the form itself is a category."""
    kinds, fields = zip(*map(_parts, labels), strict=True)
    members: dict[Any, list[int]] = {}
    for index, kind in enumerate(kinds):
        members.setdefault(kind, []).append(index)
    categories, variables = [], []
    for kind, group in members.items():
        varying = [
            values
            for values in zip(*(fields[index] for index in group), strict=True)
            if len(set(values)) > 1
        ]
        if kind[0] == "text" and (len(varying) > 1 or len(members) > _MOST_ONE_HOT):
            categories += [[index] for index in group]
            continue
        categories.append(group)
        for values in varying:
            parts = _columns(values) if kind[0] == "tuple" else [_spread(np.array(values))]
            variables += [(group, part) for part in parts]

    for group, part in variables:
        column = np.zeros((len(labels), *part.shape[1:]))
        column[group] = part
        yield column
    count = len(categories)
    if count > 1:
        category = np.empty(len(labels), np.int64)
        for number, group in enumerate(categories):
            category[group] = number
        few = count <= _MOST_ONE_HOT
        yield np.eye(count)[category] if few else binary(category, (count - 1).bit_length())


def _parts(label: Any) -> tuple[tuple[Any, ...], Sequence[Any]]:
    """A label's form, and the values that fill it."""
    if isinstance(label, tuple):
        return ("tuple", len(label)), label
    if isinstance(label, numbers.Real) and abs(label) < 1e308:  # type: ignore[operator]
        return ("text", "", ""), [float(label)]
    pieces = _NUMBER.split(str(label))
    values = [float(piece) for piece in pieces[1::2]]
    if not all(map(math.isfinite, values)):
        return ("text", str(label)), []
    return ("text", *pieces[::2]), values


def _spread(values: Floats) -> Floats:
    return scaled(values, values.min(), values.max())  # type: ignore[no-any-return]
