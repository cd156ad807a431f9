"""Where a policy's regret comes from.

Regret is the sum, over every offer, of how often the policy meets it times what its choice loses
there against the optimal rule (the performance difference lemma).
"""

import math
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
from ..backups.kernels import Arrays, pair_reward, q_of
from ..backups.rule import DecisionRule
from ..backups.threads import Threads
from ..horizons.choice import solver_for
from ..policies.offers import labelled, offers_of
from ..policies.plan import PolicyLike
from ..solvers.plans import policy_values
from ..solvers.solve import solve
from ..wrappers.chain import Problem, exact_chain
from .agents.adapter import PolicyAdapter
from .agents.memory import require_memoryless

_MOST_KEPT = 2**28  # answers, of a byte each, that need not be asked for twice
_BYTES_PER_CELL = 16  # a wrong accept and a wrong reject
# The compiler need not test an unsigned index for being negative.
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
    n_mistakes = whole_number("mistakes", mistakes)
    if solver_for(model).is_stationary:
        raise InputError("a breakdown by epoch is not defined for an infinite horizon")

    n_phases = max(most_actions(model) - 1, 1)
    shape = (len(decision_epochs(model)), model.n_states, n_phases)
    require_memory(_BYTES_PER_CELL * math.prod(shape), "the breakdown of regret")
    plan = solve(model, threads=threads)
    wrong_accepts = np.zeros(shape)
    wrong_rejects = np.zeros(shape)
    worst: list[Mistake] = []

    with PolicyAdapter(wrappers, policy, deterministic, wrapped, Threads(threads)) as adapter:
        # A backward pass gives the total.
        require_memoryless(adapter)
        answers = _KeptAnswers(adapter)
        backup = adapter.backup()
        if adapter.planned is None:
            backup.rules = answers.rule
        total = plan.value - policy_values(model, backup).value

        # A forward pass gives its parts, by carrying the discounted probability of each state.
        weight = model.start.copy()
        loss = np.empty(0)
        thresholds = np.empty(n_phases + 1)
        for epoch in track(decision_epochs(model), "Tracing regret"):
            stage = stage_at(model, epoch).expanded()
            if len(loss) != stage.transitions.n_outcomes:
                loss = np.empty(stage.transitions.n_outcomes)
            arrived = np.zeros(model.n_states)
            traced = _Traced(loss, wrong_accepts[epoch], wrong_rejects[epoch], arrived)

            known_stage, next_values = _as_known(model, stage, plan.values[epoch + 1])
            arrays = arrays_of(model, known_stage, next_values)
            trace = _trace.for_work(len(loss))
            trace(arrays, answers.accept(epoch), weight, thresholds, traced)
            weight = model.discount * arrived

            if n_mistakes > 0:
                loss = _by_offer(stage.transitions, loss)
                to_beat = worst[-1].regret if len(worst) == n_mistakes else 0.0
                worst += _named(model, epoch, _costliest(loss, n_mistakes, to_beat), loss)
                worst = sorted(worst, key=lambda mistake: -mistake.regret)[:n_mistakes]
    return Regret(total, frozen(wrong_accepts), frozen(wrong_rejects), tuple(worst))


class _KeptAnswers:
    """Keeps a policy's answers from the backward pass, so that it need not be asked twice.

    It does so only where they are all 0 or 1, and the model is small enough.
    """

    def __init__(self, adapter: PolicyAdapter) -> None:
        self._adapter = adapter
        self._fits = total_outcomes(adapter.model) <= _MOST_KEPT
        self._kept: dict[int, Bools] = {}

    def rule(self, epoch: int) -> DecisionRule:
        """The policy's rule, for the backward pass."""
        rule = self._adapter.rule(epoch)
        if self._fits:
            surely_accepts = rule.accept == 1
            if np.array_equal(surely_accepts, rule.accept > 0):
                self._kept[epoch] = surely_accepts
        return rule

    def accept(self, epoch: int) -> Array:
        """(n_outcomes,) the probability of accepting each outcome of the expanded stage."""
        if epoch in self._kept:
            return self._kept.pop(epoch)
        return self._adapter.expanded_rule(epoch).accept


def _as_known(model: Model, stage: Stage, next_values: Floats) -> tuple[Stage, Floats]:
    """A stage and next values whose Q-values are the means wherever an action is unseen."""
    transitions = stage.transitions
    if not transitions.has_unseen:
        return stage, next_values
    # The whole Q-value goes into the reward, so nothing is left for the next values.
    q_value = stage.outcome_rewards() + model.discount * next_values[transitions.next_state]
    rewards = Rewards(transitions.mean_if_unseen(q_value))
    return Stage(transitions, rewards), np.zeros_like(next_values)


