"""The backup of a given policy, by which the solvers evaluate it."""

from collections.abc import Callable
from functools import lru_cache

from typing_extensions import override

from smdp_gym.model.data import has_unseen
from smdp_gym.support import Floats

from .backup import Backup, values_after
from .rule import DecisionRule
from .sequential import EnumeratedBackup, SequentialBackup


class FixedBackup(Backup):
    """Follows a given policy, so it has nothing to choose.

    Args:
        inner: The backup that evaluates one rule on the model.
        rules: From an epoch to its rule, by the outcomes of `inner.model`.
        planned: A plan's table of values, if `rules` are the greedy rules of `inner` for those.
            They can then be evaluated without being made, which is quicker.
    """

    description = "Evaluating"

    def __init__(
        self,
        inner: SequentialBackup,
        rules: Callable[[int], DecisionRule],
        planned: Floats | None = None,
    ) -> None:
        self.model = inner.model
        self.threads = inner.threads
        self.rounding_terms = inner.rounding_terms
        self.rules: Callable[[int], DecisionRule] = lru_cache(1)(rules)
        self._inner = inner
        # The kernel that takes that shortcut knows no unseen actions.
        self._planned = None if has_unseen(self.model) else planned

    @override
    def greedy(self, epoch: int, next_values: Floats, out: Floats) -> DecisionRule:
        self.maximise(epoch, next_values, out)
        return self.rules(epoch)

    @override
    def maximise(self, epoch: int, next_values: Floats, out: Floats) -> None:
        if self._planned is not None and isinstance(self._inner, EnumeratedBackup):
            planned_values = values_after(self._planned, epoch)
            self._inner.evaluate_greedy(epoch, planned_values, next_values, out)
        else:
            self.evaluate(epoch, self.rules(epoch), next_values, out)

    @override
    def evaluate(self, epoch: int, rule: DecisionRule, next_values: Floats, out: Floats) -> None:
        self._inner.evaluate(epoch, rule, next_values, out)
