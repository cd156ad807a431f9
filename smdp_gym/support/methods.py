"""Find out whether an object's methods were patched, and where their code comes from."""

from collections.abc import Iterable
from types import FunctionType, MethodType


def replaced_methods(env: object, names: Iterable[str]) -> list[str]:
    """Those of these methods that were set on the object itself, as by `env.step = ...`."""
    own = getattr(env, "__dict__", {})
    replaced = []
    for name in names:
        original = getattr(type(env), name, None)
        # Undoing a patch can leave the class's own method on the object.
        if callable(original) and name in own and own[name] != MethodType(original, env):
            replaced.append(name)
    return replaced


def module_of(function: object) -> str:
    """Where a function was written, or "" for any other object.

    `__module__` would mislead, as `functools.wraps` copies it and a proxy forwards it.
    """
    if type(function) is MethodType:
        function = function.__func__
    if type(function) is not FunctionType:
        return ""
    return str(function.__globals__.get("__name__"))
