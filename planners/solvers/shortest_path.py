"""No horizon and no discount: the stochastic shortest path.

Values are the best over rules that end. Policy iteration starts from such a rule, and changes a
state's choice only for a strict gain. So a loop that pays nothing is never closed, and a loop that
does close earns for ever (Bertsekas and Tsitsiklis, 1991).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import override

from smdp_gym import InputError, Model, SolverError
from smdp_gym.model.data import stage_at, with_stages
from smdp_gym.model.ends import distances
from smdp_gym.model.rewards import Level, Rewards
from smdp_gym.model.stage import Stage
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Bools, Floats, Kernel, frozen, quote

from ..backups.kernels import TIE
from ..backups.threads import Sweeper, flow_matrix
from .chains import (
    Chain,
    Rule,
    by_state,
    circling,
    components,
    ends_first,
    rule_from_cutoffs,
    rule_from_flow,
    too_slow,
    trapped,
)
from .discounted import ROUNDOFF, Limits, relative_rounding, reward_sizes

# The best rule for one epoch of the sweeper's model, given the next values.
Choose = Callable[[Sweeper, Floats], Rule]
# Fills the last array with one epoch's values, given the next ones.
Step = Callable[[Sweeper, Floats, Floats], None]

_SPARE_ROUNDS = 1000
# Relative to the values: a loop that gains less than this an epoch gains by rounding only.
_REAL_GAIN = 1e-12


class Solution(NamedTuple):
    """The optimum, with a rule that attains it and ends."""

    values: Floats  # (1, n_states)
    error_bound: float
    rule: Rule


def shortest_path(sweep: Sweeper, choose: Choose, limits: Limits) -> Solution:
    """The optimum over the rules that `choose` picks from."""
    chain = Chain(sweep.model)
    with np.errstate(over="ignore", invalid="ignore"):
        rule = _first_rule(sweep, choose)
        values, rule = improve(sweep, chain, choose, rule, limits.max_iterations)
        error_bound = chain.error(rule, values)
        if not np.isfinite(error_bound):
            raise too_slow()
        error_bound = max(error_bound, _shortfall(sweep, chain, choose, rule, values))
    limits.review(error_bound)
    return Solution(frozen(values[None]), error_bound, rule)


def _paying(model: Model, rewards: Floats, with_draws: bool = False) -> Model:
    """The same moves with other rewards by outcome, and no terminal ones."""
    stage = stage_at(model, 0)
    paid = replace(stage.rewards, amount=rewards, level=Level.OUTCOME)
    stage = Stage(stage.transitions, paid if with_draws else Rewards(rewards))
    return replace(with_stages(model, [stage]), terminal_rewards=np.zeros(model.n_states))


def _mixed(transitions: Transitions, where: Bools, rule: Rule, other: Rule) -> Rule:
    """`rule` in these states, and `other` in the rest."""
    outcomes = where[transitions.outcome_state]
    masks = outcomes, where, outcomes, outcomes
    return Rule(*map(np.where, masks, rule, other))


def _first_rule(sweep: Sweeper, choose: Choose) -> Rule:
    """A rule that ends: it gets nearest to an end on average, or else most often gets nearer."""
    model, transitions = sweep.model, stage_at(sweep.model, 0).transitions
    distance = distances(transitions, transitions.n_available == 0)
    if np.isinf(distance).any():
        raise _endless(model, np.isinf(distance))
    nearer = distance[transitions.outcome_state] - distance[transitions.next_state]
    rules = []
    for rewards in (nearer, (nearer > 0).astype(np.float64)):
        with Sweeper(_paying(model, rewards), sweep.threads) as hurried:
            rule = choose(hurried, np.zeros(model.n_states))
        rules.append(rule_from_flow(model, rule.taken)._replace(place=rule.place))
    return _mixed(transitions, trapped(transitions, rules[0].taken), rules[1], rules[0])


def _endless(model: Model, stuck: Bools) -> InputError:
    stage = stage_at(model, 0)
    state, (least, most) = stage.transitions.outcome_state, stage.reward_range()
    inside = circling(stage.transitions, stage.transitions.probability)[state]
    earning, paying = inside & (most > 0), inside & (least < 0)
    fate = "earn for ever" if earning.any() else "only pay for ever"
    if earning.any() and paying.any():
        fate = "only earn and pay for ever"
    named = np.append(state[earning | paying], stuck.argmax())[0]
    return InputError(
        f"state {quote(model.states[named])} reaches no terminal state, and can {fate}: give it a "
        "way to end, or the model a horizon or a discount below 1"
    )


def improve(
    sweep: Sweeper,
    chain: Chain,
    choose: Choose,
    rule: Rule,
    most: int | None = None,
    refuses: bool = True,
) -> tuple[Floats, Rule]:
    """Policy iteration. Unless it `refuses` a loop that earns, it just leaves that loop open."""
    most = most or sweep.model.n_states + _SPARE_ROUNDS
    for _ in range(most):
        values = chain.values(rule)
        better = _switched(chain, rule, choose(sweep, values), values, refuses)
        better = better or _switched(chain, rule, _patient(sweep, choose, values), values, refuses)
        if better is None:
            return values, rule
        rule = better
    raise SolverError(f"the rule still improves after {most:,} iterations: raise max_iterations")


def _patient(sweep: Sweeper, choose: Choose, values: Floats) -> Rule:
    """The best rule if ties go to moves that can be undone.

    Waiting for a very rare outcome adds too little to one epoch to show, but may gain much.
    """
    stage = stage_at(sweep.model, 0)
    transitions, state = stage.transitions, stage.transitions.outcome_state
    component = components(flow_matrix(transitions, transitions.probability))
    toll = 4 * TIE * np.abs(values[state]) * (component[state] != component[transitions.next_state])
    tolled = _paying(sweep.model, stage.outcome_rewards() - toll, with_draws=True)
    with Sweeper(tolled, sweep.threads) as other:
        rule = choose(other, values)
    paid = rule.paid + by_state(transitions, rule.taken * toll)
    # A hair lower, so that rounding does not reject the amount that a cut-off equals.
    return rule._replace(paid=paid, cutoffs=rule.cutoffs + 0.9 * toll)


def _switched(chain: Chain, rule: Rule, best: Rule, values: Floats, refuses: bool) -> Rule | None:
    """`rule`, but `best` where that gains more than rounding could; None if it does nowhere."""
    transitions, size = chain.transitions, np.abs(values)
    noise = chain.noise(best, chain.leaves * (size[transitions.next_state] + size[chain.state]))
    gain = chain.gain(best, values) - np.maximum(chain.gain(rule, values), 0)
    better = gain > 2 * noise + ROUNDOFF**2 * size.max()
    while better.any():
        candidate = _mixed(transitions, better, best, rule)
        if not (closing := better & circling(transitions, candidate.taken)).any():
            return candidate
        if refuses and (real := closing & (gain > noise * (_REAL_GAIN / chain.rounding + 2))).any():
            raise InputError(
                f"state {quote(chain.model.states[int(real.argmax())])} can earn for ever, on a "
                "loop that pays more than it costs: give the model a horizon or a discount below 1"
            )
        better &= ~closing
    return None


def _shortfall(sweep: Sweeper, chain: Chain, choose: Choose, rule: Rule, values: Floats) -> float:
    """The most that the optimum exceeds `values`.

    A small residual proves nothing here, as a rule may collect it for very long. But if each
    outcome also pays its rise in value, every rule that ends earns exactly its excess over
    `values`. So we solve that model, whose values are tiny and show what rounding hid. Each reward
    is raised by its rounding. A free move between close values has none, so free loops stay free.
    """
    model, stage, rises = sweep.model, stage_at(sweep.model, 0), chain.rises(values)
    is_exact = (chain.sizes == 0) & (np.abs(rises) <= _REAL_GAIN * np.abs(values).max())
    extra = rises + 4 * chain.rounding * (chain.sizes + np.abs(rises)) * ~is_exact
    excess = _paying(model, stage.outcome_rewards() + extra, with_draws=True)
    own = rule.paid + by_state(chain.transitions, rule.taken * extra)
    with Sweeper(excess, sweep.threads) as other:
        inner = Chain(excess, chain.systems)
        found, best = improve(other, inner, choose, rule._replace(paid=own), refuses=False)
    return 2 * float(found.max()) + inner.error(best, found)


def tie_broken(sweep: Sweeper, solution: Solution, choose: Choose) -> Floats:
    """The cut-offs of the optimal values, with ties settled so that the rule ends.

    Ties accept, as with a horizon, unless episodes would then last much longer or for ever.
    """
    chain, ending, values = Chain(sweep.model), solution.rule, solution.values[0]
    greedy, follow = choose(sweep, values), partial(rule_from_cutoffs, sweep)
    band = 4 * solution.error_bound + _REAL_GAIN * np.abs(values).max() + ROUNDOFF**4
    # Outcomes that differ only in their amount share one cut-off.
    group = np.cumsum(chain.transitions.rank == 0)
    near = np.clip(ending.cutoffs, greedy.cutoffs - band, greedy.cutoffs + band)
    differs = np.bincount(group, follow(near).taken != greedy.taken)[group] > 0
    longest = 10 * chain.moves(ending)
    for rule in (greedy, follow(np.where(differs, near, greedy.cutoffs))):
        if not trapped(chain.transitions, rule.taken).any():
            with suppress(SolverError), np.errstate(over="ignore", invalid="ignore"):
                if chain.moves(rule) <= longest:
                    return rule.cutoffs
    # Policy iteration's own rule need not be the best in phases that it never reaches.
    return ending.cutoffs if trapped(chain.transitions, follow(near).taken).any() else near


class _InPlace(Sweeper):
    """Sweeps all states in one piece, so that each may use the values found before it."""

    @override
    def count_pieces(self, work: int) -> int:
        return 1


def one_pass(model: Model, step: Step, upwards: bool) -> tuple[Floats, float] | None:
    """The values and their error bound; None if the model has a loop.

    The states are renumbered so that `step`, which walks `upwards` or down, meets the ends first.
    """
    stage = stage_at(model, 0)
    transitions = stage.transitions
    moves = flow_matrix(transitions, np.ones(transitions.n_outcomes))
    if (order := ends_first(moves)) is None:
        return None
    depth = np.zeros(model.n_states, np.int64)
    _depths.for_work(moves.nnz)(0, len(order), order, moves.indptr, moves.indices, depth)
    order = order if upwards else order[::-1]
    renumbered = replace(
        with_stages(model, [stage.take(order)]),
        terminal_rewards=model.terminal_rewards[order],
    )
    found, values = np.zeros(model.n_states), np.empty((1, model.n_states))
    with _InPlace(renumbered, 1) as sweep:
        step(sweep, found, found)
    if not np.isfinite(found).all():
        raise InputError("the values overflow float64: use smaller rewards")
    values[0, order] = found
    size = np.abs(found).max() + reward_sizes(stage).max()
    return frozen(values), float(depth.max() * relative_rounding(model, stage) * size)


@Kernel
def _depths(low: int, high: int, order: Any, first: Any, reached: Any, depth: Any) -> None:
    """Fill `depth` with the most moves that an episode can take from each state."""
    for position in range(low, high):
        state = order[position]
        for link in range(first[state], first[state + 1]):
            depth[state] = max(depth[state], depth[reached[link]] + 1)
