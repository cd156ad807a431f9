"""The paper's planner: equation 16 for many states at once, then equation 18.

It takes nothing from the threshold recursion, so each checks the other.
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from typing_extensions import override

from smdp_gym import InputError, Model, SolverError
from smdp_gym.envs.base_encoding import ModelEncoding
from smdp_gym.model.data import stage_at, total_outcomes
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Floats, quote, require_memory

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
_OUTCOMES_PER_PROGRAM = 1_000
_MOST_KEPT = 200
_RARE = 1e-8
_ROUNDING = 1e-10


def solve_by_lp(encoding: ModelEncoding, threads: Threads, limits: Limits) -> Plan:
    """The optimal plan, by one linear program an epoch."""
    model = encoding.model
    solver = solver_for(encoding.model)
    if not solver.always_ends:
        raise InputError(
            "the linear program needs a horizon or a discount below 1; the threshold method needs "
            "neither"
        )
    require_memory(16 * total_outcomes(model), "the linear program's policy")
    backup = _LinearProgramBackup(model, threads)
    values, error_bound, rules = solver.optimise(backup, limits)
    # The plan must not hold the programs, which cannot be pickled.
    policy = PlannedPolicy(model, values, backup_for(backup.model), rules)
    return Plan(model, values, error_bound, Policy(encoding, policy))


class _LinearProgramBackup(Backup):
    description = "Solving by LP"
    is_costly = True

    def __init__(self, model: Model, threads: Threads) -> None:
        super().__init__(model, threads)
        self._kept: list[_EpochProgram] = []

    @override
    def greedy(self, epoch: int, next_values: Floats, out: Floats) -> DecisionRule:
        transitions = stage_at(self.model, epoch).transitions
        attempt = partial(_solve_epoch, self.model, epoch, next_values, out)
        try:
            rule, self.error = attempt(_programs(transitions, self._kept, highs.SMALL))
        except SolverError:
            rule, self.error = attempt(_programs(transitions, [], highs.CAREFUL))
        return rule


def _solve_epoch(
    model: Model,
    epoch: int,
    next_values: Floats,
    values: Floats,
    programs: "Iterator[_EpochProgram]",
) -> tuple[DecisionRule, float]:
    """Fill `values`. Gives the rule, and the largest dual gap."""
    transitions = stage_at(model, epoch).transitions
    q_value = transitions.mean_if_unseen(outcome_values(model, epoch, next_values))
    accept = np.ones(transitions.n_outcomes)
    duals = np.zeros(transitions.n_pairs)
    for program in programs:
        pairs = program.pairs
        outcomes = program.outcomes
        accept[outcomes], duals[pairs] = program.solve(q_value[outcomes], epoch)

    # HiGHS drops tiny coefficients, so the value is taken from the policy, not from its report.
    taken = transitions.probability * transitions.alike_if_unseen(accept)
    rejected = transitions.sum_by_pair(transitions.probability - taken)
    earned = _from_each_phase(transitions, transitions.sum_by_pair(taken * q_value), rejected)
    size = _from_each_phase(transitions, transitions.sum_by_pair(taken * np.abs(q_value)), rejected)
    active = transitions.is_active
    first = transitions.pair_phase == 0
    values[:] = model.terminal_rewards
    values[active] = earned[first]

    # Each phase is held to a tolerance of its own, so that no large value excuses a small one.
    gap = _dual_bound(transitions, q_value, duals) - earned
    smallest = np.full(transitions.n_states, np.inf)
    gains = transitions.probability * np.abs(q_value)
    np.minimum.at(smallest, transitions.outcome_state[gains > 0], gains[gains > 0])
    if (loose := ~(gap <= _GAP * np.maximum(size, smallest[transitions.pair_state]))).any():
        state = model.states[transitions.pair_state[np.argmax(loose)]]
        raise SolverError(
            f"epoch {epoch}, state {quote(state)}: the rewards or probabilities span too many "
            "orders of magnitude for the linear program; method='threshold' has no such limit"
        )
    # The program may reject a tie. Every plan accepts one, as its cut-offs say.
    continuation = np.where(transitions.pair_forced, np.nan, np.roll(earned, -1))
    rest = continuation[transitions.outcome_pair]
    accept[np.abs(q_value - rest) <= TIE * np.abs(rest)] = 1.0
    cutoffs = cutoffs_for(transitions, continuation, model.discount * next_values, accept)
    return DecisionRule(accept, cutoffs), float(gap[first].max(initial=0))


def _programs(
    transitions: Transitions, kept: "list[_EpochProgram]", methods: highs.Methods
) -> "Iterator[_EpochProgram]":
    """Those that cover an epoch. The first are `kept` for as long as only the costs change."""
    if kept and kept[0].transitions is not transitions:
        kept.clear()
    bounds = by_outcomes(transitions)(1 + transitions.n_outcomes // _OUTCOMES_PER_PROGRAM)
    runs = list(pairwise(np.unique(transitions.first_pair[bounds]).tolist()))
    yield from kept
    for run in runs[len(kept) :]:
        yield (program := _EpochProgram(transitions, slice(*run), methods))
        kept += [program] * (len(kept) < _MOST_KEPT)


def _from_each_phase(transitions: Transitions, own: Floats, onward: Floats) -> Floats:
    """(n_pairs,) x(k) = own(k) + onward(k) x(k + 1), within each state."""
    total = own.copy()
    pairs = np.flatnonzero(transitions.pair_forced)
    while len(pairs := pairs[transitions.pair_phase[pairs] > 0] - 1):
        total[pairs] += onward[pairs] * total[pairs + 1]
    return total


class _EpochProgram:
    """Equation 16 for a run of states.

    The variables are z for each pair, then X for each outcome that is shown. The last action's
    X equals its z, so it needs none of its own. The paper lets a unit of mass enter at the first
    phase. Here one enters at each, so that the rule is also the best in phases it never reaches.
    """

    def __init__(self, transitions: Transitions, pairs: slice, methods: highs.Methods) -> None:
        self.transitions = transitions
        self.pairs = pairs
        self.outcomes = slice(*transitions.first_outcome[[pairs.start, pairs.stop]])
        self._pair = pair = transitions.outcome_pair[self.outcomes] - pairs.start
        forced = transitions.pair_forced[pairs]
        self._shown = shown = np.flatnonzero(~forced[pair])
        z = np.arange(len(forced))
        x = len(forced) + np.arange(len(shown))
        matrix = highs.sparse_matrix(
            (len(z) + len(x),) * 2,
            # z(first) = 1, and z(k + 1) - z(k) + sum_o p(k, o) X(k, o) = 1
            (z, z, 1),
            (z[~forced] + 1, z[~forced], -1),
            (pair[shown] + 1, x, transitions.probability[self.outcomes][shown]),
            # X(k, o) <= z(k)
            (x, x, 1),
            (x, pair[shown], -1),
        )
        low, high = np.repeat([[1, -np.inf], [1, 0]], [len(z), len(x)], axis=1)
        self._program = highs.LinearProgram(matrix, low, high, methods)

    def solve(self, q_value: Floats, epoch: int) -> tuple[Floats, Floats]:
        """The acceptance probabilities, and the dual value of reaching each pair."""
        transitions = self.transitions
        pair = self._pair
        shown = self._shown
        forced = transitions.pair_forced[self.pairs]
        probability = transitions.probability[self.outcomes]
        state = transitions.pair_state[self.pairs] - transitions.pair_state[self.pairs.start]
        gain = probability * q_value
        scale = np.zeros(state[-1] + 1)
        np.maximum.at(scale, state[pair], np.abs(gain))
        scale = np.where(scale > 0, scale, 1.0)[state]
        gain = gain / scale[pair]
        solution = self._program.maximise(np.append(np.bincount(pair, gain) * forced, gain[shown]))
        if solution is None:
            raise SolverError(f"epoch {epoch}: the linear program failed; try method='threshold'")
        z, x = np.split(solution.variables, [len(forced)])
        accept = np.ones(len(pair))
        duals = solution.prices[: len(z)] * scale
        accept[shown] = acceptance(x, z[pair[shown]], 1.0)
        # HiGHS overlooks the rarest outcomes, so complementary slackness decides those.
        rare = shown[probability[shown] < _RARE]
        accept[rare] = q_value[rare] >= duals[pair[rare] + 1]
        return accept, duals


def acceptance(
    taken: Floats, reach_probability: Floats, default: Any, rounding: float = _ROUNDING
) -> Floats:
    """Equation 18: X / z, and `default` where z = 0. Within `rounding` of 0 or 1, it is that."""
    reached = reach_probability > 0
    share = np.clip(taken / np.where(reached, reach_probability, 1.0), 0, 1)
    share = np.where(np.abs(share - share.round()) < rounding, share.round(), share)
    return np.where(reached, share, default)


def _dual_bound(transitions: Transitions, q_value: Floats, duals: Floats) -> Floats:
    """By weak duality, no rule earns more from a phase than its dual plus later violations."""
    forced = transitions.pair_forced
    onward = np.where(forced, -np.inf, np.roll(duals, -1))[transitions.outcome_pair]
    needed = transitions.sum_by_pair(transitions.probability * np.maximum(q_value, onward))
    return duals + _from_each_phase(transitions, np.maximum(needed - duals, 0), np.ones(len(duals)))
