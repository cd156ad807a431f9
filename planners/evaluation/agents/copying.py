"""Deep copies of users' policies, which may hold a lock, an open file or a generator."""

from contextlib import suppress
from copy import deepcopy
from types import MethodType, ModuleType
from typing import Any, TypeVar

_T = TypeVar("_T")


def copy_sharing(thing: _T, shared: list[Any]) -> _T:
    """A deep copy that shares these objects, and the smallest parts that cannot be copied.

    Raises if such a part has a `reset`, through which the copy could change the original.
    """
    memo = {id(each): each for each in shared}
    with suppress(Exception):
        return deepcopy(thing, memo.copy())

    uncopyable = _uncopyable_parts(thing, memo)
    for part in uncopyable.values():
        is_smallest = all(id(inner) not in uncopyable for inner in _parts(part))
        if is_smallest and not hasattr(part, "reset"):
            memo[id(part)] = part
    return deepcopy(thing, memo)


def _uncopyable_parts(thing: Any, memo: dict[int, Any]) -> dict[int, Any]:
    """By id, `thing` and its parts at any depth on which `deepcopy` with this `memo` fails."""
    uncopyable: dict[int, Any] = {}
    waiting = [thing]
    while waiting:
        part = waiting.pop()
        if id(part) in uncopyable:
            continue
        try:
            deepcopy(part, memo.copy())
        except Exception:  # It may hold anything.
            uncopyable[id(part)] = part
            waiting += _parts(part)
    return uncopyable


def _parts(thing: Any) -> list[Any]:
    """The objects that `thing` holds directly."""
    if isinstance(thing, MethodType):
        return [thing.__self__]
    if isinstance(thing, dict):
        return list(thing.values())
    if isinstance(thing, list | tuple):
        return list(thing)
    if isinstance(thing, ModuleType):
        return []
    return list(getattr(thing, "__dict__", {}).values())
