"""Environments of other libraries that hold one of ours, and whose wrappers we cannot apply.

We can play Gymnasium's and Stable-Baselines3's interfaces. Any other object is foreign.
"""

from collections.abc import Iterable
from itertools import islice
from types import ModuleType

from smdp_gym.support import listing

from .layers import AnyEnv, is_playable, is_remote, layers

WHAT_WORKS = (
    "pass smdp-gym's own environment, with Gymnasium's or Stable-Baselines3's wrappers if any, "
    "and normalise inside the policy"
)
# An environment lies a few attributes deep, but a replay buffer beside it may hold millions.
_DEEPEST = 10
_WIDEST = 1000
_MOST_OBJECTS = 20_000


def is_environment(thing: object) -> bool:
    """Whether this steps and resets, in any library's manner."""
    kind = type(thing)
    return is_playable(thing) or (hasattr(kind, "step") and hasattr(kind, "reset"))


def foreign_layers(env: AnyEnv) -> tuple[str, ...]:
    """The class names of a foreign object and of the wrappers around it. Empty if there is none."""
    found = list(layers(env))
    core = found[-1]
    packages = {kind.__module__.partition(".")[0] for kind in type(core).__mro__}
    is_ours = not packages.isdisjoint({"smdp_gym", "smdp_experiments"})
    if is_playable(core) and (is_remote(core) or is_ours):
        return ()
    return tuple(type(each).__name__ for each in found)


def enclosed(env: AnyEnv) -> list[AnyEnv]:
    """The nearest of our environments among a foreign one's attributes, with their wrappers.

    It searches breadth first, and gives all that it finds at the first depth that has any.
    """
    level = [env]
    seen = {id(env)}
    for _ in range(_DEEPEST):
        parts = (part for each in level for part in _parts(each))
        new = {id(part): part for part in islice(parts, _MOST_OBJECTS) if id(part) not in seen}
        seen.update(new)
        level = list(new.values())

        ours = [each for each in level if is_playable(each) and not foreign_layers(each)]
        if ours:
            return _outermost(ours)
    return []


def _outermost(envs: list[AnyEnv]) -> list[AnyEnv]:
    """Those that no other wraps. A library may keep both a wrapper and what lies beneath it."""
    beneath: set[int] = set()
    for env in envs:
        _, *inner_layers = layers(env)
        beneath.update(id(inner) for inner in inner_layers)
    return [env for env in envs if id(env) not in beneath]


def not_applied(names: Iterable[str]) -> str:
    """The message for foreign layers that were left out."""
    return (
        f"{listing(names)} and any wrappers of the same library were not applied, because we "
        "cannot know what they do. If they change observations, actions, rewards or when episodes "
        f"end, this result is not the policy's: {WHAT_WORKS}"
    )


def _parts(thing: object) -> Iterable[object]:
    """The first items of a container, or the values of an object's first attributes."""
    if isinstance(thing, type | ModuleType):
        return ()
    if isinstance(thing, list | tuple):
        return islice(thing, _WIDEST)
    held = thing if isinstance(thing, dict) else getattr(thing, "__dict__", {})
    return islice(held.values(), _WIDEST)
