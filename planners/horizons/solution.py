"""What every solver takes and gives, and how far rounding can move it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smdp_gym import InputError
from smdp_gym.model.data import most_actions, stage_at
from smdp_gym.model.stage import Stage
from smdp_gym.support import Floats, Ints, Kernel, argument, notify, real_number, whole_number

from ..backups.backup import Backup
from ..backups.rule import DecisionRule

# The unit roundoff of float64: the most that one operation changes a number, relatively.
ROUNDOFF = 2.0**-53


class Solution(NamedTuple):
    """What a solver finds for a backup."""

    values: Floats  # (horizon + 1, n_states), or one row with no horizon
    error_bound: float  # the most that any value can be off
    # One for each decision epoch; None if the greedy rules of the values will do.
    rules: list[DecisionRule] | None = None


@dataclass(frozen=True)
class Limits:
    """For a solve with no horizon: the error at which it may stop, and the most steps to take."""

    tolerance: float | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        if self.tolerance is not None and real_number("tolerance", self.tolerance) <= 0:
            raise InputError(argument("tolerance") + f" must be above 0, not {self.tolerance}")
        if self.max_iterations is not None:
            whole_number("max_iterations", self.max_iterations, 1)

    def notify_if_missed(self, error_bound: float) -> None:
        """Give a notice if a finished solve misses the tolerance."""
        if self.tolerance is not None and error_bound > self.tolerance:
            notify(
                f"rounding in float64 keeps the error bound at {error_bound:.3g}, above the "
                f"tolerance of {self.tolerance:g}"
            )


NO_LIMITS = Limits()


def require_finite(values: Floats) -> Floats:
    """`values`, unless they have overflowed."""
    if not np.isfinite(values).all():
        raise InputError("the values overflow float64: use smaller rewards")
    return values


def reward_sizes(stage: Stage) -> Floats:
    """(n_outcomes,) the absolute value of each reward, or its mean for a distribution."""
    return stage.rewards.magnitudes().fixed(stage.transitions)


def relative_rounding(backup: Backup) -> float:
    """The most that float64 can shift one step, relative to the largest reward plus value."""
    transitions = stage_at(backup.model, 0).transitions
    outcomes_by_state = np.diff(transitions.first_outcome[transitions.first_pair])
    from_sums = backup.rounding_terms * int(outcomes_by_state.max()) * ROUNDOFF

    # Each action scales what follows it by probabilities whose sum is not quite 1.
    furthest_from_one = _furthest_from_one.for_work(transitions.n_outcomes)
    first_outcome = transitions.first_outcome.view(np.uint32)
    probability_error = float(furthest_from_one(first_outcome, transitions.probability))
    from_actions = most_actions(backup.model) * (3 * ROUNDOFF + probability_error)
    return from_sums + from_actions


@Kernel
def _furthest_from_one(first_outcome: Ints, probability: Floats) -> float:
    """The most that a pair's probabilities differ from 1 in their sum."""
    furthest = 0.0
    for pair in range(len(first_outcome) - 1):
        total = 0.0
        for outcome in range(np.uint64(first_outcome[pair]), np.uint64(first_outcome[pair + 1])):
            total += probability[outcome]
        furthest = max(furthest, abs(total - 1))
    return furthest
