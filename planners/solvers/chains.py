"""One stationary rule with no discount: whether it ends, and what it earns until then."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from smdp_gym import InputError, Model, SolverError
from smdp_gym.model.data import averaged, shares_distributions, stage_at, with_stages
from smdp_gym.model.ends import distances, made_terminal
from smdp_gym.model.rewards import Level, Rewards
from smdp_gym.model.stage import Stage
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Array, Bools, Floats, Ints, quote

from ..backups import distributions as draws
from ..backups.threads import Sweeper, flow_matrix, stored_flow
from .discounted import ROUNDOFF, LinearSystems, relative_rounding, reward_sizes

_REFINEMENTS = 200
_LONGEST_PLAYED = 1e7


class Rule(NamedTuple):
    """What a rule does in one epoch. Outcomes are the stored ones."""

    taken: Floats  # (n_outcomes,) the probability that the epoch ends with each, given its state
    paid: Floats  # (n_states,) the expected reward
    cutoffs: Floats  # (n_outcomes,) the least amount accepted, if the rule goes by amounts
    place: Floats  # (n_outcomes,) where its action is viewed, if the rule chooses that


def runs_until_end(model: Model) -> bool:
    """Whether only a terminal state ends an episode."""
    return model.horizon is None and model.discount == 1


def by_state(transitions: Transitions, amounts: Floats) -> Floats:
    """(n_outcomes,) -> (n_states,) sums."""
    return np.bincount(transitions.outcome_state, amounts, transitions.n_states).astype(np.float64)


def rule_from_flow(model: Model, taken: Floats) -> Rule:
    """The rule with this flow, which takes or leaves each distribution whole."""
    stage = stage_at(averaged(model), 0)
    cutoffs = np.where((taken > 0) | _forced(stage), -np.inf, np.inf)
    paid = by_state(stage.transitions, taken * stage.outcome_rewards())
    return Rule(taken, paid, cutoffs, np.zeros(len(taken)))


def rule_from_cutoffs(sweep: Sweeper, cutoffs: Floats) -> Rule:
    """The rule that accepts these amounts or more."""
    model, stage = sweep.model, stage_at(sweep.model, 0)
    if not shares_distributions(model):
        taken = stored_flow(sweep, 0, stage.outcome_rewards() >= cutoffs)
        return rule_from_flow(model, taken)._replace(cutoffs=cutoffs)
    nothing, paid = np.zeros(model.n_states), np.empty(model.n_states)
    draws.step(sweep, 0, nothing, paid, cutoffs)
    taken = stored_flow(sweep, 0, draws.followed(sweep, 0, nothing, cutoffs).accept)
    return Rule(taken, paid * (stage.transitions.n_available > 0), cutoffs, np.zeros(len(taken)))


def _forced(stage: Stage) -> Bools:
    return stage.transitions.pair_forced[stage.transitions.outcome_pair]


def trapped(transitions: Transitions, taken: Floats) -> Bools:
    """(n_states,) the states from which this flow reaches no terminal state."""
    return np.isinf(distances(transitions, transitions.n_available == 0, taken > 0))


def circling(transitions: Transitions, taken: Floats) -> Bools:
    """(n_states,) the states to which this flow returns for ever."""
    component = components(flow_matrix(transitions, taken))
    own, reached = component[transitions.outcome_state], component[transitions.next_state]
    return ~np.isin(component, own[(taken > 0) & (own != reached)]) & (transitions.n_available > 0)


def require_playable(model: Model, rule: Rule) -> None:
    """Refuse a rule whose episodes may never end, or would last too long to play."""
    from scipy.sparse.csgraph import dijkstra

    transitions, starts = stage_at(model, 0).transitions, np.flatnonzero(model.start)
    moves = flow_matrix(transitions, rule.taken)
    reached = np.isfinite(dijkstra(moves, indices=starts, unweighted=True, min_only=True))
    # Where no episode comes, the rule does not matter.
    stage = made_terminal(
        Stage(transitions, Rewards(np.ones(model.n_states), Level.STATE)), ~reached
    )
    timed = replace(with_stages(model, [stage]), terminal_rewards=np.zeros(model.n_states))
    clock = rule_from_flow(timed, rule.taken[reached[transitions.outcome_state]])
    if (length := float(model.start @ value_until_end(timed, clock)[0])) > _LONGEST_PLAYED:
        raise InputError(
            f"an episode of this policy lasts {length:.3g} epochs on average, which is too long to "
            "play; planners.evaluate gives its exact value"
        )


def _require_end(model: Model, taken: Floats) -> None:
    endless = circling(stage_at(model, 0).transitions, taken)
    if endless.any():
        raise InputError(
            f"the policy may never end: from state {quote(model.states[int(endless.argmax())])} it "
            "reaches no terminal state. Give the model a horizon or a discount below 1"
        )


def components(moves: Any) -> Ints:
    """(n_states,) one number for each set of states that can all reach each other."""
    from scipy.sparse.csgraph import connected_components

    return np.asarray(connected_components(moves, connection="strong")[1])


def ends_first(moves: Any) -> Ints | None:
    """The states, each after all that it moves to; None if there is a loop."""
    # SciPy numbers components as its depth-first search completes them, which the test confirms.
    component, (tails, heads) = components(moves), moves.nonzero()
    return np.argsort(component) if (component[tails] > component[heads]).all() else None


class Chain:
    """The Markov chains of a model's rules.

    Sums are over differences of values, and a return to the same state is left out. So a rule that
    waits long for a rare outcome loses no digits.
    """

    def __init__(self, model: Model, systems: LinearSystems | None = None) -> None:
        stage = stage_at(model, 0)
        self.model, self.transitions = model, stage.transitions
        self.systems = systems or LinearSystems(stage.transitions, 1.0)
        self.rounding, self.sizes = relative_rounding(model, stage), reward_sizes(stage)
        self.state = self.transitions.outcome_state
        self.leaves = self.transitions.next_state != self.state

    def rises(self, values: Floats) -> Floats:
        """(n_outcomes,) the next state's value less the state's own."""
        return values[self.transitions.next_state] - values[self.state]

    def gain(self, rule: Rule, values: Floats) -> Floats:
        """(n_states,) what one epoch of `rule` adds to `values`."""
        return rule.paid + by_state(self.transitions, rule.taken * self.rises(values))

    def noise(self, rule: Rule, sizes: Floats) -> Floats:
        """(n_states,) the most that rounding shifts a sum of rewards and terms of these sizes."""
        return self.rounding * by_state(self.transitions, rule.taken * (self.sizes + sizes))

    def values(self, rule: Rule) -> Floats:
        """(n_states,) what a rule that ends earns."""
        solve = self._solver(rule)
        values = np.where(self.transitions.n_available > 0, 0.0, self.model.terminal_rewards)
        previous = np.inf
        for _ in range(_REFINEMENTS):
            correction, exact = solve(self.gain(rule, values))
            values, change = values + correction, np.abs(correction).max()
            if not np.isfinite(change):
                raise InputError("the values overflow float64: use smaller rewards")
            size = np.abs(values).max()
            is_small = exact or change < 1e-10 * size
            if change <= 4 * ROUNDOFF * size or (is_small and change > previous / 2):
                break
            previous = change
        return values

    def moves(self, rule: Rule) -> float:
        """At least the expected number of changes of state, from any state; inf if out of reach."""
        counting = rule._replace(paid=self._leaving(rule))
        solve, counts = self._solver(rule), np.zeros(self.model.n_states)
        for _ in range(_REFINEMENTS):
            if (np.abs(gain := self.gain(counting, counts)) <= counting.paid / 4).all():
                return 2 * float(counts.max())
            counts = counts + solve(gain)[0]
        return np.inf

    def error(self, rule: Rule, values: Floats) -> float:
        """The most that `values` differ from those of `rule`."""
        slack = np.abs(self.gain(rule, values)) + self.noise(rule, np.abs(self.rises(values)))
        leaving = self._leaving(rule)
        each_move = float(np.max(slack / np.where(leaving > 0, leaving, 1)))
        return each_move and each_move * self.moves(rule)

    def _leaving(self, rule: Rule) -> Floats:
        return by_state(self.transitions, rule.taken * self.leaves)

    def _solver(self, rule: Rule) -> Callable[[Floats], tuple[Array, bool]]:
        """From an amount for each epoch in a state, to its total until the end."""
        from scipy import sparse
        from scipy.sparse.linalg import spsolve_triangular

        active = self.transitions.n_available > 0
        leaving = np.where(active, self._leaving(rule), 1.0)
        moves = flow_matrix(self.transitions, rule.taken * self.leaves / leaving[self.state])
        if (order := ends_first(moves)) is not None:
            lower = sparse.csr_matrix(sparse.identity(len(order)) - moves[order][:, order])

        def solve(amounts: Floats) -> tuple[Array, bool]:
            if not (amounts := amounts / leaving).any():
                return amounts, True
            if order is not None:
                amounts[order] = spsolve_triangular(lower, amounts[order])
                return amounts, True
            try:
                totals, exact = self.systems.solve(moves, amounts)
            except RuntimeError:  # SuperLU found the system singular.
                raise too_slow() from None
            return totals * active, exact

        return solve


def too_slow() -> SolverError:
    """The error for a chain whose linear system float64 cannot solve."""
    return SolverError(
        "episodes last too long for their values to be computed in float64: give the model a "
        "horizon or a discount below 1"
    )


def value_until_end(model: Model, rule: Rule) -> tuple[Floats, float]:
    """(n_states,) the values of `rule`, and a bound on their error."""
    _require_end(model, rule.taken)
    chain = Chain(model)
    with np.errstate(over="ignore", invalid="ignore"):
        values = chain.values(rule)
        if not np.isfinite(error := chain.error(rule, values)):
            raise too_slow()
    return values, error
