"""Our linear programs beside the same programs written plainly, for SciPy's `linprog`."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import planners
from planners.solvers.highs import sparse_matrix
from smdp_gym import Model
from smdp_gym.model.data import decision_epochs, stage_at
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Floats

from .timing import Comparison, close


def paper_algorithm(grid: Model) -> Comparison:
    """`solve(method="lp")` beside the paper's Algorithm 1."""
    return Comparison(
        ours=partial(planners.solve, grid, "lp"),
        peer=partial(_algorithm_1, grid),
        check=lambda plan, values: close(plan.values[0], values, 1e-7),
    )


def _algorithm_1(grid: Model) -> Floats:
    """(n_states,) the first epoch's values, from one dense LP for each epoch and state."""
    values = grid.terminal_rewards
    for epoch in reversed(decision_epochs(grid)):
        stage = stage_at(grid, epoch).expanded()
        later = grid.discount * values
        values = np.empty(grid.n_states)
        for state in range(grid.n_states):
            worth = stage.rewards.amount[state] + later
            values[state] = _equation_16(_dense_rows(stage.transitions, state), worth)
    return values


def _dense_rows(transitions: Transitions, state: int) -> Floats:
    """(n_actions, n_states) where each of the state's actions leads."""
    pairs = transitions.pairs_of(state)
    rows = np.zeros((len(pairs), transitions.n_states))
    for row, pair in zip(rows, pairs, strict=True):
        outcomes = transitions.outcomes_of(pair)
        row[transitions.next_state[outcomes]] = transitions.probability[outcomes]
    return rows


def _equation_16(probabilities: Floats, worth: Floats) -> float:
    """One state's value, by the LP as printed, in X(j, k) for every next state j and phase k."""
    n_phases, n_states = probabilities.shape
    phase = np.repeat(np.arange(n_phases), n_states)
    # X(j, k), plus all that earlier phases accept, is at most 1; for the last phase, exactly 1.
    is_earlier = phase < phase[:, None]
    rows = np.eye(len(phase)) + is_earlier * probabilities.ravel()
    ones = np.ones(len(phase))
    gain = (probabilities * worth).ravel()
    result = linprog(
        -gain,
        A_ub=rows[:-n_states],
        b_ub=ones[:-n_states],
        A_eq=rows[-n_states:],
        b_eq=ones[-n_states:],
    )
    return float(-result.fun)


def capped(grid: Model, cap: float) -> Comparison:
    """`solve_constrained` beside one plain LP over all epochs."""
    return Comparison(
        ours=partial(planners.solve_constrained, grid, cap),
        peer=partial(_plain_capped, grid, cap),
        check=lambda plan, value: close(plan.value, value, 1e-6),
    )


def _plain_capped(grid: Model, cap: float) -> float:
    """The capped optimum of an undiscounted grid, by `linprog`'s default method.

    Each epoch has a variable z for each pair, the probability of reaching it, and a variable x for
    each shown outcome, the probability of reaching its pair and being ready to accept it.
    """
    transitions = stage_at(grid, 0).expanded().transitions
    n_states = grid.n_states
    n_epochs = len(decision_epochs(grid))
    shown = np.flatnonzero(transitions.outcome_shown)
    shown_pair = transitions.outcome_pair[shown]
    z = np.arange(transitions.n_pairs)
    x = len(z) + np.arange(len(shown))
    width = len(z) + len(x)

    # The density that one epoch's variables give the next epoch. A forced outcome goes by its z.
    variable = transitions.outcome_pair.copy()
    variable[shown] = x
    arrivals = (transitions.next_state, variable, transitions.probability)
    density = sparse_matrix((n_states, width), arrivals)

    # A state's first z is its density, and each later z is what the phase before it rejected.
    first_pairs = transitions.first_pair[:-1]
    entering = sparse_matrix((len(z), n_states), (first_pairs, np.arange(n_states), 1))
    choices = z[~transitions.pair_forced]
    flow = sparse_matrix(
        (len(z), width),
        (z, z, 1),
        (choices + 1, choices, -1),
        (shown_pair + 1, x, transitions.probability[shown]),
    )
    rows = np.arange(len(shown))
    x_less_z = sparse_matrix((len(x), width), (rows, x, 1), (rows, shown_pair, -1))

    same_epoch = sparse.eye_array(n_epochs)
    epoch_before = sparse.eye_array(n_epochs, k=-1)
    flows = sparse.kron(same_epoch, flow, "csr")
    inflows = sparse.kron(epoch_before, entering @ density, "csr")
    rewards = [stage_at(grid, epoch).expanded().rewards.amount for epoch in range(n_epochs)]
    rewards.append(grid.terminal_rewards)
    result = linprog(
        -np.concatenate([reward @ density for reward in rewards[1:]]),
        A_ub=sparse.kron(same_epoch, sparse.vstack([x_less_z, density]), "csr"),
        b_ub=np.tile(np.append(np.zeros(len(x)), np.full(n_states, cap)), n_epochs),
        A_eq=flows - inflows,
        b_eq=np.append(entering @ grid.start, np.zeros(len(z) * (n_epochs - 1))),
    )
    return float(grid.start @ rewards[0] - result.fun)
