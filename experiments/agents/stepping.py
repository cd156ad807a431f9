"""Step any Gymnasium vector environment so that ended copies restart at once."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import VectorWrapper
from gymnasium.wrappers.vector import NormalizeObservation, NormalizeReward
from typing_extensions import override

from planners.wrappers.layers import AnyEnv, Envs, Info, swapped
from smdp_gym import InputError
from smdp_gym.envs.versions import AutoresetMode, require_reset_mask
from smdp_gym.support import Array, Bools, Floats
from smdp_gym.support.messages import option

Seed = int | list[int | None] | None  # for all copies, or for each


class VectorStep(NamedTuple):
    """One step of every copy."""

    arrival: Array  # what the step led to: for an ended copy, its final observation
    reward: Floats
    terminated: Bools
    ended: Bools  # terminated or truncated
    observation: Array  # what to act on next
    info: Info | list[Info]  # as `step` gave it
    # As `reset` gave it, if the environment did not restart by itself.
    reset_info: Info | list[Info] | None = None


def step_and_restart(env: Envs, actions: Array) -> VectorStep:
    """One step, whichever autoreset mode `env` declares."""
    observation, reward, terminated, truncated, info = env.step(actions)
    observation = np.array(observation)  # With copy=False, the next step overwrites the original.
    arrival = observation
    ended = terminated | truncated
    reset_info = None
    if ended.any():
        arrival = observation.copy()
        if env.metadata.get("autoreset_mode") is AutoresetMode.SAME_STEP:
            arrival[ended] = _final_observations(info, ended, observation.shape[1:])
        else:
            info = _copied(info)
            fresh, reset_info = restart(env, ended)
            observation[ended] = fresh[ended]
    return VectorStep(arrival, reward, terminated, ended, observation, info, reset_info)


def _copied(info: Any) -> Any:
    """A reset may write to an info's arrays: RecordEpisodeStatistics clears its own mask."""
    if isinstance(info, dict):
        return {key: _copied(value) for key, value in info.items()}
    return info.copy() if isinstance(info, np.ndarray) else info


def _final_observations(info: Info | list[Info], ended: Bools, shape: tuple[int, ...]) -> Array:
    """(n_ended, *shape) the last observation of each copy that has just ended and restarted."""
    if isinstance(info, list):  # From DictInfoToList.
        final = np.array([info[copy]["final_obs"] for copy in np.flatnonzero(ended)])
    else:
        final = info["final_obs"][ended]
        final = np.stack(final) if final.dtype == object else final
    if final.shape[1:] != shape:
        raise InputError(
            'a wrapper changes the observations but not info["final_obs"]: '
            "make the environment with " + option("autoreset_mode", "NextStep")
        )
    return final


def restart(
    env: Envs, chosen: Bools, seed: Seed = None, options: Info | None = None
) -> tuple[Array, Info]:
    """Reset the `chosen` copies, and leave the others as they are in every wrapper."""
    masked = {} if options is None else dict(options)
    masked["reset_mask"] = chosen.copy()
    return _reset_some(env, seed, masked)


def _reset_some(env: AnyEnv, seed: Seed, options: Info) -> tuple[Array, Info]:
    """`env.reset`, made to honour `options["reset_mask"]` in each layer that would not."""
    # Each layer gets its own dict: SyncVectorEnv removes the mask, and RecordEpisodeStatistics
    # above it would then forget every copy's episode.
    options = dict(options)
    require_reset_mask(env)
    if not isinstance(env, VectorWrapper) or "reset_mask" not in options:
        return env.reset(seed=seed, options=options)  # type: ignore[no-any-return]

    chosen = options["reset_mask"]
    inner = env.env
    if isinstance(env, NormalizeObservation):  # Its reset refuses a mask.
        observation, info = _reset_some(inner, seed, options)
        learning = env.update_running_mean
        env.update_running_mean = False
        if learning:
            env.obs_rms.update(observation[chosen])  # type: ignore[no-untyped-call]
        observation = env.observations(observation)
        env.update_running_mean = learning
        return observation, info

    if isinstance(env, NormalizeReward):  # Its reset ignores a mask.
        env.accumulated_reward[chosen] = 0
        if hasattr(env, "_prev_dones"):
            env._prev_dones[chosen] = 0
        return _reset_some(inner, seed, options)

    with swapped([(vars(env), "env", _Relay(inner))]):
        return env.reset(seed=seed, options=options)  # type: ignore[arg-type]


class _Relay(VectorWrapper):
    """Stands beneath a wrapper for one reset, and passes it on through `_reset_some`."""

    @override
    def reset(self, *, seed: Seed = None, options: Info | None = None) -> tuple[Array, Info]:
        return _reset_some(self.env, seed, {} if options is None else options)

    def __getattr__(self, name: str) -> object:
        return getattr(self.env, name)
