"""Steps V -> T(V) of a discounted backup T, and what the last one proves about the fixed point.

For any V, the fixed point lies between T(V) + c min(T(V) - V) and T(V) + c max(T(V) - V), where
c = discount / (1 - discount) (MacQueen, 1966).
"""

from typing import NamedTuple

import numpy as np

from smdp_gym.model.data import stage_at
from smdp_gym.support import Floats

from ..backups.backup import Backup
from ..backups.rule import DecisionRule
from .solution import ROUNDOFF, Limits, Solution, relative_rounding


class BellmanStep(NamedTuple):
    """One application of the backup."""

    before: Floats  # (n_states,) V
    after: Floats  # (n_states,) T(V)
    least_change: float  # min(T(V) - V)
    most_change: float  # max(T(V) - V)
    spread: float  # half the distance between those two
    noise: float  # the most that the step itself can be off
    size: float  # max |V|
    final_size: float  # the size that the values are heading for
    rule: DecisionRule | None  # the one that attains T(V), if it was kept

    def change(self) -> Floats:
        """(n_states,) T(V) - V"""
        return self.after - self.before


class Iteration:
    """The state that the algorithms of a discounted solve share. Making it takes the first step.

    Attributes:
        backup: T.
        last: The latest step.
        n_steps: How many have been taken.
    """

    def __init__(self, backup: Backup, limits: Limits) -> None:
        model = backup.model
        stage = stage_at(model, 0)
        self.backup = backup
        self._limits = limits
        self._is_active = stage.transitions.is_active
        self._largest_reward = stage.rewards.magnitudes().amount.max()
        self._rounding = relative_rounding(backup)
        self._discount = model.discount
        self._future_weight = model.discount / (1 - model.discount)  # MacQueen's c

        self.n_steps = 0
        self.step_from(model.terminal_rewards)

    def step_from(self, before: Floats, keeps_rule: bool = False) -> None:
        """Apply the backup to the (n_states,) values `before`. That step becomes the `last`."""
        backup = self.backup
        after = np.empty_like(before)
        rule = None
        if keeps_rule or backup.is_costly:
            rule = backup.greedy(0, before, after)
        else:
            backup.maximise(0, before, after)

        change = after - before
        least_change = float(change.min())
        most_change = float(change.max())
        size = float(max(before.max(), -before.min()))
        final_size = max(size, self._future_weight * max(least_change, -most_change))
        spread = (most_change - least_change) / 2
        noise = backup.error + self._rounding * (size + self._largest_reward)

        self.n_steps += 1
        self.last = BellmanStep(
            before, after, least_change, most_change, spread, noise, size, final_size, rule
        )

    def solution(self) -> Solution:
        """The values midway between the last step's two bounds, and the most that they are off."""
        last = self.last
        shift = self._future_weight * (last.least_change + last.most_change) / 2
        values = last.after + self._is_active * shift

        noise = last.noise + self._rounding * float(np.abs(values).max())
        error_bound = float(self._future_weight * last.spread + noise / (1 - self._discount))

        rules = None
        if self.backup.is_costly and last.rule is not None:
            rules = [last.rule]
        return Solution(values[None], error_bound, rules)

    def needs_more(self) -> bool:
        """Whether the spread is still above roundoff, and any tolerance is still unmet."""
        # If the values have overflowed, the spread is NaN, and this is false.
        is_above_roundoff = self.last.spread > 2 * ROUNDOFF * self.last.final_size
        return is_above_roundoff and not self._meets_tolerance()

    def is_out_of_steps(self) -> bool:
        """Whether it has taken as many steps as the caller allows."""
        return self.n_steps == self._limits.max_iterations

    def tolerated_spread(self) -> float:
        """A spread at which the caller's tolerance is met, rounding aside; 0 if there is none."""
        tolerance = self._limits.tolerance
        return 0.0 if tolerance is None else tolerance * (1 - self._discount)

    def _meets_tolerance(self) -> bool:
        tolerance = self._limits.tolerance
        return tolerance is not None and self.solution().error_bound <= tolerance
