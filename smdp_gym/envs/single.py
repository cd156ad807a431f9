"""The Gymnasium environment."""

from typing import Any

import gymnasium as gym
import numpy as np

from ..support.arrays import Ints
from ..support.errors import InputError, quote
from .dynamics import OVER, Tables, advance, begin, offer, tabulate
from .observations import EPOCH, NEXT_STATE, PHASE, RANK, STATE, observation_space
from .options import chosen_start, render_modes
from .registry import build_problem
from .rendering import Window, render

_CHOICE, _NO_CHOICE, _ENDED = (np.array(mask, np.int8) for mask in ((1, 1), (0, 1), (0, 0)))
_DRAWS_AT_ONCE = 64


class EpisodeError(InputError, gym.error.ResetNeeded):
    """A step or a frame outside an episode."""


class SequentialEnv(gym.Env[Ints, Any]):
    """Accept or reject what each action would do, one action after the other.

    Actions:
        `Discrete(2)`: 0 rejects and 1 accepts. One step is one phase. Rejecting the last action
        but one carries out the last, unseen, in the same step.

    Observations:
        `(state, phase, next_state, epoch)`, with `next_state == n_states` if nothing is shown.
        If an action can reach one state with different rewards, a fifth entry gives the
        outcome's rank among those.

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
        self, *, problem: str = "SMDP-v0", render_mode: str | None = None, **keywords: Any
    ) -> None:
        self.model = build_problem(problem, keywords)
        modes = render_modes(self.model, render_mode, self.metadata["render_modes"])
        self.metadata = {**self.metadata, "render_modes": modes}
        self.render_mode = render_mode
        self.action_space = gym.spaces.Discrete(2)
        self.observation_space = observation_space(self.model)
        self._position: tuple[int, int, int, int] | None = None  # epoch, state, phase, outcome
        self._luck: list[float] = []
        self._attach()

    def _attach(self) -> None:
        """Make what cannot be pickled."""
        fields: list[Any] = [
            memoryview(field) if isinstance(field, np.ndarray) else field  # type: ignore[arg-type]
            for field in tabulate(self.model)
        ]
        self._tables = Tables(*fields)
        # Filling this in place and copying it takes half the time of making a new array.
        self._observation = np.zeros(len(self.observation_space.nvec), np.int64)  # type: ignore[attr-defined]
        self._entries = self._observation.data
        self._window = Window(self.metadata["render_fps"])

    def __getstate__(self) -> dict[str, Any]:
        return {
            key: value
            for key, value in vars(self).items()
            if key not in ("_tables", "_entries", "_window")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._attach()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Ints, dict[str, Any]]:
        """Start an episode. `seed` seeds the noise only, never the problem."""
        state = chosen_start(self.model, options)
        super().reset(seed=seed)
        luck = self._luck = self.np_random.random(_DRAWS_AT_ONCE).tolist()
        if state < 0:
            state = begin(self._tables, luck.pop())
        return self._show(0, state, 0, offer(self._tables, 0, state, 0, luck.pop()))

    def step(self, action: Any) -> tuple[Ints, float, bool, bool, dict[str, Any]]:
        """Reject (0) or accept (1) the outcome on offer."""
        if self._position is None or self._position[3] == OVER:
            raise EpisodeError("step needs an episode that has not ended: call reset first")
        if type(action) is not int or not 0 <= action <= 1:
            action = _choice(action)
        luck, tables = self._luck, self._tables
        if len(luck) < 3:
            luck = self._luck = self.np_random.random(_DRAWS_AT_ONCE).tolist()
        epoch, state, phase, outcome = self._position
        epoch, state, phase, reward, over = advance(
            tables, epoch, state, phase, outcome, action, luck.pop(), luck.pop()
        )
        outcome = OVER if over else offer(tables, epoch, state, phase, luck.pop())
        observation, info = self._show(epoch, state, phase, outcome)
        return observation, reward, over, False, info

    def _show(
        self, epoch: int, state: int, phase: int, outcome: int
    ) -> tuple[Ints, dict[str, Any]]:
        self._position = epoch, state, phase, outcome
        tables, entries = self._tables, self._entries
        if outcome >= 0:
            entries[NEXT_STATE], mask = tables.next_state[outcome], _CHOICE
        else:
            entries[NEXT_STATE], mask = tables.n_states, _ENDED if outcome == OVER else _NO_CHOICE
        entries[STATE], entries[PHASE], entries[EPOCH] = state, phase, epoch
        if len(entries) > RANK:
            entries[RANK] = tables.rank[outcome] if outcome >= 0 else 0
        if self.render_mode == "human":
            self.render()
        return self._observation.copy(), {"action_mask": mask.copy()}

    def render(self) -> Any:
        """Text for `ansi`, an image for `rgb_array`; `human` draws the image in a window."""
        if self.render_mode is None:
            gym.logger.warn(
                "render() needs a render_mode, such as gym.make(..., render_mode='ansi')"
            )
            return None
        if self._position is None:
            raise EpisodeError("render needs an episode: call reset first")
        frame = render(self.model, self._tables, self._position, self.render_mode)
        if self.render_mode != "human":
            return frame
        self._window.show(frame)
        return None

    def close(self) -> None:
        """Close the window, if there is one."""
        self._window.close()


def _choice(action: Any) -> int:
    value = (
        action.item()
        if isinstance(action, np.ndarray | np.generic) and action.size == 1
        else action
    )
    if not isinstance(value, int | float) or value not in (0, 1):
        raise InputError(f"action must be 0 (reject) or 1 (accept), not {quote(action)}")
    return int(value)
