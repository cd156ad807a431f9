"""One stationary rule with no discount: whether it ends, and what it earns until then."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from smdp_gym import InputError, SolverError
from smdp_gym.model.data import stage_at, with_stages
from smdp_gym.model.ends import distances, made_terminal
from smdp_gym.model.rewards import Level, Rewards
from smdp_gym.model.stage import Stage
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Array, Bools, Floats, Ints, frozen, quote

from ..backups.backup import Backup
from ..backups.distributions import backup_for
from ..backups.fixed import FixedBackup
from ..backups.occupancy import transition_matrix
from ..backups.rule import DecisionRule
from .linear_systems import LinearSystems
from .solution import ROUNDOFF, Solution, relative_rounding, require_finite, reward_sizes

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_REFINEMENTS = 200
_LONGEST_PLAYED = 1e7


class InducedChain(NamedTuple):
    """The Markov chain with rewards that a rule makes of a model."""

    rule: DecisionRule
    taken: Floats  # (n_outcomes,) the rule's occupancy
    paid: Floats  # (n_states,) the expected reward of one epoch

    @staticmethod
    def of(backup: Backup, rule: DecisionRule) -> "InducedChain":
        nothing, paid = np.zeros((2, backup.model.n_states))
        backup.evaluate(0, rule, nothing, paid)
        active = stage_at(backup.model, 0).transitions.is_active
        return InducedChain(rule, backup.occupancy(0, rule), paid * active)

    def where(
        self, transitions: Transitions, states: Bools, other: "InducedChain"
    ) -> "InducedChain":
        """This chain in the marked `states`, and `other` in the rest."""
        return InducedChain(
            self.rule.where(transitions, states, other.rule),
            np.where(states[transitions.outcome_state], self.taken, other.taken),
            np.where(states, self.paid, other.paid),
        )


def evaluate(backup: FixedBackup) -> Solution:
    """The values of a policy that must end, with a bound on their error."""
    return _totals(backup, InducedChain.of(backup, backup.rules(0)))


def require_playable(backup: FixedBackup) -> None:
    """Refuse a policy whose episodes may never end, or would last too long to play."""
    from scipy.sparse.csgraph import dijkstra

    model = backup.model
    rule = backup.rules(0)
    transitions = stage_at(model, 0).transitions
    taken = backup.occupancy(0, rule)
    moves = transition_matrix(transitions, taken)
    starts = np.flatnonzero(model.start)
    reached = np.isfinite(dijkstra(moves, indices=starts, unweighted=True, min_only=True))
    # Where no episode comes, the rule does not matter. Elsewhere each epoch counts 1.
    stage = made_terminal(
        Stage(transitions, Rewards(np.ones(model.n_states), Level.STATE)), ~reached
    )
    timed = replace(with_stages(model, [stage]), terminal_rewards=np.zeros(model.n_states))
    counts = (stage.transitions.is_active).astype(np.float64)
    clock = InducedChain(rule, taken[reached[transitions.outcome_state]], counts)
    if (length := model.start @ _totals(backup_for(timed), clock).values[0]) > _LONGEST_PLAYED:
        raise InputError(
            f"an episode of this policy lasts {length:.3g} epochs on average, which is too long to "
            "play; planners.evaluate gives its exact value"
        )


def _totals(backup: Backup, chain: InducedChain) -> Solution:
    model = backup.model
    if (endless := circling(stage_at(model, 0).transitions, chain.taken)).any():
        raise InputError(
            f"the policy may never end: from state {quote(model.states[int(endless.argmax())])} it "
            "reaches no terminal state. Give the model a horizon or a discount below 1"
        )
    solver = ChainSolver(backup)
    with np.errstate(over="ignore", invalid="ignore"):
        values = solver.values(chain)
        if not np.isfinite(error := solver.error(chain, values)):
            raise too_slow()
    return Solution(frozen(values[None]), error)


def trapped(transitions: Transitions, taken: Floats) -> Bools:
    """(n_states,) the states from which this occupancy reaches no terminal state."""
    return np.isinf(distances(transitions, transitions.is_terminal, taken > 0))


def circling(transitions: Transitions, taken: Floats) -> Bools:
    """(n_states,) the states to which this occupancy returns for ever."""
    component = components(transition_matrix(transitions, taken))
    own = component[transitions.outcome_state]
    reached = component[transitions.next_state]
    return ~np.isin(component, own[(taken > 0) & (own != reached)]) & (transitions.is_active)


def components(moves: "csr_array") -> Ints:
    """(n_states,) one number for each set of states that can all reach each other."""
    from scipy.sparse.csgraph import connected_components

    return np.asarray(connected_components(moves, connection="strong")[1])


def ends_first(moves: "csr_array") -> Ints | None:
    """The states, each after all that it moves to; None if there is a loop."""
    # SciPy numbers components as its depth-first search completes them, which the test confirms.
    component = components(moves)
    (tails, heads) = moves.nonzero()
    return np.argsort(component) if (component[tails] > component[heads]).all() else None


class ChainSolver:
    """The totals that the chains of a backup's rules earn until they end.

    Sums are over differences of values, and a return to the same state is left out. So a rule that
    waits long for a rare outcome loses no digits.
    """

    def __init__(self, backup: Backup, systems: LinearSystems | None = None) -> None:
        stage = stage_at(backup.model, 0)
        self.model = backup.model
        self.transitions = stage.transitions
        self.systems = systems or LinearSystems(stage.transitions, 1.0)
        self.rounding = relative_rounding(backup)
        self.sizes = reward_sizes(stage)
        self.state = self.transitions.outcome_state
        self.leaves = self.transitions.next_state != self.state

    def rises(self, values: Floats) -> Floats:
        """(n_outcomes,) the next state's value less the state's own."""
        return values[self.transitions.next_state] - values[self.state]

    def gain(self, chain: InducedChain, values: Floats) -> Floats:
        """(n_states,) what one epoch of `chain` adds to `values`."""
        return chain.paid + self.transitions.sum_by_state(chain.taken * self.rises(values))

    def noise(self, chain: InducedChain, sizes: Floats) -> Floats:
        """(n_states,) the most that rounding shifts a sum of rewards and terms of these sizes."""
        return self.rounding * self.transitions.sum_by_state(chain.taken * (self.sizes + sizes))

    def values(self, chain: InducedChain) -> Floats:
        """(n_states,) what a chain that ends earns."""
        solve = self._solver(chain)
        values = np.where(self.transitions.is_active, 0.0, self.model.terminal_rewards)
        previous = np.inf
        for _ in range(_REFINEMENTS):
            correction, exact = solve(self.gain(chain, values))
            values = values + correction
            change = np.abs(require_finite(correction)).max()
            size = np.abs(values).max()
            is_small = exact or change < 1e-10 * size
            if change <= 4 * ROUNDOFF * size or (is_small and change > previous / 2):
                break
            previous = change
        return values

    def moves(self, chain: InducedChain) -> float:
        """At least the expected number of changes of state, from any state; inf if out of reach."""
        counting = chain._replace(paid=self._leaving(chain))
        solve = self._solver(chain)
        counts = np.zeros(self.model.n_states)
        for _ in range(_REFINEMENTS):
            if (np.abs(gain := self.gain(counting, counts)) <= counting.paid / 4).all():
                return 2 * float(counts.max())
            counts = counts + solve(gain)[0]
        return np.inf

    def error(self, chain: InducedChain, values: Floats) -> float:
        """The most that `values` differ from those of `chain`."""
        slack = np.abs(self.gain(chain, values)) + self.noise(chain, np.abs(self.rises(values)))
        leaving = self._leaving(chain)
        each_move = float(np.max(slack / np.where(leaving > 0, leaving, 1)))
        return each_move and each_move * self.moves(chain)

    def _leaving(self, chain: InducedChain) -> Floats:
        return self.transitions.sum_by_state(chain.taken * self.leaves)

    def _solver(self, chain: InducedChain) -> Callable[[Floats], tuple[Array, bool]]:
        """From an amount for each epoch in a state, to its total until the end."""
        from scipy import sparse
        from scipy.sparse.linalg import spsolve_triangular

        active = self.transitions.is_active
        leaving = np.where(active, self._leaving(chain), 1.0)
        moves = transition_matrix(self.transitions, chain.taken * self.leaves / leaving[self.state])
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
