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
_TAKE_PART = Effect.REMEMBERS, Effect.CHANGES_PLAY
_LOOK_BENEATH = (None, "TransformObservation", "AddRenderObservation", "ActionMasker")


def reads_environment(wrappers: WrapperChain) -> bool:
    """Whether a wrapper may read the environment, and not just the observation it is handed."""
    return any(
        link.known_as in _LOOK_BENEATH and (link.effect is Effect.OBSERVES or link.known_as)
        for link in wrappers.links
    )


class Snapshot:
    """Plays the first copy of `wrappers`, until `exits` closes. Observations come as batches.

    Offers are read from the environment beneath the wrappers, so it refuses to go on once they
    play another one in its place.
    """

    def __init__(self, wrappers: WrapperChain, exits: ExitStack) -> None:
        self._wrappers = wrappers
        self._exits = exits
        self._places = reads_environment(wrappers)
        self._core = self._top = self._borrow(wrappers)
        self._encoding = self._core.encoding
        self._cores = [self._core]  # With those of any other copies that are stepped along.
        self._may_swap = any(link.effect is Effect.CHANGES_PLAY for link in wrappers.links)
        self._links: list[Link] = []
        inner = self._core
        played = 0
        remote = None
        for link in wrappers.links:
            if is_remote(link.wrapper):
                remote = link.wrapper
                if link.effect is Effect.CHANGES_PLAY:
                    raise remote_error(remote, link.name)
            elif (lent := self._lend(link, inner)) is not inner:
                inner = lent
                self._links.append(Link(lent, link.effect))
                # Above that, stepping all copies is needed only for a wrapper that takes part.
                if isinstance(lent, gym.Env) or link.effect in _TAKE_PART:
                    if remote is not None:
                        raise remote_error(remote, link.name)
                    self._top, played = lent, len(self._links)
        self._above = self._links[played:]
        self._masker = wrappers.find("ActionMasker")

    def reset(self, seed: int) -> Observations:
        """Start an episode, and give its first observation."""
        top = self._top
        if isinstance(top, gym.Env):
            observation, _ = top.reset(seed=seed)
        elif isinstance(top, gym.vector.VectorEnv):
            # With one seed and one action, all copies end together in any autoreset mode.
            observation, _ = top.reset(seed=[seed] * top.num_envs)  # type: ignore[arg-type]
        else:
            top.seed(seed)
            observation = top.reset()
        self._require_same_core()
        try:
            self._core.indices()
        except EpisodeError:  # The reset went to another environment.
            raise self._swap_error() from None
        return self._seen(observation)

    def step(self, action: int) -> tuple[Observations, float, bool, bool]:
        """The observation, the reward, and whether the episode is terminated or truncated."""
        top = self._top
        steps_before = [core.last_step for core in self._cores]
        number_before = next(STEP_NUMBERS)
        if isinstance(top, gym.Env):
            observation, reward, terminated, truncated, _ = top.step(action)
        elif isinstance(top, gym.vector.VectorEnv):
            observation, *columns, _ = top.step(np.full(top.num_envs, action))
            reward, terminated, truncated = (column[0] for column in columns)
        else:
            observation, rewards, ended, infos = top.step(np.full(top.num_envs, action))
            reward = rewards[0]
            truncated = infos[0].get("TimeLimit.truncated", False)
            terminated = ended[0] and not truncated
            observation = infos[0].get("terminal_observation") if ended[0] else observation
        # A wrapper may keep a step to itself, but not hand it to another environment instead.
        any_stepped = next(STEP_NUMBERS) > number_before + 1
        if any_stepped and steps_before == [core.last_step for core in self._cores]:
            raise self._swap_error()
        self._require_same_core()
        self._last = observation
        seen = None if terminated or truncated else self._seen(observation)
        return seen, float(reward), bool(terminated), bool(truncated and not terminated)

    def keep_ends(self) -> None:
        """Make `end` work, where an ended episode would at once give way to a new one."""
        for env in (self._core, *(link.wrapper for link in self._links)):
            if vars(env).get("autoreset_mode") is AutoresetMode.SAME_STEP:
                env.autoreset_mode = AutoresetMode.NEXT_STEP
                env.metadata = {**env.metadata, "autoreset_mode": env.autoreset_mode}
        if not isinstance(self._top, gym.Env | gym.vector.VectorEnv):
            step = self._core.step

            def noted(action: object) -> object:
                result = step(action)
                self._reached = self.indices()
                return result

            self._core.step = noted

    def end(self) -> tuple[Observations, Ints]:
        """The observation that ended the episode, and its indices, as batches of one."""
        if isinstance(self._top, gym.Env | gym.vector.VectorEnv):
            return self._seen(self._last), self.indices()
        return self._seen(each_array(lambda part: np.array(part)[None], self._last)), self._reached

    def indices(self) -> Ints:
        """The current index observation, as a batch of one."""
        return self._core.indices()[:1].copy()  # type: ignore[no-any-return]

    def offer(self) -> Offer:
        """The current offer, which must be shown."""
        offer = self._core.offer
        return offer if isinstance(self._core, gym.Env) else offer[0]  # type: ignore[no-any-return]

    def view(self, encoding: ProblemEncoding, indices: Ints) -> Observations:
        """What the observation wrappers make of these index observations."""
        observations = encoding.encode(indices)
        observers = [each.wrapper for each in self._links if each.effect is Effect.OBSERVES]
        if singles := [each for each in observers if isinstance(each, gym.ObservationWrapper)]:
            rows = []
            for row, observation in enumerate(observations):
                self._place(indices[row : row + 1])
                for wrapper in singles:
                    observation = wrapper.observation(observation)
                rows.append(each_array(lambda part: np.array(part)[None], observation))
            observations = joined(rows)
        return self._through(observers[len(singles) :], observations, indices)

    def masks(self, indices: Ints, shown: bool) -> Array:
        """What sb3-contrib would take for the action masks of these index observations."""
        if self._masker is None:
            return np.tile([shown, True], (len(indices), 1))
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
        first = None if isinstance(self._top, gym.Env) else slice(1)
        batch = each_array(lambda part: np.array(part)[first], observation)
        observers = [each.wrapper for each in self._above if each.effect is Effect.OBSERVES]
        return self._through(observers, batch, None)

    def _through(
        self, observers: list[AnyEnv], batch: Observations, indices: Ints | None
    ) -> Observations:
        """Apply vector wrappers, of which Gymnasium's take exactly one row for each copy."""
        count = 1 if indices is None else len(indices)
        for wrapper in observers:
            if not isinstance(wrapper, gym.vector.VectorEnv):
                batch = wrapper.normalize_obs(batch)
                continue
            pieces = []
            for first in range(0, count, wrapper.num_envs):
                rows = np.minimum(np.arange(first, first + wrapper.num_envs), count - 1)
                if indices is not None and isinstance(self._core, gym.vector.VectorEnv):
                    self._place(indices[rows])
                observed = wrapper.observations(_rows(batch, rows))  # type: ignore[attr-defined]
                pieces.append(_rows(observed, np.arange(min(len(rows), count - first))))
            batch = joined(pieces)
        return batch

    def _place(self, indices: Ints) -> None:
        if self._places:
            self._core.place_at(indices)

    def _borrow(self, wrappers: WrapperChain) -> AnyEnv:
        if not hasattr(wrappers.core, "borrowed"):
            if isinstance(problem := wrappers.encoder.problem, ResourceNetwork):
                return NetworkEnv(network=problem)
            return SequentialEnv(model=problem, observation=wrappers.encoder.name)
        self._exits.enter_context(wrappers.core.borrowed())
        return wrappers.core

    def _lend(self, link: Link, inner: AnyEnv) -> AnyEnv:
        """The borrowed wrapper around `inner`, or `inner` itself if the link only watches."""
        if link.effect is Effect.NONE and link.known_as not in _KEPT:
            return inner
        wrapper = link.wrapper
        slot = str(inner_slot(link.wrapper))
        attributes = wrapper.__dict__
        own = dict(vars(wrapper))
        self._exits.callback(attributes.update, own)
        self._exits.callback(attributes.clear)  # Callbacks run last to first.
        shared = [self._core, *(each.wrapper for each in self._wrappers.links)]
        if slot == "envs":
            shared += own[slot]
            others = [Snapshot(WrapperChain.of(each), self._exits) for each in own[slot][1:]]
            self._cores += [other._core for other in others]
            inner = [inner, *(other._top for other in others)]
        memo = {id(each): each for each in shared}
        for name, value in own.items():
            with suppress(Exception):  # An open file or a lock is shared.
                attributes[name] = inner if name == slot else deepcopy(value, memo)
        if "_update_running_mean" in own:
            wrapper._update_running_mean = False
        if "norm_reward" in own:
            wrapper.training = wrapper.norm_reward = False
        return wrapper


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


def joined(batches: Sequence[Observations]) -> Observations:
    """These batches as one."""
    return each_array(lambda *parts: np.concatenate(parts), *batches)
