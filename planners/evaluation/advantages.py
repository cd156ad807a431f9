"""What each decision loses against the optimal plan.

Under the optimal plan, Q is the value of accepting an offer and W that of rejecting it. Q - W is
the offer's advantage. A decision's gap is |Q - W| if it is the wrong one, and 0 if it is right, a
tie or forced. For any agent whose episodes end, their gaps sum to its regret in expectation (the
performance difference lemma).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from smdp_gym import InputError, Model
from smdp_gym.envs.dynamics import Tables, look_up, pair_at
from smdp_gym.envs.observations import EPOCH, PHASE, STATE, decode
from smdp_gym.envs.positions import UNSEEN
from smdp_gym.model.data import decision_epochs, has_unseen, stage_at, transitions_of
from smdp_gym.model.packing import PackedRewards
from smdp_gym.model.stage import Stage
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Bools, Floats, Ints, Kernel, frozen, grouped, helper, require_memory

from ..backups import kernels
from ..backups.backup import outcome_values, values_after
from ..backups.distributions import backup_for
from ..backups.kernels import TIE
from ..backups.threads import Threads
from ..horizons.choice import solver_for
from ..horizons.solution import reward_sizes
from ..policies.markov import PlannedPolicy
from ..policies.plan import Plan
from ..policies.policy import planned_of
from ..solvers.solve import solve

# With no horizon, values within the solver's error bound are tied. One huge penalty inflates that
# bound, so it counts only up to this share of the values' size.
_WIDEST_TIE = 1e-10


class Optimum(NamedTuple):
    """What a gap needs of the optimal plan. Tables are flat, which is quicker to interpret."""

    values: Floats  # by epoch and state
    rounding: Floats  # the most that each of them may be off
    thresholds: Floats  # W(k + 1) by epoch and pair; NaN where the action is forced
    weight: Floats  # by epoch, the discount on its rewards
    n_states: int
    n_pairs: int  # the length of a row of thresholds
    stride: int  # from a row of values to the next; 0 with no horizon
    discount: float
    unseen: Floats = np.zeros(0)  # the weighted E[Q] - W by epoch and pair, if any pair is unseen

    def __deepcopy__(self, memo: object) -> "Optimum":
        return self  # It never changes, so copies of an environment share it.


@helper
def advantage_of(
    optimum: Optimum, epoch: int, state: int, pair: int, next_state: int, reward: float
) -> float:
    """The weighted Q - W of an offer, and 0 if it is rounding alone. It takes arrays too."""
    row = epoch * optimum.n_states
    discount = optimum.discount
    rounding = optimum.rounding
    after = row + optimum.stride + next_state  # the next state's place in the next row of values
    threshold = optimum.thresholds[epoch * optimum.n_pairs + pair]
    margin = reward + discount * optimum.values[after] - threshold
    tie = TIE * (abs(reward) + abs(threshold)) + discount * rounding[after] + rounding[row + state]
    # A product, unlike an `if`, works on arrays as well.
    return optimum.weight[epoch] * margin * (abs(margin) > tie)  # type: ignore[no-any-return]


@helper
def unseen_advantage(tables: Tables, optimum: Optimum, epoch: int, state: int, phase: int) -> float:
    """The weighted E[Q] - W of an unseen offer."""
    pair = pair_at(tables, epoch, state, phase)
    return optimum.unseen[epoch * optimum.n_pairs + pair]  # type: ignore[no-any-return]


@Kernel
def add_gaps(
    tables: Tables,
    packed: PackedRewards | None,
    optimum: Optimum,
    indices: Ints,
    outcomes: Ints,
    accept: Bools,
    sums: Floats,
) -> None:
    """Add the gap of each copy's decision in a vector environment to `sums`."""
    for copy in range(len(sums)):
        epoch = indices[copy, EPOCH]
        state = indices[copy, STATE]
        phase = indices[copy, PHASE]
        advantage = 0.0
        if outcomes[copy] >= 0:
            pair, next_state, reward = look_up(tables, packed, epoch, state, phase, outcomes[copy])
            advantage = advantage_of(optimum, epoch, state, pair, next_state, reward)
        elif outcomes[copy] == UNSEEN:
            advantage = unseen_advantage(tables, optimum, epoch, state, phase)
        # The best choice gains the advantage if that is positive, and this one if it accepts.
        sums[copy] += max(advantage, 0.0) - advantage * accept[copy]


