"""The viewing order that maximises the value."""

from typing import Any

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.internal import (
    Stage,
    decision_epochs,
    most_actions,
    share,
    stage_at,
    total_outcomes,
    transitions_of,
    with_stages,
)
from smdp_gym.support import Floats, Ints, notify, quote, require_memory

from .. import kernels
from ..flows import flow, outcome_values
from ..policies import greedy
from ..stack import exact_stack
from ..sweep import Sweeper
from .induction import induct
from .order_kernel import MOST_ACTIONS, arrange
from .recursion import Recursion
from .solve import solve


def best_order(model: Any, *, heuristic: bool = False, threads: int | None = None) -> Model:
    """The same problem, with each state's actions in the best viewing order for each epoch.

    It is exact, by dynamic programming over subsets, for up to 16 actions in a state. Labels are
    kept, and so is the given order wherever another is no better.

    Args:
        model: A `Model`, or an environment that holds one.
        heuristic: Order states with more actions by local search, instead of refusing. The
            result is never worse than the given order, and a `Notice` says that it may not be
            the best.
        threads: All cores by default.
    """
    model = exact_stack(model).model
    count = most_actions(model)
    if count > MOST_ACTIONS:
        _allow_heuristic(model, count, heuristic)
    require_memory(24 * total_outcomes(model), "a model with a viewing order for each epoch")
    effort = 2 ** (min(count, MOST_ACTIONS) - 1)
    orders: dict[int, Ints] = {}
    with Sweeper(model, threads) as sweep:

        def step(epoch: int, next_values: Floats, values: Floats) -> None:
            transitions = stage_at(model, epoch).transitions
            worth = outcome_values(model, epoch, next_values)
            order = boldest = orders[epoch] = np.arange(transitions.n_pairs)
            if count > MOST_ACTIONS:
                top = np.maximum.reduceat(worth, transitions.first_outcome[:-1])
                boldest = np.lexsort((-top, transitions.pair_state))
            sweep(arrange, epoch, next_values, worth, values, order, boldest, effort=effort)

        def best_flow(values: Floats) -> Floats:
            stage = stage_at(model, 0)
            taken = np.empty(stage.transitions.n_outcomes)
            with Sweeper(_with_stages(model, [stage.reordered(orders[0])]), threads) as ordered:
                accept = greedy(ordered, kernels.threshold, 0, values)
                taken[stage.transitions.outcomes_in(orders[0])] = flow(ordered, 0, accept)
            return taken

        if model.horizon is None and count > MOST_ACTIONS:
            # Local search need not converge; one step from the given order's values cannot lose.
            step(0, solve(model, threads=threads).values[0], np.empty(model.n_states))
        else:
            induct(model, Recursion("Ordering", step, best_flow, costly=True))
    stages = [stage_at(model, epoch).reordered(orders[epoch]) for epoch in decision_epochs(model)]
    return _with_stages(model, stages)


def _with_stages(model: Model, stages: list[Stage]) -> Model:
    return with_stages(model, share(stages))


def _allow_heuristic(model: Model, count: int, allowed: bool) -> None:
    widest = np.max([each.n_available for each in transitions_of(model)], axis=0).argmax()
    cause = (
        f"state {quote(model.states[widest])} has {count} actions, and the best order is found "
        f"for at most {MOST_ACTIONS}"
    )
    if not allowed:
        raise InputError(
            f"{cause}; --heuristic (heuristic=True) finds one that is never worse than the given"
        )
    notify(f"{cause}. This order is heuristic: no worse than the given, but maybe not the best")
