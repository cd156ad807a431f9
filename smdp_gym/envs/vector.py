"""The native vector environment behind `gym.make_vec`."""

from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space
from typing_extensions import override

from ..support.arrays import Array, Bools, Floats, Ints
from ..support.errors import InputError, quote, whole_number
from ..support.memory import require_memory
from .attributes import CopyAttributes
from .base_encoding import ModelEncoding, Observation, ProblemEncoding, Start
from .base_env import STEP_NUMBERS, BaseEnv, EpisodeError, Info
from .dynamics import Copies, reset_copies, step_copies
from .encodings import encoding_for
from .observations import EPOCH, PHASE, STATE, Offer
from .positions import OVER, is_choice
from .registry import build_problem
from .rendering import Frame, render
from .single import Action
from .versions import AutoresetMode, checked_mode

# A step of one copy costs about as much as this many turns of a planner's inner loop.
WORK_PER_COPY = 20
# A copy's own stream is a key that moves on by this. Keys are odd and this is even, so that 0 can
# stand for no stream.
_STREAM_STEP = np.uint64(0xD1342543DE82EF96)

Seeds: TypeAlias = Any  # None, one whole number, or for each copy one of those.


class NativeVectorEnv(BaseEnv, CopyAttributes, VectorEnv[Observation, Action, Array]):
    """Copies of a single environment, stepped by a subclass's kernels.

    Gymnasium's autoreset modes, `max_episode_steps` and a list of seeds work as they do in
    `SyncVectorEnv`. One whole number seeds a generator that feeds all copies, which is quicker.
    """

    metadata = {  # noqa: RUF012
        "render_modes": ["ansi", "rgb_array"],
        "render_fps": 4,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }
    played_on = "copies", "_steps", "_streams"

    def __init__(
        self,
        encoding: ProblemEncoding,
        num_envs: int,
        autoreset_mode: AutoresetMode | str,
        render_mode: str | None,
        max_episode_steps: int | None,
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs, 1)
        self.autoreset_mode = checked_mode(autoreset_mode)
        self.max_episode_steps: int | None = None
        if max_episode_steps not in (None, -1):  # As for `gym.make`.
            self.max_episode_steps = whole_number("max_episode_steps", max_episode_steps, 1)
        super().__init__(encoding, render_mode)
        self.metadata["autoreset_mode"] = self.autoreset_mode
        self.single_action_space = gym.spaces.Discrete(2)
        self.single_observation_space = space = self.encoding.space
        # The batch's space and a step's results hold several arrays of observations.
        entries = max(space.shape or (1,))
        require_memory((100 + 50 * entries) * self.num_envs, f"num_envs={quote(num_envs)}")
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(space, self.num_envs)
        self.copies = Copies(
            np.zeros((self.num_envs, len(self.encoding.sizes)), np.int64),
            np.zeros((self.num_envs, 2), np.int8),
            np.full(self.num_envs, OVER, np.int64),
        )
        self._steps = np.zeros(self.num_envs, np.int64)  # Counted only under a time limit.
        self._streams = np.zeros(0, np.uint64)  # One for each copy, after a list of seeds.
        self._started = False

    @override
    def __setstate__(self, state: Info) -> None:
        super().__setstate__(state)
        if "_streams" not in state:  # Pickled by release 1.0.0.
            self.max_episode_steps, self._steps = None, np.zeros(self.num_envs, np.int64)
            self.forget_draws()

    def start_copies(self, chosen: Ints, start: Start, key: np.uint64, streams: Ints) -> None:
        """Start the `chosen` copies anew. Each draws from its own stream, or else from `key`."""
        raise NotImplementedError

    def advance_copies(
        self, accept: Bools, key: np.uint64, streams: Ints, rewards: Floats, ended: Bools
    ) -> None:
        """Step every copy, and fill `rewards` and `ended`. One that has ended starts anew."""
        raise NotImplementedError

    def frames(self, mode: str) -> tuple[Frame, ...]:
        """The text or image of each copy."""
        raise NotImplementedError

    @override
    def forget_draws(self) -> None:
        self._streams = np.zeros(0, np.uint64)

    @override
    def reset(self, *, seed: Seeds = None, options: Info | None = None) -> tuple[Array, Info]:
        """Start every copy anew, or those in `options["reset_mask"]`."""
        start = self.chosen_start(options, "reset_mask")
        chosen = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if chosen.dtype != bool or chosen.shape != (self.num_envs,):
            raise InputError(f'options["reset_mask"] must be {self.num_envs} booleans')
        if not self._started and not chosen.all():
            raise EpisodeError("the first reset must start every copy")
        self.detect_reseeding()
        self._seed(seed, chosen)
        self.restart(np.flatnonzero(chosen), start)
        self._started = True
        return self.observe(), self._info(chosen.copy())

    @override
    def step(self, actions: Action) -> tuple[Array, Floats, Bools, Bools, Info]:
        """Reject (0) or accept (1) the outcome on offer in each copy."""
        rewards, ended, truncated = self.advance(actions)
        final: Info = {}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and (done := ended | truncated).any():
            final = self._final_info(done)
            self.restart(done.nonzero()[0], self.encoding.start({}))
        info = self._info(np.ones(self.num_envs, bool)) | final
        return self.observe(), rewards, ended, truncated, info

    def advance(self, actions: Action) -> tuple[Floats, Bools, Bools]:
        """The rewards, terminations and truncations of a step, after which no copy restarts."""
        self.last_step = next(STEP_NUMBERS)
        accept = self._checked(actions)
        self.detect_reseeding()
        copies = self.copies
        count = self.num_envs
        limit = self.max_episode_steps
        if limit is not None:
            copies.outcome[self._steps >= limit] = OVER
            self._steps = np.where(copies.outcome == OVER, 0, self._steps + 1)
        rewards = np.empty(count)
        ended = np.empty(count, bool)
        self.advance_copies(accept, self._key(), self._streams, rewards, ended)
        if len(self._streams):
            self._streams[self._streams != 0] += _STREAM_STEP
        return rewards, ended, np.zeros(count, bool) if limit is None else self._steps >= limit

    @property
    def offer(self) -> tuple[Offer | None, ...]:
        """Each copy's offer, in labels and its undiscounted amount; None if there is no choice."""
        return self.encoding.offers(self.copies.observation, self.copies.outcome)

    def action_masks(self) -> Bools:
        """(num_envs, 2) whether rejecting and accepting are real choices."""
        return self.copies.action_mask.astype(bool)

    @override
    def render(self) -> tuple[Frame, ...] | None:
        """One frame for each copy."""
        if self.render_mode is None:
            return None
        if not self._started:
            raise EpisodeError("render needs an episode: call reset first")
        return self.frames(self.render_mode)

    def indices(self) -> Ints:
        """The present observations as indices, one a row."""
        return self.copies.observation.copy()

    def place_at(self, indices: Ints) -> None:
        """Stand at these index observations, one for each copy."""
        copies = self.copies
        copies.outcome[:] = self.encoding.locate(indices)
        copies.observation[:] = indices
        copies.action_mask[:, 0] = is_choice(copies.outcome)
        copies.action_mask[:, 1] = 1
        self._steps[:] = 0
        self._started = True

    def _seed(self, seed: Seeds, chosen: Bools) -> None:
        if seed is None:
            return
        if not isinstance(seed, list | tuple | range) and np.ndim(seed) == 0:
            seed = whole_number("seed", seed)
            if chosen.all() or not len(self._streams):
                super().reset(seed=seed)  # The new generator ends the streams.
                return
            seed = range(seed, seed + self.num_envs)
        if len(seed) != self.num_envs:
            raise InputError(f"seed must list {self.num_envs} seeds, one a copy, not {len(seed)}")
        seeds = [None if each is None else whole_number("seed", each) for each in seed]
        if not len(self._streams):
            self._streams = np.zeros(self.num_envs, np.uint64)
        everyone = chosen.all()
        for copy in np.flatnonzero(chosen):
            if seeds[copy] is not None:
                key = np.random.SeedSequence(seeds[copy]).generate_state(1, np.uint64)[0]
                self._streams[copy] = key | np.uint64(1)
            elif everyone and not self._streams[copy]:
                self._streams[copy] = self._key() | np.uint64(1)

    def _checked(self, actions: Action) -> Bools:
        if not self._started:
            raise EpisodeError("step needs an episode: call reset first")
        if self.autoreset_mode is AutoresetMode.DISABLED:
            done = self.copies.outcome == OVER
            if self.max_episode_steps is not None:
                done |= self._steps >= self.max_episode_steps
            if done.any():
                raise EpisodeError(
                    f"the episode of copy {np.argmax(done)} has ended: reset it with reset_mask"
                )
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

    def restart(self, index: Ints, start: Start) -> None:
        """Start the copies with these numbers anew."""
        own = index[self._streams[index] != 0] if len(self._streams) else None
        key = self._key() if own is None or len(own) < len(index) else np.uint64(0)
        self.start_copies(index, start, key, self._streams)
        if own is not None:
            self._streams[own] += _STREAM_STEP
        if self.max_episode_steps is not None:
            self._steps[index] = 0

    def observe(self) -> Array:
        """The present observations, in a new array."""
        return self.encoding.observe(self.copies.observation, self.copies.outcome)

    def _final_info(self, done: Bools) -> Info:
        observations = self.observe()
        np.multiply(observations.T, done, out=observations.T)
        mask = self.copies.action_mask
        cut_short = self.max_episode_steps is not None
        return {
            "final_obs": observations,
            "_final_obs": done.copy(),
            "final_info": {
                "action_mask": mask * done[:, None] if cut_short else np.zeros_like(mask),
                "_action_mask": done.copy(),
            },
            "_final_info": done.copy(),
        }

    def _key(self) -> np.uint64:
        """Seeds all of a kernel's draws, which is quicker than making each of them here."""
        return np.uint64(self.own_generator().bit_generator.random_raw())

    def _info(self, present: Bools) -> Info:
        return {"action_mask": self.copies.action_mask.copy(), "_action_mask": present}


