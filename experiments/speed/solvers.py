"""The recursion beside QuantEcon, which solves the standard MDP on the same sparse arrays."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import planners
from smdp_gym import Model, grid
from smdp_gym.internal import stage_at, with_stages

from .timing import Duel, close


def random_model(states: int, actions: int, outcomes: int, **settings: Any) -> Model:
    """Each action leads to `outcomes` states at random, and has a reward of its own."""
    generator = np.random.default_rng(0)
    pairs = states * actions
    targets = [generator.choice(states, outcomes, replace=False) for _ in range(pairs)]
    chances = generator.dirichlet(np.ones(outcomes), pairs)
    matrix = sparse.csr_array(
        (chances.ravel(), np.ravel(targets), np.arange(pairs + 1) * outcomes), (pairs, states)
    )
    return Model.from_arrays(matrix, generator.random((states, actions)), **settings)


def as_quantecon(model: Model) -> Any:
    """The standard MDP of the model's first epoch, in QuantEcon's sparse form."""
    from quantecon.markov import DiscreteDP

    stage = stage_at(model, 0)
    transitions = stage.transitions
    arrays = transitions.probability, transitions.next_state, transitions.first_outcome
    matrix = sparse.csr_matrix(arrays, (transitions.n_pairs, model.n_states), copy=True)
    rewards = stage.outcome_rewards(transitions.first_outcome[:-1])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "infinite horizon solution methods are disabled")
        pairs = transitions.pair_state.copy(), transitions.action.copy()
        return DiscreteDP(rewards, matrix, model.discount, *pairs)


def finite(model: Model) -> Duel:
    """QuantEcon's rewards cannot vary in time, so it and the check keep the first epoch's."""
    from quantecon.markov import backward_induction

    problem, ends = as_quantecon(model), model.terminal_rewards

    def check(plan: planners.Plan, theirs: Any) -> bool:
        steady = with_stages(model, [stage_at(model, 0)])
        return close(planners.solve_standard(steady).values, theirs[0])

    def floor() -> None:
        for _ in range(model.horizon or 0):
            problem.Q @ ends

    return Duel(
        partial(planners.solve, model),
        partial(backward_induction, problem, model.horizon, ends),
        check,
        {"one thread": partial(planners.solve, model, threads=1), "floor": floor},
    )


def endless(model: Model, method: str) -> Duel:
    """QuantEcon's `method`, asked for the error bound that ours reaches."""
    problem, accuracy = as_quantecon(model), planners.solve(model).error_bound

    def check(plan: planners.Plan, theirs: Any) -> bool:
        return bool(
            np.abs(planners.solve_standard(model).values[0] - theirs.v).max() < 3 * accuracy
        )

    # Its epsilon is twice the error of the values.
    peer = partial(problem.solve, method, epsilon=2 * accuracy, max_iter=10**6)
    return Duel(partial(planners.solve, model), peer, check)


def building(side: int) -> Duel:
    build = partial(grid, side, side, 20)
    model = build()
    return Duel(build, partial(planners.solve, model), lambda built, plan: built == plan.model)


def evaluating(model: Model) -> Duel:
    return Duel(
        partial(planners.evaluate, model, planners.solve(model).policy),
        partial(planners.solve, model),
        lambda ours, plan: close(ours.values, plan.values),
    )
