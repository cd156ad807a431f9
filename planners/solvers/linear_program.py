"""The paper's planner: equation 16 for many states at once, then equation 18.

It takes nothing from the threshold recursion, so each checks the other.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from typing_extensions import override

from smdp_gym import InputError, Model, SolverError
from smdp_gym.envs.base_encoding import ModelEncoding
from smdp_gym.model.data import stage_at, total_outcomes
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Floats, option, quote, require_memory

from ..backups.backup import Backup, outcome_values
from ..backups.distributions import backup_for
from ..backups.kernels import TIE
from ..backups.rule import DecisionRule, cutoffs_for
from ..backups.threads import Threads, by_outcomes
from ..horizons.choice import solver_for
from ..horizons.solution import Limits
from ..policies.markov import PlannedPolicy
from ..policies.plan import Plan
from ..policies.policy import Policy
from . import highs

# The relative gap that is allowed between a state's value and its dual bound.
_GAP = 1e-8
# An epoch is cut into programs of about this size, of which so many are kept for the next epoch.
_OUTCOMES_PER_PROGRAM = 1_000
_MOST_KEPT = 200
# HiGHS may overlook an outcome whose probability is below this.
_RARE = 1e-8
# An acceptance probability this close to 0 or 1 is rounded to it.
_ROUNDING = 1e-10
# The policy keeps a probability and a cut-off for each outcome.
_BYTES_PER_OUTCOME = 16


def solve_by_lp(encoding: ModelEncoding, threads: Threads, limits: Limits) -> Plan:
    """The optimal plan, by one linear program an epoch."""
    model = encoding.model
    solver = solver_for(model)
    if not solver.always_ends:
        raise InputError(
            "the linear program needs a horizon or a discount below 1; the threshold method needs "
            "neither"
        )
    require_memory(_BYTES_PER_OUTCOME * total_outcomes(model), "the linear program's policy")

    backup = _LinearProgramBackup(model, threads)
    solution = solver.optimise(backup, limits)

    # The plan must not hold the programs, which cannot be pickled.
    policy = PlannedPolicy(model, solution.values, backup_for(backup.model), solution.rules)
    return Plan(model, solution.values, solution.error_bound, Policy(encoding, policy))


class _LinearProgramBackup(Backup):
    """Finds each epoch's rule by linear programming, and checks it against the dual."""

    description = "Solving by LP"
    is_costly = True

    def __init__(self, model: Model, threads: Threads) -> None:
        super().__init__(model, threads)
        self._kept: list[_EpochProgram] = []

    @override
    def greedy(self, epoch: int, next_values: Floats, out: Floats) -> DecisionRule:
        transitions = stage_at(self.model, epoch).transitions
        try:
            quick = _programs(transitions, self._kept, highs.SMALL)
            return self._greedy_by(quick, epoch, next_values, out)
        except SolverError:
            careful = _programs(transitions, [], highs.CAREFUL)
            return self._greedy_by(careful, epoch, next_values, out)

    def _greedy_by(
        self, programs: "Iterator[_EpochProgram]", epoch: int, next_values: Floats, out: Floats
    ) -> DecisionRule:
        """`greedy`, by solving `programs`. It sets `error` to the largest duality gap."""
        model = self.model
        transitions = stage_at(model, epoch).transitions
        q_value = transitions.mean_if_unseen(outcome_values(model, epoch, next_values))
        accept = np.ones(transitions.n_outcomes)
        duals = np.zeros(transitions.n_pairs)
        for program in programs:
            own_accept, own_duals = program.solve(q_value[program.outcomes], epoch)
            accept[program.outcomes] = own_accept
            duals[program.pairs] = own_duals

        # HiGHS drops tiny coefficients, so the value is taken from the policy, not from its report.
        taken = transitions.probability * transitions.alike_if_unseen(accept)
        rejected = transitions.sum_by_pair(transitions.probability - taken)
        earned = _from_each_phase(transitions, transitions.sum_by_pair(taken * q_value), rejected)
        is_first = transitions.pair_phase == 0
        out[:] = model.terminal_rewards
        out[transitions.is_active] = earned[is_first]

        gap = _dual_bound(transitions, q_value, duals) - earned
        is_tight = gap <= _allowed_gap(transitions, q_value, taken, rejected)
        if not is_tight.all():
            state = model.states[transitions.pair_state[np.argmin(is_tight)]]
            raise SolverError(
                f"epoch {epoch}, state {quote(state)}: the rewards or probabilities span too many "
                "orders of magnitude for the linear program; "
                + option("method", "threshold")
                + " has no such limit"
            )
        self.error = float(gap[is_first].max(initial=0))

        # The program may reject a tie. Every plan accepts one, as its cut-offs say.
        continuation = np.where(transitions.pair_forced, np.nan, np.roll(earned, -1))
        threshold = continuation[transitions.outcome_pair]
        is_tied = np.abs(q_value - threshold) <= TIE * np.abs(threshold)
        accept[is_tied] = 1.0
        cutoffs = cutoffs_for(transitions, continuation, model.discount * next_values, accept)
        return DecisionRule(accept, cutoffs)


