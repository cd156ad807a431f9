"""A finite horizon: backward induction."""

import numpy as np

from smdp_gym.model.data import decision_epochs
from smdp_gym.support import Progress, frozen, require_memory

from ..backups.backup import Backup
from .solution import NO_LIMITS, Limits, Solution, require_finite


def optimise(backup: Backup, limits: Limits = NO_LIMITS) -> Solution:
    """The values of every epoch. They are exact, so `limits` do not apply."""
    model = backup.model
    rules = []
    known = horizon = len(decision_epochs(model))
    shape = (horizon + 1, model.n_states)
    require_memory(8 * shape[0] * shape[1], f"a table of {shape[0]:,} by {shape[1]:,} values")
    values = np.empty(shape)
    values[-1] = model.terminal_rewards
    with Progress(backup.description, horizon) as progress, backup.threads.started():
        while known:
            progress.update(horizon - known)
            if backup.is_costly:
                known -= 1
                rules.append(backup.greedy(known, values[known + 1], values[known]))
            else:
                known -= backup.maximise_rows(values[: known + 1])
    require_finite(values[0])
    return Solution(frozen(values), 0.0, rules[::-1] or None)
