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
_LONGEST_TUPLE = 1000  # characters
_JSON_WORDS = {"true": True, "false": False, "null": None}
# Matches a quoted text, as group 1, or else an opening bracket.
_BRACKET = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|\(""")


@lru_cache(256)
def named_tuple(name: str, fields: tuple[str, ...]) -> Any:
    """A class of named tuples that any process can unpickle."""
    make: Any = namedtuple  # Type checkers accept only literal fields.
    kind = make(name, fields, rename=True)
    kind.__reduce__ = lambda label: (_restored, (name, fields, tuple(label)))
    return kind


def _restored(name: str, fields: tuple[str, ...], values: Iterable[object]) -> object:
    """One named tuple of that class. Pickles name this function."""
    return named_tuple(name, fields)._make(values)


def kinds_in(labels: Iterable[Any]) -> set[Any]:
    """The types of these labels, and of their parts at any depth."""
    kinds = set(map(type, labels))
    tuple_kinds = {kind for kind in kinds if issubclass(kind, tuple)}
    if not tuple_kinds:
        return kinds
    if tuple_kinds != kinds:
        labels = (each for each in labels if type(each) in tuple_kinds)
    parts = list(chain.from_iterable(labels))
    return kinds | kinds_in(parts)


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
    if isinstance(labels, range):
        return labels
    stand_ins = {}
    for kind in kinds_in(labels):
        if _is_named(kind) and not _is_importable(kind):
            stand_ins[kind] = named_tuple(kind.__name__, kind._fields)
    if not stand_ins:
        return labels
    return tuple(_rebuilt(label, lambda kind: stand_ins.get(kind, kind)) for label in labels)


def _is_importable(kind: type) -> bool:
    """Whether pickle would find this class by its module and name."""
    module = sys.modules.get(kind.__module__)
    return getattr(module, kind.__qualname__, None) is kind


def _rebuilt(label: object, kind_for: Callable[[type], type]) -> object:
    """A copy of `label` with Python's numbers, and tuples of the classes that `kind_for` picks."""
    if isinstance(label, tuple):
        return tuple.__new__(kind_for(type(label)), [_rebuilt(part, kind_for) for part in label])
    return label.item() if isinstance(label, np.generic) else label


def _is_named(kind: type) -> bool:
    return issubclass(kind, tuple) and hasattr(kind, "_fields")


def read_tuple(text: str, orders: FieldOrders | None = None) -> tuple[object, ...] | None:
    """The tuple written as `(3, sunny)`, `[3, "sunny"]` or `stock=3, sky=sunny`, or else None.

    The text is parsed, never evaluated. Given `orders`, fields must be known, and are sorted.
    """
    if len(text) > _LONGEST_TUPLE or not any(mark in text for mark in ",=(["):
        return None

    # `(stock=3)` is not Python, but the call `_(stock=3)` is. So every bracket becomes a call.
    calls = _BRACKET.sub(_as_call, text.strip())
    try:
        with warnings.catch_warnings(action="ignore"):  # Python warns of a label such as "1if".
            tree = ast.parse(f"_({calls})", mode="eval")
            found = _value_of(tree.body, orders)
        hash(found)
    except (SyntaxError, ValueError, TypeError, KeyError, RecursionError, MemoryError):
        return None

    # If the text had brackets of its own, the outer call was one too many.
    is_wrapped = type(found) is tuple and len(found) == 1 and isinstance(found[0], tuple)
    return found[0] if is_wrapped else found  # type: ignore[no-any-return]


def _as_call(found: re.Match[str]) -> str:
    """The replacement for a match of `_BRACKET`. Quoted text is left as it is."""
    quoted = found[1]
    return "_(" if quoted is None else quoted


def _value_of(node: ast.expr, orders: FieldOrders | None) -> Any:
    """The label that a parsed expression spells. A bare word is text, and a call is a tuple."""
    if isinstance(node, ast.Name):
        return _JSON_WORDS.get(node.id, node.id)
    if isinstance(node, ast.Tuple | ast.List):
        return tuple(_value_of(part, orders) for part in node.elts)
    if not isinstance(node, ast.Call):
        return ast.literal_eval(node)
    if not node.keywords:
        return tuple(_value_of(part, orders) for part in node.args)

    values = {str(each.arg): _value_of(each.value, orders) for each in node.keywords}
    if node.args or len(values) < len(node.keywords):
        raise ValueError("name every field once, or none")
    fields = tuple(values) if orders is None else orders[frozenset(values)]
    return _restored("State", fields, [values[field] for field in fields])
