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
from smdp_gym.support import Floats, Ints, allocating_kernel, helper, notify, quote, require_memory

from .. import kernels
from ..kernels import TIE, Arrays
from ..policies import greedy
from ..stack import Problem, exact_stack
from ..sweep import Sweeper, flow, outcome_values
from .bellman import BellmanOperator, backward_induction
from .chains import Chain, Rule, rule_from_flow, runs_until_end
from .shortest_path import Choose, improve
from .solve import solve

MOST_ACTIONS = 16


def best_order(model: Problem, *, heuristic: bool = False, threads: int | None = None) -> Model:
    """The same problem, with each state's actions in the best viewing order for each epoch.

    It is exact, by dynamic programming over subsets, for up to 16 actions in a state. Labels are
    kept, and so is the given order wherever another is no better.

    Args:
        model: A `Model`, or an environment that holds one.
        heuristic: Order states with more actions by local search, instead of refusing. The
            result is never worse than the given order, and a `Notice` says that it may not be
            the best.
        threads: All cores by default.

    Returns:
        The reordered model.

    Raises:
        InputError: For more than 16 actions in a state, without `heuristic`.

    Example:
        >>> import planners, smdp_gym
        >>> ordered = planners.best_order(smdp_gym.routing("three-exits"))
        >>> round(planners.solve(ordered).value, 2)
        -7.64
    """
    model = exact_stack(model).model
    count = most_actions(model)
    if count > MOST_ACTIONS:
        _allow_heuristic(model, count, heuristic)
    require_memory(24 * total_outcomes(model), "a model with a viewing order for each epoch")
    effort = 2 ** (min(count, MOST_ACTIONS) - 1)
    orders: dict[int, Ints] = {}
    with Sweeper(model, threads) as sweep:

        def step(epoch: int, next_values: Floats, values: Floats, sweep: Sweeper = sweep) -> None:
            transitions = stage_at(model, epoch).transitions
            q_value = outcome_values(sweep.model, epoch, next_values)
            order = first_order = orders[epoch] = np.arange(transitions.n_pairs)
            if count > MOST_ACTIONS:
                top = np.maximum.reduceat(q_value, transitions.first_outcome[:-1])
                first_order = np.lexsort((-top, transitions.pair_state))
            sweep(
                best_orders, epoch, next_values, q_value, values, order, first_order, effort=effort
            )

        def best_flow(values: Floats, model: Model = model) -> Floats:
            stage = stage_at(model, 0)
            taken = np.empty(stage.transitions.n_outcomes)
            with Sweeper(_with_stages(model, [stage.reordered(orders[0])]), threads) as ordered:
                accept = greedy(ordered, kernels.threshold, 0, values)
                taken[stage.transitions.outcomes_in(orders[0])] = flow(ordered, 0, accept)
            return taken

        def best_rule(sweep: Sweeper, values: Floats) -> Rule:
            step(0, values, np.empty_like(values), sweep)
            place = np.argsort(orders[0])[stage_at(model, 0).transitions.outcome_pair]
            return rule_from_flow(sweep.model, best_flow(values, sweep.model))._replace(
                place=place.astype(np.float64)
            )

        if runs_until_end(model):
            orders[0] = _order_until_end(model, best_rule, threads)
        elif model.horizon is None and count > MOST_ACTIONS:
            # Local search need not converge; one step from the given order's values cannot lose.
            step(0, solve(model, threads=threads).values[0], np.empty(model.n_states))
        else:
            backward_induction(model, BellmanOperator("Ordering", step, best_flow, costly=True))
    stages = [stage_at(model, epoch).reordered(orders[epoch]) for epoch in decision_epochs(model)]
    return _with_stages(model, stages)


