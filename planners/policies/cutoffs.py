"""A plan's rule as cut-offs: for each move with a choice, the least reward to accept."""

from collections.abc import Hashable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.model.data import check_epoch, decision_epochs, stage_at, stages_of
from smdp_gym.model.labels import LabelIndex, Names
from smdp_gym.model.rewards import Support
from smdp_gym.support import Array, Floats, Ints, distinct, listing, quote, require_memory, track

from .markov import PlannedPolicy
from .offers import label_column

if TYPE_CHECKING:
    import pyarrow as pa

# Amounts that differ by this fraction of the values are the same. No tolerance for ties is as wide.
_SAME = 1e-8
_BYTES_PER_MOVE = 100
_TYPICAL_TOP = 0.95  # the quantile of a distribution that counts as the most that it pays


class Cutoffs(NamedTuple):
    """The cut-offs of some *moves*: each a state, an action with a choice, and a next state.

    Every array is (n_moves,).
    """

    state: Ints
    action: Ints
    next_state: Ints
    tie: Floats  # the reward at which accepting and rejecting are worth the same
    least: Floats  # the least that is accepted: just below `tie`, or above if a tie is rejected
    lowest: Floats  # the least and the most that the move pays in the model
    highest: Floats

    @property
    def cutoff(self) -> Floats:
        """The cut-off that users see: `tie` if a tie is accepted, and otherwise `least`."""
        return np.maximum(self.tie, self.least)

    def take(self, rows: Array) -> "Cutoffs":
        """Only these moves, given as indices or as a mask."""
        return Cutoffs._make(column[rows] for column in self)


def _least_accepted(policy: PlannedPolicy, epoch: int) -> Floats:
    """(n_outcomes,) the least amount that is accepted. It raises if the rule has no such thing."""
    cutoffs = policy.cutoffs(epoch)
    if cutoffs is None:
        raise InputError(
            "this plan has no cut-offs: it may pass over a better offer, as a constrained plan "
            "does to keep within its limits; plan.write_rule lists its decisions"
        )
    return cutoffs


def cutoffs_at(policy: PlannedPolicy, epoch: int) -> Cutoffs:
    """The cut-offs of one of the `decision_epochs`."""
    least_by_outcome = _least_accepted(policy, epoch)
    stage = stage_at(policy.model, epoch)
    transitions = stage.transitions
    lowest, highest = stage.reward_range()

    # A move's outcomes are consecutive, from the one that pays least, which has rank 0.
    move_starts = np.flatnonzero(transitions.rank == 0)
    move_pair = transitions.outcome_pair[move_starts]
    has_choice = ~transitions.pair_forced[move_pair]
    first = move_starts[has_choice]
    pair = move_pair[has_choice]
    next_state = transitions.next_state[first]
    least = np.maximum.reduceat(least_by_outcome, move_starts)[has_choice]

    return Cutoffs(
        state=transitions.pair_state[pair],
        action=transitions.action[pair],
        next_state=next_state,
        tie=_ties(policy, epoch, pair, next_state, least),
        least=least,
        lowest=lowest[first],
        highest=np.maximum.reduceat(highest, move_starts)[has_choice],
    )


def _ties(policy: PlannedPolicy, epoch: int, pair: Ints, next_state: Ints, least: Floats) -> Floats:
    """`Cutoffs.tie` for some moves, given the `least` that each accepts. All are (n_moves,)."""
    next_values = policy.next_values(epoch)
    thresholds = policy.continuation(epoch)[pair]
    tie = thresholds - policy.model.discount * next_values[next_state]

    # A rule that must end, or that does not look, may draw its line well away from the tie.
    size = np.maximum(np.abs(thresholds), np.abs(next_values).max())
    is_at_tie = np.abs(tie - least) <= _SAME * size
    tie = np.where(is_at_tie, tie, least)

    # Where the two values cancel, only rounding is left of their difference.
    with np.errstate(invalid="ignore"):
        is_rounding = np.abs(tie) <= np.abs(tie - least)
    tie[is_rounding] = 0.0
    return tie


def all_cutoffs(policy: PlannedPolicy) -> tuple[Ints, Cutoffs]:
    """The epoch of each move, and the moves of all epochs, end to end."""
    epochs = decision_epochs(policy.model)
    most_moves = 0
    for epoch in epochs:
        rank = stage_at(policy.model, epoch).transitions.rank
        most_moves = max(most_moves, int(np.count_nonzero(rank == 0)))
    require_memory(_BYTES_PER_MOVE * most_moves * len(epochs), "the table of cut-offs")

    by_epoch = [cutoffs_at(policy, epoch) for epoch in track(epochs, "Finding the cut-offs")]
    move_epoch = np.repeat(epochs, [len(moves.state) for moves in by_epoch])
    columns = [np.concatenate(pieces) for pieces in zip(*by_epoch, strict=True)]
    return move_epoch, Cutoffs._make(columns)


def cutoff_table(policy: PlannedPolicy) -> "pa.Table":
    """What `Plan.cutoffs` returns."""
    import pyarrow as pa

    model = policy.model
    epoch, moves = all_cutoffs(policy)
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
    epoch = check_epoch(model, epoch)
    transitions = stage_at(model, epoch).transitions
    here = model.state_index(state)
    pair = find_pair(model, epoch, here, action)

    targets = transitions.next_state[transitions.outcomes_of(pair)]
    # All the moves of an action that shows nothing have one cut-off, so the first will do.
    is_unseen = next_state is None and not transitions.pair_shown[pair]
    there = targets[0] if is_unseen else model.state_index(next_state)
    if there not in targets:
        place = Names(model.states, model.actions, epoch).place(here, transitions.action[pair])
        known = listing(quote(model.states[each]) for each in np.unique(targets))
        raise InputError(f"{place} never leads to {quote(next_state)}, but to {known}")

    outcome = transitions.first_outcome[pair] + np.searchsorted(targets, there)
    by_outcome = policy.cached("moves", epoch, partial(_by_outcome, policy))
    cutoff, least = by_outcome[outcome]
    return float(cutoff), float(least)


def _by_outcome(policy: PlannedPolicy, epoch: int) -> Floats:
    """(n_outcomes, 2) `cutoff` and `least`, at the first outcome of each move."""
    transitions = stage_at(policy.model, epoch).transitions
    moves = cutoffs_at(policy, epoch)
    both = np.full((transitions.n_outcomes, 2), -np.inf)
    starts_move = (transitions.rank == 0) & ~transitions.outcome_forced
    both[starts_move] = np.column_stack([moves.cutoff, moves.least])
    return both


def find_pair(model: Model, epoch: int, state: int, action: Hashable) -> int:
    """The pair of the state with this index and the action with this label."""
    transitions = stage_at(model, epoch).transitions
    pairs = transitions.pairs_of(state)
    offered = [model.actions[transitions.action[pair]] for pair in pairs]
    phase = LabelIndex(offered, "action").get(action)
    if phase is None:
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

    def typical_top(support: Support) -> float:
        below = support.tails[1]
        return float(support.values[np.searchsorted(below, _TYPICAL_TOP) - 1])

    amounts = [model.terminal_rewards]
    for stage in distinct(stages_of(model)):
        amounts.append(stage.measured(typical_top))
    something_pays = any((each > 0).any() for each in amounts)
    something_costs = any((each < 0).any() for each in amounts)
    return something_costs and not something_pays
