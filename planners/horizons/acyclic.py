"""No horizon, no discount and no loop: one sweep, in which each state follows those it leads to."""

from dataclasses import replace

import numpy as np

from smdp_gym.model.data import stage_at, with_stages
from smdp_gym.support import Ints, Kernel, frozen

from ..backups.backup import Backup
from ..backups.occupancy import transition_matrix
from ..backups.threads import Threads
from .chains import reverse_topological_order
from .solution import Solution, relative_rounding, require_finite, reward_sizes


def solve_acyclic(backup: Backup) -> Solution | None:
    """The solution; None if the model has a loop, or the backup cannot work in place."""
    if backup.sweep_direction is None:
        return None
    model = backup.model
    stage = stage_at(model, 0)
    moves = transition_matrix(stage.transitions, np.ones(stage.transitions.n_outcomes))
    order = reverse_topological_order(moves)
    if order is None:
        return None

    depth = np.zeros(model.n_states, np.int64)
    _depths.for_work(moves.nnz)(order, moves.indptr, moves.indices, depth)

    # Renumber the states, so that the backup's sweep meets each one after those that it leads to.
    if backup.sweep_direction == "down":
        order = order[::-1]
    renumbered = with_stages(model, [stage.take(order)])
    renumbered = replace(renumbered, terminal_rewards=model.terminal_rewards[order])

    # The sweep reads what it has just written, so it must run in one piece.
    in_place = backup.like(renumbered, Threads(1, splits=False))
    swept = np.zeros(model.n_states)
    in_place.maximise(0, swept, swept)
    values = np.empty((1, model.n_states))
    values[0, order] = require_finite(swept)

    size = np.abs(swept).max() + reward_sizes(stage).max()
    error_bound = float(depth.max() * relative_rounding(backup) * size)
    return Solution(frozen(values), error_bound)


@Kernel
def _depths(order: Ints, first_link: Ints, next_state: Ints, depth: Ints) -> None:
    """Fill `depth` with the most moves that an episode can take from each state.

    `first_link` and `next_state` are a CSR matrix of the moves, and `order` has the ends first.
    """
    for state in order:
        for link in range(first_link[state], first_link[state + 1]):
            depth[state] = max(depth[state], depth[next_state[link]] + 1)
