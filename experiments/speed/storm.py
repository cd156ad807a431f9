"""The recursion beside the Storm model checker, which solves the same problem unrolled."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import planners
from planners.internal import sparse_matrix
from smdp_gym import Model
from smdp_gym.internal import decision_epochs, stage_at

from .timing import Duel, close


def unrolled(grid: Model) -> Duel:
    import stormpy

    checked, goal = _build(grid), stormpy.parse_properties('Rmax=? [F "done"]')[0]

    def check(plan: planners.Plan, result: Any) -> bool:
        return close(plan.values[0], [result.at(state) for state in range(grid.n_states)], 1e-6)

    return Duel(
        partial(planners.solve, grid),
        partial(stormpy.model_checking, checked, goal),
        check,
        {"one thread": partial(planners.solve, grid, threads=1)},
    )


def _build(grid: Model) -> Any:
    """An ordinary MDP for an undiscounted grid with at least two actions in each cell.

    An epoch has a node for each cell, which pays and draws the first offer, then a node for each
    offer, with the choices accept and reject. After the last epoch come the cells, then the end.
    """
    import stormpy

    transitions, cells = stage_at(grid, 0).transitions, grid.n_states
    pair = transitions.outcome_pair
    shown = np.flatnonzero(~transitions.pair_forced[pair])
    size, epochs = cells + len(shown), decision_epochs(grid)
    end = len(epochs) * size + cells
    # Where drawing each outcome leads, counted from its epoch's first node.
    node = size + transitions.next_state
    node[shown] = cells + np.arange(len(shown))
    draws = sparse_matrix(
        (transitions.n_pairs, size + cells), (pair, node, transitions.probability)
    )
    accepts = sparse_matrix(
        (len(shown), size + cells), (np.arange(len(shown)), size + transitions.next_state[shown], 1)
    )
    offers = sparse.vstack([accepts, draws[pair[shown] + 1]], "csr")
    offers = offers[np.arange(2 * len(shown)).reshape(2, -1).T.ravel()]
    block = (
        sparse.vstack([draws[transitions.first_pair[:-1]], offers], "csr").sorted_indices().tocoo()
    )
    height = block.shape[0]
    groups = np.append(np.arange(cells), np.arange(cells, height, 2))
    last_rows = len(epochs) * height + np.arange(cells + 1)

    def repeated(part: Any, stride: int, tail: Any) -> Any:
        return np.concatenate([*(part + stride * epoch for epoch in epochs), tail]).tolist()

    builder = stormpy.SparseMatrixBuilder(has_custom_row_grouping=True, force_dimensions=False)
    builder.add_next_values(
        repeated(block.row, height, last_rows),
        repeated(block.col, size, np.full(cells + 1, end)),
        repeated(block.data, 0, np.ones(cells + 1)),
        repeated(groups, height, last_rows),
    )
    paid = [np.append(stage_at(grid, epoch).reward, np.zeros(len(shown))) for epoch in epochs]
    rewards = np.concatenate([*paid, grid.terminal_rewards, [0]]).tolist()
    labels = stormpy.StateLabeling(end + 1)
    for label, state in (("init", 0), ("done", end)):
        labels.add_label(label)
        labels.add_label_to_state(label, state)
    reward_models = {"": stormpy.SparseRewardModel(optional_state_reward_vector=rewards)}
    return stormpy.SparseMdp(stormpy.SparseModelComponents(builder.build(), labels, reward_models))