def _by_offer(transitions: Transitions, loss: Floats) -> Floats:
    """`loss` by outcome, with all of an unseen pair's on the one that stands for its offer."""
    if not transitions.has_unseen:
        return loss
    loss_of_pair = transitions.sum_by_pair(loss)[transitions.outcome_pair]
    totals = np.where(transitions.outcome_shown, loss, loss_of_pair)
    return np.where(transitions.outcome_offered, totals, 0.0)


class _Traced(NamedTuple):
    """What `_trace` fills."""

    loss: Floats  # by outcome; negative for a wrong accept
    accepts: Floats  # (n_states, n_phases) lost by wrong accepts
    rejects: Floats  # (n_states, n_phases) lost by wrong rejects
    arrived: Floats  # the weight of each next state


@Kernel
def _trace(arrays: Arrays, accept: Array, weight: Floats, thresholds: Floats, out: _Traced) -> None:
    """Carry each state's `weight` through one epoch, and note what the policy loses on the way.

    `arrays` holds the optimal next values, and `accept` the policy's probabilities by outcome.
    `thresholds` is scratch space, with an entry for each action of a state.
    """
    first_outcome = arrays.first_outcome
    probability = arrays.probability
    for state in range(_index(len(weight))):
        first = _index(arrays.first_pair[state])
        count = _index(arrays.first_pair[state + _ONE]) - first

        # Backwards through the phases: the optimal value of rejecting in each.
        later = -np.inf
        for back in range(count):
            phase = count - _ONE - back
            pair = first + phase
            thresholds[phase] = later
            total = 0.0
            reward = pair_reward(arrays, state, pair)
            for outcome in range(_index(first_outcome[pair]), _index(first_outcome[pair + _ONE])):
                total += probability[outcome] * max(q_of(arrays, reward, outcome), later)
            later = total

        # Forwards: how often the policy meets each offer, and what its choice loses there.
        reached = weight[state]
        for each in range(count):
            phase = _index(each)
            pair = first + phase
            has_choice = phase + _ONE < count
            reward = pair_reward(arrays, state, pair)
            onward = 0.0
            by_accepts = 0.0
            by_rejects = 0.0
            for outcome in range(_index(first_outcome[pair]), _index(first_outcome[pair + _ONE])):
                met = reached * probability[outcome]
                q_value = q_of(arrays, reward, outcome)
                taken = met * accept[outcome]
                passed = met * (1.0 - accept[outcome])
                margin = q_value - thresholds[phase] if has_choice else 0.0
                lost_by_taking = taken * max(-margin, 0.0)
                lost_by_passing = passed * max(margin, 0.0)
                out.loss[outcome] = lost_by_passing - lost_by_taking
                by_accepts = by_accepts + lost_by_taking
                by_rejects = by_rejects + lost_by_passing
                out.arrived[arrays.next_state[outcome]] += taken
                onward += passed
            if has_choice:
                out.accepts[state, phase] = by_accepts
                out.rejects[state, phase] = by_rejects
            reached = onward


def _costliest(loss: Floats, count: int, least: float) -> Ints:
    """The `count` outcomes that lose most, if that is above `least`. Of equals, the first."""
    found = np.flatnonzero((loss > least) | (loss < -least))
    if len(found) > count:  # Sorting all of them would be slow.
        sizes = np.abs(loss[found])
        smallest_kept = np.partition(sizes, -count)[-count]
        found = found[sizes >= smallest_kept]
    worst_first = np.argsort(-np.abs(loss[found]), kind="stable")
    return found[worst_first[:count]]


def _named(model: Model, epoch: int, outcomes: Ints, loss: Floats) -> list[Mistake]:
    """These outcomes of the expanded stage as mistakes. `loss` is as in `_Traced`."""
    stage = stage_at(model, epoch).expanded()
    offers: Any = labelled(model, offers_of(stage, epoch, outcomes))
    return [
        Mistake(
            epoch=epoch,
            state=offers.state.item(row),
            action=offers.action.item(row),
            next_state=offers.next_state.item(row),
            reward=offers.reward.item(row),
            accepted=signed_loss < 0,
            regret=abs(signed_loss),
        )
        for row, signed_loss in enumerate(loss[outcomes].tolist())
    ]
