"""The viewing order that maximises the value."""

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.model.data import (
    decision_epochs,
    expanded,
    most_actions,
    stage_at,
    total_outcomes,
    transitions_of,
    with_stages,
)
from smdp_gym.support import Floats, Ints, notify, quote, require_memory

from ..backups import kernels
from ..backups.ordering import MOST_ACTIONS, best_orders
from ..backups.threads import Sweeper, flow, outcome_values
from ..policies.policy import greedy
from ..wrappers.chain import Problem, exact_stack
from .chains import Chain, Rule, rule_from_flow, runs_until_end
from .discounted import BellmanOperator, backward_induction
from .rearranging import Rearranger
from .shortest_path import Choose, improve
from .solve import solve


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
            transitions = stage_at(model, epoch).expanded().transitions
            order = first_order = orders[epoch] = np.arange(transitions.n_pairs, dtype=np.int32)
            if count > MOST_ACTIONS:
                q_value = outcome_values(sweep.model, epoch, next_values)
                top = np.maximum.reduceat(q_value, transitions.first_outcome[:-1])
                first_order = np.lexsort((-top, transitions.pair_state)).astype(np.int32)
            sweep(best_orders, epoch, next_values, values, order, first_order, effort=effort)

        def best_flow(values: Floats, model: Model = model) -> Floats:
            stage = stage_at(model, 0).expanded()
            taken = np.empty(stage.transitions.n_outcomes)
            stages = [Rearranger(sweep)(stage, orders[0])]
            with Sweeper(with_stages(model, stages), threads) as ordered:
                accept = greedy(ordered, kernels.threshold, 0, values)
                taken[stage.transitions.outcomes_in(orders[0])] = flow(ordered, 0, accept)
            return taken

        def best_rule(sweep: Sweeper, values: Floats) -> Rule:
            step(0, values, np.empty_like(values), sweep)
            place = np.argsort(orders[0])[stage_at(model, 0).expanded().transitions.outcome_pair]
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
        arrange = Rearranger(sweep)
        stages = [
            arrange(stage_at(model, each).expanded(), orders[each])
            for each in decision_epochs(model)
        ]
    return with_stages(model, stages[:1] if len(set(map(id, stages))) == 1 else stages)


def _order_until_end(model: Model, choose: Choose, threads: int | None) -> Ints:
    """Orders that tie for one epoch may differ in whether they can end, so the rule's is taken.

    Starting from the given order's optimum keeps that order wherever no other is better.
    """
    stage = stage_at(model, 0).expanded()
    transitions, policy = stage.transitions, solve(model, threads=threads).policy
    with Sweeper(with_stages(model, [stage]), threads) as sweep:
        given = rule_from_flow(sweep.model, flow(sweep, 0, policy._table(0)))
        given = given._replace(place=transitions.outcome_pair.astype(np.float64))
        place = improve(sweep, Chain(sweep.model), choose, given)[1].place
    return np.argsort(place[transitions.first_outcome[:-1]])


def _allow_heuristic(model: Model, count: int, allowed: bool) -> None:
    widest = np.max([each.n_available for each in transitions_of(expanded(model))], axis=0).argmax()
    cause = (
        f"state {quote(model.states[widest])} has {count} actions, and the best order is found "
        f"for at most {MOST_ACTIONS}"
    )
    if not allowed:
        raise InputError(f"{cause}; heuristic=True finds one that is never worse than the given")
    notify(f"{cause}. This order is heuristic: no worse than the given, but maybe not the best")
