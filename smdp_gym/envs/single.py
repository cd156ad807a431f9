"""The single Gymnasium environment of a model, and what it shares with a network's."""

from collections.abc import Sequence
from typing import Any, ClassVar, TypeAlias

import gymnasium as gym
import numpy as np
from typing_extensions import override

from ..support.arrays import Array, Bools, Ints
from ..support.errors import InputError, quote
from .base_encoding import DRAWN_START, ModelEncoding, Observation, ProblemEncoding
from .base_env import STEP_NUMBERS, BaseEnv, EpisodeError, Info
from .dynamics import advance, begin, offer
from .encodings import encoding_for
from .observations import EPOCH, PHASE, STATE, Offer
from .positions import OVER, UNSEEN, is_choice, is_over
from .registry import build_problem
from .rendering import Frame, Window, render

# Action masks: whether rejecting and accepting are real choices.
_CHOICE_MASK = np.array((1, 1), np.int8)
_NO_CHOICE_MASK = np.array((0, 1), np.int8)
_ENDED_MASK = np.array((0, 0), np.int8)
_DRAWS_AT_ONCE = 64
_DRAWS_PER_STEP = 3
_OUTCOME = 3  # its place in a `SequentialEnv`'s position
NOT_UNDER_WAY = "step needs an episode that has not ended: call reset first"

Action: TypeAlias = Any  # 0 or 1 as a number of any kind; for a vector environment, one a copy.


class SingleEnv(BaseEnv, gym.Env[Observation, Action]):
    """What the single environments of models and of networks share.

    A `position` is a tuple of whole numbers that says where the episode stands. A subclass lays it
    out, and defines `reset`, `step`, `indices_of`, `place_at` and `frame`.
    """

    metadata = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 4}  # noqa: RUF012
    played_on = ("uniforms",)
    outcome_entry: ClassVar[int]  # Where a position holds its outcome (see `positions`).
    _window: Window | None = None  # It opens with the first frame.

    def __init__(self, encoding: ProblemEncoding, render_mode: str | None) -> None:
        super().__init__(encoding, render_mode)
        self.action_space = gym.spaces.Discrete(2)
        self.observation_space = encoding.space
        self.position: tuple[int, ...] | None = None  # None before the first reset
        self.uniforms: list[float] = []  # Random numbers, drawn ahead.
        self.state_when_exposed = None  # An instance's attribute is quicker to read.

    @override
    def forget_draws(self) -> None:
        self.uniforms = []

    def draw_ahead(self) -> list[float]:
        """Replace `uniforms` by new ones."""
        draws: list[float] = self.own_generator().random(_DRAWS_AT_ONCE).tolist()
        self.uniforms = draws
        return draws

    @property
    def offer(self) -> Offer | None:
        """What is on offer, in labels and its undiscounted amount; None if there is no choice.

        A network's states are tuples of what is left of each resource.
        """
        if self.position is None:
            return None
        outcomes = np.array([self.position[self.outcome_entry]])
        return self.encoding.offers(self.indices(), outcomes)[0]

    def action_masks(self) -> Bools:
        """(2,) whether rejecting and accepting are real choices, as sb3-contrib asks for it."""
        outcome = OVER if self.position is None else self.position[self.outcome_entry]
        return action_mask(outcome).astype(bool)

    def indices(self) -> Ints:
        """The present observation as indices, in a batch of one."""
        if self.position is None:
            raise EpisodeError("there is no observation yet: call reset first")
        return self.indices_of(self.position)

    def indices_of(self, position: Sequence[int]) -> Ints:
        """The index observation of a position, in a batch of one."""
        raise NotImplementedError

    def frame(self, position: Sequence[int], mode: str) -> Frame:
        """The text or image of a position."""
        raise NotImplementedError

    @override
    def render(self) -> Frame:
        """Text for `ansi`, an image for `rgb_array`; `human` draws the image in a window."""
        if self.render_mode is None:
            gym.logger.warn(
                "render() needs a render_mode, such as gym.make(..., render_mode='ansi')"
            )
            return None
        if self.position is None:
            raise EpisodeError("render needs an episode: call reset first")

        frame = self.frame(self.position, self.render_mode)
        if self.render_mode != "human":
            return frame
        if self._window is None:
            self._window = Window(self.metadata["render_fps"])
        self._window.show(frame)
        return None

    @override
    def close(self) -> None:
        """Close the window, if there is one."""
        if self._window is not None:
            self._window.close()


