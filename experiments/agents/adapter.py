"""Let Stable-Baselines3 train on a Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv
from stable_baselines3.common.env_util import is_wrapped
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn
from typing_extensions import override

from planners.wrappers.layers import AnyEnv, Envs, Info, layers
from smdp_gym import InputError
from smdp_gym.envs.attributes import BY_COPY
from smdp_gym.envs.vector import NativeVectorEnv
from smdp_gym.support import Array, quote

from .stepping import restart, step_and_restart

_T = TypeVar("_T")
_Step = tuple[Array, Array, Array, list[Info]]  # observations, rewards, ends and infos

# As they are on import, so that a later patch of the class shows.
_OWN_STEP = NativeVectorEnv.step
_OWN_RESET = NativeVectorEnv.reset


class SB3VecEnv(VecEnv):
    """A Stable-Baselines3 `VecEnv` around the result of `gym.make_vec`.

    In every autoreset mode, an ended copy restarts in the same step. Its info is then that of its
    last step, with `terminal_observation`, and `reset_infos` holds that of its restart.

    Args:
        env: A Gymnasium vector environment, with or without vector wrappers. A wrapper of your
            own that keeps state must honour `options["reset_mask"]`.

    Attributes:
        gymnasium_env: `env`.

    Raises:
        InputError: If `env` is no vector environment, or its observations are not arrays.

    Example:
        >>> import gymnasium as gym
        >>> SB3VecEnv(gym.make_vec("SMDPGrid-v0", 8)).reset().shape
        (8, 4)
    """

    def __init__(self, env: Envs) -> None:
        if not isinstance(env, VectorEnv):
            raise InputError(f"SB3VecEnv needs the result of gym.make_vec, not {quote(env)}")
        if env.single_observation_space.shape is None:
            raise InputError(
                "SB3VecEnv needs observations that are arrays: wrap the environment in "
                "gymnasium.wrappers.vector.FlattenObservation"
            )
        self.gymnasium_env = env
        self._reset_keys: set[str] = set()
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    @override
    def seed(self, seed: int | Sequence[int | None] | None = None) -> Sequence[int | None]:
        """Set the seed of the next reset: one for all copies, or a list with one for each."""
        if not isinstance(seed, Sequence):
            return super().seed(seed)
        self._seeds = list(self._one_each("seeds", seed))
        return self._seeds

    @override
    def reset(self) -> Array:
        env = self.gymnasium_env
        options = self._one_each("options", self._options)
        is_one_seed = self._seeds_count_up()
        seed: Any = self._seeds[0] if is_one_seed else self._seeds

        observation, info = env.reset(seed=seed, options=dict(options[0]) if options[0] else None)
        observation = np.array(observation)
        self.reset_infos = _split(info, self.num_envs)

        if is_one_seed and self._pool is None:
            seed = None  # The copies share a generator, which would repeat its draws.
        # Gymnasium takes one dict for all copies, so those with another one start again.
        for copy, own in enumerate(options):
            if not data_equivalence(own, options[0], exact=True):
                fresh, info = restart(env, np.arange(self.num_envs) == copy, seed, own)
                observation[copy] = fresh[copy]
                self.reset_infos[copy] = _split(info, self.num_envs)[copy]

        self._reset_keys = set().union(*self.reset_infos)
        self._reset_seeds()
        self._reset_options()
        return observation

    def _seeds_count_up(self) -> bool:
        """Whether the copies' seeds are what Stable-Baselines3 makes of one seed, or of none."""
        first = self._seeds[0]
        if first is None:
            return self._seeds == [None] * self.num_envs
        return self._seeds == [first + copy for copy in range(self.num_envs)]

    @override
    def step_async(self, actions: Array) -> None:
        self._actions = actions

    @override
    def step_wait(self) -> VecEnvStepReturn:
        env = self.gymnasium_env
        # A subclass, or a method that was patched in, may do more than ours.
        is_bare = (
            type(env).step is _OWN_STEP
            and type(env).reset is _OWN_RESET
            and "step" not in vars(env)
            and "reset" not in vars(env)
        )
        observation, rewards, ended, infos = self._step_bare(env) if is_bare else self._step_any()
        self._note(rewards, ended, infos)
        return observation, rewards.astype(np.float32), ended, infos

    def _step_bare(self, env: AnyEnv) -> _Step:
        """`_step_any` for our native environment, without the detour through its own infos."""
        rewards, terminated, truncated = env.advance(self._actions)
        observation = env.observe()
        ended = terminated | truncated
        masks = env.copies.action_mask
        infos = [{"action_mask": mask} for mask in masks.copy()]

        index = ended.nonzero()[0]
        if len(index):
            env.restart(index, env.encoding.start({}))
            arrivals = observation[index]
            were_cut = (~terminated[index]).tolist()
            fresh_masks = masks[index]  # The restart has written to `masks`.
            for copy, arrival, is_cut, mask in zip(
                index.tolist(), arrivals, were_cut, fresh_masks, strict=True
            ):
                info = infos[copy]
                self.reset_infos[copy] = {"action_mask": mask}
                info["terminal_observation"] = arrival
                info["TimeLimit.truncated"] = is_cut
            observation = env.observe()
        return observation, rewards, ended, infos

    def _step_any(self) -> _Step:
        """Step any vector environment, and give its infos as Stable-Baselines3 expects them."""
        step = step_and_restart(self.gymnasium_env, self._actions)
        infos = _split(step.info, self.num_envs)
        restarts = None if step.reset_info is None else _split(step.reset_info, self.num_envs)
        for copy in np.flatnonzero(step.ended).tolist():
            info = infos[copy]
            if restarts is None:
                # The restart's info stands beside what wrappers say of the ended episode.
                self.reset_infos[copy] = {
                    key: info.pop(key) for key in self._reset_keys & info.keys()
                }
                del info["final_obs"]
                info.update(info.pop("final_info", {}))
            else:
                self.reset_infos[copy] = restarts[copy]
            info["terminal_observation"] = step.arrival[copy]
            info["TimeLimit.truncated"] = not step.terminated[copy]
        return step.observation, step.reward, step.ended, infos

    def _note(self, rewards: Array, ended: Array, infos: list[Info]) -> None:
        """A subclass sees each step here, before its rewards are rounded."""

    @override
    def close(self) -> None:
        self.gymnasium_env.close()

    @override
    def get_images(self) -> list[Any]:
        frames = self.gymnasium_env.render()
        return list(frames) if frames else []

    @override
    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if self._copies_have(attr_name):
            return self._pick(self._pool.call("get_wrapper_attr", attr_name), indices)
        value = getattr(self._owner(attr_name), attr_name)
        by_copy = attr_name in BY_COPY and not callable(value)
        return self._share(value, by_copy, indices)

    @override
    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        if isinstance(self._pool, SyncVectorEnv):
            for env in self._pick(self._pool.envs, indices):
                env.set_wrapper_attr(attr_name, value)
            return
        self._require_all(indices)
        if self._pool is None:
            setattr(self._owner(attr_name), attr_name, value)
        else:
            self._pool.set_attr(attr_name, [value] * self.num_envs)

    @override
    def env_method(
        self,
        method_name: str,
        *method_args: object,
        indices: VecEnvIndices = None,
        **keywords: object,
    ) -> list[Any]:
        # A name that the vector environment or a wrapper of it has, such as reset, is theirs.
        owner = self._owner(method_name)
        by_copies = not hasattr(owner, method_name) and self._copies_have(method_name)
        if by_copies and isinstance(self._pool, SyncVectorEnv):
            return [
                env.get_wrapper_attr(method_name)(*method_args, **keywords)
                for env in self._pick(self._pool.envs, indices)
            ]
        if method_name not in BY_COPY:
            self._require_all(indices)
        if by_copies:
            return self._pick(self._pool.call(method_name, *method_args, **keywords), indices)
        answer = getattr(owner, method_name)(*method_args, **keywords)
        return self._share(answer, method_name in BY_COPY, indices)

    @override
    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        around_all = any(isinstance(layer, wrapper_class) for layer in self._layers)
        if around_all or not isinstance(self._pool, SyncVectorEnv):
            return self._share(around_all, False, indices)
        return [is_wrapped(env, wrapper_class) for env in self._pick(self._pool.envs, indices)]

    @property
    def _pool(self) -> AnyEnv:
        """The vector environment beneath the wrappers, if its copies are objects of their own."""
        base = self.gymnasium_env.unwrapped
        return base if isinstance(base, SyncVectorEnv | AsyncVectorEnv) else None

    @property
    def _layers(self) -> list[Envs]:
        return [each for each in layers(self.gymnasium_env) if isinstance(each, VectorEnv)]

    def _copies_have(self, name: str) -> bool:
        # Asking an AsyncVectorEnv for what it lacks would end its workers.
        return self._pool is not None and all(self._pool.call("has_wrapper_attr", name))

    def _owner(self, name: str) -> Envs:
        """The outermost layer that has this attribute, or else the innermost of all."""
        having = (layer for layer in self._layers if hasattr(layer, name))
        return next(having, self.gymnasium_env.unwrapped)

    def _share(self, value: Any, by_copy: bool, indices: VecEnvIndices) -> list[Any]:
        """A list for the copies in `indices`: each gets its own entry if `by_copy`, or else all."""
        values = value if by_copy and value is not None else [value] * self.num_envs
        return self._pick(values, indices)

    def _pick(self, values: Sequence[_T], indices: VecEnvIndices) -> list[_T]:
        return [values[copy] for copy in self._get_indices(indices)]

    def _one_each(self, name: str, values: Sequence[_T]) -> Sequence[_T]:
        if len(values) != self.num_envs:
            raise InputError(f"{self.num_envs} copies need as many {name}, not {len(values)}")
        return values

    def _require_all(self, indices: VecEnvIndices) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise InputError("the copies share one object, so indices must name all of them")


