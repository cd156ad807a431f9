"""Where a policy's regret comes from.

Regret is the sum, over every offer, of how often the policy meets it times what its choice loses
there against the optimal rule (the performance difference lemma).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import override

from smdp_gym import InputError, Model
from smdp_gym.model.data import decision_epochs, most_actions, stage_at, total_outcomes
from smdp_gym.model.rewards import Rewards
from smdp_gym.model.stage import Stage
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import (
    Array,
    Bools,
    Floats,
    Ints,
    Kernel,
    frozen,
    require_memory,
    track,
    whole_number,
)

from ..backups.backup import arrays_of
from ..backups.kernels import Arrays, q_of, shared_reward
from ..backups.rule import DecisionRule
from ..backups.threads import Threads
from ..policies.offers import labelled, offers_of
from ..policies.plan import PolicyLike
from ..solvers.horizons import policy_values
from ..solvers.solve import solve
from ..wrappers.chain import Problem, exact_chain
from .agents.adapter import PolicyAdapter
from .agents.memory import require_memoryless

_MOST_KEPT = 2**28  # answers, of a byte each, that need not be asked for twice
_index = np.uint64
_ONE = _index(1)


class Mistake(NamedTuple):
    """One offer on which a policy loses, in the problem's own labels.

    For an unseen action, `next_state` is None and `reward` NaN.

    Example:
        >>> import planners, smdp_gym
        >>> regret = planners.regret(smdp_gym.routing("three-exits"), lambda observations: 1)
        >>> regret.mistakes[0].action, regret.mistakes[0].reward
        ('Exit 1', -30.0)
    """

    epoch: int
    state: Any
    action: Any
    next_state: Any
    reward: float
    accepted: bool  # True for a wrong accept, False for a wrong reject
    regret: float  # its share of the total


@dataclass(frozen=True, eq=False, repr=False)
class Regret:
    """A policy's regret and its parts, which sum to it.

    Attributes:
        total: The optimal value less the policy's.
        wrong_accepts: (horizon, n_states, n_phases) lost by accepting what the optimum rejects.
        wrong_rejects: (horizon, n_states, n_phases) lost by rejecting what the optimum accepts.
        mistakes: The costliest offers, worst first.

    Example:
        >>> import planners, smdp_gym
        >>> regret = planners.regret(smdp_gym.routing("three-exits"), lambda observations: 1)
        >>> regret.wrong_accepts.shape
        (1, 2, 2)
    """

    total: float
    wrong_accepts: Floats
    wrong_rejects: Floats
    mistakes: tuple[Mistake, ...]

    @override
    def __repr__(self) -> str:
        return (
            f"<Regret: {self.total:.6g}, of which {self.wrong_accepts.sum():.6g} by wrong accepts "
            f"and {self.wrong_rejects.sum():.6g} by wrong rejects>"
        )


def regret(
    model: Problem,
    policy: PolicyLike,
    *,
    mistakes: int = 10,
    deterministic: bool = True,
    threads: int | None = None,
    wrapped: bool | None = None,
) -> Regret:
    """Break the exact regret of `policy` down by epoch, state and phase.

    Args:
        model: As for `evaluate`, with a horizon.
        policy: As for `evaluate`.
        mistakes: How many of the costliest offers to name.
        deterministic: As for `evaluate`.
        threads: All cores by default.
        wrapped: As for `evaluate`.

    Returns:
        The total and its parts.

    Raises:
        InputError: As `evaluate` does, and if there is no horizon.

    Example:
        >>> import planners, smdp_gym
        >>> regret = planners.regret(smdp_gym.routing("three-exits"), lambda observations: 1)
        >>> round(regret.total, 2)
        9.65
    """
    wrappers = exact_chain(model)
    model = wrappers.model
    count = whole_number("mistakes", mistakes)
    if model.horizon is None:
        raise InputError("a breakdown by epoch is not defined for an infinite horizon")
    shape = (model.horizon, model.n_states, max(most_actions(model) - 1, 1))
    require_memory(16 * shape[0] * shape[1] * shape[2], "the breakdown of regret")
    plan = solve(model, threads=threads)
    accepts = np.zeros(shape)
    rejects = np.zeros(shape)
    worst: list[Mistake] = []
    weight = model.start.copy()
    loss = np.empty(0)
    fits = total_outcomes(model) <= _MOST_KEPT
    kept: dict[int, Bools] = {}
    with PolicyAdapter(wrappers, policy, deterministic, wrapped, Threads(threads)) as adapter:

        def keeping(epoch: int) -> DecisionRule:
            rule = adapter.rule(epoch)
            if fits and np.array_equal(sure := rule.accept == 1, rule.accept > 0):
                kept[epoch] = sure
            return rule

        require_memoryless(adapter)
        backup = adapter.backup()
        if adapter.planned is None:
            backup.rules = keeping
        total = plan.value - policy_values(model, backup).value
        for epoch in track(decision_epochs(model), "Tracing regret"):
            stage = stage_at(model, epoch).expanded()
            arrived = np.zeros(model.n_states)
            if len(loss) != stage.transitions.n_outcomes:
                loss = np.empty(stage.transitions.n_outcomes)
            later = plan.values[epoch + 1]
            rest = np.empty(shape[2] + 1)
            arrays = arrays_of(model, *_as_known(model, stage, later))
            out = _Traced(loss, accepts[epoch], rejects[epoch], arrived)
            accept = kept.pop(epoch) if epoch in kept else adapter.expanded_rule(epoch).accept
            _trace.for_work(len(loss))(arrays, accept, weight, rest, out)
            weight = model.discount * arrived
            if count:
                loss = _by_offer(stage.transitions, loss)
                costly = _costliest(loss, count, worst[-1].regret if len(worst) == count else 0.0)
                worst += _named(model, epoch, costly, loss)
                worst = sorted(worst, key=lambda mistake: -mistake.regret)[:count]
    return Regret(total, frozen(accepts), frozen(rejects), tuple(worst))


def _as_known(model: Model, stage: Stage, next_values: Floats) -> tuple[Stage, Floats]:
    """A stage and next values whose Q-values are the means wherever an action is unseen."""
    transitions = stage.transitions
    if transitions.unseen is None:
        return stage, next_values
    q_value = stage.outcome_rewards() + model.discount * next_values[transitions.next_state]
    return Stage(transitions, Rewards(transitions.mean_if_unseen(q_value))), 0 * next_values


def _by_offer(transitions: Transitions, loss: Floats) -> Floats:
    """`loss` by outcome, with all of a blind pair's on the one that stands for its offer."""
    if transitions.unseen is None:
        return loss
    totals = np.where(
        transitions.outcome_shown, loss, transitions.sum_by_pair(loss)[transitions.outcome_pair]
    )
    return totals * transitions.outcome_offered