def _programs(
    transitions: Transitions, kept: "list[_EpochProgram]", methods: highs.Methods
) -> "Iterator[_EpochProgram]":
    """The programs that cover an epoch, each made when it is needed.

    The first few are stored in `kept`, and serve again while the transitions stay the same, as
    only their objectives then change.
    """
    if kept and kept[0].transitions is not transitions:
        kept.clear()
    n_programs = 1 + transitions.n_outcomes // _OUTCOMES_PER_PROGRAM
    state_bounds = by_outcomes(transitions)(n_programs)
    pair_bounds = np.unique(transitions.first_pair[state_bounds]).tolist()

    yield from kept
    for first, end in pairwise(pair_bounds[len(kept) :]):
        program = _EpochProgram(transitions, slice(first, end), methods)
        yield program
        if len(kept) < _MOST_KEPT:
            kept.append(program)


class _EpochProgram:
    """Equation 16 for a run of states.

    The variables are z(k), the mass that reaches each pair, then X(k, o), the mass that would
    accept each outcome. A last action's X equals its z, so it needs none of its own.

    The paper lets a unit of mass enter at the first phase. Here one enters at each, so that the
    rule is also the best in phases that it never reaches.

    Attributes:
        pairs: The run's pairs among those of `transitions`.
        outcomes: Likewise its outcomes.
    """

    def __init__(self, transitions: Transitions, pairs: slice, methods: highs.Methods) -> None:
        self.transitions = transitions
        self.pairs = pairs
        first_outcome = transitions.first_outcome
        self.outcomes = slice(first_outcome[pairs.start], first_outcome[pairs.stop])

        # From here on, pairs and outcomes are numbered within the run.
        is_forced = transitions.pair_forced[pairs]
        probability = transitions.probability[self.outcomes]
        outcome_pair = transitions.outcome_pair[self.outcomes] - pairs.start
        optional = np.flatnonzero(~is_forced[outcome_pair])  # the outcomes that can be rejected
        self._outcome_pair = outcome_pair
        self._optional = optional

        # Each variable has a column, and a row of the same number.
        z = np.arange(len(is_forced))
        x = len(z) + np.arange(len(optional))
        size = len(z) + len(x)
        matrix = highs.sparse_matrix(
            (size, size),
            # z(first) = 1, and z(k + 1) - z(k) + sum_o p(k, o) X(k, o) = 1
            (z, z, 1),
            (z[~is_forced] + 1, z[~is_forced], -1),
            (outcome_pair[optional] + 1, x, probability[optional]),
            # X(k, o) - z(k) <= 0
            (x, x, 1),
            (x, outcome_pair[optional], -1),
        )
        low = np.append(np.ones(len(z)), np.full(len(x), -np.inf))
        high = np.append(np.ones(len(z)), np.zeros(len(x)))
        self._program = highs.LinearProgram(matrix, low, high, methods)

    def solve(self, q_value: Floats, epoch: int) -> tuple[Floats, Floats]:
        """From the run's Q-values, to its acceptance probabilities and the dual of each pair."""
        outcome_pair = self._outcome_pair
        optional = self._optional
        is_forced = self.transitions.pair_forced[self.pairs]
        probability = self.transitions.probability[self.outcomes]

        gain = probability * q_value
        scale = self._scales(gain)
        gain = gain / scale[outcome_pair]
        gain_of_z = np.bincount(outcome_pair, gain) * is_forced
        solution = self._program.maximise(np.append(gain_of_z, gain[optional]))
        if solution is None:
            raise SolverError(
                f"epoch {epoch}: the linear program failed; try " + option("method", "threshold")
            )

        n_pairs = len(is_forced)
        z = solution.variables[:n_pairs]
        x = solution.variables[n_pairs:]
        duals = solution.prices[:n_pairs] * scale
        accept = np.ones(len(outcome_pair))
        accept[optional] = acceptance(x, z[outcome_pair[optional]], default=1.0)

        # HiGHS overlooks the rarest outcomes, so complementary slackness decides those.
        rare = optional[probability[optional] < _RARE]
        accept[rare] = q_value[rare] >= duals[outcome_pair[rare] + 1]
        return accept, duals

    def _scales(self, gain: Floats) -> Floats:
        """For each pair, its state's largest absolute `gain`, or 1 if that is 0.

        The states are independent, so each may have its own unit, and none drowns another.
        """
        pair_state = self.transitions.pair_state[self.pairs]
        pair_state = pair_state - pair_state[0]
        largest = np.zeros(pair_state[-1] + 1)
        np.maximum.at(largest, pair_state[self._outcome_pair], np.abs(gain))
        scales: Floats = np.where(largest > 0, largest, 1.0)[pair_state]
        return scales