class SequentialEnv(SingleEnv):
    """Accept or reject what each action would do, one action after the other.

    Actions:
        `Discrete(2)`: 0 rejects and 1 accepts. One step is one phase. Rejecting the last action
        but one carries out the last, unseen, in the same step. An action that is marked unseen
        shows nothing in its phase, and its outcome is drawn once it is accepted.

    Observations:
        `(state, phase, next_state, epoch)`, with `next_state == n_states` if nothing is shown.
        If an action can reach one state with different rewards, a fifth entry gives the
        outcome's rank among those. `observation="discrete"` gives one number instead, and
        `observation="features"` a float32 vector. On a grid, `observation="view"` shows what the
        cells nearby pay in the next `view_depth` epochs, by default 3.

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

    encoding: ModelEncoding
    position: tuple[int, int, int, int] | None  # epoch, state, phase, outcome
    outcome_entry = _OUTCOME

    def __init__(
        self,
        *,
        problem: str = "SMDP-v0",
        render_mode: str | None = None,
        observation: str = "indices",
        view_depth: int | None = None,
        **keywords: object,
    ) -> None:
        self.model = build_problem(problem, keywords)
        encoding = encoding_for(self.model, observation, view_depth=view_depth)
        super().__init__(encoding, render_mode)

    @override
    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observation, Info]:
        """Start an episode. `seed` seeds the noise only, never the problem."""
        state = self.chosen_start(options)
        super().reset(seed=seed)
        self.state_when_exposed = None

        draws = self.draw_ahead()
        tables, packed = self.encoding.views
        if state == DRAWN_START:
            state = begin(tables, draws.pop())
        outcome = offer(tables, packed, 0, state, 0, draws.pop())
        self.position = 0, state, 0, outcome

        if self.render_mode == "human":
            self.render()
        observation = self.encoding.observe_one(0, state, 0, outcome)
        mask = _CHOICE_MASK if is_choice(outcome) else _NO_CHOICE_MASK
        return observation, {"action_mask": mask.copy()}

    @override
    def step(self, action: Action) -> tuple[Observation, float, bool, bool, Info]:
        """Reject (0) or accept (1) the outcome on offer."""
        # Each call would slow a step, so predicates and `action_mask` are written out.
        self.last_step = next(STEP_NUMBERS)
        position = self.position
        if position is None or position[_OUTCOME] == OVER:
            raise EpisodeError(NOT_UNDER_WAY)
        if type(action) is not int or not 0 <= action <= 1:
            action = checked_action(action)

        if self.state_when_exposed is not None:
            self.detect_reseeding()
        draws = self.uniforms
        if len(draws) < _DRAWS_PER_STEP:
            draws = self.draw_ahead()

        tables, packed = self.encoding.views
        epoch, state, phase, outcome = position
        epoch, state, phase, reward, over = advance(
            tables, packed, epoch, state, phase, outcome, action, draws.pop(), draws.pop()
        )
        outcome = OVER if over else offer(tables, packed, epoch, state, phase, draws.pop())
        self.position = epoch, state, phase, outcome

        if self.render_mode == "human":
            self.render()
        observation = self.encoding.observe_one(epoch, state, phase, outcome)
        if outcome >= 0 or outcome == UNSEEN:
            mask = _CHOICE_MASK
        elif over:
            mask = _ENDED_MASK
        else:
            mask = _NO_CHOICE_MASK
        return observation, reward, over, False, {"action_mask": mask.copy()}

    @override
    def indices_of(self, position: Sequence[int]) -> Ints:
        epoch, state, phase, outcome = position
        return self.encoding.indices(epoch, state, phase, np.array([outcome]))

    def place_at(self, indices: Ints) -> None:
        """Stand at this one index observation."""
        indices = np.reshape(indices, (1, -1))
        epoch, state, phase = indices[0, [EPOCH, STATE, PHASE]].tolist()
        outcome = self.encoding.locate(indices).item()
        self.position = epoch, state, phase, outcome

    @override
    def frame(self, position: Sequence[int], mode: str) -> Frame:
        return render(self.encoding, position, mode)


def action_mask(outcome: int) -> Array:
    """(2,) int8: whether rejecting and accepting are real choices. It is shared, so copy it."""
    if is_choice(outcome):
        return _CHOICE_MASK
    return _ENDED_MASK if is_over(outcome) else _NO_CHOICE_MASK


def checked_action(action: Action) -> int:
    """0 or 1, from a number of any kind."""
    is_wrapped = isinstance(action, np.ndarray | np.generic) and action.size == 1
    value = action.item() if is_wrapped else action
    if not isinstance(value, int | float) or value not in (0, 1):
        raise InputError(f"action must be 0 (reject) or 1 (accept), not {quote(action)}")
    return int(value)
