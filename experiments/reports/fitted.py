"""A rule that was fitted on a history, in the terms of the person who follows it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planners import Backtest
from planners.histories.fitting import FittedRule, History
from smdp_gym.support import Floats, Ints


@dataclass(frozen=True)
class Fitted:
    """What the table, the picture and the page show."""

    history: History
    rule: FittedRule
    result: Backtest | None
    is_cost: bool
    unit: float  # of the history's sizes, capacity and wait, in the user's own

    @property
    def sign(self) -> int:
        """What turns a reward into the user's amount."""
        return -1 if self.is_cost else 1

    @property
    def is_timed(self) -> bool:
        """Whether the cut-offs depend on the offer's number."""
        return len(self.rule.values) > 1

    @cached_property
    def has_sizes(self) -> bool:
        return bool((self.history.sizes != 1).any())

    @cached_property
    def sizes(self) -> Ints:
        """Every size that can fit, up to the history's largest."""
        sizes, capacity = self.history.sizes, self.rule.terms.capacity
        return np.arange(min(sizes.min(), 1), min(sizes.max(), capacity) + 1)

    @property
    def limits(self) -> Floats:
        """Level k holds the rewards from `limits[k]` to below `limits[k + 1]`."""
        return np.concatenate([[-np.inf], self.rule.levels.edges, [np.inf]])

    def in_units(self, count: int) -> float:
        """A size or a capacity in the user's unit: 3 tenths are 0.3, and 10 tenths are 1."""
        amount = float(f"{count * self.unit:.15g}")
        return int(amount) if amount.is_integer() else amount
