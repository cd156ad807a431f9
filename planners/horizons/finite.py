"""A finite horizon: backward induction."""

import numpy as np
from typing_extensions import override

from smdp_gym.model.data import decision_epochs
from smdp_gym.support import Progress, frozen, require_memory

from ..backups.backup import Backup
from .solution import NO_LIMITS, Limits, Solution, require_finite
from .solver import Solver

_BYTES_PER_VALUE = 8


class FiniteHorizonSolver(Solver):
    """Each epoch has its own rule and values. A simulation discounts by weighting the rewards."""

    always_ends = True
    is_stationary = False

    @override
    def optimise(self, backup: Backup, limits: Limits = NO_LIMITS) -> Solution:
        """The values of every epoch. They are exact, so `limits` do not apply."""
        model = backup.model
        horizon = len(decision_epochs(model))
        n_rows = horizon + 1
        require_memory(
            _BYTES_PER_VALUE * n_rows * model.n_states,
            f"a table of {n_rows:,} by {model.n_states:,} values",
        )
        values = np.empty((n_rows, model.n_states))
        values[horizon] = model.terminal_rewards

        rules = []
        epoch = horizon  # the earliest whose values are known
        with Progress(backup.description, horizon) as progress, backup.threads.started():
            while epoch > 0:
                progress.update(horizon - epoch)
                if backup.is_costly:
                    epoch -= 1
                    rules.append(backup.greedy(epoch, values[epoch + 1], values[epoch]))
                else:
                    epoch -= backup.maximise_rows(values[: epoch + 1])

        require_finite(values[0])
        rules.reverse()
        return Solution(frozen(values), error_bound=0.0, rules=rules if rules else None)

    @property
    @override
    def most_epochs(self) -> int:
        return len(decision_epochs(self.model))

    @override
    def weight(self, epoch: int) -> float:
        return self.model.discount**epoch

    @property
    @override
    def survival(self) -> float:
        return 1.0
