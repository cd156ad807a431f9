"""`call`, `get_attr` and `set_attr` for a native vector environment.

Gymnasium passes these on to each copy. Our copies are rows of arrays and not objects, so the vector
environment answers for them.
"""

from typing import Any

from ..support.errors import InputError, listing, quote
from .base_env import Info

# Attributes for which the vector environment has an entry for each copy.
BY_COPY = "action_masks", "offer", "render"
# Attributes that all copies share: a single environment's name, and the vector one's.
_SHARED = {
    "model": "model",
    "network": "network",
    "render_mode": "render_mode",
    "action_space": "single_action_space",
    "observation_space": "single_observation_space",
}
_ADVICE = 'gym.make_vec(..., vectorization_mode="sync") makes each copy an object of its own'


class CopyAttributeError(InputError, AttributeError):
    """Other libraries test for an attribute by catching an AttributeError."""


class CopyAttributes:
    """Answers as a `SyncVectorEnv` of single environments would, or refuses."""

    num_envs: int
    metadata: Info
    render_mode: str | None

    def call(self, name: str, *args: object, **kwargs: object) -> tuple[Any, ...]:
        """For each copy, its attribute `name`, or the result of calling that if it is a method."""
        shared = [each for each, own_name in _SHARED.items() if hasattr(self, own_name)]
        known = [*BY_COPY, *shared]
        if name not in known:
            raise CopyAttributeError(
                f"the copies of a native vector environment have {listing(known)}, but no "
                f"{quote(name)}; {_ADVICE}"
            )

        value = getattr(self, _SHARED.get(name, name))
        if callable(value):
            value = value(*args, **kwargs)
        if name in BY_COPY and value is not None:
            return tuple(value)
        return (value,) * self.num_envs

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """The same as `call(name)`."""
        return self.call(name)

    def set_attr(self, name: str, values: object) -> None:
        """Set `render_mode`, from one value or a list that repeats it for each copy."""
        if name != "render_mode":
            raise CopyAttributeError(
                f"a native vector environment can set only render_mode, not {quote(name)}: make a "
                f"new one with other keywords; {_ADVICE}"
            )

        given = list(values) if isinstance(values, list | tuple) else [values] * self.num_envs
        modes = (None, *self.metadata["render_modes"])
        for mode in modes:
            if given == [mode] * self.num_envs:
                self.render_mode = mode
                return
        raise InputError(
            f"all {self.num_envs} copies share one render_mode, which is one of "
            f"{listing(map(repr, modes))}, not {quote(values)}"
        )
