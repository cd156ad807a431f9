"""One stationary rule with no discount: whether it ends, and what it earns until then."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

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

# The most rounds of iterative refinement, each of which solves for what the last one missed.
_REFINEMENTS = 200
# Relative to the values: below this, a correction that no longer halves is taken for rounding.
_SMALL_CORRECTION = 1e-10
# In epochs, on average.
_LONGEST_PLAYED = 1e7

# From (n_states,) amounts for each epoch in a state, to their totals until the end, and whether
# those are exact but for rounding.
_Accumulator: TypeAlias = Callable[[Floats], tuple[Array, bool]]


class InducedChain(NamedTuple):
    """The Markov chain with rewards that a rule makes of a model."""

    rule: DecisionRule
    taken: Floats  # (n_outcomes,) the rule's occupancy
    reward: Floats  # (n_states,) the expected reward of one epoch

    @staticmethod
    def of(backup: Backup, rule: DecisionRule) -> "InducedChain":
        """The chain of `rule` on the backup's model."""
        model = backup.model
        no_future = np.zeros(model.n_states)
        reward = np.zeros(model.n_states)
        backup.evaluate(0, rule, no_future, reward)
        is_active = stage_at(model, 0).transitions.is_active
        return InducedChain(rule, backup.occupancy(0, rule), reward * is_active)

    def where(
        self, transitions: Transitions, states: Bools, other: "InducedChain"
    ) -> "InducedChain":
        """This chain in the marked `states`, and `other` in the rest."""
        return InducedChain(
            self.rule.where(transitions, states, other.rule),
            np.where(states[transitions.outcome_state], self.taken, other.taken),
            np.where(states, self.reward, other.reward),
        )


def evaluate_chain(backup: Backup, chain: InducedChain) -> Solution:
    """What `chain` earns from each state, with an error bound. Refuses one that may never end."""
    model = backup.model
    is_endless = recurrent_states(stage_at(model, 0).transitions, chain.taken)
    if is_endless.any():
        state = model.states[int(is_endless.argmax())]
        raise InputError(
            f"the policy may never end: from state {quote(state)} it reaches no terminal state. "
            "Give the model a horizon or a discount below 1"
        )

    solver = ChainSolver(backup)
    with np.errstate(over="ignore", invalid="ignore"):
        values = solver.values(chain)
        error_bound = solver.error_bound(chain, values)
    if not np.isfinite(error_bound):
        raise too_slow()
    return Solution(frozen(values[None]), error_bound)


def require_playable(backup: FixedBackup) -> None:
    """Refuse a policy whose episodes may never end, or would last too long to play."""
    length = _mean_length(backup)
    if length > _LONGEST_PLAYED:
        raise InputError(
            f"an episode of this policy lasts {length:.3g} epochs on average, which is too long to "
            "play; planners.evaluate gives its exact value"
        )


def _mean_length(backup: FixedBackup) -> float:
    """The expected number of epochs in an episode: the policy's value if each epoch pays 1."""
    from scipy.sparse.csgraph import dijkstra

    model = backup.model
    transitions = stage_at(model, 0).transitions
    rule = backup.rules(0)
    taken = backup.occupancy(0, rule)

    moves = transition_matrix(transitions, taken)
    starts = np.flatnonzero(model.start)
    is_reached = np.isfinite(dijkstra(moves, indices=starts, unweighted=True, min_only=True))

    # Where no episode comes, the rule need not end, so those states are made terminal.
    one_an_epoch = Rewards(np.ones(model.n_states), Level.STATE)
    stage = made_terminal(Stage(transitions, one_an_epoch), ~is_reached)
    counting = replace(with_stages(model, [stage]), terminal_rewards=np.zeros(model.n_states))
    chain = InducedChain(
        rule,
        taken=taken[is_reached[transitions.outcome_state]],
        reward=stage.transitions.is_active.astype(np.float64),
    )
    lengths = evaluate_chain(backup_for(counting), chain).values[0]
    return float(model.start @ lengths)


def trapped_states(transitions: Transitions, taken: Floats) -> Bools:
    """(n_states,) the states from which the occupancy `taken` reaches no terminal state."""
    return np.isinf(distances(transitions, transitions.is_terminal, taken > 0))


def recurrent_states(transitions: Transitions, taken: Floats) -> Bools:
    """(n_states,) the active states to which the occupancy `taken` returns for ever."""
    component = strong_components(transition_matrix(transitions, taken))
    origin = component[transitions.outcome_state]
    destination = component[transitions.next_state]
    with_an_exit = origin[(taken > 0) & (origin != destination)]
    return ~np.isin(component, with_an_exit) & transitions.is_active


def strong_components(moves: "csr_array") -> Ints:
    """(n_states,) one number for each set of states that can all reach each other."""
    from scipy.sparse.csgraph import connected_components

    _, component = connected_components(moves, connection="strong")
    return np.asarray(component)


def reverse_topological_order(moves: "csr_array") -> Ints | None:
    """(n_states,) the states, each after all that it moves to; None if there is a loop."""
    # SciPy numbers components as its depth-first search completes them, which is checked here.
    component = strong_components(moves)
    origins, destinations = moves.nonzero()
    if (component[origins] > component[destinations]).all():
        return np.argsort(component)
    return None


