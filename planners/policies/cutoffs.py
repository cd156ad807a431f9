"""A plan's rule as cut-offs: for each move with a choice, the least reward to accept."""

from collections.abc import Hashable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.model.data import check_epoch, decision_epochs, stage_at, stages_of
from smdp_gym.model.labels import LabelIndex, Names
from smdp_gym.support import Array, Floats, Ints, distinct, listing, quote, require_memory, track

from .markov import PlannedPolicy
from .offers import label_column

if TYPE_CHECKING:
    import pyarrow as pa

_SAME = 1e-8  # of the values: wider than any tolerance for ties


class Cutoffs(NamedTuple):
    """One epoch's distinct (state, action, next state) with a choice. Each is (n_moves,)."""

    state: Ints
    action: Ints
    next_state: Ints
    tie: Floats  # the reward at which accepting and rejecting are worth the same
    least: Floats  # the least that is accepted: just below `tie`, or above if a tie is rejected
    lowest: Floats  # the least and the most that the move pays in the model
    highest: Floats

    @property
    def cutoff(self) -> Floats:
        return np.maximum(self.tie, self.least)

    def take(self, rows: Array) -> "Cutoffs":
        return Cutoffs._make(column[rows] for column in self)


def _least_accepted(policy: PlannedPolicy, epoch: int) -> Floats:
    if (cutoffs := policy.cutoffs(epoch)) is None:
        raise InputError(
            "this plan has no cut-offs: it may pass over a better offer, as a constrained plan "
            "does to keep within its limits; plan.write_rule lists its decisions"
        )
    return cutoffs


def cutoffs_at(policy: PlannedPolicy, epoch: int) -> Cutoffs:
    """The cut-offs of one of the `decision_epochs`."""
    model = policy.model
    least = _least_accepted(policy, epoch)
    stage = stage_at(model, epoch)
    transitions = stage.transitions
    (lowest, highest) = stage.reward_range()
    first = np.flatnonzero(transitions.rank == 0)
    chosen = ~transitions.pair_forced[transitions.outcome_pair[first]]
    pair = transitions.outcome_pair[first[chosen]]
    next_state = transitions.next_state[first[chosen]]
    least = np.maximum.reduceat(least, first)[chosen]
    next_values = policy.next_values(epoch)
    thresholds = policy.continuation(epoch)[pair]
    tie = thresholds - model.discount * next_values[next_state]
    # A rule that must end, or that does not look, may draw its line well away from the tie.
    size = np.maximum(np.abs(thresholds), np.abs(next_values).max())
    tie = np.where(np.abs(tie - least) <= _SAME * size, tie, least)
    with np.errstate(invalid="ignore"):
        tie[np.abs(tie) <= np.abs(tie - least)] = 0.0  # Only rounding is left of the difference.
    return Cutoffs(
        transitions.pair_state[pair],
        transitions.action[pair],
        next_state,
        tie,
        least,
        lowest[first[chosen]],
        np.maximum.reduceat(highest, first)[chosen],
    )


def all_cutoffs(policy: PlannedPolicy) -> tuple[Ints, Cutoffs]:
    """The moves of all epochs, end to end, and the epoch of each."""
    model = policy.model
    epochs = decision_epochs(policy.model)
    most = max(np.count_nonzero(stage_at(model, each).transitions.rank == 0) for each in epochs)
    require_memory(100 * int(most) * len(epochs), "the table of cut-offs")
    parts = [cutoffs_at(policy, epoch) for epoch in track(epochs, "Finding the cut-offs")]
    epoch = np.repeat(epochs, [len(part.state) for part in parts])
    return epoch, Cutoffs._make(map(np.concatenate, zip(*parts, strict=True)))


def cutoff_table(policy: PlannedPolicy) -> "pa.Table":
    """What `Plan.cutoffs` returns."""
    import pyarrow as pa

    model = policy.model
    (epoch, moves) = all_cutoffs(policy)
    return pa.table(
        {
            "epoch": epoch,
            "state": label_column(model.states, moves.state),
            "action": label_column(model.actions, moves.action),
            "next_state": label_column(model.states, moves.next_state),
            "cutoff": moves.cutoff,
        }
    )


def cutoff_of(
    policy: PlannedPolicy, state: Hashable, action: Hashable, next_state: Hashable, epoch: int
) -> tuple[float, float]:
    """One move's `cutoff` and `least`. Both are -inf for a last action, which is taken unseen."""
    model = policy.model
    epoch = check_epoch(policy.model, epoch)
    transitions = stage_at(model, epoch).transitions
    here = model.state_index(state)
    pair = find_pair(model, epoch, here, action)
    targets = transitions.next_state[transitions.outcomes_of(pair)]
    is_blind = next_state is None and not transitions.pair_shown[pair]
    there = targets[0] if is_blind else model.state_index(next_state)
    if there not in targets:
        place = Names(model.states, model.actions, epoch).place(here, transitions.action[pair])
        known = listing(quote(model.states[each]) for each in np.unique(targets))
        raise InputError(f"{place} never leads to {quote(next_state)}, but to {known}")
    cutoffs = policy.cached("moves", epoch, partial(_by_outcome, policy))
    cutoff, least = cutoffs[transitions.first_outcome[pair] + np.searchsorted(targets, there)]
    return float(cutoff), float(least)


def _by_outcome(policy: PlannedPolicy, epoch: int) -> Floats:
    """(n_outcomes, 2) `cutoff` and `least`, at the first outcome of each move."""
    transitions = stage_at(policy.model, epoch).transitions
    moves = cutoffs_at(policy, epoch)
    both = np.full((transitions.n_outcomes, 2), -np.inf)
    first = (transitions.rank == 0) & ~transitions.pair_forced[transitions.outcome_pair]
    both[first] = np.column_stack([moves.cutoff, moves.least])
    return both


def find_pair(model: Model, epoch: int, state: int, action: Hashable) -> int:
    """The pair of the state with this index and the action with this label."""
    transitions = stage_at(model, epoch).transitions
    pairs = transitions.pairs_of(state)
    offered = [model.actions[transitions.action[pair]] for pair in pairs]
    if (phase := LabelIndex(offered, "action").get(action)) is None:
        rest = f"its actions are {listing(map(quote, offered))}" if offered else "it is terminal"
        raise InputError(
            f"in epoch {epoch}, state {quote(model.states[state])} has no action "
            f"{quote(action)}: {rest}"
        )
    return pairs[phase]


def is_about_costs(model: Model) -> bool:
    """Whether nothing pays, so that amounts read better as costs.

    A distribution's top twentieth is left out, because the tail of a normal cost crosses zero.
    """
    amounts = [model.terminal_rewards]
    for stage in distinct(stages_of(model)):
        top = stage.measured(lambda each: each.values[np.searchsorted(each.tails[1], 0.95) - 1])
        amounts.append(top)
    return not any((each > 0).any() for each in amounts) and any(each.any() for each in amounts)