def acceptance(
    taken: Floats, reach_probability: Floats, default: Any, rounding: float = _ROUNDING
) -> Floats:
    """Equation 18: the acceptance probabilities X / z, and `default` where z = 0.

    `taken` is X and `reach_probability` is z, both by outcome. A probability within `rounding` of
    0 or 1 is rounded to it.
    """
    is_reached = reach_probability > 0
    share = np.clip(taken / np.where(is_reached, reach_probability, 1.0), 0, 1)
    nearest = share.round()
    share = np.where(np.abs(share - nearest) < rounding, nearest, share)
    return np.where(is_reached, share, default)


def _from_each_phase(transitions: Transitions, own: Floats, onward: Floats) -> Floats:
    """(n_pairs,) x(k) = own(k) + onward(k) x(k + 1), within each state."""
    total = own.copy()
    # Walk back from every state's last pair at once.
    pairs = np.flatnonzero(transitions.pair_forced)
    while len(pairs) > 0:
        pairs = pairs[transitions.pair_phase[pairs] > 0] - 1
        total[pairs] += onward[pairs] * total[pairs + 1]
    return total


def _dual_bound(transitions: Transitions, q_value: Floats, duals: Floats) -> Floats:
    """(n_pairs,) the most that any rule earns from each phase.

    By weak duality, that is its dual plus the violations of the dual constraints from there on.
    """
    next_dual = np.where(transitions.pair_forced, -np.inf, np.roll(duals, -1))
    best = np.maximum(q_value, next_dual[transitions.outcome_pair])
    needed = transitions.sum_by_pair(transitions.probability * best)
    violation = np.maximum(needed - duals, 0)
    return duals + _from_each_phase(transitions, violation, np.ones(len(duals)))


def _allowed_gap(
    transitions: Transitions, q_value: Floats, taken: Floats, rejected: Floats
) -> Floats:
    """(n_pairs,) the duality gap that passes for rounding.

    Each phase is held to a tolerance of its own, so that no large value excuses a small one.
    `taken` (n_outcomes,) and `rejected` (n_pairs,) are the rule's probabilities, given the pair.
    """
    own_size = transitions.sum_by_pair(taken * np.abs(q_value))
    size = _from_each_phase(transitions, own_size, rejected)

    # Where the rule earns nothing, its state's smallest term sets the scale.
    term = transitions.probability * np.abs(q_value)
    smallest = np.full(transitions.n_states, np.inf)
    np.minimum.at(smallest, transitions.outcome_state[term > 0], term[term > 0])
    allowed: Floats = _GAP * np.maximum(size, smallest[transitions.pair_state])
    return allowed
