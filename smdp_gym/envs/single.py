"""The Gymnasium environment, and the checks that the vector environment shares with it."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from operator import attrgetter
from typing import Any

import gymnasium as gym
import numpy as np
from typing_extensions import override

from ..model.core import Model
from ..model.data import stage_at
from ..support.arrays import Bools, Ints
from ..support.errors import InputError, quote
from .copying import Copyable, borrowed
from .dynamics import INDEX, OVER, RANK_BIT, advance, begin, offer
from .encodings import encoding_for
from .observations import EPOCH, PHASE, STATE, Offer, write
from .registry import build_problem
from .rendering import Window, render

_CHOICE, _NO_CHOICE, _ENDED = (np.array(mask, np.int8) for mask in ((1, 1), (0, 1), (0, 0)))
_DRAWS_AT_ONCE = 64


class EpisodeError(InputError, gym.error.ResetNeeded):
    """A step or a frame outside an episode."""


def as_views(arrays: Any) -> Any:
    """The same named tuple with memoryviews for arrays, as their items are plain Python numbers."""
    return arrays._make(each.data if isinstance(each, np.ndarray) else each for each in arrays)


class SequentialEnv(Copyable, gym.Env[Any, Any]):
    """Accept or reject what each action would do, one action after the other.

    Actions:
        `Discrete(2)`: 0 rejects and 1 accepts. One step is one phase. Rejecting the last action
        but one carries out the last, unseen, in the same step.

    Observations:
        `(state, phase, next_state, epoch)`, with `next_state == n_states` if nothing is shown.
        If an action can reach one state with different rewards, a fifth entry gives the
        outcome's rank among those. `observation="discrete"` gives one number instead, and
        `observation="features"` a float32 vector.

    Rewards:
        The step that ends an epoch pays its reward, already discounted; the last one adds the
        terminal reward. The plain sum is the objective, so agents need `gamma=1`.

    Start:
        Drawn from `model.start`, or set by `options={"state": label}`.

    End:
        `terminated` at the horizon or in a terminal state. With no horizon, rewards are not
        discounted, and each epoch ends the episode with probability `1 - discount`.

    Info:
        `action_mask` marks the choices that are real.

    Arguments:
        Those of the problem's function, such as `smdp_gym.grid`; `model=` for `SMDP-v0`.
    """

    metadata = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        *,
        problem: str = "SMDP-v0",
        render_mode: str | None = None,
        observation: str = "indices",
        **keywords: Any,
    ) -> None:
        self.model = build_problem(problem, keywords)
        self.metadata = dict(self.metadata)  # Gymnasium's vector environments write to it.
        self.render_mode = checked_render_mode(render_mode, self.metadata["render_modes"])
        self.action_space = gym.spaces.Discrete(2)
        self.encoding = encoding_for(self.model, observation)
        self.observation_space = self.encoding.space
        self._position: tuple[int, int, int, int] | None = None  # epoch, state, phase, outcome
        self._luck: list[float] = []  # Uniform numbers, drawn ahead.
        self._lent_at = None  # A step reads it sooner here than from the class.
        self._attach()

    def _attach(self) -> None:
        """Make what cannot be pickled."""
        tables, packed = self.encoding.tables, self.encoding.packed
        self._tables, self._pooled = as_views(tables), packed and as_views(packed)
        # Filling this in place and copying it takes half the time of making a new array.
        self._observation = np.zeros(len(self.encoding.sizes), np.int64)
        self._entries = self._observation.data
        self._observe = None if self.encoding.name == "indices" else self.encoding.observe_one
        self._window = Window(self.metadata["render_fps"])

    # What a wrapper that measures regret reads at each step.
    position, tables = property(attrgetter("_position")), property(attrgetter("_tables"))
    packed = property(attrgetter("_pooled"))

    @override
    def __getstate__(self) -> dict[str, Any]:
        attached = "_tables", "_pooled", "_entries", "_observe", "_window"
        return {key: value for key, value in vars(self).items() if key not in attached}

    @override
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "encoding" not in state:  # Pickled by version 1.0.
            self.encoding = encoding_for(self.model)
        self._attach()

    @override
    def _forget_draws(self) -> None:
        self._luck = []

    @override
    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode. `seed` seeds the noise only, never the problem."""
        state = chosen_start(self.model, options)
        super().reset(seed=seed)
        self._lent_at = None
        draws = self._luck = self._own_generator().random(_DRAWS_AT_ONCE).tolist()
        if state < 0:
            state = begin(self._tables, draws.pop())
        return self._show(0, state, 0, offer(self._tables, self._pooled, 0, state, 0, draws.pop()))

    @override
    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Reject (0) or accept (1) the outcome on offer."""
        position = self._position
        if position is None or position[3] == OVER:
            raise EpisodeError("step needs an episode that has not ended: call reset first")
        if type(action) is not int or not 0 <= action <= 1:
            action = _choice(action)
        if self._lent_at is not None:
            self._notice_reseeding()
        draws, tables, packed = self._luck, self._tables, self._pooled
        if len(draws) < 3:
            draws = self._luck = self._own_generator().random(_DRAWS_AT_ONCE).tolist()
        epoch, state, phase, outcome = position
        epoch, state, phase, reward, over = advance(
            tables, packed, epoch, state, phase, outcome, action, draws.pop(), draws.pop()
        )
        outcome = OVER if over else offer(tables, packed, epoch, state, phase, draws.pop())
        observation, info = self._show(epoch, state, phase, outcome)
        return observation, reward, over, False, info

    def _show(self, epoch: int, state: int, phase: int, outcome: int) -> tuple[Any, dict[str, Any]]:
        self._position = epoch, state, phase, outcome
        tables = self._tables
        if outcome > INDEX:
            next_state, rank, mask = (
                tables.next_state[outcome & INDEX],
                outcome >> RANK_BIT,
                _CHOICE,
            )
        elif outcome >= 0:
            next_state, rank, mask = tables.next_state[outcome], tables.rank[outcome], _CHOICE
        else:
            next_state, rank, mask = tables.n_states, 0, _ENDED if outcome == OVER else _NO_CHOICE
        if self.render_mode == "human":
            self.render()
        if self._observe is not None:
            return self._observe(tables, epoch, state, phase, outcome), {"action_mask": mask.copy()}
        write(self._entries, state, phase, next_state, epoch, rank)
        return self._observation.copy(), {"action_mask": mask.copy()}

    @property
    def offer(self) -> Offer | None:
        """What is shown, in labels and its undiscounted amount, or None if nothing is."""
        if self._position is None:
            return None
        return self.encoding.offers(self.indices(), np.array(self._position[3:]))[0]

    def action_masks(self) -> Bools:
        """(2,) whether rejecting and accepting are real choices, as sb3-contrib asks for it."""
        outcome = OVER if self._position is None else self._position[3]
        return np.array([outcome >= 0, outcome != OVER])

    def indices(self) -> Ints:
        """(1, 4 or 5) the present observation as indices."""
        if self._position is None:
            raise EpisodeError("there is no observation yet: call reset first")
        epoch, state, phase, outcome = self._position
        return self.encoding.indices(epoch, state, phase, np.array([outcome]))

    def place_at(self, indices: Ints) -> None:
        """Stand at this one index observation."""
        indices = np.reshape(indices, (1, -1))
        epoch, state, phase = indices[0, [EPOCH, STATE, PHASE]].tolist()
        self._position = epoch, state, phase, self.encoding.locate(indices).item()

    def borrowed(self) -> AbstractContextManager[None]:
        """Whatever is played inside this context leaves no trace."""
        return borrowed(self, "_luck")

    @override
    def render(self) -> Any:
        """Text for `ansi`, an image for `rgb_array`; `human` draws the image in a window."""
        if self.render_mode is None:
            gym.logger.warn(
                "render() needs a render_mode, such as gym.make(..., render_mode='ansi')"
            )
            return None
        if self._position is None:
            raise EpisodeError("render needs an episode: call reset first")
        frame = render(self.encoding, self._position, self.render_mode)
        if self.render_mode != "human":
            return frame
        self._window.show(frame)
        return None

    @override
    def close(self) -> None:
        """Close the window, if there is one."""
        self._window.close()


def _choice(action: Any) -> int:
    is_wrapped = isinstance(action, np.ndarray | np.generic) and action.size == 1
    value = action.item() if is_wrapped else action
    if not isinstance(value, int | float) or value not in (0, 1):
        raise InputError(f"action must be 0 (reject) or 1 (accept), not {quote(action)}")
    return int(value)


def checked_render_mode(render_mode: str | None, modes: list[str]) -> str | None:
    """`render_mode`, which must be None or one of `modes`."""
    if render_mode is not None and render_mode not in modes:
        raise InputError(
            f"render_mode must be {' or '.join(map(repr, modes))}, not {quote(render_mode)}"
        )
    return render_mode


def chosen_start(model: Model, options: Mapping[str, Any] | None, *others: str) -> int:
    """The index of `options["state"]`, or -1 if there is none. `others` are allowed keys too."""
    if not options:
        return -1
    for key in options:
        if key not in ("state", *others):
            raise InputError(f"reset has no option {quote(key)}; 'state' sets the start")
    if "state" not in options:
        return -1
    state = model._state_index.find(options["state"], 'options["state"]')
    if stage_at(model, 0).transitions.n_available[state] == 0:
        raise InputError(f'options["state"]: state {quote(options["state"])} is terminal')
    return state
