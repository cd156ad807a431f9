"""The reference values that an agent is measured against."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import planners
from smdp_gym.support.arrays import Floats, Ints

# Closer than this, relatively, the random policy's value is the optimum but for rounding.
_SAME = 1e-12


def random_policy(observations: Ints) -> Floats:
    """Accept half the time."""
    return np.full(len(observations), 0.5)


@dataclass(frozen=True)
class Yardstick:
    """The exact values of the random, standard and optimal policies."""

    random: float
    standard: float
    optimal: float

    @staticmethod
    def of(model: Any) -> "Yardstick":
        return Yardstick(
            planners.evaluate(model, random_policy).value,
            planners.solve_standard(model).value,
            planners.solve(model).value,
        )

    def score(self, value: float) -> float:
        """0 for the random policy, 1 for the optimum. Where those are equal, every policy is."""
        if abs(self.optimal - self.random) <= _SAME * abs(self.optimal):
            return 1.0
        return (value - self.random) / (self.optimal - self.random)

    def measures(self, value: float) -> dict[str, float]:
        """`value` with its regret and score. Neither is clamped: that would hide a bug."""
        return {"value": value, "regret": self.optimal - value, "score": self.score(value)}


def score(model: Any, policy: Any, *, deterministic: bool = True) -> float:
    """The exact (value - random) / (optimal - random), where random accepts half the time."""
    value = planners.evaluate(model, policy, deterministic=deterministic).value
    return Yardstick.of(model).score(value)
