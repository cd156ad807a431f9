"""What the learner's two kinds of values have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smdp_gym import InputError
from smdp_gym.support import Array, Bools, Floats, Ints

# For a batch of observations: whether to accept, and whether enough is known to say.
Rule = Callable[[Array], tuple[Bools, Bools]]


class Steps(NamedTuple):
    """A batch of steps, seen through the observation "features"."""

    observation: Array
    accepted: Bools
    reward: Floats
    arrival: Array
    ended: Bools


class StateValues(ABC):
    """Keeps what was seen, and plans on it."""

    horizon = 0  # as far as the steps so far show it

    @abstractmethod
    def add(self, steps: Steps) -> None:
        """Remember these steps."""

    @abstractmethod
    def rule(self, exploring: bool) -> Rule:
        """The greedy rule on all steps so far. One that is `exploring` seeks out the unknown."""


def horizon_from(times: Array) -> int:
    """The horizon, from the "time left" of every epoch that was reached. That runs from 1 to -1."""
    reached = np.unique(times)
    if len(reached) < 2:
        raise InputError("afterstate plans by backward induction, so it needs a horizon")
    epochs_passed = len(reached) - 1
    time_passed = 1 - float(reached[0])  # A whole episode takes 2.
    return round(2 * epochs_passed / time_passed)


def epochs_at(times: Array, horizon: int) -> Ints:
    """The epoch of each "time left", and the last one for any beyond."""
    epochs = np.rint((1 - times.astype(float)) / 2 * horizon)
    return np.asarray(epochs.clip(0, horizon - 1), np.int64)
