"""Tuples and named tuples as labels: read from text, and pickled without their class."""

import ast
import re
import sys
import warnings
from collections import namedtuple
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

# The order of a named tuple's fields, by their set.
FieldOrders = Mapping[frozenset[str], tuple[str, ...]]
_BRACKET = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|\(""")


@lru_cache(256)
def named_tuple(name: str, fields: tuple[str, ...]) -> Any:
    """A class of named tuples that any process can unpickle."""
    make: Any = namedtuple  # Type checkers accept only literal fields.
    kind = make(name, fields, rename=True)
    kind.__reduce__ = lambda label: (_restored, (name, fields, tuple(label)))
    return kind


def _restored(name: str, fields: tuple[str, ...], values: Iterable[object]) -> object:
    return named_tuple(name, fields)._make(values)


def kinds_in(labels: Iterable[Any]) -> set[Any]:
    """The types of these labels, and of their parts at any depth."""
    kinds = set(map(type, labels))
    tuples = {kind for kind in kinds if issubclass(kind, tuple)}
    if not tuples:
        return kinds
    whole = labels if tuples == kinds else (each for each in labels if type(each) in tuples)
    return kinds | kinds_in(list(chain.from_iterable(whole)))


def field_orders(labels: Iterable[object]) -> FieldOrders:
    """The fields of the named tuples among `labels`."""
    return {frozenset(kind._fields): kind._fields for kind in kinds_in(labels) if _is_named(kind)}


def without_numpy(labels: list[object]) -> list[object]:
    """`labels` with Python's numbers in place of NumPy's, which would show as `np.int64(3)`."""
    if not any(issubclass(kind, np.generic) for kind in kinds_in(labels)):
        return labels
    return [_rebuilt(label, lambda kind: kind) for label in labels]


def picklable(labels: Sequence[object]) -> Sequence[object]:
    """`labels`, with a stand-in for each named tuple whose class pickle could not find."""
    kinds = () if isinstance(labels, range) else kinds_in(labels)
    lost = {
        kind: named_tuple(kind.__name__, kind._fields)
        for kind in kinds
        if _is_named(kind)
        and getattr(sys.modules.get(kind.__module__), kind.__qualname__, None) is not kind
    }
    if not lost:
        return labels
    return tuple(_rebuilt(label, lambda kind: lost.get(kind, kind)) for label in labels)


def _rebuilt(label: object, kind_for: Callable[[type], type]) -> object:
    if isinstance(label, tuple):
        return tuple.__new__(kind_for(type(label)), [_rebuilt(part, kind_for) for part in label])
    return label.item() if isinstance(label, np.generic) else label


def _is_named(kind: type) -> bool:
    return issubclass(kind, tuple) and hasattr(kind, "_fields")


def read_tuple(text: str, orders: FieldOrders | None = None) -> tuple[object, ...] | None:
    """The tuple written as `(3, sunny)`, `[3, "sunny"]` or `stock=3, sky=sunny`, or else None.

    The text is parsed, never evaluated. Given `orders`, fields must be known, and are sorted.
    """

    def read(node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            return {"true": True, "false": False, "null": None}.get(node.id, node.id)
        if isinstance(node, ast.Tuple | ast.List):
            return tuple(map(read, node.elts))
        if not isinstance(node, ast.Call):
            return ast.literal_eval(node)
        if not node.keywords:
            return tuple(map(read, node.args))
        values = {str(each.arg): read(each.value) for each in node.keywords}
        if node.args or len(values) < len(node.keywords):
            raise ValueError("name every field once, or none")
        fields = tuple(values) if orders is None else orders[frozenset(values)]
        return _restored("State", fields, map(values.__getitem__, fields))

    if len(text) > 1000 or not any(mark in text for mark in ",=(["):
        return None
    # As a call, a list of fields is Python. A bracket inside quotes is left as it is.
    calls = _BRACKET.sub(lambda found: found[1] or "_(", text.strip())
    try:
        with warnings.catch_warnings(action="ignore"):  # Python warns of a label such as "1if".
            found = read(ast.parse(f"_({calls})", mode="eval").body)
        hash(found)
    except (SyntaxError, ValueError, TypeError, KeyError, RecursionError, MemoryError):
        return None
    is_wrapped = type(found) is tuple and len(found) == 1 and isinstance(found[0], tuple)
    return found[0] if is_wrapped else found  # type: ignore[no-any-return]