class SequentialVectorEnv(NativeVectorEnv):
    """`num_envs` copies of `SequentialEnv`."""

    encoding: ModelEncoding

    def __init__(
        self,
        num_envs: int = 1,
        *,
        problem: str = "SMDP-v0",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        observation: str = "indices",
        max_episode_steps: int | None = None,
        **keywords: object,
    ) -> None:
        self.model = build_problem(problem, keywords)
        encoding = encoding_for(self.model, observation)
        super().__init__(encoding, num_envs, autoreset_mode, render_mode, max_episode_steps)

    @override
    def start_copies(self, chosen: Ints, start: Start, key: np.uint64, streams: Ints) -> None:
        restart = reset_copies.for_work(WORK_PER_COPY * len(chosen))
        tables = self.encoding.tables
        packed = self.encoding.packed
        restart(tables, packed, self.copies, chosen, start, key, streams)

    @override
    def advance_copies(
        self, accept: Bools, key: np.uint64, streams: Ints, rewards: Floats, ended: Bools
    ) -> None:
        step = step_copies.for_work(WORK_PER_COPY * len(accept))
        tables = self.encoding.tables
        packed = self.encoding.packed
        step(tables, packed, self.copies, accept, key, streams, rewards, ended)

    @override
    def frames(self, mode: str) -> tuple[Frame, ...]:
        copies = self.copies
        positions = np.column_stack((copies.observation[:, [EPOCH, STATE, PHASE]], copies.outcome))
        return tuple(render(self.encoding, position, mode) for position in positions.tolist())
