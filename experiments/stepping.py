"""Step any Gymnasium vector environment so that ended copies restart at once."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from smdp_gym.support.arrays import Bools, Floats, Ints


class Step(NamedTuple):
    """One step of every copy."""

    arrival: Ints  # what the step led to: for an ended copy, its final observation
    reward: Floats
    terminated: Bools
    ended: Bools  # terminated or truncated
    observation: Ints  # what to act on next


def step_and_restart(env: VectorEnv[Any, Any, Any], actions: Any) -> Step:
    """One step, whichever autoreset mode `env` declares."""
    observation, reward, terminated, truncated, info = env.step(actions)
    arrival, ended = observation, terminated | truncated
    if ended.any():
        arrival = observation.copy()
        if env.metadata.get("autoreset_mode") is AutoresetMode.SAME_STEP:
            arrival[ended] = np.stack(info["final_obs"][ended])
        else:
            observation, _ = env.reset(options={"reset_mask": ended.copy()})
    return Step(arrival, reward, terminated, ended, observation)
