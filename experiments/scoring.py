"""The reference values that an agent is measured against."""

from dataclasses import dataclass

import numpy as np

import planners
from planners.policies.plan import PolicyLike
from planners.wrappers.chain import Problem, take_apart
from smdp_gym import Model
from smdp_gym.model.data import averaged
from smdp_gym.support import Floats, Ints

# Two values whose relative difference is below this differ by rounding alone.
_ROUNDING = 1e-12


def random_policy(observations: Ints) -> Floats:
    """Accept half the time."""
    return np.full(len(observations), 0.5)


def constant_value(model: Model, probability: float) -> float:
    """The exact value of accepting every offer with this probability."""
    # Such a policy ignores what it is shown, so each distribution can be replaced by its mean.
    return planners.evaluate(averaged(model), lambda _: probability).value


@dataclass(frozen=True)
class ReferenceValues:
    """The exact values of the random, standard and optimal policies."""

    random: float
    standard: float
    optimal: float

    @staticmethod
    def of(problem: Problem) -> "ReferenceValues":
        """Those of a model, or of the model inside an environment."""
        model = take_apart(problem).model  # No wrapper bears on these, so none gets a notice.
        return ReferenceValues(
            random=constant_value(model, 0.5),
            standard=planners.solve_standard(model).value,
            optimal=planners.solve(model).value,
        )

    def score(self, value: float) -> float:
        """0 for the random policy, 1 for the optimum. If those are equal, the score is 1."""
        if abs(self.optimal - self.random) <= _ROUNDING * abs(self.optimal):
            return 1.0
        return (value - self.random) / (self.optimal - self.random)

    def gain_share(self, value: float) -> float:
        """0 for the standard policy, 1 for the optimum. Those two must differ."""
        return (value - self.standard) / (self.optimal - self.standard)

    def measures(self, value: float) -> dict[str, float]:
        """`value` with its regret and score. Neither is clamped: that would hide a bug."""
        return {"value": value, "regret": self.optimal - value, "score": self.score(value)}


def score(
    model: Problem, policy: PolicyLike, *, deterministic: bool = True, wrapped: bool | None = None
) -> float:
    """A policy's exact value, on a scale from 0 for a random policy to 1 for the optimal one.

    That is (value - random) / (optimal - random). The random policy accepts half the time.

    Args:
        model: A `Model`, or any environment that `planners.evaluate` takes.
        policy: As for `planners.evaluate`.
        deterministic: As for `planners.evaluate`.
        wrapped: As for `planners.evaluate`.

    Returns:
        The score, which is never clamped. If the random and optimal values are equal, it is 1.

    Raises:
        InputError: If `planners.evaluate` refuses the policy, as it does one with memory.

    Example:
        >>> import planners, smdp_gym
        >>> model = smdp_gym.grid()
        >>> round(score(model, planners.solve_standard(model)), 2)
        0.63
    """
    value = planners.evaluate(model, policy, deterministic=deterministic, wrapped=wrapped).value
    return ReferenceValues.of(model).score(value)
