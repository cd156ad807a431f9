"""Find the environments and wrappers that an object holds, whichever library they come from."""

import inspect
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias

import gymnasium as gym

Env: TypeAlias = gym.Env[Any, Any]
Envs: TypeAlias = gym.vector.VectorEnv[Any, Any, Any]
Space: TypeAlias = gym.Space[Any]
Info: TypeAlias = dict[str, Any]
# An environment or wrapper of any library. They share no base class, so we go by attributes.
AnyEnv: TypeAlias = Any
# An array, or a dictionary or tuple of them, with one row for each observation.
Observations: TypeAlias = Any
# Looking at the stack is slow. A prime stride keeps out of step with an agent's own turns.
_STRIDE = 23
_MOST_STEPPED = 1000  # objects that `SteppedObjects` keeps


def is_playable(env: object) -> bool:
    """Whether this has Gymnasium's interface, single or vector, or Stable-Baselines3's."""
    return isinstance(env, gym.Env | gym.vector.VectorEnv) or hasattr(type(env), "step_wait")


def is_remote(env: object) -> bool:
    """Whether this holds its copies in other processes."""
    return isinstance(env, gym.vector.AsyncVectorEnv) or "remotes" in getattr(env, "__dict__", ())


def inner_slot(env: object) -> str | None:
    """The name of the attribute in which `env` holds what it wraps, or None if it wraps nothing."""
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return "env"
    if not is_playable(env):
        return None

    # Stable-Baselines3's wrappers forward unknown attributes, so `hasattr` would not tell.
    attributes = getattr(env, "__dict__", ())
    for slot in ("venv", "gymnasium_env", "envs"):
        if slot in attributes:
            return slot
    return None


def inside(env: AnyEnv) -> list[AnyEnv]:
    """What `env` wraps in this process: nothing, one environment, or its copies."""
    slot = inner_slot(env)
    if slot is None:
        return []
    if slot == "envs":
        return list(env.envs)
    return [getattr(env, slot)]


def layers(env: AnyEnv) -> Iterator[AnyEnv]:
    """`env` and all that it wraps, outermost first. Of several copies, only the first counts."""
    yield env
    for inner in inside(env)[:1]:
        yield from layers(inner)


def all_layers(env: AnyEnv) -> Iterator[AnyEnv]:
    """`env` and all that it wraps in this process, with every copy."""
    yield env
    for inner in inside(env):
        yield from all_layers(inner)


def slots_within(env: AnyEnv) -> Iterator[tuple[Any, str | int]]:
    """A `(place, key)` for everything that `env` wraps at any depth, which is `place[key]`."""
    slot = str(inner_slot(env))
    for copy, inner in enumerate(inside(env)):
        if slot == "envs":
            yield env.envs, copy
        else:
            yield vars(env), slot
        yield from slots_within(inner)


@contextmanager
def swapped(changes: Iterable[tuple[Any, str | int, object]]) -> Iterator[None]:
    """For each `(place, key, value)`, set `place[key] = value` until the block ends."""
    with ExitStack() as exits:
        for place, key, value in changes:
            exits.callback(place.__setitem__, key, place[key])
            place[key] = value
        yield


def calling_objects() -> list[object]:
    """The `self` of each `step` on the call stack, innermost first.

    That finds an agent's wrappers wherever it keeps them.
    """
    found: list[object] = []
    frame = inspect.currentframe()
    while frame is not None:
        code = frame.f_code
        if code.co_name in ("step", "step_wait") and code.co_argcount > 0:
            first_parameter = code.co_varnames[0]
            found.append(frame.f_locals.get(first_parameter))
        frame = frame.f_back
    return found


class SteppedObjects:
    """The objects through which an agent has stepped, from a sample of its steps."""

    def __init__(self) -> None:
        self._steps = 0
        self._counts = Counter[int]()  # about how many steps went through each, by its id
        self._objects: dict[int, object] = {}

    def note(self) -> None:
        """To be called during each step. It samples the first few, then one in `_STRIDE`."""
        self._steps += 1
        if self._steps < _STRIDE:
            steps_represented = 1
        elif self._steps % _STRIDE == 0:
            steps_represented = _STRIDE
        else:
            return

        for each in calling_objects():
            if len(self._objects) < _MOST_STEPPED:
                self._objects[id(each)] = each
            if id(each) in self._objects:
                self._counts[id(each)] += steps_represented

    def mostly_used_first(self) -> list[object]:
        """Those of the present step and all earlier ones, with the seldom used ones last."""
        present = {id(each): each for each in calling_objects()}
        found = present | self._objects
        highest_count = max(self._counts.values(), default=0)

        def is_seldom_used(each: object) -> bool:
            return self._counts[id(each)] < highest_count / 2

        return sorted(found.values(), key=is_seldom_used)
