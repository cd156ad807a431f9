"""The viewing order that maximises the value."""

import numpy as np
from typing_extensions import override

from smdp_gym import InputError, Model
from smdp_gym.model.data import most_actions, stage_at, total_outcomes, transitions_of, with_stages
from smdp_gym.support import Floats, Ints, distinct, notify, option, quote, require_memory

from ..backups.backup import Backup, outcome_values
from ..backups.rule import DecisionRule
from ..backups.threads import Threads
from ..horizons.choice import solver_for
from ..policies.policy import planned_of
from ..wrappers.chain import Problem, exact_chain
from .order_search import MOST_ACTIONS, best_orders
from .rearranging import Rearranger
from .solve import solve

# What a reordered model and its rules take, at most.
_BYTES_PER_OUTCOME = 25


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
    n_actions = most_actions(model)
    is_heuristic = n_actions > MOST_ACTIONS
    if is_heuristic:
        _refuse_or_notify(model, n_actions, heuristic)
    require_memory(
        _BYTES_PER_OUTCOME * total_outcomes(model), "a model with a viewing order for each epoch"
    )

    backup = _OrderingBackup(model, Threads(threads))
    solver = solver_for(model)
    if is_heuristic and solver.is_stationary and solver.always_ends:
        # Local search need not converge; one step from the given order's values cannot lose.
        given_values = solve(model, threads=threads).values[0]
        rules = [backup.rule_for(0, given_values)]
    else:
        solution = solver.optimise(backup)
        assert solution.rules is not None  # The backup is costly, so its rules are kept.
        rules = solution.rules

    rearrange = Rearranger(backup.threads)
    stages = []
    with backup.threads.started():
        for epoch, rule in enumerate(rules):
            assert rule.order is not None
            stages.append(rearrange(stage_at(backup.model, epoch), rule.order))
    if len(distinct(stages)) == 1:
        stages = stages[:1]
    return with_stages(model, stages)


class _OrderingBackup(Backup):
    """W(A) = max over k in A of E[max(Q(k, o), W(A - k))], for each state's set of actions A."""

    description = "Ordering"
    is_costly = True

    @override
    def greedy(self, epoch: int, next_values: Floats, out: Floats) -> DecisionRule:
        stage = stage_at(self.model, epoch)
        transitions = stage.transitions
        n_actions = int(transitions.n_available.max(initial=1))
        order = np.arange(transitions.n_pairs, dtype=np.int32)
        # Only local search has a second order to start from.
        other_start: Ints = order
        if n_actions > MOST_ACTIONS:
            other_start = self._by_best_outcome(epoch, next_values)

        # Each action is in half of the subsets.
        effort = 2 ** max(min(n_actions, MOST_ACTIONS) - 1, 0)
        accept = np.empty(transitions.n_outcomes, bool)
        self.sweep(best_orders, stage, next_values, out, order, other_start, accept, effort=effort)
        return DecisionRule(accept, order=order)

    @override
    def first_rule(self) -> DecisionRule:
        """The given order's optimum. Orders that tie may differ in whether they can end."""
        plan = solve(self.model, threads=self.threads.count)
        accept = planned_of(plan.policy).rule(0).accept
        given_order = np.arange(stage_at(self.model, 0).transitions.n_pairs)
        return DecisionRule(accept, order=given_order)

    def _by_best_outcome(self, epoch: int, next_values: Floats) -> Ints:
        """(n_pairs,) each state's pairs, sorted by their best Q-value, the highest first."""
        transitions = stage_at(self.model, epoch).transitions
        q_value = transitions.mean_if_unseen(outcome_values(self.model, epoch, next_values))
        best = np.maximum.reduceat(q_value, transitions.first_outcome[:-1])
        return np.lexsort((-best, transitions.pair_state)).astype(np.int32)


def _refuse_or_notify(model: Model, n_actions: int, allows_heuristic: bool) -> None:
    """Tell the user that a state has too many actions for the exact search."""
    n_available = [transitions.n_available for transitions in transitions_of(model)]
    widest = np.max(n_available, axis=0).argmax()
    cause = (
        f"state {quote(model.states[widest])} has {n_actions} actions, and the best order is found "
        f"for at most {MOST_ACTIONS}"
    )
    if not allows_heuristic:
        raise InputError(
            f"{cause}; "
            + option("heuristic", True)
            + " finds one that is never worse than the given"
        )
    notify(f"{cause}. This order is heuristic: no worse than the given, but maybe not the best")
