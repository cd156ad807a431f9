"""No horizon and no discount: the stochastic shortest path.

A rule is proper if it ends from every state, and values are the best over the proper rules. Policy
iteration starts from such a rule, and changes a state's choice only for a strict gain. So a loop
that pays nothing is never closed, and a loop that does close earns for ever (Bertsekas and
Tsitsiklis, 1991).
"""

from dataclasses import replace

import numpy as np
from typing_extensions import override

from smdp_gym import InputError, Model, SolverError
from smdp_gym.model.data import stage_at, with_stages
from smdp_gym.model.ends import distances
from smdp_gym.model.rewards import Level, Rewards
from smdp_gym.model.stage import Stage
from smdp_gym.support import Bools, Floats, argument, frozen, notify, quote

from ..backups.backup import Backup
from ..backups.fixed import FixedBackup
from ..backups.kernels import TIE
from ..backups.occupancy import transition_matrix
from ..backups.rule import DecisionRule
from ..backups.sequential import SequentialBackup
from .acyclic import solve_acyclic
from .chains import (
    ChainSolver,
    InducedChain,
    evaluate_chain,
    recurrent_states,
    require_playable,
    strong_components,
    too_slow,
    trapped_states,
)
from .solution import NO_LIMITS, ROUNDOFF, Limits, Solution
from .solver import StationarySolver

# By default, policy iteration may take one round for each state, and this many more.
_SPARE_ROUNDS = 1000
# Relative to the values: a loop that gains less than this an epoch gains by rounding only.
_REAL_GAIN = 1e-12
# Relative to the values: a charge that is just large enough to decide a tie.
_TOLL = 4 * TIE
# A cut-off gets back a little less than the toll, so that rounding does not reject the amount that
# it equals.
_REFUNDED_SHARE = 0.9
# Accepting ties may make episodes this many times as long.
_MOST_SLOWDOWN = 10
# An offer with a probability below this lies in the tail at which a distribution was cut.
_FAR_TAIL = 1e-11
# Relative to the values: lowering them by this much makes a rule accept what it is tied on.
_NUDGE = 1e-9


class ShortestPathSolver(StationarySolver):
    """Only a terminal state ends an episode, so a policy may never end."""

    always_ends = False

    @override
    def optimise(self, backup: Backup, limits: Limits = NO_LIMITS) -> Solution:
        """The optimum over the proper rules. With a loop, also a rule that attains it."""
        if solution := solve_acyclic(backup):
            limits.notify_if_missed(solution.error_bound)
            return solution

        solver = ChainSolver(backup)
        with np.errstate(over="ignore", invalid="ignore"), backup.threads.started():
            start = _proper_chain(backup)
            values, best = _policy_iteration(backup, solver, start, limits.max_iterations)
            evaluation_error = solver.error_bound(best, values)
            if not np.isfinite(evaluation_error):
                raise too_slow()
            error_bound = max(evaluation_error, _optimality_gap(backup, solver, best, values))
        limits.notify_if_missed(error_bound)

        rule = best.rule
        if isinstance(backup, SequentialBackup):
            _notify_of_far_tails(backup, values)
            rule = _break_ties(backup, solver, best, values, error_bound)
        return Solution(frozen(values[None]), error_bound, [rule])

    @override
    def evaluate(self, backup: FixedBackup) -> Solution:
        """The values of a policy, which must be proper."""
        return evaluate_chain(backup, InducedChain.of(backup, backup.rules(0)))

    @override
    def require_playable(self, backup: FixedBackup) -> None:
        require_playable(backup)


def _greedy_chain(backup: Backup, values: Floats) -> InducedChain:
    """The chain of the best rule for one epoch, with its cut-offs if it can have any."""
    rule = backup.rule_for(0, values)
    if isinstance(backup, SequentialBackup):
        rule = backup.rule_from(0, backup.cutoffs(0, rule, values))
    return InducedChain.of(backup, rule)


