"""The Gymnasium environment."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from typing_extensions import override

from ..support.arrays import Bools, Ints
from ..support.errors import InputError, quote
from .base_encoding import ModelEncoding, Observation, ProblemEncoding
from .base_env import STEP_NUMBERS, BaseEnv, EpisodeError, Info
from .dynamics import advance, begin, offer
from .encodings import encoding_for
from .observations import EPOCH, PHASE, STATE, Offer
from .positions import OVER, UNSEEN, is_choice
from .registry import build_problem
from .rendering import Frame, Window, render

_CHOICE, _NO_CHOICE, _ENDED = (np.array(mask, np.int8) for mask in ((1, 1), (0, 1), (0, 0)))
_DRAWS_AT_ONCE = 64
NOT_UNDER_WAY = "step needs an episode that has not ended: call reset first"

Action: TypeAlias = Any  # 0 or 1 as a number of any kind; for a vector environment, one a copy.


class SingleEnv(BaseEnv, gym.Env[Observation, Action]):
    """What single environments share: the spaces, numbers drawn ahead, and the window."""

    metadata = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 4}  # noqa: RUF012
    played_on = ("uniforms",)
    _window: Window | None = None  # It opens with the first frame.

    def __init__(self, encoding: ProblemEncoding, render_mode: str | None) -> None:
        super().__init__(encoding, render_mode)
        self.action_space = gym.spaces.Discrete(2)
        self.observation_space = encoding.space
        self.position: tuple[int, ...] | None = None  # None before the first reset
        self.uniforms: list[float] = []  # Random numbers, drawn ahead.
        self.lent_at = None  # A step reads it sooner here than from the class.

    @override
    def forget_draws(self) -> None:
        self.uniforms = []

    def draw_ahead(self) -> list[float]:
        """Replace `uniforms` by new ones."""
        draws: list[float] = self.own_generator().random(_DRAWS_AT_ONCE).tolist()
        self.uniforms = draws
        return draws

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
        self._window = self._window or Window(self.metadata["render_fps"])
        self._window.show(frame)
        return None

    @override
    def close(self) -> None:
        """Close the window, if there is one."""
        if self._window:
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

    encoding: ModelEncoding
    position: tuple[int, int, int, int] | None  # epoch, state, phase, outcome

    def __init__(
        self,
        *,
        problem: str = "SMDP-v0",
        render_mode: str | None = None,
        observation: str = "indices",
        **keywords: object,
    ) -> None:
        self.model = build_problem(problem, keywords)
        super().__init__(encoding_for(self.model, observation), render_mode)

    @override
    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observation, Info]:
        """Start an episode. `seed` seeds the noise only, never the problem."""
        state = self.chosen_start(options)
        super().reset(seed=seed)
        self.lent_at = None
        draws = self.draw_ahead()
        tables, packed = self.encoding.views
        if state < 0:
            state = begin(tables, draws.pop())
        self.position = 0, state, 0, (outcome := offer(tables, packed, 0, state, 0, draws.pop()))
        if self.render_mode == "human":
            self.render()
        mask = _CHOICE if is_choice(outcome) else _NO_CHOICE
        return self.encoding.observe_one(0, state, 0, outcome), {"action_mask": mask.copy()}

    @override
    def step(self, action: Action) -> tuple[Observation, float, bool, bool, Info]:
        """Reject (0) or accept (1) the outcome on offer."""
        self.last_step = next(STEP_NUMBERS)
        position = self.position
        if position is None or position[3] == OVER:
            raise EpisodeError(NOT_UNDER_WAY)
        if type(action) is not int or not 0 <= action <= 1:
            action = checked_action(action)
        if self.lent_at is not None:
            self.detect_reseeding()
        draws = self.uniforms
        (tables, packed) = self.encoding.views
        if len(draws) < 3:
            draws = self.draw_ahead()
        epoch, state, phase, outcome = position
        epoch, state, phase, reward, over = advance(
            tables, packed, epoch, state, phase, outcome, action, draws.pop(), draws.pop()
        )
        outcome = OVER if over else offer(tables, packed, epoch, state, phase, draws.pop())
        self.position = epoch, state, phase, outcome
        if self.render_mode == "human":
            self.render()
        observation = self.encoding.observe_one(epoch, state, phase, outcome)
        mask = _CHOICE if outcome >= 0 or outcome == UNSEEN else _ENDED if over else _NO_CHOICE
        return observation, reward, over, False, {"action_mask": mask.copy()}

    @property
    def offer(self) -> Offer | None:
        """What is on offer, in labels and its undiscounted amount; None if there is no choice."""
        if self.position is None:
            return None
        return self.encoding.offers(self.indices(), np.array(self.position[3:]))[0]

    def action_masks(self) -> Bools:
        """(2,) whether rejecting and accepting are real choices, as sb3-contrib asks for it."""
        outcome = OVER if self.position is None else self.position[3]
        return np.array([is_choice(outcome), outcome != OVER])

    def indices(self) -> Ints:
        """(1, 4 or 5) the present observation as indices."""
        if self.position is None:
            raise EpisodeError("there is no observation yet: call reset first")
        epoch, state, phase, outcome = self.position
        return self.encoding.indices(epoch, state, phase, np.array([outcome]))

    def place_at(self, indices: Ints) -> None:
        """Stand at this one index observation."""
        indices = np.reshape(indices, (1, -1))
        epoch, state, phase = indices[0, [EPOCH, STATE, PHASE]].tolist()
        self.position = epoch, state, phase, self.encoding.locate(indices).item()

    @override
    def frame(self, position: Sequence[int], mode: str) -> Frame:
        return render(self.encoding, position, mode)


def checked_action(action: Action) -> int:
    """0 or 1, from a number of any kind."""
    is_wrapped = isinstance(action, np.ndarray | np.generic) and action.size == 1
    value = action.item() if is_wrapped else action
    if not isinstance(value, int | float) or value not in (0, 1):
        raise InputError(f"action must be 0 (reject) or 1 (accept), not {quote(action)}")
    return int(value)
