"""Our planners beside QuantEcon and mdpsolver, which solve the standard MDP."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import planners
from smdp_gym import Model
from smdp_gym.model.data import stage_at, with_stages
from smdp_gym.support import Floats, Ints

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
    compressed_rows = (transitions.probability, transitions.next_state, transitions.first_outcome)
    matrix = sparse.csr_matrix(compressed_rows, (transitions.n_pairs, model.n_states), copy=True)
    rewards = stage.outcome_rewards(transitions.first_outcome[:-1])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "infinite horizon solution methods are disabled")
        return DiscreteDP(
            rewards,
            matrix,
            model.discount,
            s_indices=transitions.pair_state.copy(),
            a_indices=transitions.action.copy(),
        )


def finite(model: Model) -> Comparison:
    """QuantEcon's rewards cannot vary in time, so it and the check keep the first epoch's."""
    from quantecon.markov import backward_induction

    problem = as_quantecon(model)
    ends = model.terminal_rewards

    def check(plan: planners.Plan, theirs: tuple[Floats, Ints]) -> bool:
        steady = with_stages(model, [stage_at(model, 0).expanded()])
        return obeys(plan, model) and close(planners.solve_standard(steady).values, theirs[0])

    def floor() -> None:
        """The least that any solver must do: one sparse matrix-vector product an epoch."""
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
    shares = moves.probability.reshape(shape).tolist()
    targets = moves.next_state.reshape(shape).tolist()

    def load() -> None:
        """A second solve would start from the answer of the first."""
        solver.initialize()
        solver.mdp(model.discount, rewards, tranMatProbs=shares, tranMatColumns=targets)

    load()
    return Comparison(
        ours=partial(planners.solve, model),
        peer=partial(solver.solve, tolerance=2 * accuracy),
        check=lambda plan, _: _agree(plan, solver.getValueVector()),
        reset_peer=load,
    )


def _agree(plan: planners.Plan, theirs: Floats) -> bool:
    """Whether our plan is right, and the peer's values are those of the standard MDP."""
    error = np.abs(planners.solve_standard(plan.model).values[0] - theirs).max()
    return obeys(plan, plan.model) and bool(error < 3 * plan.error_bound)
