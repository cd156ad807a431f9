"""What all environments share: the checks of options and the care of the generator."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from itertools import count
from typing import Any, ClassVar, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import seeding

from ..support.errors import InputError, quote
from ..support.messages import argument
from .base_encoding import ProblemEncoding, Start
from .encodings import encoding_for
from .registry import portable

# PCG64, which Gymnasium seeds, moves by `state * _MULTIPLIER + inc` in 128 bits at each draw.
_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_MASK = 2**128 - 1
_MOST_DRAWS_LOG2 = 32  # A change that takes more draws than this counts as reseeding.
# Attributes, by their names in the pickles of releases 1.0.0 to 1.2.0.
_RENAMED = {
    "_np_random": "_generator",
    "spec": "_spec",
    "_luck": "uniforms",
    "_position": "position",
    "_copies": "copies",
    "lent_at": "state_when_exposed",
}

# Each step of any environment takes the next number. That shows which one a wrapper has stepped.
STEP_NUMBERS = count(1)

Info: TypeAlias = dict[str, Any]  # Also the options of `reset`.
_State: TypeAlias = Mapping[str, Any]  # of a bit generator


class EpisodeError(InputError, gym.error.ResetNeeded):
    """A step or a frame outside an episode."""


class BaseEnv:
    """The mixin of all our environments. List it before Gymnasium's class, which it overrides.

    For speed, the environments hold randomness outside the generator: numbers drawn ahead, or a
    stream for each copy. They forget it when the generator is replaced, or reseeded in place. So a
    deep copy, as a tree search makes one, has a future of its own once it is reseeded.
    """

    metadata: Info
    played_on: ClassVar[tuple[str, ...]]  # The attributes that a step changes in place.
    _generator: np.random.Generator | None = None
    _np_random_seed: int | None = None
    # The generator's state when outside code got hold of it. Reading a state takes as long as a
    # step, so a step looks for reseeding only if this is set.
    state_when_exposed: _State | None = None
    _spec: EnvSpec | None = None
    last_step = 0  # Its number, from `STEP_NUMBERS`.

    def __init__(self, encoding: ProblemEncoding, render_mode: str | None) -> None:
        modes = self.metadata["render_modes"]
        if render_mode not in (None, *modes):
            known = " or ".join(map(repr, modes))
            raise InputError(
                argument("render_mode") + f" must be {known}, not {quote(render_mode)}"
            )
        self.metadata = dict(self.metadata)  # Gymnasium's vector environments write to it.
        self.encoding = encoding
        self.render_mode = render_mode

    def __setstate__(self, state: Info) -> None:
        vars(self).update({_RENAMED.get(key, key): value for key, value in state.items()})
        vars(self).pop("_tables", None)  # Release 1.0.0 kept these in place of an encoding.
        if "encoding" not in state:
            self.encoding = encoding_for(state["model"])

    def chosen_start(self, options: Info | None, *others: str) -> Start:
        """The start that `options` asks for, or else the usual one. `others` are valid keys too."""
        if not options:
            options = {}
        for key in options:
            if key not in ("state", *others):
                raise InputError(f"reset has no option {quote(key)}; 'state' sets the start")
        return self.encoding.start(options)

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Whatever is played inside this context leaves no trace."""
        saved = dict(vars(self))
        try:
            for name in ("_generator", *self.played_on):
                setattr(self, name, deepcopy(getattr(self, name)))
            if self.render_mode == "human":
                self.render_mode = None
            yield
        finally:
            vars(self).clear()
            vars(self).update(saved)

    @property
    def spec(self) -> EnvSpec | None:
        """How `gym.make` or `gym.make_vec` made this environment."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = None if spec is None else portable(spec)

    @property
    def np_random_seed(self) -> int:
        """The generator's seed, or -1 if it is unknown."""
        self.own_generator()
        return -1 if self._np_random_seed is None else self._np_random_seed

    @property
    def _np_random(self) -> np.random.Generator | None:
        """Gymnasium's `np_random` and `reset` read and set the generator through this."""
        generator = self.own_generator()
        if self.state_when_exposed is None:
            self.state_when_exposed = generator.bit_generator.state
        return generator

    @_np_random.setter
    def _np_random(self, generator: np.random.Generator | None) -> None:
        if generator is not self._generator:
            self._generator = generator
            self.state_when_exposed = None
            self.forget_draws()

    def own_generator(self) -> np.random.Generator:
        """The generator, for the environment's own draws."""
        if self._generator is None:
            self._generator, self._np_random_seed = seeding.np_random()
        return self._generator

    def detect_reseeding(self) -> None:
        """Drop what was drawn ahead if the generator was reseeded since it was exposed."""
        before = self.state_when_exposed
        self.state_when_exposed = None
        if before is None:
            return
        after = self.own_generator().bit_generator.state
        if not _only_drawn_from(before, after):
            self.forget_draws()

    def forget_draws(self) -> None:
        """Drop the randomness that is held outside the generator."""
        raise NotImplementedError


def _only_drawn_from(before: _State, after: _State) -> bool:
    """Whether draws, as a wrapper makes them, explain the change of a bit generator's state.

    Only PCG64 is followed. Any change of another kind of generator counts as reseeding.
    """
    if before["bit_generator"] != "PCG64":
        return all(
            np.array_equal(part, after["state"][key]) for key, part in before["state"].items()
        )

    state = before["state"]["state"]
    increment = before["state"]["inc"]
    target = after["state"]["state"]
    multiplier = _MULTIPLIER
    # A jump of 2**bit draws flips that bit of the state, and leaves the lower ones as they are.
    for bit in range(_MOST_DRAWS_LOG2):
        if state == target:
            return True
        bit_differs = ((state ^ target) >> bit) & 1
        if bit_differs:
            state = (state * multiplier + increment) & _MASK
        # The same jump twice is the next bit's.
        increment = ((multiplier + 1) * increment) & _MASK
        multiplier = multiplier**2 & _MASK
    return False
