"""Our planners beside QuantEcon, the plain linear programs and the Storm model checker."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import planners
from planners.solvers.highs import sparse_matrix
from smdp_gym import Model
from smdp_gym.model.data import decision_epochs, stage_at, with_stages
from smdp_gym.support import Array, Floats, Ints

from .reference import obeys
from .timing import Comparison, close


def random_model(
    states: int,
    actions: int,
    outcomes: int,
    reach: int | None = None,
    *,
    horizon: int | None,
    discount: float = 1.0,
) -> Model:
    """Each action leads to `outcomes` states at random, and has a reward of its own.

    With a `reach`, the states lie on a ring, and no move goes further than that.
    """
    generator = np.random.default_rng(0)
    pairs = states * actions
    choices = states if reach is None else 2 * reach + 1
    targets = np.array([generator.choice(choices, outcomes, replace=False) for _ in range(pairs)])
    if reach is not None:
        targets = (targets - reach + np.arange(pairs)[:, None] // actions) % states
    probabilities = generator.dirichlet(np.ones(outcomes), pairs)
    matrix = sparse.csr_array(
        (probabilities.ravel(), np.ravel(targets), np.arange(pairs + 1) * outcomes), (pairs, states)
    )
    return Model.from_arrays(
        matrix, generator.random((states, actions)), horizon, discount=discount
    )


def as_quantecon(model: Model) -> Any:
    """The standard MDP of the model's first epoch, in QuantEcon's sparse form."""
    from quantecon.markov import DiscreteDP

    stage = stage_at(model, 0).expanded()
    transitions = stage.transitions
    arrays = transitions.probability, transitions.next_state, transitions.first_outcome
    matrix = sparse.csr_matrix(arrays, (transitions.n_pairs, model.n_states), copy=True)
    rewards = stage.outcome_rewards(transitions.first_outcome[:-1])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "infinite horizon solution methods are disabled")
        pairs = transitions.pair_state.copy(), transitions.action.copy()
        return DiscreteDP(rewards, matrix, model.discount, *pairs)


def finite(model: Model) -> Comparison:
    """QuantEcon's rewards cannot vary in time, so it and the check keep the first epoch's."""
    from quantecon.markov import backward_induction

    problem = as_quantecon(model)
    ends = model.terminal_rewards

    def check(plan: planners.Plan, theirs: tuple[Floats, Ints]) -> bool:
        steady = with_stages(model, [stage_at(model, 0).expanded()])
        return obeys(plan, model) and close(planners.solve_standard(steady).values, theirs[0])

    def floor() -> None:
        for _ in range(model.horizon or 0):
            problem.Q @ ends

    return Comparison(
        partial(planners.solve, model),
        partial(backward_induction, problem, model.horizon, ends),
        check,
        {"one thread": partial(planners.solve, model, threads=1), "floor": floor},
    )


def infinite_horizon(model: Model, method: str) -> Comparison:
    """QuantEcon's `method`, asked for the error bound that ours reaches."""
    problem = as_quantecon(model)
    accuracy = planners.solve(model).error_bound

    # Its epsilon is twice the error of the values.
    peer = partial(problem.solve, method, epsilon=2 * accuracy, max_iter=10**6)
    return Comparison(
        partial(planners.solve, model), peer, lambda plan, theirs: _agree(plan, theirs.v)
    )


def beside_mdpsolver(model: Model) -> Comparison:
    """Its modified policy iteration on all cores, asked for the error bound that ours reaches."""
    import mdpsolver

    stage = stage_at(model, 0).expanded()
    accuracy = planners.solve(model).error_bound
    moves = stage.transitions
    shape = (model.n_states, model.n_actions, -1)
    solver = mdpsolver.model()
    rewards = stage.rewards.amount.reshape(shape[:2]).tolist()
    shares, targets = (
        each.reshape(shape).tolist() for each in (moves.probability, moves.next_state)
    )

    def load() -> None:
        """A second solve would start from the answer of the first."""
        solver.initialize()
        solver.mdp(model.discount, rewards, tranMatProbs=shares, tranMatColumns=targets)

    load()
    peer = partial(solver.solve, tolerance=2 * accuracy)
    ours = partial(planners.solve, model)
    return Comparison(ours, peer, lambda plan, _: _agree(plan, solver.getValueVector()), {}, load)


def _agree(plan: planners.Plan, theirs: Floats) -> bool:
    """Whether our plan is right, and the peer's values are those of the standard MDP."""
    error = np.abs(planners.solve_standard(plan.model).values[0] - theirs).max()
    return obeys(plan, plan.model) and bool(error < 3 * plan.error_bound)


def paper_algorithm(model: Model) -> Comparison:
    ours = partial(planners.solve, model, "lp")
    peer = partial(_algorithm_1, model)
    return Comparison(ours, peer, lambda plan, values: close(plan.values[0], values, 1e-7))


