"""The native vector environment behind `gym.make_vec`."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ..support.arrays import Bools, Floats, Ints
from ..support.errors import InputError, quote, whole_number
from ..support.memory import require_memory
from .dynamics import OVER, Copies, reset_copies, step_copies, tabulate
from .observations import EPOCH, PHASE, STATE, observation_space
from .options import chosen_start, render_modes
from .registry import build_problem
from .rendering import render
from .single import EpisodeError

# A step of one copy costs about as much as this many turns of a planner's inner loop.
_WORK_PER_COPY = 20


class SequentialVectorEnv(VectorEnv[Ints, Any, Any]):
    """`num_envs` copies of `SequentialEnv`, stepped by one kernel and fed by one generator.

    All three of Gymnasium's autoreset modes work, as they do in `SyncVectorEnv`.
    """

    metadata = {  # noqa: RUF012
        "render_modes": ["ansi", "rgb_array"],
        "render_fps": 4,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        *,
        problem: str = "SMDP-v0",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **keywords: Any,
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs, 1)
        require_memory(300 * self.num_envs, f"num_envs={num_envs}")
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            known = ", ".join(repr(mode.value) for mode in AutoresetMode)
            raise InputError(
                f"autoreset_mode must be one of {known}, not {quote(autoreset_mode)}"
            ) from None
        self.model = build_problem(problem, keywords)
        self.metadata = {
            **self.metadata,
            "render_modes": render_modes(self.model, render_mode, self.metadata["render_modes"]),
            "autoreset_mode": self.autoreset_mode,
        }
        self.render_mode = render_mode
        self.single_action_space = gym.spaces.Discrete(2)
        self.single_observation_space = space = observation_space(self.model)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(space, self.num_envs)
        self._tables = tabulate(self.model)
        self._copies = Copies(
            np.zeros((self.num_envs, len(space.nvec)), np.int64),
            np.zeros((self.num_envs, 2), np.int8),
            np.full(self.num_envs, OVER, np.int64),
        )
        self._started = False

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Ints, dict[str, Any]]:
        """Start every copy anew, or those in `options["reset_mask"]`."""
        start = chosen_start(self.model, options, "reset_mask")
        chosen = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if chosen.dtype != bool or chosen.shape != (self.num_envs,):
            raise InputError(f'options["reset_mask"] must be {self.num_envs} booleans')
        if not self._started and not chosen.all():
            raise EpisodeError("the first reset must start every copy")
        if isinstance(seed, list | tuple):
            entropy = [whole_number("seed", each) for each in seed if each is not None]
            seed = int(np.random.SeedSequence(entropy).generate_state(1)[0]) if entropy else None
        super().reset(seed=seed)
        self._restart(chosen, start)
        self._started = True
        return self._copies.observation.copy(), self._info(chosen.copy())

    def step(self, actions: Any) -> tuple[Ints, Floats, Bools, Bools, dict[str, Any]]:
        """Reject (0) or accept (1) the outcome on offer in each copy."""
        accept = self._checked(actions)
        copies, count = self._copies, self.num_envs
        rewards, ended = np.empty(count), np.empty(count, bool)
        step = step_copies.for_work(_WORK_PER_COPY * count)
        step(self._tables, copies, accept, self._key(), rewards, ended)
        final: dict[str, Any] = {}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and ended.any():
            final = {
                "final_obs": copies.observation * ended[:, None],
                "_final_obs": ended.copy(),
                "final_info": {
                    "action_mask": np.zeros_like(copies.action_mask),
                    "_action_mask": ended.copy(),
                },
                "_final_info": ended.copy(),
            }
            self._restart(ended, -1)
        info = self._info(np.ones(count, bool)) | final
        return copies.observation.copy(), rewards, ended, np.zeros(count, bool), info

    def render(self) -> tuple[Any, ...] | None:
        """One frame for each copy."""
        if self.render_mode is None:
            return None
        if not self._started:
            raise EpisodeError("render needs an episode: call reset first")
        positions = np.column_stack(
            (self._copies.observation[:, [EPOCH, STATE, PHASE]], self._copies.outcome)
        )
        return tuple(
            render(self.model, self._tables, position, self.render_mode)
            for position in positions.tolist()
        )

    def _checked(self, actions: Any) -> Bools:
        if not self._started:
            raise EpisodeError("step needs an episode: call reset first")
        if self.autoreset_mode is AutoresetMode.DISABLED and OVER in self._copies.outcome:
            copy = np.argmax(self._copies.outcome == OVER)
            raise EpisodeError(f"the episode of copy {copy} has ended: reset it with reset_mask")
        actions = np.asarray(actions)
        if actions.shape != (self.num_envs,):
            raise InputError(f"actions must have shape ({self.num_envs},), not {actions.shape}")
        accept: Bools = actions == 1
        if np.count_nonzero(valid := accept | (actions == 0)) < self.num_envs:
            copy = np.argmin(valid)
            raise InputError(
                f"the action of copy {copy} must be 0 (reject) or 1 (accept), "
                f"not {quote(actions[copy])}"
            )
        return accept

    def _restart(self, chosen: Bools, start: int) -> None:
        index = np.flatnonzero(chosen)
        restart = reset_copies.for_work(_WORK_PER_COPY * len(index))
        restart(self._tables, self._copies, index, start, self._key())

    def _key(self) -> np.uint64:
        """Seeds all of a kernel's draws, which is quicker than making each of them here."""
        return np.uint64(self.np_random.bit_generator.random_raw())

    def _info(self, present: Bools) -> dict[str, Any]:
        return {"action_mask": self._copies.action_mask.copy(), "_action_mask": present}
