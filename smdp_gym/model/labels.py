"""Users' labels, and the indices that arrays and observations use in their place."""

import math
import numbers
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..support.arrays import Floats, Ints
from ..support.errors import InputError, label_text, listing, quote
from .tuples import FieldOrders, field_orders, read_tuple

Label: TypeAlias = Any  # Whatever the user names a state or an action by; it must be hashable.
Labels = Sequence[Label]

_MOST_LISTED = 6  # labels, in the error for an unknown one
_INTEGER = re.compile(r"[+-]?[0-9]{1,100}")
_DECIMAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)")


class Names(NamedTuple):
    """The labels of a model under construction, for errors that name the place."""

    states: Labels
    actions: Labels
    epoch: int | None = None

    def place(self, state: int, action: int) -> str:
        """Such as "epoch 2, state 'home', action 'bus'"."""
        return f"{place_of(self.states[state], self.epoch)}, action {quote(self.actions[action])}"


def place_of(state: object, epoch: int | None = None) -> str:
    """A state and its epoch, as a message names them."""
    if epoch is None:
        return f"state {quote(state)}"
    return f"epoch {epoch}, state {quote(state)}"


class LabelIndex:
    """Finds a label by value, and failing that by text, so that 20 and "20" find each other.

    A tuple is also found however it is spaced, and a named one by its fields in any order.
    """

    def __init__(self, labels: Labels, kind: str) -> None:
        self._labels = labels
        self._kind = kind

    @cached_property
    def _by_value(self) -> dict[Hashable, int]:
        return {label: index for index, label in enumerate(self._labels)}

    @cached_property
    def _by_text(self) -> dict[str, int]:
        pairs = reversed(self._by_value.items())  # Of labels with one text, the first is kept.
        return {normal_form(label_text(label)): index for label, index in pairs}

    @cached_property
    def _written_tuples(self) -> dict[Hashable, int | None]:
        """The tuples that a table has made into text. None marks one that is written two ways."""
        found: dict[Hashable, int | None] = {}
        for index, label in enumerate(self._labels):
            if not isinstance(label, str) or not label.startswith("("):
                continue
            if parts := read_tuple(label):
                found[parts] = None if parts in found else index
        return found

    @cached_property
    def _field_orders(self) -> FieldOrders:
        return field_orders([*self._labels, *self._written_tuples])

    def get(self, label: Label) -> int | None:
        """The index of `label`, or None."""
        if isinstance(self._labels, range):
            return self._get_number(label)
        try:
            index = self._by_value.get(label)
        except TypeError:  # It cannot be hashed, so it is no label.
            return None
        if index is not None:
            return index

        text = normal_form(label_text(label))
        index = self._by_text.get(text)
        if index is not None:
            return index
        return self._get_tuple(text)

    def _get_number(self, label: Label) -> int | None:
        """The index of 3, 3.0 or "3", but not "03", where the labels are 0, 1, 2, ..."""
        if isinstance(label, numbers.Real) and float(label).is_integer():
            label = int(float(label))
        text = str(label)
        if not _INTEGER.fullmatch(text):
            return None
        number = int(label)
        return number if str(number) == text and number in self._labels else None

    def _get_tuple(self, text: str) -> int | None:
        """The index of the tuple that `text` spells, or None."""
        if read_tuple(text) is None:  # This spares a pass over all the labels for their fields.
            return None
        parts = read_tuple(text, self._field_orders)
        if parts is None:
            return None
        return self._by_value.get(parts, self._written_tuples.get(parts))

    def find(self, label: Label, argument: str) -> int:
        """The index of `label`, which the user gave as `argument`."""
        index = self.get(label)
        if index is None:
            known = listing(map(quote, self._labels[:_MOST_LISTED]))
            if len(self._labels) > _MOST_LISTED:
                known += ", ..."
            raise InputError(
                argument + f": unknown {self._kind} {quote(label)}; the {self._kind}s are {known}"
            )
        return index


def normal_form(label: Label) -> Label:
    """One spelling for texts that differ only in how their accents are encoded."""
    return unicodedata.normalize("NFC", label) if isinstance(label, str) else label


def compact(labels: Iterable[Label]) -> Labels:
    """`labels` as a tuple of plain Python values, or as a range if they are 0, 1, 2, ..."""
    if isinstance(labels, range):
        return labels
    plain = tuple(labels)
    if any(issubclass(kind, np.generic) for kind in set(map(type, plain))):
        plain = tuple(label.item() if isinstance(label, np.generic) else label for label in plain)
    if all(type(label) is int and label == index for index, label in enumerate(plain)):
        return range(len(plain))
    return plain


def index_labels(labels: Labels) -> tuple[Labels, Ints]:
    """Distinct labels in index order, and the new index of each of those given.

    Whole numbers ascend. Any other labels keep the order in which they are given.
    """
    are_ints = set(map(type, labels)) == {int}
    if are_ints and min(labels) == 0 and max(labels) == len(labels) - 1:
        return range(len(labels)), np.fromiter(labels, np.int32, len(labels))

    order = list(range(len(labels)))
    if are_ints or all(map(_is_integer, labels)):
        values = list(map(int, labels))
        order.sort(key=values.__getitem__)
    else:
        forms = list(map(normal_form, labels))
        if len(set(forms)) < len(labels):
            return _merge_spellings(labels, forms)
    return compact(map(labels.__getitem__, order)), np.argsort(order).astype(np.int32)


def _merge_spellings(labels: Labels, forms: Labels) -> tuple[Labels, Ints]:
    """As `index_labels`, where labels of one normal form become the first of them."""
    first_spelling: dict[Label, Label] = {}
    for form, label in zip(forms, labels, strict=True):
        first_spelling.setdefault(form, label)
    index = {form: place for place, form in enumerate(first_spelling)}
    return compact(first_spelling.values()), np.array([index[form] for form in forms], np.int32)


def numeric_values(labels: Labels) -> Floats:
    """Each label as a number, or NaN if it is not one."""
    return np.array([float(label) if _is_number(label) else math.nan for label in labels])


def _is_integer(label: object) -> bool:
    if isinstance(label, str):
        return _INTEGER.fullmatch(label) is not None
    return isinstance(label, numbers.Integral)


def _is_number(label: object) -> bool:
    if isinstance(label, str):
        return _DECIMAL.fullmatch(label) is not None
    return isinstance(label, numbers.Real)
