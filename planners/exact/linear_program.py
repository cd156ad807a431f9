"""The paper's planner: equation 16 for many states at once, then equation 18.

It takes nothing from the threshold recursion, so each checks the other.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from smdp_gym.envs.encodings import Encoding
from smdp_gym.model.core import decision_epochs, stage_at, total_outcomes
from smdp_gym.model.stage import Transitions
from smdp_gym.support.arrays import Floats, Ints
from smdp_gym.support.errors import InputError, quote
from smdp_gym.support.memory import require_memory

from ..flows import flow, outcome_values
from ..plan import Plan
from ..policies import TablePolicy
from ..sweep import Sweeper, split_states
from .induction import induct
from .recursion import Recursion

HIGHS_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
# HiGHS's tolerances are absolute, so the largest gain is scaled to this.
LARGEST_GAIN = 1e3
# The relative gap that is allowed between a state's value and its dual bound.
_GAP = 1e-8
_OUTCOMES_PER_PROGRAM = 5_000
_RARE = 1e-8


def solve_by_lp(encoding: Encoding, threads: int | None) -> Plan:
    """Backward induction with one linear program an epoch."""
    model = encoding.model
    require_memory(8 * total_outcomes(model), "the linear program's policy")
    tables: dict[int, Floats] = {}
    with Sweeper(model, threads) as sweep:

        def step(epoch: int, next_values: Floats, values: Floats) -> float:
            tables[epoch], gap = _solve_epoch(sweep, epoch, next_values, values)
            return gap

        def best_flow(values: Floats) -> Floats:
            return flow(sweep, 0, tables[0])

        values, error_bound = induct(
            model, Recursion("Solving by LP", step, best_flow, costly=True)
        )
    policy = TablePolicy(encoding, values, [tables[epoch] for epoch in decision_epochs(model)])
    return Plan(model, values, error_bound, policy)


def _solve_epoch(
    sweep: Sweeper, epoch: int, next_values: Floats, values: Floats
) -> tuple[Floats, float]:
    """Fill `values`. Gives the probability of accepting each outcome, and the largest dual gap."""
    model = sweep.model
    transitions = stage_at(model, epoch).transitions
    worth = outcome_values(model, epoch, next_values)
    accept, duals = np.ones(transitions.n_outcomes), np.zeros(transitions.n_pairs)
    bounds = split_states(transitions, 1 + transitions.n_outcomes // _OUTCOMES_PER_PROGRAM)
    for low, high in pairwise(bounds):
        pairs = slice(transitions.first_pair[low], transitions.first_pair[high])
        outcomes = slice(*transitions.first_outcome[[pairs.start, pairs.stop]])
        if pairs.start < pairs.stop:
            program = _Program(transitions, pairs, outcomes)
            accept[outcomes], duals[pairs] = program.solve(worth[outcomes], epoch)

    # HiGHS drops tiny coefficients, so the value is taken from the policy, not from its report.
    earned = flow(sweep, epoch, accept) * worth
    active = transitions.n_available > 0
    values[:] = np.where(active, transitions.sum_by_state(earned), model.terminal_rewards)
    gap = np.zeros(0)
    if active.any():
        gap = (_dual_bound(transitions, worth, duals) - values)[active]
        size = transitions.sum_by_state(np.abs(earned))[active]
        floor = max(np.median(size), np.abs(worth[worth != 0]).min(initial=np.inf))
        if (loose := ~(gap <= _GAP * np.maximum(size, floor))).any():
            state = model.states[np.flatnonzero(active)[np.argmax(loose)]]
            raise InputError(
                f"epoch {epoch}, state {quote(state)}: the rewards or probabilities span too many "
                "orders of magnitude for the linear program; method='threshold' has no such limit"
            )
    return accept, float(gap.max(initial=0))


@dataclass(frozen=True)
class _Program:
    """Equation 16 for a run of states.

    The variables are z for each pair, then X for each outcome that is shown. The last action's
    X equals its z, so it needs none of its own.
    """

    transitions: Transitions
    pairs: slice
    outcomes: slice

    def solve(self, worth: Floats, epoch: int) -> tuple[Floats, Floats]:
        """The acceptance probabilities, and the dual value of reaching each pair."""
        from scipy.optimize import linprog

        transitions = self.transitions
        pair = transitions.outcome_pair[self.outcomes] - self.pairs.start
        forced = transitions.pair_forced[self.pairs]
        shown = np.flatnonzero(~forced[pair])
        probability = transitions.probability[self.outcomes]
        n_pairs, n_shown = len(forced), len(shown)

        state = transitions.pair_state[self.pairs] - transitions.pair_state[self.pairs.start]
        gain = probability * worth
        scale = np.zeros(state[-1] + 1)
        np.maximum.at(scale, state[pair], np.abs(gain))
        scale = np.where(scale > 0, scale, 1.0)[state]
        gain = gain / scale[pair] * LARGEST_GAIN
        objective = np.concatenate([np.bincount(pair, gain) * forced, gain[shown]])

        z, x = np.arange(n_pairs), n_pairs + np.arange(n_shown)
        onward, limit = z[~forced], np.arange(n_shown)
        shape = n_pairs + n_shown
        result = linprog(
            -objective,
            # X(k, o) <= z(k)
            A_ub=sparse_matrix((n_shown, shape), (limit, x, 1), (limit, pair[shown], -1)),
            b_ub=np.zeros(n_shown),
            # z(first) = 1, and z(k + 1) - z(k) + sum_o p(k, o) X(k, o) = 0
            A_eq=sparse_matrix(
                (n_pairs, shape),
                (z, z, 1),
                (onward + 1, onward, -1),
                (pair[shown] + 1, x, probability[shown]),
            ),
            b_eq=transitions.pair_phase[self.pairs] == 0,
            options=HIGHS_OPTIONS,
        )
        if result.status != 0:
            raise InputError(f"epoch {epoch}: the linear program failed: {result.message}")
        accept = np.ones(len(pair))
        accept[shown] = acceptance(result.x[x], result.x[pair[shown]], 1.0)
        duals = -result.eqlin.marginals / LARGEST_GAIN * scale
        # HiGHS overlooks the rarest outcomes, so complementary slackness decides those.
        rare = shown[(probability[shown] < _RARE) & (result.x[pair[shown] + 1] > 0)]
        accept[rare] = worth[rare] >= duals[pair[rare] + 1]
        return accept, duals


def acceptance(taken: Floats, reach_probability: Floats, default: Any) -> Floats:
    """Equation 18: X / z, and `default` where z = 0."""
    reached = reach_probability > 0
    share = np.clip(taken / np.where(reached, reach_probability, 1.0), 0, 1)
    return np.where(reached, share, default)


def sparse_matrix(shape: tuple[int, int], *blocks: tuple[Ints, Ints, Any]) -> Any:
    """A sparse array from blocks of (rows, columns, one value or many); repeats add up."""
    from scipy import sparse

    rows, columns, entries = (
        np.concatenate(part)
        for part in zip(*(np.broadcast_arrays(*block) for block in blocks), strict=True)
    )
    return sparse.csr_array((entries.astype(np.float64), (rows, columns)), shape=shape)


def _dual_bound(transitions: Transitions, worth: Floats, duals: Floats) -> Floats:
    """By weak duality, no rule earns more than the first dual plus all that the duals violate."""
    forced = transitions.pair_forced
    onward = np.where(forced, -np.inf, np.roll(duals, -1))[transitions.outcome_pair]
    needed = transitions.sum_by_pair(transitions.probability * np.maximum(worth, onward))
    bound = np.maximum(needed - duals, 0) + np.where(transitions.pair_phase == 0, duals, 0)
    return np.bincount(transitions.pair_state, bound, transitions.n_states).astype(np.float64)
