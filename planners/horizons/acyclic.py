"""No horizon, no discount and no loop: one sweep, in which each state follows those it leads to."""

from dataclasses import replace

import numpy as np

from smdp_gym.model.data import stage_at, with_stages
from smdp_gym.support import Ints, Kernel, frozen

from ..backups.backup import Backup
from ..backups.occupancy import transition_matrix
from ..backups.threads import Threads
from .chains import ends_first
from .solution import Solution, relative_rounding, require_finite, reward_sizes


def one_pass(backup: Backup) -> Solution | None:
    """The solution; None if the model has a loop, or the backup cannot work in place."""
    model = backup.model
    stage = stage_at(backup.model, 0)
    moves = transition_matrix(stage.transitions, np.ones(stage.transitions.n_outcomes))
    if backup.sweep_direction is None or (order := ends_first(moves)) is None:
        return None
    depth = np.zeros(model.n_states, np.int64)
    _depths.for_work(moves.nnz)(order, moves.indptr, moves.indices, depth)
    order = order if backup.sweep_direction == "up" else order[::-1]
    renumbered = with_stages(model, [stage.take(order)])
    renumbered = replace(renumbered, terminal_rewards=model.terminal_rewards[order])
    found = np.zeros(model.n_states)
    values = np.empty((1, model.n_states))
    backup.like(renumbered, Threads(1, splits=False)).maximise(0, found, found)
    values[0, order] = require_finite(found)
    size = np.abs(found).max() + reward_sizes(stage).max()
    return Solution(frozen(values), float(depth.max() * relative_rounding(backup) * size))


@Kernel
def _depths(order: Ints, first: Ints, reached: Ints, depth: Ints) -> None:
    """Fill `depth` with the most moves that an episode can take from each state."""
    for state in order:
        for link in range(first[state], first[state + 1]):
            depth[state] = max(depth[state], depth[reached[link]] + 1)