def _with_rewards(backup: Backup, rewards: Rewards) -> Backup:
    """The backup on the same moves with other rewards, and no terminal ones."""
    transitions = stage_at(backup.model, 0).transitions
    model = with_stages(backup.model, [Stage(transitions, rewards)])
    return backup.like(replace(model, terminal_rewards=np.zeros(model.n_states)))


def _with_bonus(backup: Backup, bonus: Floats) -> Backup:
    """The backup with the (n_outcomes,) `bonus` added to its rewards, and no terminal ones."""
    stage = stage_at(backup.model, 0)
    amount = stage.outcome_rewards() + bonus
    return _with_rewards(backup, replace(stage.rewards, amount=amount, level=Level.OUTCOME))


def _proper_chain(backup: Backup) -> InducedChain:
    """The chain of some rule that ends, from which policy iteration can start."""
    if rule := backup.first_rule():
        return InducedChain.of(backup, rule)

    transitions = stage_at(backup.model, 0).transitions
    distance = distances(transitions, transitions.is_terminal)
    is_stuck = np.isinf(distance)
    if is_stuck.any():
        raise _cannot_end(backup.model, is_stuck)

    # Getting nearest to an end on average is quick, but only getting nearer most often must end.
    steps_gained = distance[transitions.outcome_state] - distance[transitions.next_state]
    quick = _myopic_chain(backup, steps_gained)
    sure = _myopic_chain(backup, (steps_gained > 0).astype(np.float64))
    return sure.where(transitions, trapped_states(transitions, quick.taken), quick)


def _myopic_chain(backup: Backup, scores: Floats) -> InducedChain:
    """The chain of the rule with the best mean of the (n_outcomes,) `scores` in one epoch."""
    scoring = _with_rewards(backup, Rewards(scores))
    rule = scoring.rule_for(0, np.zeros(backup.model.n_states))
    if isinstance(backup, SequentialBackup):
        rule = backup.rule_from(0, np.where(rule.accept, -np.inf, np.inf))
    return InducedChain.of(backup, rule)


def _cannot_end(model: Model, is_stuck: Bools) -> InputError:
    """The error for a model whose marked states reach no terminal one under any rule."""
    stage = stage_at(model, 0)
    transitions = stage.transitions
    least_reward, most_reward = stage.reward_range()
    in_loop = recurrent_states(transitions, transitions.probability)[transitions.outcome_state]
    earns = in_loop & (most_reward > 0)
    pays = in_loop & (least_reward < 0)

    if earns.any() and pays.any():
        fate = "only earn and pay for ever"
    elif earns.any():
        fate = "earn for ever"
    else:
        fate = "only pay for ever"

    with_rewards = transitions.outcome_state[earns | pays]
    state = int(with_rewards[0] if len(with_rewards) else is_stuck.argmax())
    return InputError(
        f"state {quote(model.states[state])} reaches no terminal state, and can {fate}: give it a "
        "way to end, or the model a horizon or a discount below 1"
    )


def _policy_iteration(
    backup: Backup,
    solver: ChainSolver,
    chain: InducedChain,
    most_rounds: int | None = None,
    refuses_loops: bool = True,
) -> tuple[Floats, InducedChain]:
    """From a proper `chain` to the best one, and its (n_states,) values.

    A loop that earns is an error if it `refuses_loops`, and is otherwise left open.
    """
    if most_rounds is None:
        most_rounds = backup.model.n_states + _SPARE_ROUNDS

    for _ in range(most_rounds):
        values = solver.values(chain)
        greedy = _greedy_chain(backup, values)
        improved = _improve(solver, chain, greedy, values, refuses_loops)
        if improved is None:
            patient = _patient_chain(backup, values)
            improved = _improve(solver, chain, patient, values, refuses_loops)
        if improved is None:
            return values, chain
        chain = improved

    raise SolverError(
        f"the rule still improves after {most_rounds:,} iterations: raise "
        + argument("max_iterations")
    )