class ChainSolver:
    """The totals that the chains of a backup's rules earn until they end.

    Sums are over differences of values, and a return to the same state is left out. So a rule that
    waits long for a rare outcome loses no digits.

    Attributes:
        rounding: The relative rounding of one step.
        reward_sizes: (n_outcomes,) the absolute value of each reward.
        leaves_state: (n_outcomes,) whether it leads to another state.
    """

    def __init__(self, backup: Backup, systems: LinearSystems | None = None) -> None:
        stage = stage_at(backup.model, 0)
        transitions = stage.transitions
        self.model = backup.model
        self.transitions = transitions
        self.systems = LinearSystems(transitions, discount=1.0) if systems is None else systems
        self.rounding = relative_rounding(backup)
        self.reward_sizes = reward_sizes(stage)
        self._outcome_state = transitions.outcome_state
        self.leaves_state = transitions.next_state != self._outcome_state

    def rises(self, values: Floats) -> Floats:
        """(n_outcomes,) the next state's value less the state's own."""
        return values[self.transitions.next_state] - values[self._outcome_state]

    def residual(self, chain: InducedChain, values: Floats) -> Floats:
        """(n_states,) the Bellman residual: what one epoch of `chain` adds to `values`."""
        return chain.reward + self.transitions.sum_by_state(chain.taken * self.rises(values))

    def noise(self, chain: InducedChain, sizes: Floats) -> Floats:
        """(n_states,) the most that rounding shifts a residual, given (n_outcomes,) term sizes."""
        mean_size = self.transitions.sum_by_state(chain.taken * (self.reward_sizes + sizes))
        return self.rounding * mean_size

    def values(self, chain: InducedChain) -> Floats:
        """(n_states,) what a chain that ends earns, by iterative refinement."""
        accumulate = self._accumulator(chain)
        values = np.where(self.transitions.is_active, 0.0, self.model.terminal_rewards)
        previous_change = np.inf
        for _ in range(_REFINEMENTS):
            correction, is_exact = accumulate(self.residual(chain, values))
            values = values + correction

            change = np.abs(require_finite(correction)).max()
            size = np.abs(values).max()
            is_converged = change <= 4 * ROUNDOFF * size
            may_be_rounding = is_exact or change < _SMALL_CORRECTION * size
            has_stalled = change > previous_change / 2
            if is_converged or (may_be_rounding and has_stalled):
                break
            previous_change = change
        return values

    def moves_bound(self, chain: InducedChain) -> float:
        """A bound on the expected number of changes of state from any start, or else inf."""
        counting = chain._replace(reward=self._leaving_probability(chain))
        accumulate = self._accumulator(chain)
        counts = np.zeros(self.model.n_states)
        for _ in range(_REFINEMENTS):
            residual = self.residual(counting, counts)
            # If at most a quarter of each move is missed, twice the count is safely above.
            if (np.abs(residual) <= counting.reward / 4).all():
                return 2 * float(counts.max())
            correction, _ = accumulate(residual)
            counts = counts + correction
        return np.inf

    def error_bound(self, chain: InducedChain, values: Floats) -> float:
        """The most that `values` differ from those of `chain`."""
        residual = np.abs(self.residual(chain, values))
        error_an_epoch = residual + self.noise(chain, np.abs(self.rises(values)))
        leaving = self._leaving_probability(chain)
        error_a_move = float(np.max(error_an_epoch / np.where(leaving > 0, leaving, 1)))
        if error_a_move == 0:
            return 0.0
        return error_a_move * self.moves_bound(chain)

    def _leaving_probability(self, chain: InducedChain) -> Floats:
        """(n_states,) the probability that one epoch leads to another state."""
        return self.transitions.sum_by_state(chain.taken * self.leaves_state)

    def _accumulator(self, chain: InducedChain) -> _Accumulator:
        """Solves the linear system of `chain`, through its jump chain, which skips the waits."""
        from scipy import sparse
        from scipy.sparse.linalg import spsolve_triangular

        is_active = self.transitions.is_active
        leaving = np.where(is_active, self._leaving_probability(chain), 1.0)
        jump_probability = chain.taken * self.leaves_state / leaving[self._outcome_state]
        jumps = transition_matrix(self.transitions, jump_probability)
        order = reverse_topological_order(jumps)
        if order is not None:
            triangular = sparse.csr_matrix(sparse.identity(len(order)) - jumps[order][:, order])

        def accumulate(amounts: Floats) -> tuple[Array, bool]:
            each_stay = amounts / leaving
            if not each_stay.any():
                return each_stay, True

            if order is not None:
                totals = np.empty_like(each_stay)
                totals[order] = spsolve_triangular(triangular, each_stay[order])
                return totals, True

            try:
                totals, is_exact = self.systems.solve(jumps, each_stay)
            except RuntimeError:  # SuperLU found the system singular.
                raise too_slow() from None
            return totals * is_active, is_exact

        return accumulate


def too_slow() -> SolverError:
    """The error for a chain whose linear system float64 cannot solve."""
    return SolverError(
        "episodes last too long for their values to be computed in float64: give the model a "
        "horizon or a discount below 1"
    )
