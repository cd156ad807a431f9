"""The native vector environment behind `gym.make_vec`.

A kernel makes all its random numbers from a *key*, which is one draw of the generator. After a list
of seeds, each copy has a *stream* instead: a key of its own, which moves on at each use. Its
episodes then do not depend on the other copies.
"""

from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space
from typing_extensions import override

from ..support.arrays import Array, Bools, Floats, Ints
from ..support.errors import InputError, quote, whole_number
from ..support.memory import require_memory
from ..support.messages import Placeholder, argument, option
from .attributes import CopyAttributes
from .base_encoding import ModelEncoding, Observation, ProblemEncoding, Start
from .base_env import STEP_NUMBERS, BaseEnv, EpisodeError, Info
from .dynamics import Copies, reset_copies, step_copies
from .encodings import encoding_for
from .observations import EPOCH, PHASE, STATE, Offer
from .positions import OVER, is_choice, is_over
from .registry import build_problem
from .rendering import Frame, render
from .single import Action
from .versions import AutoresetMode, checked_mode

# A step of one copy costs about as much as this many turns of a planner's inner loop.
WORK_PER_COPY = 20
# A stream moves on by this. Streams are odd and this is even, so that 0 can stand for no stream.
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

        space = self.encoding.space
        self.single_action_space = gym.spaces.Discrete(2)
        self.single_observation_space = space
        # The batch's space and a step's results hold several arrays of observations.
        n_entries = space.shape[0] if space.shape else 1
        bytes_per_copy = 100 + 50 * n_entries
        asked_for = option("num_envs", Placeholder(quote(num_envs)))
        require_memory(bytes_per_copy * self.num_envs, asked_for)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(space, self.num_envs)

        self.copies = Copies(
            observation=np.zeros((self.num_envs, len(self.encoding.sizes)), np.int64),
            action_mask=np.zeros((self.num_envs, 2), np.int8),
            outcome=np.full(self.num_envs, OVER, np.int64),
        )
        self._steps = np.zeros(self.num_envs, np.int64)  # Counted only under a time limit.
        self._streams = np.zeros(0, np.uint64)  # One for each copy, after a list of seeds.
        self._started = False

    @override
    def __setstate__(self, state: Info) -> None:
        super().__setstate__(state)
        if "_streams" not in state:  # Pickled by release 1.0.0.
            self.max_episode_steps = None
            self._steps = np.zeros(self.num_envs, np.int64)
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
        chosen = np.ones(self.num_envs, bool)
        if options and "reset_mask" in options:
            chosen = np.asarray(options["reset_mask"])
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
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            done = ended | truncated
            if done.any():
                final = self._final_info(done)
                self.restart(done.nonzero()[0], self.encoding.start({}))
        info = self._info(np.ones(self.num_envs, bool)) | final
        return self.observe(), rewards, ended, truncated, info

    def advance(self, actions: Action) -> tuple[Floats, Bools, Bools]:
        """A step's rewards, terminations and truncations. Copies that end in it stay ended."""
        self.last_step = next(STEP_NUMBERS)
        accept = self._checked(actions)
        self.detect_reseeding()

        copies = self.copies
        count = self.num_envs
        limit = self.max_episode_steps
        if limit is not None:
            # A copy that the last step truncated starts anew in this one, as if it had ended.
            copies.outcome[self._steps >= limit] = OVER
            self._steps = np.where(is_over(copies.outcome), 0, self._steps + 1)

        rewards = np.empty(count)
        ended = np.empty(count, bool)
        self.advance_copies(accept, self._key(), self._streams, rewards, ended)
        if len(self._streams):
            self._streams[self._streams != 0] += _STREAM_STEP

        truncated = np.zeros(count, bool) if limit is None else self._steps >= limit
        return rewards, ended, truncated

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
        """Seed the generator with one number, or the streams of the `chosen` copies with a list."""
        if seed is None:
            return
        if isinstance(seed, list | tuple | range) or np.ndim(seed) > 0:
            self._seed_streams(seed, chosen)
            return

        seed = whole_number("seed", seed)
        if len(self._streams) and not chosen.all():
            # The other copies keep their streams, so these need streams too.
            self._seed_streams(range(seed, seed + self.num_envs), chosen)
        else:
            super().reset(seed=seed)  # The new generator ends the streams.

    def _seed_streams(self, given: Seeds, chosen: Bools) -> None:
        """Give each `chosen` copy the stream of its seed. With None, it keeps any that it has."""
        if len(given) != self.num_envs:
            raise InputError(
                argument("seed") + f" must list {self.num_envs} seeds, one a copy, not {len(given)}"
            )
        seeds = [None if each is None else whole_number("seed", each) for each in given]
        if not len(self._streams):
            self._streams = np.zeros(self.num_envs, np.uint64)

        all_chosen = chosen.all()
        for copy in np.flatnonzero(chosen):
            if seeds[copy] is not None:
                key = np.random.SeedSequence(seeds[copy]).generate_state(1, np.uint64)[0]
                self._streams[copy] = key | np.uint64(1)
            elif all_chosen and not self._streams[copy]:
                self._streams[copy] = self._key() | np.uint64(1)

    def _checked(self, actions: Action) -> Bools:
        """(num_envs,) whether each copy accepts. Raise if the step cannot be taken."""
        if not self._started:
            raise EpisodeError("step needs an episode: call reset first")
        if self.autoreset_mode is AutoresetMode.DISABLED:
            done = is_over(self.copies.outcome)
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
        valid = accept | (actions == 0)
        if np.count_nonzero(valid) < self.num_envs:
            copy = np.argmin(valid)
            raise InputError(
                f"the action of copy {copy} must be 0 (reject) or 1 (accept), "
                f"not {quote(actions[copy])}"
            )
        return accept

    def restart(self, index: Ints, start: Start) -> None:
        """Start the copies with these numbers anew."""
        if len(self._streams):
            with_stream = index[self._streams[index] != 0]
            # The generator is left alone unless some copy draws from it.
            key = self._key() if len(with_stream) < len(index) else np.uint64(0)
            self.start_copies(index, start, key, self._streams)
            self._streams[with_stream] += _STREAM_STEP
        else:
            self.start_copies(index, start, self._key(), self._streams)
        if self.max_episode_steps is not None:
            self._steps[index] = 0

    def observe(self) -> Array:
        """The present observations, in a new array."""
        return self.encoding.observe(self.copies.observation, self.copies.outcome)

    def _final_info(self, done: Bools) -> Info:
        """What the `done` copies last showed, in Gymnasium's layout. Other rows hold zeros."""
        observations = self.observe()
        np.multiply(observations.T, done, out=observations.T)
        if self.max_episode_steps is None:  # Only a truncated copy has a choice left.
            mask = np.zeros_like(self.copies.action_mask)
        else:
            mask = self.copies.action_mask * done[:, None]
        return {
            "final_obs": observations,
            "_final_obs": done.copy(),
            "final_info": {
                "action_mask": mask,
                "_action_mask": done.copy(),
            },
            "_final_info": done.copy(),
        }

    def _key(self) -> np.uint64:
        """Seeds all of a kernel's draws, which is quicker than making each of them here."""
        return np.uint64(self.own_generator().bit_generator.random_raw())

    def _info(self, present: Bools) -> Info:
        """In Gymnasium's layout, a key with an underscore says which copies have that entry."""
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
        view_depth: int | None = None,
        **keywords: object,
    ) -> None:
        self.model = build_problem(problem, keywords)
        encoding = encoding_for(self.model, observation, view_depth=view_depth)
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