def _patient_chain(backup: Backup, values: Floats) -> InducedChain:
    """The chain of the best rule if ties go to moves that can be undone.

    Waiting for a very rare outcome adds too little to one epoch to show, but may gain much. So the
    rule is chosen with a tiny toll on each move from which there is no way back.
    """
    transitions = stage_at(backup.model, 0).transitions
    state = transitions.outcome_state
    component = strong_components(transition_matrix(transitions, transitions.probability))
    is_one_way = component[state] != component[transitions.next_state]
    toll = _TOLL * np.abs(values[state]) * is_one_way
    tolled = _greedy_chain(_with_bonus(backup, -toll), values)

    # The model itself has no toll, so take it out of the cut-offs and the rewards again.
    rule = tolled.rule
    if rule.cutoffs is not None:
        rule = replace(rule, cutoffs=rule.cutoffs + _REFUNDED_SHARE * toll)
    reward = tolled.reward + transitions.sum_by_state(tolled.taken * toll)
    return InducedChain(rule, tolled.taken, reward)


def _improve(
    solver: ChainSolver,
    chain: InducedChain,
    rival: InducedChain,
    values: Floats,
    refuses_loops: bool,
) -> InducedChain | None:
    """`chain`, switched to `rival` in the states where that gains more than rounding could.

    `values` are those of `chain`. The result is proper; it is None if no state can switch.
    """
    transitions = solver.transitions
    size = np.abs(values)
    size_at_both_ends = size[transitions.next_state] + size[transitions.outcome_state]
    noise = solver.noise(rival, solver.leaves_state * size_at_both_ends)
    gain = solver.residual(rival, values) - np.maximum(solver.residual(chain, values), 0)
    switches = gain > 2 * noise + ROUNDOFF**2 * size.max()

    while switches.any():
        candidate = rival.where(transitions, switches, chain)
        closes_loop = switches & recurrent_states(transitions, candidate.taken)
        if not closes_loop.any():
            return candidate

        if refuses_loops:
            is_real_gain = gain > noise * (_REAL_GAIN / solver.rounding + 2)
            _refuse_earning_loops(solver.model, closes_loop & is_real_gain)
        switches &= ~closes_loop
    return None


def _refuse_earning_loops(model: Model, earns_for_ever: Bools) -> None:
    if earns_for_ever.any():
        state = model.states[int(earns_for_ever.argmax())]
        raise InputError(
            f"state {quote(state)} can earn for ever, on a loop that pays more than it costs: "
            "give the model a horizon or a discount below 1"
        )


def _optimality_gap(
    backup: Backup, solver: ChainSolver, chain: InducedChain, values: Floats
) -> float:
    """The most that the optimum exceeds `values`, which are those of `chain`.

    A small residual proves nothing here, as a rule may collect it for very long. But if each
    outcome also pays its rise in value, which is reward shaping, every proper rule earns exactly
    its excess over `values`. So we solve that model, whose values are tiny and show what rounding
    hid.
    """
    # Each reward is raised by its rounding. A free move between close values has none, so free
    # loops stay free.
    rises = solver.rises(values)
    is_free = solver.reward_sizes == 0
    is_level = np.abs(rises) <= _REAL_GAIN * np.abs(values).max()
    rounding = 4 * solver.rounding * (solver.reward_sizes + np.abs(rises))
    bonus = rises + rounding * ~(is_free & is_level)

    shaped = _with_bonus(backup, bonus)
    shaped_solver = ChainSolver(shaped, solver.systems)
    shaped_reward = chain.reward + solver.transitions.sum_by_state(chain.taken * bonus)
    start = chain._replace(reward=shaped_reward)
    excess, best = _policy_iteration(shaped, shaped_solver, start, refuses_loops=False)
    return 2 * float(excess.max()) + shaped_solver.error_bound(best, excess)


