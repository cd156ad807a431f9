"""What training has used and lost: steps, resets, online regret and returns."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import override

from planners.evaluation.advantages import Advantages
from smdp_gym import InputError, Model, ResourceNetwork
from smdp_gym.support import Array, Ints

FREE_RESETS = 4096  # and one more for each step taken
_BATCH = 2**15  # decisions that are judged at once
ELSEWHERE = (
    "the agent used the arena's environments in another process, where their steps cannot be "
    "counted: use arena.make_vec, SyncVectorEnv or DummyVecEnv in place of AsyncVectorEnv or "
    "SubprocVecEnv"
)


class Meter:
    """The arena's environments report here.

    Args:
        model: The task. A network has no exact gaps, and so no online regret.
        spend: Is called with a number of steps, before they are taken.
        alarm: A file that is made if an environment is used in another process.
    """

    def __init__(
        self, model: Model | ResourceNetwork, spend: Callable[[int], None], alarm: Path
    ) -> None:
        self._advantages = Advantages(model, threads=1) if isinstance(model, Model) else None
        self._spend = spend
        self._alarm = alarm
        self._process: int | None = os.getpid()
        self._free_resets = FREE_RESETS
        self._regret = 0.0
        # The decisions whose gaps are not yet part of the regret.
        self._shown: list[Ints] = []
        self._actions: list[Array] = []
        self._episodes = 0
        # The episodes that have ended since the last reading, and the sum of their returns.
        self._recent_episodes = 0
        self._recent_total = 0.0

    @override
    def __getstate__(self) -> dict[str, object]:
        """A copy counts nothing, and can only raise the alarm."""
        return {"_alarm": self._alarm, "_process": None}

    def before_reset(self, copies: int) -> None:
        """A reset shows an offer, so those beyond the allowance cost a step each."""
        if self._is_here():
            free = min(copies, self._free_resets)
            self._free_resets -= free
            if copies > free:
                self._spend(copies - free)

    def before_step(self, copies: int) -> None:
        """Pay for one step of each copy."""
        if not self._is_here():
            raise InputError(ELSEWHERE)
        self._spend(copies)
        self._free_resets += copies

    def note_decisions(self, shown: Ints, actions: ArrayLike) -> None:
        """`shown` has each copy's index observation, and `actions` the agent's answer to it."""
        self._shown.append(shown)
        self._actions.append(np.array(actions).ravel())
        if len(self._shown) * len(shown) >= _BATCH:
            self._add_up_gaps()

    def note_returns(self, returns: Array) -> None:
        """`returns` are those of the episodes that have just ended."""
        self._recent_episodes += len(returns)
        self._recent_total += float(returns.sum())

    def reading(self) -> dict[str, Any]:
        """A checkpoint's figures. The mean return is of the episodes since the last reading."""
        self._add_up_gaps()
        mean = self._recent_total / self._recent_episodes if self._recent_episodes else None
        self._episodes += self._recent_episodes
        self._recent_episodes = 0
        self._recent_total = 0.0

        regret = None if self._advantages is None else self._regret
        return {"online_regret": regret, "episodes": self._episodes, "training_return": mean}

    def _add_up_gaps(self) -> None:
        """Add what the waiting decisions lost to the online regret."""
        if self._shown and self._advantages is not None:
            accepted = np.concatenate(self._actions) == 1
            gaps = self._advantages.gaps(np.concatenate(self._shown), accepted)
            self._regret += float(gaps.sum())
        self._shown = []
        self._actions = []

    def _is_here(self) -> bool:
        """Whether this is the process that made the meter. If not, it raises the alarm."""
        if self._process != os.getpid():
            self._alarm.touch()
        return self._process == os.getpid()