class _Traced(NamedTuple):
    """What `_trace` fills."""

    loss: Floats  # by outcome; negative for a wrong accept
    accepts: Floats  # by state and phase
    rejects: Floats
    arrived: Floats  # the weight of each next state


@Kernel
def _trace(arrays: Arrays, accept: Array, weight: Floats, rest: Floats, out: _Traced) -> None:
    """Carry each state's `weight` through one epoch. `arrays` holds the optimal values."""
    first_outcome = arrays.first_outcome
    probability = arrays.probability
    for state in range(_index(len(weight))):
        first = _index(arrays.first_pair[state])
        count = _index(arrays.first_pair[state + _ONE]) - first
        later = -np.inf
        for back in range(count):
            phase = count - _ONE - back
            pair = first + phase
            rest[phase] = later
            total = 0.0
            reward = shared_reward(arrays, state, pair)
            for outcome in range(_index(first_outcome[pair]), _index(first_outcome[pair + _ONE])):
                total += probability[outcome] * max(q_of(arrays, reward, outcome), later)
            later = total
        reached = weight[state]
        for each in range(count):
            phase = _index(each)
            pair = first + phase
            is_shown = phase + _ONE < count
            reward = shared_reward(arrays, state, pair)
            onward = 0.0
            by_accepts = by_rejects = 0.0
            for outcome in range(_index(first_outcome[pair]), _index(first_outcome[pair + _ONE])):
                met = reached * probability[outcome]
                q_value = q_of(arrays, reward, outcome)
                taken = met * accept[outcome]
                passed = met * (1.0 - accept[outcome])
                margin = q_value - rest[phase] if is_shown else 0.0
                too_low = taken * max(-margin, 0.0)
                too_high = passed * max(margin, 0.0)
                out.loss[outcome] = too_high - too_low
                by_accepts = by_accepts + too_low
                by_rejects = by_rejects + too_high
                out.arrived[arrays.next_state[outcome]] += taken
                onward += passed
            if is_shown:
                out.accepts[state, phase] = by_accepts
                out.rejects[state, phase] = by_rejects
            reached = onward


def _costliest(loss: Floats, count: int, least: float) -> Ints:
    """The `count` outcomes that lose most, if that is above `least`. Of equals, the first."""
    found = np.flatnonzero((loss > least) | (loss < -least))
    sizes = np.abs(loss[found])
    if len(found) > count:
        found = found[sizes >= np.partition(sizes, -count)[-count]]
    return found[np.argsort(-np.abs(loss[found]), kind="stable")[:count]]


def _named(model: Model, epoch: int, outcomes: Ints, loss: Floats) -> list[Mistake]:
    offers: Any = labelled(model, offers_of(stage_at(model, epoch).expanded(), epoch, outcomes))
    columns = [column.tolist() for column in (*offers[:4], loss[outcomes] < 0, abs(loss[outcomes]))]
    return [Mistake(epoch, *row) for row in zip(*columns, strict=True)]
