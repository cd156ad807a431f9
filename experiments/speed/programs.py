"""Our linear programs beside the plain ways to write them."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import planners
from planners.internal import sparse_matrix
from smdp_gym import Model
from smdp_gym.internal import decision_epochs, stage_at
from smdp_gym.support import Floats

from .timing import Duel, close


def paper_algorithm(model: Model) -> Duel:
    return Duel(
        partial(planners.solve, model, "lp"),
        partial(_algorithm_1, model),
        lambda plan, values: close(plan.values[0], values, 1e-7),
    )


def _algorithm_1(grid: Model) -> Floats:
    """Equation 16 as printed: for each epoch and state, a dense LP in X(j, k) for every j and k."""
    values, count = grid.terminal_rewards, grid.n_states
    for epoch in reversed(decision_epochs(grid)):
        stage = stage_at(grid, epoch)
        transitions, ahead, values = stage.transitions, values, np.empty(count)
        for state in range(count):
            pairs = transitions.pairs_of(state)
            chances = np.zeros((len(pairs), count))
            for row, outcomes in zip(chances, map(transitions.outcomes_of, pairs), strict=True):
                row[transitions.next_state[outcomes]] = transitions.probability[outcomes]
            phase = np.repeat(np.arange(len(pairs)), count)
            # X(j, k), plus all that earlier phases accept, is at most 1; for the last, exactly 1.
            rows = np.eye(len(phase)) + (phase < phase[:, None]) * chances.ravel()
            gain = (chances * (stage.reward[state] + grid.discount * ahead)).ravel()
            ones = np.ones(len(phase))
            result = linprog(-gain, rows[:-count], ones[:-count], rows[-count:], ones[-count:])
            values[state] = -result.fun
    return values


def capped(model: Model, cap: float) -> Duel:
    return Duel(
        partial(planners.solve_constrained, model, cap),
        partial(_plain_capped, model, cap),
        lambda plan, value: close(plan.value, value, 1e-6),
    )


def _plain_capped(grid: Model, cap: float) -> Any:
    """The capped optimum of an undiscounted grid, in z and X alone, by `linprog`'s default."""
    transitions, epochs = stage_at(grid, 0).transitions, len(decision_epochs(grid))
    pair, forced = transitions.outcome_pair, transitions.pair_forced
    z, shown = np.arange(transitions.n_pairs), np.flatnonzero(~forced[pair])
    x, limit, taken = len(z) + np.arange(len(shown)), np.arange(len(shown)), pair.copy()
    taken[shown] = x
    width, chance, first = len(z) + len(x), transitions.probability, transitions.first_pair[:-1]
    arrive = sparse_matrix((grid.n_states, width), (transitions.next_state, taken, chance))
    enter = sparse_matrix((len(z), grid.n_states), (first, np.arange(grid.n_states), 1))
    phases = (z, z, 1), (z[~forced] + 1, z[~forced], -1), (pair[shown] + 1, x, chance[shown])
    limits = sparse_matrix((len(x), width), (limit, x, 1), (limit, pair[shown], -1))
    each, before = sparse.eye_array(epochs), sparse.eye_array(epochs, k=-1)
    rewards = [*(stage_at(grid, t).reward for t in range(epochs)), grid.terminal_rewards]
    result = linprog(
        -np.concatenate([reward @ arrive for reward in rewards[1:]]),
        sparse.kron(each, sparse.vstack([limits, arrive]), "csr"),
        np.tile(np.append(np.zeros(len(x)), np.full(grid.n_states, cap)), epochs),
        sparse.kron(each, sparse_matrix((len(z), width), *phases), "csr")
        - sparse.kron(before, enter @ arrive, "csr"),
        np.append(enter @ grid.start, np.zeros(len(z) * (epochs - 1))),
    )
    return grid.start @ rewards[0] - result.fun
