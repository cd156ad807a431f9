"""A stand-in for the user's environment, which can be played and asked without disturbing it.

The very objects are borrowed, because a wrapper's function or the policy may hold on to them. Each
gets a copy of its attributes, with any statistics frozen, and its own back at the end.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from copy import deepcopy

import gymnasium as gym
import numpy as np

from smdp_gym import InputError, ResourceNetwork
from smdp_gym.envs.base_encoding import ProblemEncoding
from smdp_gym.envs.base_env import STEP_NUMBERS, EpisodeError
from smdp_gym.envs.networks.environments import NetworkEnv
from smdp_gym.envs.observations import Offer
from smdp_gym.envs.single import SequentialEnv
from smdp_gym.envs.versions import AutoresetMode
from smdp_gym.support import Array, Ints, listing

from .chain import Effect, Link, WrapperChain, remote_error
from .layers import AnyEnv, Observations, inner_slot, is_remote, layers

# Harmless, but an agent or a wrapper above them may rely on what they add. A time limit that the
# model never reaches can still be reached through a wrapper that makes episodes longer.
_KEPT = ("ActionMasker", "DictInfoToList", "RecordEpisodeStatistics", "TimeLimit")
# A wrapper with one of these effects must be stepped. Others can be applied to observations later.
_MUST_STEP = Effect.REMEMBERS, Effect.CHANGES_PLAY
# These call a function of the user's, or render, and so may read the environment's position.
_READ_ENVIRONMENT = ("TransformObservation", "AddRenderObservation", "ActionMasker")


def reads_environment(wrappers: WrapperChain) -> bool:
    """Whether a wrapper may read the environment, and not just the observation it is handed."""
    for link in wrappers.links:
        name = link.known_as
        is_unknown_observer = name is None and link.effect is Effect.OBSERVES
        if is_unknown_observer or name in _READ_ENVIRONMENT:
            return True
    return False


class Snapshot:
    """Plays the first copy of `wrappers`, until `exits` closes. Observations come as batches.

    Offers are read from the environment beneath the wrappers, so it refuses to go on once they
    play another one in its place.
    """

    def __init__(self, wrappers: WrapperChain, exits: ExitStack) -> None:
        self._wrappers = wrappers
        self._exits = exits
        self._wrappers_read_core = reads_environment(wrappers)
        self._may_swap = any(link.effect is Effect.CHANGES_PLAY for link in wrappers.links)
        self._masker = wrappers.find("ActionMasker")

        self._core = self._borrow_core(wrappers)
        self._encoding = self._core.encoding
        self._cores = [self._core]  # With those of any other copies that are stepped along.
        self._top = self._core  # the outermost layer that is stepped
        self._links: list[Link] = []  # all that are borrowed, from the inside out
        self._unstepped: list[Link] = []  # those of them that lie above `_top`
        self._borrow_links()

    def _borrow_links(self) -> None:
        """Borrow the wrappers from the inside out, and find the outermost that must be stepped."""
        inner = self._core
        remote = None
        for link in self._wrappers.links:
            if is_remote(link.wrapper):
                remote = link.wrapper
                if link.effect is Effect.CHANGES_PLAY:
                    raise remote_error(remote, link.name)
                continue
            if link.effect is Effect.NONE and link.known_as not in _KEPT:
                continue

            self._borrow_wrapper(link.wrapper, inner)
            inner = link.wrapper
            self._links.append(link)

            # Stepping a vector wrapper steps all copies, so we avoid it where we can.
            if isinstance(link.wrapper, gym.Env) or link.effect in _MUST_STEP:
                if remote is not None:
                    raise remote_error(remote, link.name)
                self._top = link.wrapper
                self._unstepped = []
            else:
                self._unstepped.append(link)

    def reset(self, seed: int) -> Observations:
        """Start an episode, and give its first observation."""
        top = self._top
        if isinstance(top, gym.Env):
            observation, _ = top.reset(seed=seed)
        elif isinstance(top, gym.vector.VectorEnv):
            # With one seed and one action, all copies end together in any autoreset mode.
            observation, _ = top.reset(seed=[seed] * top.num_envs)  # type: ignore[arg-type]
        else:  # Stable-Baselines3's interface
            top.seed(seed)
            observation = top.reset()

        self._require_same_core()
        try:
            self._core.indices()
        except EpisodeError:  # The reset went to another environment.
            raise self._swap_error() from None
        return self._seen(observation)

    def step(self, action: int) -> tuple[Observations, float, bool, bool]:
        """The observation, the reward, and whether the episode is terminated or truncated.

        The observation is None at the end of an episode, where `end` gives it.
        """
        top = self._top
        # Every step of any of our environments takes a number from one counter.
        steps_before = [core.last_step for core in self._cores]
        number_before = next(STEP_NUMBERS)

        if isinstance(top, gym.Env):
            observation, reward, terminated, truncated, _ = top.step(action)
        elif isinstance(top, gym.vector.VectorEnv):
            actions = np.full(top.num_envs, action)
            observation, rewards, terminations, truncations, _ = top.step(actions)
            reward = rewards[0]
            terminated = terminations[0]
            truncated = truncations[0]
        else:  # Stable-Baselines3's interface
            observation, rewards, ended, infos = top.step(np.full(top.num_envs, action))
            reward = rewards[0]
            truncated = infos[0].get("TimeLimit.truncated", False)
            terminated = ended[0] and not truncated
            if ended[0]:
                observation = infos[0].get("terminal_observation")

        # A wrapper may keep a step to itself, but not hand it to another environment instead.
        any_stepped = next(STEP_NUMBERS) > number_before + 1
        if any_stepped and steps_before == [core.last_step for core in self._cores]:
            raise self._swap_error()
        self._require_same_core()

        self._last_observation = observation
        seen = None if terminated or truncated else self._seen(observation)
        return seen, float(reward), bool(terminated), bool(truncated and not terminated)

    def keep_ends(self) -> None:
        """Make `end` work, where an ended episode would at once give way to a new one."""
        wrappers = [link.wrapper for link in self._links]
        for env in [self._core, *wrappers]:
            if vars(env).get("autoreset_mode") is AutoresetMode.SAME_STEP:
                env.autoreset_mode = AutoresetMode.NEXT_STEP
                env.metadata = {**env.metadata, "autoreset_mode": env.autoreset_mode}

        # Stable-Baselines3 always resets in the same step, so we note the indices before it does.
        if not isinstance(self._top, gym.Env | gym.vector.VectorEnv):
            step = self._core.step

            def step_and_note(action: object) -> object:
                result = step(action)
                self._last_indices = self.indices()
                return result

            self._core.step = step_and_note

    def end(self) -> tuple[Observations, Ints]:
        """The observation that ended the episode, and its indices, as batches of one."""
        if isinstance(self._top, gym.Env | gym.vector.VectorEnv):
            return self._seen(self._last_observation), self.indices()
        return self._seen(_batch_of_one(self._last_observation)), self._last_indices

    def indices(self) -> Ints:
        """The current index observation, as a batch of one."""
        return self._core.indices()[:1].copy()  # type: ignore[no-any-return]

    def offer(self) -> Offer:
        """The current offer, which must be shown."""
        offer = self._core.offer
        return offer if isinstance(self._core, gym.Env) else offer[0]  # type: ignore[no-any-return]

    def view(self, encoding: ProblemEncoding, indices: Ints) -> Observations:
        """What the observation wrappers make of these index observations, a row for each."""
        observations = encoding.encode(indices)
        observers = [each.wrapper for each in self._links if each.effect is Effect.OBSERVES]
        # Wrappers of a single environment lie beneath any vector wrapper, and take one row a call.
        single_observers = [each for each in observers if isinstance(each, gym.ObservationWrapper)]
        vector_observers = observers[len(single_observers) :]

        if single_observers:
            rows = []
            for row, observation in enumerate(observations):
                self._place(indices[row : row + 1])
                for wrapper in single_observers:
                    observation = wrapper.observation(observation)
                rows.append(_batch_of_one(observation))
            observations = concatenated(rows)
        return self._through(vector_observers, observations, indices)

    def masks(self, indices: Ints, has_choice: bool) -> Array:
        """(rows, 2) what sb3-contrib would take for the action masks of these observations."""
        if self._masker is None:
            return np.tile([has_choice, True], (len(indices), 1))
        masks = []
        for row in range(len(indices)):
            self._place(indices[row : row + 1])
            masks.append(np.array(self._masker.action_masks(), bool))
        return np.array(masks)

    def _require_same_core(self) -> None:
        if self._may_swap:
            *_, core = layers(self._top)
            if core is not self._core or core.encoding is not self._encoding:
                raise self._swap_error()

    def _swap_error(self) -> InputError:
        return InputError(
            f"the environment beneath {listing(self._wrappers.changing)} was swapped for another "
            "in play, and a policy is judged on one problem at a time: pass each environment on "
            "its own, without the wrapper that swaps them, and average the results"
        )

    def _seen(self, observation: Observations) -> Observations:
        """The first copy's observation as a batch, through the wrappers that did not step."""
        # Indexing by None adds the batch's axis, and by the slice keeps its first row.
        first = np.newaxis if isinstance(self._top, gym.Env) else slice(1)
        batch = each_array(lambda part: np.array(part)[first], observation)
        observers = [each.wrapper for each in self._unstepped if each.effect is Effect.OBSERVES]
        return self._through(observers, batch, None)

    def _through(
        self, observers: list[AnyEnv], batch: Observations, indices: Ints | None
    ) -> Observations:
        """`batch` after these vector wrappers. With no `indices`, it is the current observation."""
        for wrapper in observers:
            if isinstance(wrapper, gym.vector.VectorEnv):
                batch = self._through_gymnasium(wrapper, batch, indices)
            else:  # Stable-Baselines3's VecNormalize
                batch = wrapper.normalize_obs(batch)
        return batch

    def _through_gymnasium(
        self, wrapper: AnyEnv, batch: Observations, indices: Ints | None
    ) -> Observations:
        """Gymnasium's vector wrappers take one row for each copy, so `batch` goes in pieces."""
        count = 1 if indices is None else len(indices)
        pieces = []
        for first in range(0, count, wrapper.num_envs):
            # The last piece is filled up with repeats of the last row, which are dropped again.
            rows = np.minimum(np.arange(first, first + wrapper.num_envs), count - 1)
            n_real = min(len(rows), count - first)
            if indices is not None and isinstance(self._core, gym.vector.VectorEnv):
                self._place(indices[rows])
            observed = wrapper.observations(_rows(batch, rows))
            pieces.append(_rows(observed, np.arange(n_real)))
        return concatenated(pieces)

    def _place(self, indices: Ints) -> None:
        """Move the core to these index observations, if a wrapper may read its position."""
        if self._wrappers_read_core:
            self._core.place_at(indices)

    def _borrow_core(self, wrappers: WrapperChain) -> AnyEnv:
        """The user's own environment until `exits` closes, or a new one if there is none."""
        if hasattr(wrappers.core, "borrowed"):
            self._exits.enter_context(wrappers.core.borrowed())
            return wrappers.core
        problem = wrappers.encoder.problem
        if isinstance(problem, ResourceNetwork):
            return NetworkEnv(network=problem, observation=wrappers.encoder.name)
        return SequentialEnv(model=problem, **wrappers.encoder.keywords)

    def _borrow_wrapper(self, wrapper: AnyEnv, inner: AnyEnv) -> None:
        """Put `wrapper` around `inner`, with a copy of its attributes, until `exits` closes."""
        slot = str(inner_slot(wrapper))
        attributes = wrapper.__dict__
        originals = dict(attributes)
        self._exits.callback(attributes.update, originals)
        self._exits.callback(attributes.clear)  # Callbacks run last to first.

        # The layers themselves are never copied, whichever attribute refers to them.
        shared = [self._core, *(each.wrapper for each in self._wrappers.links)]
        if slot == "envs":
            copies = originals[slot]
            shared += copies
            others = [Snapshot(WrapperChain.of(each), self._exits) for each in copies[1:]]
            self._cores += [other._core for other in others]
            inner = [inner, *(other._top for other in others)]

        memo = {id(each): each for each in shared}
        for name, value in originals.items():
            with suppress(Exception):  # An open file or a lock is shared.
                attributes[name] = inner if name == slot else deepcopy(value, memo)

        # Freeze the running statistics of Gymnasium's and Stable-Baselines3's normalisers.
        if "_update_running_mean" in originals:
            wrapper._update_running_mean = False
        if "norm_reward" in originals:
            wrapper.training = False
            wrapper.norm_reward = False


def each_array(function: Callable[..., object], *observations: Observations) -> Observations:
    """Apply `function` to the arrays of observations, which may be dictionaries or tuples."""
    first = observations[0]
    if isinstance(first, dict):
        return {key: each_array(function, *(each[key] for each in observations)) for key in first}
    if isinstance(first, tuple):
        return tuple(each_array(function, *parts) for parts in zip(*observations, strict=True))
    return function(*observations)


def _rows(batch: Observations, rows: Ints) -> Observations:
    return each_array(lambda part: np.asarray(part)[rows], batch)


def _batch_of_one(observation: Observations) -> Observations:
    return each_array(lambda part: np.array(part)[np.newaxis], observation)


def concatenated(batches: Sequence[Observations]) -> Observations:
    """These batches as one."""
    return each_array(lambda *parts: np.concatenate(parts), *batches)
