"""A plan's rule as cut-offs: for each move that is shown, the least reward to accept."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.model.data import check_epoch, decision_epochs, stage_at
from smdp_gym.model.labels import LabelIndex, Labels, Names
from smdp_gym.support import Floats, Ints, label_text, listing, quote, require_memory, track

from ..backups.threads import values_after
from .policy import ConstrainedPolicy, Policy

_SAME = 1e-8  # of the values: wider than any tolerance for ties


class Moves(NamedTuple):
    """One epoch's distinct (state, action, next state) that are shown. Each is (n_moves,)."""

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

    def take(self, rows: Any) -> "Moves":
        return Moves._make(column[rows] for column in self)


def require_cutoffs(policy: Policy) -> None:
    """Refuse a policy that has none."""
    if isinstance(policy, ConstrainedPolicy):
        raise InputError(
            "a constrained plan has no cut-offs, because it may pass over a better offer to keep "
            "within its limits; plan.write_rule lists its decisions"
        )


def moves_of(policy: Policy, epoch: int) -> Moves:
    """The cut-offs of one of the `decision_epochs`."""
    require_cutoffs(policy)
    model, least = policy._model, policy._cutoffs(epoch)
    stage = stage_at(model, epoch)
    transitions, (lowest, highest) = stage.transitions, stage.reward_range()
    first = np.flatnonzero(transitions.rank == 0)
    shown = ~transitions.pair_forced[transitions.outcome_pair[first]]
    pair, next_state = transitions.outcome_pair[first[shown]], transitions.next_state[first[shown]]
    least = np.maximum.reduceat(least, first)[shown]
    next_values, thresholds = values_after(policy._values, epoch), policy._thresholds(epoch)[pair]
    tie = thresholds - model.discount * next_values[next_state]
    # A rule that must end, or that does not look, may draw its line well away from the tie.
    size = np.abs(thresholds) + np.abs(next_values).max()
    tie = np.where(np.abs(tie - least) <= _SAME * size, tie, least)
    with np.errstate(invalid="ignore"):
        tie[np.abs(tie) <= np.abs(tie - least)] = 0.0  # Only rounding is left of the difference.
    return Moves(
        transitions.pair_state[pair],
        transitions.action[pair],
        next_state,
        tie,
        least,
        lowest[first[shown]],
        np.maximum.reduceat(highest, first)[shown],
    )


def all_moves(policy: Policy) -> tuple[Ints, Moves]:
    """The moves of all epochs, end to end, and the epoch of each."""
    model, epochs = policy._model, decision_epochs(policy._model)
    most = max(np.count_nonzero(stage_at(model, each).transitions.rank == 0) for each in epochs)
    require_memory(100 * int(most) * len(epochs), "the table of cut-offs")
    parts = [moves_of(policy, epoch) for epoch in track(epochs, "Finding the cut-offs")]
    epoch = np.repeat(epochs, [len(part.state) for part in parts])
    return epoch, Moves._make(map(np.concatenate, zip(*parts, strict=True)))


def table(policy: Policy) -> Any:
    """What `Plan.cutoffs` returns."""
    import pyarrow as pa

    def column(labels: Labels, indices: Ints) -> Any:
        is_whole = all(type(label) is int and abs(label) < 2**63 for label in labels)
        texts = (label_text(label).encode(errors="backslashreplace").decode() for label in labels)
        return pa.array(list(labels if is_whole else texts)).take(indices)

    model, (epoch, moves) = policy._model, all_moves(policy)
    return pa.table(
        {
            "epoch": epoch,
            "state": column(model.states, moves.state),
            "action": column(model.actions, moves.action),
            "next_state": column(model.states, moves.next_state),
            "cutoff": moves.cutoff,
        }
    )


def look_up(
    policy: Policy, state: Hashable, action: Hashable, next_state: Hashable, epoch: int
) -> tuple[float, float]:
    """One move's `cutoff` and `least`. Both are -inf for a last action, which is taken unseen."""
    require_cutoffs(policy)
    model, epoch = policy._model, check_epoch(policy._model, epoch)
    transitions, here = stage_at(model, epoch).transitions, model.state_index(state)
    pair, there = find_pair(model, epoch, here, action), model.state_index(next_state)
    targets = transitions.next_state[transitions.outcomes_of(pair)]
    if there not in targets:
        place = Names(model.states, model.actions, epoch).place(here, transitions.action[pair])
        known = listing(quote(model.states[each]) for each in np.unique(targets))
        raise InputError(f"{place} never leads to {quote(next_state)}, but to {known}")
    if transitions.pair_forced[pair]:
        return -np.inf, -np.inf
    cutoffs = policy._cached(("moves", epoch), lambda: _by_outcome(policy, epoch))
    cutoff, least = cutoffs[transitions.first_outcome[pair] + np.searchsorted(targets, there)]
    return float(cutoff), float(least)


def _by_outcome(policy: Policy, epoch: int) -> Floats:
    """(n_outcomes, 2) `cutoff` and `least`, at the first stored outcome of each move."""
    transitions, moves = stage_at(policy._model, epoch).transitions, moves_of(policy, epoch)
    both = np.full((transitions.n_outcomes, 2), -np.inf)
    first = (transitions.rank == 0) & transitions.outcome_shown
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
