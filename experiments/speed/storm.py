"""Our planner beside the Storm model checker, which gets a grid unrolled into an ordinary MDP.

Each epoch has a node for each cell, which pays and draws the first offer. Then it has a node for
each offer, with the choices accept and reject. After the last epoch come the cells, then the end.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import planners
from planners.solvers.highs import sparse_matrix
from smdp_gym import Model
from smdp_gym.model.data import decision_epochs, stage_at
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Array

from .timing import Comparison, close


def beside_storm(grid: Model) -> Comparison:
    """For an undiscounted grid with at least two actions in each cell."""
    import stormpy

    unrolled = _unrolled(grid)
    (goal,) = stormpy.parse_properties('Rmax=? [F "done"]')

    def check(plan: planners.Plan, result: Any) -> bool:
        theirs = [result.at(state) for state in range(grid.n_states)]
        return close(plan.values[0], theirs, 1e-6)

    return Comparison(
        ours=partial(planners.solve, grid),
        peer=partial(stormpy.model_checking, unrolled, goal),
        check=check,
        others={"one thread": partial(planners.solve, grid, threads=1)},
    )


def _epoch_matrix(transitions: Transitions) -> Any:
    """One epoch's choices as sparse rows: one for each cell, and then two for each offer.

    The columns are this epoch's nodes, and then the next epoch's cells.
    """
    n_cells = transitions.n_states
    shown = np.flatnonzero(transitions.outcome_shown)
    offers = np.arange(len(shown))
    n_nodes = n_cells + len(shown)
    width = n_nodes + n_cells

    # A forced outcome leads to the next epoch, and a shown one to its offer's node.
    landing = n_nodes + transitions.next_state
    node = landing.copy()
    node[shown] = n_cells + offers
    entries = (transitions.outcome_pair, node, transitions.probability)
    draws = sparse_matrix((transitions.n_pairs, width), entries)

    first_draws = draws[transitions.first_pair[:-1]]
    accepts = sparse_matrix((len(shown), width), (offers, landing[shown], 1))
    rejects = draws[transitions.outcome_pair[shown] + 1]
    in_turn = np.column_stack([offers, len(offers) + offers]).ravel()
    answers = sparse.vstack([accepts, rejects], "csr")[in_turn]
    return sparse.vstack([first_draws, answers], "csr").sorted_indices().tocoo()


def _unrolled(grid: Model) -> object:
    """Storm's MDP for all epochs."""
    import stormpy

    n_cells = grid.n_states
    epochs = decision_epochs(grid)
    matrix = _epoch_matrix(stage_at(grid, 0).expanded().transitions)
    n_rows = matrix.shape[0]
    n_nodes = matrix.shape[1] - n_cells
    end = len(epochs) * n_nodes + n_cells
    first_row_of_node = np.append(np.arange(n_cells), np.arange(n_cells, n_rows, 2))
    # The final cells, and the end itself, each have one row that leads to the end.
    final_rows = len(epochs) * n_rows + np.arange(n_cells + 1)

    def for_all_epochs(one_epoch: Array, stride: int, final: Array) -> object:
        parts = [one_epoch + stride * epoch for epoch in epochs]
        return np.concatenate([*parts, final]).tolist()

    builder = stormpy.SparseMatrixBuilder(has_custom_row_grouping=True, force_dimensions=False)
    builder.add_next_values(
        for_all_epochs(matrix.row, n_rows, final_rows),
        for_all_epochs(matrix.col, n_nodes, np.full(n_cells + 1, end)),
        for_all_epochs(matrix.data, 0, np.ones(n_cells + 1)),
        for_all_epochs(first_row_of_node, n_rows, final_rows),
    )

    rewards = np.zeros(end + 1)
    for epoch in epochs:
        cells = slice(epoch * n_nodes, epoch * n_nodes + n_cells)
        rewards[cells] = stage_at(grid, epoch).expanded().rewards.amount
    rewards[end - n_cells : end] = grid.terminal_rewards
    reward_models = {"": stormpy.SparseRewardModel(optional_state_reward_vector=rewards.tolist())}

    labels = stormpy.StateLabeling(end + 1)
    for label, state in {"init": 0, "done": end}.items():
        labels.add_label(label)
        labels.add_label_to_state(label, state)
    return stormpy.SparseMdp(stormpy.SparseModelComponents(builder.build(), labels, reward_models))
