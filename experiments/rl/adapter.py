"""Let Stable-Baselines3 train on a Gymnasium vector environment."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from smdp_gym import InputError
from smdp_gym.support.arrays import Array
from smdp_gym.support.errors import quote

from ..stepping import step_and_restart


class SB3VecEnv(VecEnv):
    """A Stable-Baselines3 `VecEnv` around the result of `gym.make_vec`.

    An ended copy restarts in the same step, and its info holds `terminal_observation`.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        if not isinstance(env, VectorEnv):
            raise InputError(f"SB3VecEnv needs the result of gym.make_vec, not {quote(env)}")
        self._env = env
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> Array:
        observation, _ = self._env.reset(seed=self._seeds[0], options=self._options[0] or None)
        self._reset_seeds()
        self._reset_options()
        return np.asarray(observation)

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        step = step_and_restart(self._env, self._actions)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for copy in np.flatnonzero(step.ended).tolist():
            infos[copy]["terminal_observation"] = step.arrival[copy]
            infos[copy]["TimeLimit.truncated"] = not step.terminated[copy]
        return step.observation, step.reward.astype(np.float32), step.ended, infos

    def close(self) -> None:
        self._env.close()

    def get_images(self) -> list[Any]:
        return list(self._env.render() or ())

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return self._for_each(getattr(self._env.unwrapped, attr_name), indices)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_all(indices)
        setattr(self._env.unwrapped, attr_name, value)

    def env_method(
        self, method_name: str, *method_args: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        self._require_all(indices)
        return self._for_each(getattr(self._env, method_name)(*method_args, **keywords), indices)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return self._for_each(False, indices)

    def _for_each(self, value: Any, indices: VecEnvIndices) -> list[Any]:
        return [value for _ in self._get_indices(indices)]

    def _require_all(self, indices: VecEnvIndices) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise InputError("the copies share one object, so indices must name all of them")
