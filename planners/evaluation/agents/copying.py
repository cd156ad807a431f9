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
    memo, visited = {id(each): each for each in shared}, set[int]()

    def copied(part: Any) -> Any:
        with suppress(Exception):
            return deepcopy(part, memo.copy())
        visited.add(id(part))
        for each in _parts(part):
            if id(each) not in visited:
                copied(each)
        try:
            return deepcopy(part, memo.copy())
        except Exception:
            if hasattr(part, "reset"):
                raise
            return memo.setdefault(id(part), part)

    return copied(thing)  # type: ignore[no-any-return]


def _parts(thing: Any) -> list[Any]:
    if isinstance(thing, MethodType):
        return [thing.__self__]
    if isinstance(thing, dict | list | tuple):
        return list(thing.values() if isinstance(thing, dict) else thing)
    return [] if isinstance(thing, ModuleType) else list(getattr(thing, "__dict__", {}).values())