class MonitoredVecEnv(SB3VecEnv):
    """Also does the work of a `Monitor` on each copy.

    Unlike `VecMonitor`, it sums in double precision and adds no layer that an `EvalCallback`'s
    environment would have to match.
    """

    @override
    def reset(self) -> Array:
        self._returns = np.zeros(self.num_envs)
        self._lengths = np.zeros(self.num_envs, int)
        return super().reset()

    @override
    def _note(self, rewards: Array, ended: Array, infos: list[Info]) -> None:
        self._returns += rewards
        self._lengths += 1
        for copy in np.flatnonzero(ended).tolist():
            infos[copy]["episode"] = {"r": self._returns.item(copy), "l": self._lengths.item(copy)}
        self._returns[ended] = 0
        self._lengths[ended] = 0

    @override
    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        if wrapper_class is Monitor:
            return self._share(True, False, indices)
        return super().env_is_wrapped(wrapper_class, indices)


def _split(info: Info | list[Info], count: int) -> list[Info]:
    """Gymnasium's dict of arrays, each with a `_key` mask, as one dict for each copy."""
    if isinstance(info, list):  # From DictInfoToList.
        return info
    rows: list[Info] = [{} for _ in range(count)]
    for key, values in info.items():
        is_mask = str(key).startswith("_") and key[1:] in info
        if is_mask:
            continue

        if isinstance(values, dict):
            values = _split(values, count)
        elif getattr(values, "shape", ())[:1] != (count,):
            values = [values] * count  # One value for all copies.

        present = info.get(f"_{key}")
        if present is None or np.all(present):
            for row, value in zip(rows, values, strict=True):
                row[key] = value
        else:
            for copy in np.flatnonzero(present).tolist():
                rows[copy][key] = values[copy]
    return rows