def _break_ties(
    backup: SequentialBackup,
    solver: ChainSolver,
    proper: InducedChain,
    values: Floats,
    error_bound: float,
) -> DecisionRule:
    """The greedy rule of the optimal `values`, with ties settled so that it ends as `proper` does.

    Ties accept, as with a horizon, unless episodes would then last much longer or for ever.
    """
    transitions = solver.transitions
    greedy = _greedy_chain(backup, values)
    assert proper.rule.cutoffs is not None
    assert greedy.rule.cutoffs is not None

    # Policy iteration's own rule need not be the best in phases that it never reaches. This one is
    # greedy everywhere, and follows it in the ties.
    near_cutoffs = _nearly_greedy_cutoffs(backup, greedy.rule, proper.rule, values, error_bound)
    near = InducedChain.of(backup, backup.rule_from(0, near_cutoffs))

    # This one keeps the greedy cut-offs wherever they take the same outcomes. Outcomes that differ
    # only in their amount are one move, and share one cut-off.
    move = np.cumsum(transitions.rank == 0)
    differs = np.bincount(move, near.taken != greedy.taken)[move] > 0
    mixed_cutoffs = np.where(differs, near_cutoffs, greedy.rule.cutoffs)
    mixed = InducedChain.of(backup, backup.rule_from(0, mixed_cutoffs))

    most_moves = _MOST_SLOWDOWN * solver.moves_bound(proper)
    for chain in (greedy, mixed):
        if _ends_within(solver, chain, most_moves):
            return chain.rule
    if trapped_states(transitions, near.taken).any():
        return backup.rule_from(0, proper.rule.cutoffs)
    return near.rule


def _nearly_greedy_cutoffs(
    backup: SequentialBackup,
    greedy: DecisionRule,
    proper: DecisionRule,
    values: Floats,
    error_bound: float,
) -> Floats:
    """(n_outcomes,) the cut-offs of `proper`, moved to within a tie of those of `greedy`."""
    assert proper.cutoffs is not None
    assert greedy.cutoffs is not None
    stage = stage_at(backup.model, 0)
    transitions = stage.transitions
    tie_width = 4 * error_bound + _REAL_GAIN * np.abs(values).max() + ROUNDOFF**4
    cutoffs = np.clip(proper.cutoffs, greedy.cutoffs - tie_width, greedy.cutoffs + tie_width)
    if not transitions.has_unseen:
        return cutoffs

    # An unseen action's cut-off is infinite, so only its mean shows a tie.
    q_value = stage.outcome_rewards() + values[transitions.next_state]
    continuation = backup.continuation(0, greedy, values)[transitions.outcome_pair]
    is_tied = np.abs(transitions.mean_if_unseen(q_value) - continuation) <= tie_width
    return np.where(is_tied & ~transitions.outcome_shown, proper.cutoffs, cutoffs)


def _ends_within(solver: ChainSolver, chain: InducedChain, most_moves: float) -> bool:
    """Whether `chain` is proper, and is expected to change its state at most so many times."""
    if trapped_states(solver.transitions, chain.taken).any():
        return False
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            return solver.moves_bound(chain) <= most_moves
    except SolverError:
        return False


def _notify_of_far_tails(backup: Backup, values: Floats) -> None:
    """Give a notice if the rule waits for the tail that ends a continuous distribution."""
    lowered = values * (1 - _NUDGE * np.sign(values))
    accept = backup.rule_for(0, lowered).accept
    is_rare = (accept > 0) & (accept < _FAR_TAIL)
    if is_rare.any():
        state = stage_at(backup.model, 0).transitions.outcome_state[is_rare.argmax()]
        notify(
            f"in state {quote(backup.model.states[state])} the rule waits for an offer rarer than "
            f"{_FAR_TAIL:g}. A distribution's tail is cut there, so the true value may be higher "
            "or have no limit: give waiting a cost, or the model a horizon or a discount"
        )