class Advantages:
    """Solves `model`, and judges decisions by its optimal plan."""

    def __init__(self, model: Model, threads: int | None = None) -> None:
        self.model = model
        self.plan = solve(model, threads=threads)
        self.optimum = _optimum(self.plan, threads)
        self._solver = solver_for(model)

    def at(self, epoch: int) -> Floats:
        """(n_outcomes,) Q - W, weighted as returns are; exactly 0 for ties and forced actions."""
        stage = stage_at(self.model, epoch).expanded()
        transitions = stage.transitions
        offered = np.flatnonzero(~transitions.outcome_forced)
        amounts = stage.outcome_rewards(offered)
        advantages = np.zeros(transitions.n_outcomes)
        advantages[offered] = self.advantages_of(epoch, transitions, offered, amounts)
        return advantages

    def gaps(self, indices: Ints, accepted: ArrayLike) -> Floats:
        """The gap of each decision, for a batch of index observations; 0 where there is none.

        If `accepted` holds probabilities, it gives the expected gaps.
        """
        advantages = np.zeros(len(indices))
        for epoch, rows in grouped(indices[:, EPOCH]):
            stage = stage_at(self.model, epoch)
            pair, outcome, amounts = decode(stage, indices[rows])
            has_choice = pair >= 0
            is_found = outcome >= 0
            is_impossible = has_choice & ~is_found
            if is_impossible.any():
                observation = indices[rows[is_impossible][0]].tolist()
                raise InputError(f"observation {observation} shows no outcome of this model")
            if is_found.any():
                advantages[rows[is_found]] = self.advantages_of(
                    epoch, stage.transitions, outcome[is_found], amounts[is_found]
                )

        gaps: Floats = np.maximum(advantages, 0.0) - advantages * np.asarray(accepted)
        return gaps

    def advantages_of(
        self, epoch: int, transitions: Transitions, outcomes: Ints, amounts: Floats
    ) -> Floats:
        """Q - W if these outcomes, expanded or not, paid these amounts; E[Q] - W if unseen."""
        optimum = self.optimum
        epoch = self._solver.rule_epoch(epoch)
        pair = transitions.outcome_pair[outcomes].astype(np.int64)
        state = transitions.pair_state[pair].astype(np.int64)
        next_state = transitions.next_state[outcomes].astype(np.int64)
        advantages = np.asarray(advantage_of(optimum, epoch, state, pair, next_state, amounts))  # type: ignore[arg-type]

        is_unseen = transitions.pair_unseen[pair]
        advantages[is_unseen] = optimum.unseen[epoch * optimum.n_pairs + pair[is_unseen]]
        return advantages


def _optimum(plan: Plan, threads: int | None) -> Optimum:
    """The flat tables of an optimal plan."""
    model = plan.model
    solver = solver_for(model)
    thresholds, sizes = _thresholds_and_sizes(planned_of(plan.policy), Threads(threads))
    rounding = TIE * sizes + min(plan.error_bound, _WIDEST_TIE * sizes.max())
    weights = [solver.weight(epoch) for epoch in decision_epochs(model)]
    return Optimum(
        values=plan.values.ravel(),
        rounding=frozen(rounding.ravel()),
        thresholds=frozen(thresholds.ravel()),
        weight=frozen(np.array(weights, np.float64)),
        n_states=model.n_states,
        n_pairs=thresholds.shape[1],
        stride=0 if solver.is_stationary else model.n_states,
        discount=model.discount,
        unseen=frozen(_unseen_advantages(plan, thresholds, rounding).ravel()),
    )


def _unseen_advantages(plan: Plan, thresholds: Floats, rounding: Floats) -> Floats:
    """(epochs, n_pairs) the weighted E[Q] - W of each unseen pair; 0 if it is rounding alone.

    It is empty for a model without unseen actions.
    """
    model = plan.model
    if not has_unseen(model):
        return np.zeros(0)

    advantages = np.zeros_like(thresholds)
    for epoch in decision_epochs(model):
        stage = stage_at(model, epoch)
        transitions = stage.transitions
        pairs = np.flatnonzero(transitions.pair_unseen)

        q_values = outcome_values(model, epoch, values_after(plan.values, epoch))
        mean_q = transitions.sum_by_pair(transitions.probability * q_values)
        margin = mean_q[pairs] - thresholds[epoch, pairs]

        noise = TIE * reward_sizes(stage) + values_after(rounding, epoch)[transitions.next_state]
        mean_noise = transitions.sum_by_pair(transitions.probability * noise)
        tie = mean_noise[pairs] + rounding[epoch, transitions.pair_state[pairs]]
        advantages[epoch, pairs] = np.where(np.abs(margin) > tie, model.discount**epoch * margin, 0)
    return advantages


def _thresholds_and_sizes(policy: PlannedPolicy, threads: Threads) -> tuple[Floats, Floats]:
    """W(k + 1) by epoch and pair, NaN for a last action; and the size of each value.

    A value near 0 may be a sum of large terms. Its size, by which its rounding goes, is what the
    plan would earn if every reward counted by its absolute value.
    """
    model = policy.model
    epochs = decision_epochs(policy.model)
    n_pairs = max(transitions.n_pairs for transitions in transitions_of(model))
    require_memory(8 * (len(epochs) * n_pairs + policy.values.size), "the table of thresholds")

    thresholds = np.full((len(epochs), n_pairs), np.nan)
    sizes = np.abs(policy.values)
    backup = backup_for(model, threads)
    unsigned = backup_for(replace(model, terminal_rewards=np.abs(model.terminal_rewards)), threads)
    with threads.started():
        for epoch in reversed(epochs):
            next_values = policy.next_values(epoch)
            rule = backup.rule_for(epoch, next_values)
            row = backup.continuation(epoch, rule, next_values)
            thresholds[epoch, : len(row)] = row

            # The same rule, evaluated with the absolute values of the rewards.
            stage = Stage(stage_at(model, epoch).transitions, backup.magnitudes(epoch, rule))
            next_sizes = values_after(sizes, epoch).copy()
            unsigned.sweep(kernels.evaluate, stage, next_sizes, sizes[epoch], rule.accept, None)
    return thresholds, sizes
