"""The viewing order that maximises the value."""

import numpy as np
from typing_extensions import override

from smdp_gym import InputError, Model
from smdp_gym.model.data import most_actions, stage_at, total_outcomes, transitions_of, with_stages
from smdp_gym.support import Floats, distinct, notify, quote, require_memory

from ..backups.backup import Backup, outcome_values
from ..backups.rule import DecisionRule
from ..backups.threads import Threads
from ..horizons.choice import solver_for
from ..horizons.solution import NO_LIMITS
from ..policies.policy import planned_of
from ..wrappers.chain import Problem, exact_chain
from .order_search import MOST_ACTIONS, best_orders
from .rearranging import Rearranger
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
    model = exact_chain(model).model
    count = most_actions(model)
    if count > MOST_ACTIONS:
        _allow_heuristic(model, count, heuristic)
    require_memory(25 * total_outcomes(model), "a model with a viewing order for each epoch")
    backup = _OrderingBackup(model, Threads(threads))
    solver = solver_for(model)
    if count > MOST_ACTIONS and model.horizon is None and solver.always_ends:
        # Local search need not converge; one step from the given order's values cannot lose.
        rules = [backup.rule_for(0, solve(model, threads=threads).values[0])]
    else:
        rules = solver.optimise(backup, NO_LIMITS).rules or []
    arrange = Rearranger(backup.threads)
    with backup.threads.started():
        stages = [
            arrange(stage_at(backup.model, epoch), rule.order)
            for epoch, rule in enumerate(rules)
            if rule.order is not None
        ]
    return with_stages(model, stages[:1] if len(distinct(stages)) == 1 else stages)


class _OrderingBackup(Backup):
    """W(A) = max over k in A of E[max(Q(k, o), W(A - k))], for each state's set of actions A."""

    description = "Ordering"
    is_costly = True

    @override
    def greedy(self, epoch: int, next_values: Floats, out: Floats) -> DecisionRule:
        stage = stage_at(self.model, epoch)
        transitions = stage.transitions
        count = int(stage.transitions.n_available.max(initial=1))
        order = first_order = np.arange(transitions.n_pairs, dtype=np.int32)
        if count > MOST_ACTIONS:
            q_value = transitions.mean_if_unseen(outcome_values(self.model, epoch, next_values))
            top = np.maximum.reduceat(q_value, transitions.first_outcome[:-1])
            first_order = np.lexsort((-top, transitions.pair_state)).astype(np.int32)
        accept = np.empty(transitions.n_outcomes, bool)
        effort = 2 ** max(min(count, MOST_ACTIONS) - 1, 0)
        self.sweep(best_orders, stage, next_values, out, order, first_order, accept, effort=effort)
        return DecisionRule(accept, order=order)

    @override
    def first_rule(self) -> DecisionRule:
        """The given order's optimum. Orders that tie may differ in whether they can end."""
        accept = planned_of(solve(self.model, threads=self.threads.count).policy).rule(0).accept
        return DecisionRule(accept, order=np.arange(stage_at(self.model, 0).transitions.n_pairs))


def _allow_heuristic(model: Model, count: int, allowed: bool) -> None:
    widest = np.max([each.n_available for each in transitions_of(model)], axis=0).argmax()
    cause = (
        f"state {quote(model.states[widest])} has {count} actions, and the best order is found "
        f"for at most {MOST_ACTIONS}"
    )
    if not allowed:
        raise InputError(f"{cause}; heuristic=True finds one that is never worse than the given")
    notify(f"{cause}. This order is heuristic: no worse than the given, but maybe not the best")
