"""No horizon and no discount: the stochastic shortest path.

Values are the best over rules that end. Policy iteration starts from such a rule, and changes a
state's choice only for a strict gain. So a loop that pays nothing is never closed, and a loop that
does close earns for ever (Bertsekas and Tsitsiklis, 1991).
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from typing_extensions import override

from smdp_gym import InputError, Model, SolverError
from smdp_gym.model.data import stage_at, with_stages
from smdp_gym.model.ends import distances
from smdp_gym.model.rewards import Level, Rewards
from smdp_gym.model.stage import Stage
from smdp_gym.support import Bools, Floats, frozen, notify, quote

from ..backups.backup import Backup
from ..backups.fixed import FixedBackup
from ..backups.kernels import TIE
from ..backups.occupancy import transition_matrix
from ..backups.rule import DecisionRule
from ..backups.sequential import SequentialBackup
from .acyclic import one_pass
from .chains import (
    ChainSolver,
    InducedChain,
    circling,
    components,
    evaluate,
    require_playable,
    too_slow,
    trapped,
)
from .solution import NO_LIMITS, ROUNDOFF, Limits, Solution
from .solver import StationarySolver

_SPARE_ROUNDS = 1000
# Relative to the values: a loop that gains less than this an epoch gains by rounding only.
_REAL_GAIN = 1e-12
_FAR_TAIL = 1e-11


class ShortestPathSolver(StationarySolver):
    """Only a terminal state ends an episode, so a policy may never end."""

    always_ends = False

    @override
    def optimise(self, backup: Backup, limits: Limits = NO_LIMITS) -> Solution:
        """The optimum over the proper rules, which are those that end, and one that attains it."""
        if solution := one_pass(backup):
            limits.notify_if_missed(solution.error_bound)
            return solution
        solver = ChainSolver(backup)
        with np.errstate(over="ignore", invalid="ignore"), backup.threads.started():
            values, best = _improve(backup, solver, _first_chain(backup), limits.max_iterations)
            error_bound = solver.error(best, values)
            if not np.isfinite(error_bound):
                raise too_slow()
            error_bound = max(error_bound, _shortfall(backup, solver, best, values))
        limits.notify_if_missed(error_bound)
        rule = best.rule
        if isinstance(backup, SequentialBackup):
            _notify_of_far_tails(backup, values)
            rule = _tie_broken(backup, solver, best, values, error_bound)
        return Solution(frozen(values[None]), error_bound, [rule])

    @override
    def evaluate(self, backup: FixedBackup) -> Solution:
        return evaluate(backup)

    @override
    def require_playable(self, backup: FixedBackup) -> None:
        require_playable(backup)


def _greedy(backup: Backup, values: Floats) -> InducedChain:
    """The chain of the best rule for one epoch, with its cut-offs if it can have any."""
    rule = backup.rule_for(0, values)
    if isinstance(backup, SequentialBackup):
        rule = backup.rule_from(0, backup.cutoffs(0, rule, values))
    return InducedChain.of(backup, rule)


def _paying(backup: Backup, rewards: Rewards) -> Backup:
    """The backup on the same moves with other rewards, and no terminal ones."""
    model = backup.model
    model = with_stages(model, [Stage(stage_at(model, 0).transitions, rewards)])
    return backup.like(replace(model, terminal_rewards=np.zeros(model.n_states)))


def _paying_more(backup: Backup, extra: Floats) -> Backup:
    """`_paying`, where each outcome pays `extra` beside its own reward."""
    stage = stage_at(backup.model, 0)
    amount = stage.outcome_rewards() + extra
    return _paying(backup, replace(stage.rewards, amount=amount, level=Level.OUTCOME))


def _first_chain(backup: Backup) -> InducedChain:
    """One that ends: it gets nearest to an end on average, or else most often gets nearer."""
    model = backup.model
    transitions = stage_at(backup.model, 0).transitions
    if rule := backup.first_rule():
        return InducedChain.of(backup, rule)
    distance = distances(transitions, transitions.is_terminal)
    if np.isinf(distance).any():
        raise _endless(model, np.isinf(distance))
    nearer = distance[transitions.outcome_state] - distance[transitions.next_state]
    chains = []
    for rewards in (nearer, (nearer > 0).astype(np.float64)):
        rule = _paying(backup, Rewards(rewards)).rule_for(0, np.zeros(model.n_states))
        if isinstance(backup, SequentialBackup):
            rule = backup.rule_from(0, np.where(rule.accept, -np.inf, np.inf))
        chains.append(InducedChain.of(backup, rule))
    return chains[1].where(transitions, trapped(transitions, chains[0].taken), chains[0])


def _endless(model: Model, stuck: Bools) -> InputError:
    stage = stage_at(model, 0)
    state = stage.transitions.outcome_state
    (least, most) = stage.reward_range()
    inside = circling(stage.transitions, stage.transitions.probability)[state]
    earning = inside & (most > 0)
    paying = inside & (least < 0)
    fate = "earn for ever" if earning.any() else "only pay for ever"
    if earning.any() and paying.any():
        fate = "only earn and pay for ever"
    named = np.append(state[earning | paying], stuck.argmax())[0]
    return InputError(
        f"state {quote(model.states[named])} reaches no terminal state, and can {fate}: give it a "
        "way to end, or the model a horizon or a discount below 1"
    )


def _improve(
    backup: Backup,
    solver: ChainSolver,
    chain: InducedChain,
    most: int | None = None,
    refuses: bool = True,
) -> tuple[Floats, InducedChain]:
    """Policy iteration. Unless it `refuses` a loop that earns, it just leaves that loop open."""
    most = most or backup.model.n_states + _SPARE_ROUNDS
    for _ in range(most):
        values = solver.values(chain)
        better = _switched(solver, chain, _greedy(backup, values), values, refuses)
        better = better or _switched(solver, chain, _patient(backup, values), values, refuses)
        if better is None:
            return values, chain
        chain = better
    raise SolverError(f"the rule still improves after {most:,} iterations: raise max_iterations")


def _patient(backup: Backup, values: Floats) -> InducedChain:
    """The chain of the best rule if ties go to moves that can be undone.

    Waiting for a very rare outcome adds too little to one epoch to show, but may gain much.
    """
    transitions = stage_at(backup.model, 0).transitions
    state = transitions.outcome_state
    component = components(transition_matrix(transitions, transitions.probability))
    toll = 4 * TIE * np.abs(values[state]) * (component[state] != component[transitions.next_state])
    rule, taken, paid = _greedy(_paying_more(backup, -toll), values)
    if rule.cutoffs is not None:
        # A hair lower, so that rounding does not reject the amount that a cut-off equals.
        rule = replace(rule, cutoffs=rule.cutoffs + 0.9 * toll)
    return InducedChain(rule, taken, paid + transitions.sum_by_state(taken * toll))


def _switched(
    solver: ChainSolver, chain: InducedChain, best: InducedChain, values: Floats, refuses: bool
) -> InducedChain | None:
    """`chain`, but `best` where that gains more than rounding could; None if it does nowhere."""
    transitions = solver.transitions
    size = np.abs(values)
    noise = solver.noise(best, solver.leaves * (size[transitions.next_state] + size[solver.state]))
    gain = solver.gain(best, values) - np.maximum(solver.gain(chain, values), 0)
    better = gain > 2 * noise + ROUNDOFF**2 * size.max()
    while better.any():
        candidate = best.where(transitions, better, chain)
        if not (closing := better & circling(transitions, candidate.taken)).any():
            return candidate
        if (
            refuses
            and (real := closing & (gain > noise * (_REAL_GAIN / solver.rounding + 2))).any()
        ):
            raise InputError(
                f"state {quote(solver.model.states[int(real.argmax())])} can earn for ever, on a "
                "loop that pays more than it costs: give the model a horizon or a discount below 1"
            )
        better &= ~closing
    return None


def _shortfall(backup: Backup, solver: ChainSolver, chain: InducedChain, values: Floats) -> float:
    """The most that the optimum exceeds `values`.

    A small residual proves nothing here, as a rule may collect it for very long. But if each
    outcome also pays its rise in value, every rule that ends earns exactly its excess over
    `values`. So we solve that model, whose values are tiny and show what rounding hid. Each reward
    is raised by its rounding. A free move between close values has none, so free loops stay free.
    """
    rises = solver.rises(values)
    is_exact = (solver.sizes == 0) & (np.abs(rises) <= _REAL_GAIN * np.abs(values).max())
    extra = rises + 4 * solver.rounding * (solver.sizes + np.abs(rises)) * ~is_exact
    excess = _paying_more(backup, extra)
    paid = chain.paid + solver.transitions.sum_by_state(chain.taken * extra)
    inner = ChainSolver(excess, solver.systems)
    found, best = _improve(excess, inner, chain._replace(paid=paid), refuses=False)
    return 2 * float(found.max()) + inner.error(best, found)


def _tie_broken(
    backup: SequentialBackup,
    solver: ChainSolver,
    ending: InducedChain,
    values: Floats,
    error: float,
) -> DecisionRule:
    """The greedy rule of the optimal values, with ties settled so that it ends as `ending` does.

    Ties accept, as with a horizon, unless episodes would then last much longer or for ever.
    """
    transitions = solver.transitions
    greedy = _greedy(backup, values)
    own = ending.rule.cutoffs
    best = greedy.rule.cutoffs
    assert own is not None
    assert best is not None

    def chain_of(cutoffs: Floats) -> InducedChain:
        return InducedChain.of(backup, backup.rule_from(0, cutoffs))

    band = 4 * error + _REAL_GAIN * np.abs(values).max() + ROUNDOFF**4
    cutoffs = np.clip(own, best - band, best + band)
    if transitions.unseen is not None:  # Such a cut-off is infinite, so its mean shows a tie.
        worth = stage_at(backup.model, 0).outcome_rewards() + values[transitions.next_state]
        rest = backup.continuation(0, greedy.rule, values)[transitions.outcome_pair]
        is_tied = np.abs(transitions.mean_if_unseen(worth) - rest) <= band
        cutoffs = np.where(is_tied & ~transitions.outcome_shown, own, cutoffs)
    near = chain_of(cutoffs)
    # Outcomes that differ only in their amount share one cut-off.
    move = np.cumsum(transitions.rank == 0)
    differs = np.bincount(move, near.taken != greedy.taken)[move] > 0
    longest = 10 * solver.moves(ending)
    for chain in (greedy, chain_of(np.where(differs, cutoffs, best))):
        if not trapped(transitions, chain.taken).any():
            with suppress(SolverError), np.errstate(over="ignore", invalid="ignore"):
                if solver.moves(chain) <= longest:
                    return chain.rule
    # Policy iteration's own rule need not be the best in phases that it never reaches.
    return backup.rule_from(0, own) if trapped(transitions, near.taken).any() else near.rule


def _notify_of_far_tails(backup: Backup, values: Floats) -> None:
    """Give a notice if the rule waits for the tail that ends a continuous distribution."""
    accept = backup.rule_for(0, values * (1 - 1e-9 * np.sign(values))).accept
    if (rare := (accept > 0) & (accept < _FAR_TAIL)).any():
        state = stage_at(backup.model, 0).transitions.outcome_state[rare.argmax()]
        notify(
            f"in state {quote(backup.model.states[state])} the rule waits for an offer rarer than "
            f"{_FAR_TAIL:g}. A distribution's tail is cut there, so the true value may be higher "
            "or have no limit: give waiting a cost, or the model a horizon or a discount"
        )
