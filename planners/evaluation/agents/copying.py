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

    def fails(part: Any) -> bool:
        with suppress(Exception):
            deepcopy(part, memo.copy())
            return False
        return True

    failing = dict[int, Any]()
    waiting = list[Any]([thing])
    while waiting:
        if id(part := waiting.pop()) not in failing and fails(part):
            failing[id(part)] = part
            waiting += _parts(part)
    for part in failing.values():
        if not any(id(each) in failing for each in _parts(part)) and not hasattr(part, "reset"):
            memo[id(part)] = part
    return deepcopy(thing, memo)


def _parts(thing: Any) -> list[Any]:
    if isinstance(thing, MethodType):
        return [thing.__self__]
    if isinstance(thing, dict | list | tuple):
        return list(thing.values() if isinstance(thing, dict) else thing)
    return [] if isinstance(thing, ModuleType) else list(getattr(thing, "__dict__", {}).values())
