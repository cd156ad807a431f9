"""Find the environments and wrappers that an object holds, whichever library they come from."""

import inspect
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
    found, frame = list[object](), inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name in ("step", "step_wait"):
            found.append(frame.f_locals.get("self"))
        frame = frame.f_back
    return found