def _algorithm_1(grid: Model) -> Floats:
    """Equation 16 as printed: for each epoch and state, a dense LP in X(j, k) for every j and k."""
    values = grid.terminal_rewards
    count = grid.n_states
    for epoch in reversed(decision_epochs(grid)):
        stage = stage_at(grid, epoch).expanded()
        moves = stage.transitions
        next_values = values
        values = np.empty(count)
        for state in range(count):
            pairs = moves.pairs_of(state)
            probabilities = np.zeros((len(pairs), count))
            for row, outcomes in zip(probabilities, map(moves.outcomes_of, pairs), strict=True):
                row[moves.next_state[outcomes]] = moves.probability[outcomes]
            phase = np.repeat(np.arange(len(pairs)), count)
            # X(j, k), plus all that earlier phases accept, is at most 1; for the last, exactly 1.
            rows = np.eye(len(phase)) + (phase < phase[:, None]) * probabilities.ravel()
            gain = (
                probabilities * (stage.rewards.amount[state] + grid.discount * next_values)
            ).ravel()
            ones = np.ones(len(phase))
            result = linprog(-gain, rows[:-count], ones[:-count], rows[-count:], ones[-count:])
            values[state] = -result.fun
    return values


def capped(model: Model, cap: float) -> Comparison:
    ours, peer = (partial(each, model, cap) for each in (planners.solve_constrained, _plain_capped))
    return Comparison(ours, peer, lambda plan, value: close(plan.value, value, 1e-6))


def _plain_capped(grid: Model, cap: float) -> float:
    """The capped optimum of an undiscounted grid, in z and X alone, by `linprog`'s default."""
    transitions = stage_at(grid, 0).expanded().transitions
    epochs = len(decision_epochs(grid))
    pair = transitions.outcome_pair
    forced = transitions.pair_forced
    z = np.arange(transitions.n_pairs)
    shown = np.flatnonzero(~forced[pair])
    x = len(z) + np.arange(len(shown))
    limit = np.arange(len(shown))
    taken = pair.copy()
    taken[shown] = x
    width = len(z) + len(x)
    chance = transitions.probability
    first = transitions.first_pair[:-1]
    arrive = sparse_matrix((grid.n_states, width), (transitions.next_state, taken, chance))
    enter = sparse_matrix((len(z), grid.n_states), (first, np.arange(grid.n_states), 1))
    phases = (z, z, 1), (z[~forced] + 1, z[~forced], -1), (pair[shown] + 1, x, chance[shown])
    limits = sparse_matrix((len(x), width), (limit, x, 1), (limit, pair[shown], -1))
    each = sparse.eye_array(epochs)
    before = sparse.eye_array(epochs, k=-1)
    rewards = [
        *(stage_at(grid, t).expanded().rewards.amount for t in range(epochs)),
        grid.terminal_rewards,
    ]
    result = linprog(
        -np.concatenate([reward @ arrive for reward in rewards[1:]]),
        sparse.kron(each, sparse.vstack([limits, arrive]), "csr"),
        np.tile(np.append(np.zeros(len(x)), np.full(grid.n_states, cap)), epochs),
        sparse.kron(each, sparse_matrix((len(z), width), *phases), "csr")
        - sparse.kron(before, enter @ arrive, "csr"),
        np.append(enter @ grid.start, np.zeros(len(z) * (epochs - 1))),
    )
    return float(grid.start @ rewards[0] - result.fun)


def unrolled(grid: Model) -> Comparison:
    import stormpy

    checked = _as_storm(grid)
    goal = stormpy.parse_properties('Rmax=? [F "done"]')[0]

    def check(plan: planners.Plan, result: Any) -> bool:
        return close(plan.values[0], [result.at(state) for state in range(grid.n_states)], 1e-6)

    return Comparison(
        partial(planners.solve, grid),
        partial(stormpy.model_checking, checked, goal),
        check,
        {"one thread": partial(planners.solve, grid, threads=1)},
    )


def _as_storm(grid: Model) -> object:
    """An ordinary MDP for an undiscounted grid with at least two actions in each cell.

    An epoch has a node for each cell, which pays and draws the first offer, then a node for each
    offer, with the choices accept and reject. After the last epoch come the cells, then the end.
    """
    import stormpy

    transitions = stage_at(grid, 0).expanded().transitions
    cells = grid.n_states
    pair = transitions.outcome_pair
    shown = np.flatnonzero(~transitions.pair_forced[pair])
    size = cells + len(shown)
    epochs = decision_epochs(grid)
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

    def repeated(part: Array, stride: int, tail: Array) -> object:
        return np.concatenate([*(part + stride * epoch for epoch in epochs), tail]).tolist()

    builder = stormpy.SparseMatrixBuilder(has_custom_row_grouping=True, force_dimensions=False)
    builder.add_next_values(
        repeated(block.row, height, last_rows),
        repeated(block.col, size, np.full(cells + 1, end)),
        repeated(block.data, 0, np.ones(cells + 1)),
        repeated(groups, height, last_rows),
    )
    paid = [
        np.append(stage_at(grid, epoch).expanded().rewards.amount, np.zeros(len(shown)))
        for epoch in epochs
    ]
    rewards = np.concatenate([*paid, grid.terminal_rewards, [0]]).tolist()
    labels = stormpy.StateLabeling(end + 1)
    for label, state in (("init", 0), ("done", end)):
        labels.add_label(label)
        labels.add_label_to_state(label, state)
    reward_models = {"": stormpy.SparseRewardModel(optional_state_reward_vector=rewards)}
    return stormpy.SparseMdp(stormpy.SparseModelComponents(builder.build(), labels, reward_models))
