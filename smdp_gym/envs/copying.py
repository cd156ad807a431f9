"""What makes a copy of an environment cheap, and independent once it has a new generator."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import seeding

from .registry import portable

# PCG64, which Gymnasium seeds, moves by `state * _MULTIPLIER + inc` in 128 bits at each draw.
_MULTIPLIER, _MASK = 0x2360ED051FC65DA44385DF649FCCF645, 2**128 - 1
_MOST_DRAWS_LOG2 = 32


class Copyable:
    """The generator and the spec of both environments. It precedes Gymnasium's base class.

    Both environments hold randomness outside the generator: numbers drawn ahead, or a stream for
    each copy. `_forget_draws` drops it when the generator is replaced, or reseeded in place.
    """

    _generator: np.random.Generator | None = None
    _np_random_seed: int | None = None
    # The generator's state when outside code got hold of it. Reading a state takes as long as a
    # step, so a step looks for reseeding only if this is set.
    _lent_at: Mapping[str, Any] | None = None
    _spec: EnvSpec | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        renamed = {"_np_random": "_generator", "spec": "_spec"}  # Since versions 1.0 and 1.1.
        vars(self).update({renamed.get(key, key): value for key, value in state.items()})

    @property
    def spec(self) -> EnvSpec | None:
        """How `gym.make` or `gym.make_vec` made this environment."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and portable(spec)

    @property
    def np_random_seed(self) -> int:
        """The generator's seed, or -1 if it is unknown."""
        self._own_generator()
        return -1 if self._np_random_seed is None else self._np_random_seed

    @property
    def _np_random(self) -> np.random.Generator | None:
        """Gymnasium's `np_random` and `reset` read and set the generator through this."""
        generator = self._own_generator()
        if self._lent_at is None:
            self._lent_at = generator.bit_generator.state
        return generator

    @_np_random.setter
    def _np_random(self, generator: np.random.Generator | None) -> None:
        if generator is not self._generator:
            self._generator, self._lent_at = generator, None
            self._forget_draws()

    def _own_generator(self) -> np.random.Generator:
        """The generator, for the environment's own draws."""
        if self._generator is None:
            self._generator, self._np_random_seed = seeding.np_random()
        return self._generator

    def _notice_reseeding(self) -> None:
        """Drop what was drawn ahead if the generator was reseeded since it was lent."""
        before, self._lent_at = self._lent_at, None
        if before and not _only_drawn_from(before, self._own_generator().bit_generator.state):
            self._forget_draws()

    def _forget_draws(self) -> None:
        raise NotImplementedError


def _only_drawn_from(before: Mapping[str, Any], after: Mapping[str, Any]) -> bool:
    """Whether draws, as a wrapper makes them, explain the change of a bit generator's state.

    Only PCG64 is followed. Any change of another kind of generator counts as reseeding.
    """
    if before["bit_generator"] != "PCG64":
        return all(
            np.array_equal(part, after["state"][key]) for key, part in before["state"].items()
        )
    state, increment = before["state"]["state"], before["state"]["inc"]
    target, multiplier = after["state"]["state"], _MULTIPLIER
    # A jump of 2**bit draws flips that bit of the state, and leaves the lower ones as they are.
    for bit in range(_MOST_DRAWS_LOG2):
        if state == target:
            return True
        if (state ^ target) >> bit & 1:
            state = (state * multiplier + increment) & _MASK
        multiplier, increment = multiplier**2 & _MASK, (multiplier + 1) * increment & _MASK
    return False


@contextmanager
def borrowed(env: Any, *mutable: str) -> Iterator[None]:
    """Let `env` play on copies of its generator and `mutable` attributes, then put all back."""
    saved = dict(vars(env))
    try:
        for name in ("_generator", *mutable):
            setattr(env, name, deepcopy(getattr(env, name)))
        if env.render_mode == "human":
            env.render_mode = None
        yield
    finally:
        vars(env).clear()
        vars(env).update(saved)
