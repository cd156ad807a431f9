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
_MOST_STEPPED = 1000


def is_playable(env: object) -> bool:
    """Whether this has Gymnasium's interface, single or vector, or Stable-Baselines3's."""
    return isinstance(env, gym.Env | gym.vector.VectorEnv) or hasattr(type(env), "step_wait")


def is_remote(env: object) -> bool:
    """Whether this holds its copies in other processes."""
    return isinstance(env, gym.vector.AsyncVectorEnv) or "remotes" in getattr(env, "__dict__", ())


def inner_slot(env: object) -> str | None:
    """The attribute in which `env` holds what it wraps."""
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return "env"
    # Stable-Baselines3's wrappers forward unknown attributes, so only `vars` tells them apart.
    held = getattr(env, "__dict__", ()) if is_playable(env) else ()
    return next((slot for slot in ("venv", "gymnasium_env", "envs") if slot in held), None)


def inside(env: AnyEnv) -> list[AnyEnv]:
    """What `env` wraps in this process: nothing, one environment, or its copies."""
    slot = inner_slot(env)
    return [] if slot is None else list(env.envs) if slot == "envs" else [getattr(env, slot)]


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
    """A list or dictionary, and a key in it, for everything that `env` wraps at any depth."""
    slot = str(inner_slot(env))
    for copy, inner in enumerate(inside(env)):
        yield (env.envs, copy) if slot == "envs" else (vars(env), slot)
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
    """The objects whose `step` is under way, which finds wrappers wherever an agent keeps them."""
    found = list[object]()
    frame = inspect.currentframe()
    while frame is not None:
        if (code := frame.f_code).co_name in ("step", "step_wait") and code.co_argcount:
            found.append(frame.f_locals.get(code.co_varnames[0]))
        frame = frame.f_back
    return found


class SteppedObjects:
    """The objects through which an agent has stepped, from a sample of its steps."""

    def __init__(self) -> None:
        self._steps = 0
        self._counts = Counter[int]()
        self._objects: dict[int, object] = {}

    def note(self) -> None:
        """To be called during each step."""
        self._steps += 1
        if self._steps < _STRIDE or self._steps % _STRIDE == 0:
            for each in calling_objects():
                if len(self._objects) < _MOST_STEPPED:
                    self._objects[id(each)] = each
                if id(each) in self._objects:
                    self._counts[id(each)] += 1 if self._steps < _STRIDE else _STRIDE

    def mostly_used_first(self) -> list[object]:
        """Those of the present step and all earlier ones, with the seldom used ones last."""
        found = {id(each): each for each in calling_objects()} | self._objects
        most = max(self._counts.values(), default=0)
        return sorted(found.values(), key=lambda each: 2 * self._counts[id(each)] < most)