def _order_until_end(model: Model, choose: Choose, threads: int | None) -> Ints:
    """Orders that tie for one epoch may differ in whether they can end, so the rule's is taken.

    Starting from the given order's optimum keeps that order wherever no other is better.
    """
    stage = stage_at(model, 0)
    transitions, policy = stage.transitions, solve(model, threads=threads).policy
    with Sweeper(_with_stages(model, [stage]), threads) as sweep:
        given = rule_from_flow(sweep.model, flow(sweep, 0, policy._table(0)))
        given = given._replace(place=transitions.outcome_pair.astype(np.float64))
        place = improve(sweep, Chain(sweep.model), choose, given)[1].place
    return np.argsort(place[transitions.first_outcome[:-1]])


def _with_stages(model: Model, stages: list[Stage]) -> Model:
    return with_stages(model, share(stages))


def _allow_heuristic(model: Model, count: int, allowed: bool) -> None:
    widest = np.max([each.n_available for each in transitions_of(model)], axis=0).argmax()
    cause = (
        f"state {quote(model.states[widest])} has {count} actions, and the best order is found "
        f"for at most {MOST_ACTIONS}"
    )
    if not allowed:
        raise InputError(f"{cause}; heuristic=True finds one that is never worse than the given")
    notify(f"{cause}. This order is heuristic: no worse than the given, but maybe not the best")


@helper
def _view(offers: Any, pair: int, continuation: float) -> float:
    """E[max(Q(k, o), W)]: the value of viewing `pair` before actions with this value W."""
    first_outcome, probability, q_value = offers
    total = 0.0
    for outcome in range(first_outcome[pair], first_outcome[pair + 1]):
        total += probability[outcome] * (
            q_value[outcome] if q_value[outcome] > continuation else continuation
        )
    return total


@helper
def _beats(value: float, other: float) -> bool:
    return value > other + TIE * abs(other)


@helper
def _by_subsets(offers: Any, order: Any) -> float:
    """W(A) = max over k in A of E[max(Q(k, o), W(A - k))]. Ties keep the given order."""
    count, first = len(order), np.int64(order[0])
    best, leader = np.empty(1 << count), np.empty(1 << count, np.int64)
    best[0] = -np.inf
    for subset in range(1, 1 << count):
        leader[subset] = -1
        for phase in range(count):
            if subset >> phase & 1:
                value = _view(offers, int(first + phase), best[subset ^ (1 << phase)])
                if leader[subset] < 0 or _beats(value, best[subset]):
                    best[subset], leader[subset] = value, phase
    left: Any = (1 << count) - 1
    for phase in range(count):
        order[phase] = first + leader[left]
        left ^= 1 << leader[left]
    return best[-1]  # type: ignore[no-any-return]


@helper
def _by_swaps(offers: Any, order: Any) -> float:
    """Swap neighbours while that helps. Each swap raises a W, and so never lowers one before it."""
    continuation, swapped = 0.0, True
    while swapped:
        continuation, swapped = -np.inf, False
        for phase in range(len(order) - 1, 0, -1):
            early, late = order[phase - 1], order[phase]
            kept = _view(offers, early, _view(offers, late, continuation))
            if _beats(_view(offers, late, _view(offers, early, continuation)), kept):
                order[phase - 1], order[phase], swapped = late, early, True
            continuation = _view(offers, order[phase], continuation)
        continuation = _view(offers, order[0], continuation)
    return continuation


@allocating_kernel
def best_orders(
    low: int, high: int, arrays: Arrays, q_value: Any, values: Any, given: Any, first_order: Any
) -> None:
    """Rearrange each state's pairs in `given` into the best order found, and fill `values`.

    Beyond MOST_ACTIONS, swaps improve both that order and `first_order`, and the better one wins.
    """
    offers = arrays.first_outcome, arrays.probability, q_value
    for state in range(low, high):
        first, end = arrays.first_pair[state], arrays.first_pair[state + 1]
        if first == end:
            values[state] = arrays.terminal_reward[state]
        elif end - first <= MOST_ACTIONS:
            values[state] = _by_subsets(offers, given[first:end])
        else:
            values[state] = _by_swaps(offers, given[first:end])
            other = _by_swaps(offers, first_order[first:end])
            if _beats(other, values[state]):
                values[state] = other
                for pair in range(first, end):
                    given[pair] = first_order[pair]
