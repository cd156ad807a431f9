"""Point out what is valid in a model but may not be meant."""

import difflib
import unicodedata

import numpy as np

from ..support.arrays import Bools
from ..support.errors import listing, notify, quote
from .core import Model
from .data import stages_of, transitions_of
from .labels import Labels
from .rewards import Rewards
from .stage import Stage

# Limits on the search for misspelt labels, which is slow.
_MOST_COMPARISONS = 20_000
_LONGEST_COMPARED = 100  # characters
_LEAST_SIMILARITY = 0.72  # as `difflib` measures it
_WITHOUT_DIGITS = str.maketrans("", "", "0123456789-")
_FINGERPRINT_SPAN = 4.0  # more than the fingerprints of any two pairs differ by


def notify_identical_actions(model: Model) -> None:
    """Give a notice about the first two actions of a state that have the same outcomes."""
    # Rewards by state cannot tell two actions apart, so such stages differ by transitions only.
    distinct = {}
    for stage in reversed(stages_of(model)):
        key = id(stage.transitions if stage.rewards.is_by_state else stage)
        distinct[key] = stage

    for stage in reversed(distinct.values()):
        twins = _identical_pairs(stage)
        if twins is None:
            continue
        transitions = stage.transitions
        state = model.states[transitions.pair_state[twins[0]]]
        one = model.actions[transitions.action[twins[0]]]
        other = model.actions[transitions.action[twins[1]]]
        notify(
            f"in state {quote(state)}, actions {quote(one)} and {quote(other)} are identical. "
            "That is harmless in an ordinary MDP, but here each is a free second draw"
        )
        return


def _identical_pairs(stage: Stage) -> tuple[int, int] | None:
    """The first two actions of one state that have the same outcomes."""
    transitions = stage.transitions
    # Equal actions have equal fingerprints, so few need comparing in full.
    noise = np.random.default_rng(0).random(transitions.n_states)
    marks = noise[transitions.next_state]
    if not stage.rewards.is_by_state:
        marks += np.sin(stage.measured(lambda each: each.mean))
    fingerprint = transitions.sum_by_pair(marks * transitions.probability)

    # By state and then by fingerprint, so that equal actions are neighbours.
    order = np.argsort(fingerprint + _FINGERPRINT_SPAN * transitions.pair_state, kind="stable")
    for position in np.flatnonzero(np.diff(fingerprint[order]) == 0):
        one = int(order[position])
        other = int(order[position + 1])
        is_free_draw = transitions.pair_shown[[one, other]].any()  # Unseen, a copy gains nothing.
        is_same_state = transitions.pair_state[one] == transitions.pair_state[other]
        if is_free_draw and is_same_state and _outcomes(stage, one) == _outcomes(stage, other):
            return one, other
    return None


def _outcomes(stage: Stage, pair: int) -> tuple[bytes, bytes, Rewards]:
    """The next states, probabilities and rewards of one pair, in a form that `==` compares."""
    table = stage.transitions
    pairs = np.array([pair])
    own = table.outcomes_in(pairs)
    rewards = stage.rewards.take(table.pair_state[pairs], pairs, own)
    return table.next_state[own].tobytes(), table.probability[own].tobytes(), rewards


def notify_typing_slips(model: Model) -> None:
    """Give notices about what a typing slip in a table would look like."""
    ends = _end_states(model)
    if any(ends.values()):
        _list_end_states(ends)
    _notify_missing_epochs(model)
    _notify_look_alikes("states", model.states)
    _notify_look_alikes("actions", model.actions)


def _notify_look_alikes(kind: str, labels: Labels) -> None:
    """Give a notice about the first two labels that differ only in case, spacing or the like."""
    first_spelling: dict[str, str] = {}
    for label in labels:
        if not isinstance(label, str):
            continue
        twin = first_spelling.setdefault(_folded(label), label)
        if twin != label:
            notify(f"the {kind} {quote(twin)} and {quote(label)} look alike, but count as two")
            return


def notify_end_states(model: Model) -> None:
    """List a table's states without rows, unless `notify_typing_slips` does for a near match."""
    ends = _end_states(model)
    if ends and not any(ends.values()):
        _list_end_states(ends)


def _list_end_states(ends: dict[str, str | None]) -> None:
    described = [
        f"{quote(end)} (did you mean {quote(near)}?)" for end, near in ends.items() if near
    ]
    described += [quote(end) for end, near in ends.items() if not near]
    notify(f"these states have no rows, so they end the episode: {listing(described, 20)}")


def _ever_active(model: Model) -> Bools:
    """(n_states,) whether it has an action in some epoch."""
    active: Bools = np.logical_or.reduce([each.is_active for each in transitions_of(model)])
    return active


def _end_states(model: Model) -> dict[str, str | None]:
    """The states without rows, each with the state that it may be a slip for."""
    is_active = _ever_active(model)
    ends = [str(model.states[state]) for state in np.flatnonzero(~is_active).tolist()]
    if not ends:
        return {}
    labels = (str(model.states[state]) for state in np.flatnonzero(is_active).tolist())
    active = {_folded(label): label for label in labels}
    n_searched = _MOST_COMPARISONS // max(len(active), 1)

    meant = {}
    for place, end in enumerate(ends):
        match = active.get(_folded(end))
        if not match:
            match = _near_match(end, active) if place < n_searched else None
        meant[end] = match
    return meant


def _near_match(label: str, others: dict[str, str]) -> str | None:
    """The label that `label` may be a slip for, or None. `others` has labels by `_folded` form."""
    wanted = _folded(label)
    if wanted.isdigit() or len(wanted) > _LONGEST_COMPARED:
        return None

    # One of a series, as '0 left' is beside '1 left', is no slip.
    words = wanted.translate(_WITHOUT_DIGITS)
    if any(other.translate(_WITHOUT_DIGITS) == words for other in others):
        return None

    matches = difflib.get_close_matches(wanted, others, n=1, cutoff=_LEAST_SIMILARITY)
    return others[matches[0]] if matches else None


def _notify_missing_epochs(model: Model) -> None:
    """Give a notice about states that are reached in an epoch for which they have no rows."""
    if len(transitions_of(model)) == 1:
        return
    gaps = []
    reached = model.start > 0
    ever_active = _ever_active(model)
    for epoch, stage in enumerate(stages_of(model)):
        transitions = stage.transitions
        stuck = reached & ever_active & transitions.is_terminal
        for state in np.flatnonzero(stuck).tolist():
            gaps.append(f"{quote(model.states[state])} in epoch {epoch}")
        arrivals = transitions.next_state[reached[transitions.outcome_state]]
        reached = np.bincount(arrivals, minlength=model.n_states) > 0
    if gaps:
        notify(f"these states have rows for other epochs only, so they end it too: {listing(gaps)}")


def _folded(label: str) -> str:
    """`label` without what a reader overlooks: case, spacing, leading zeros and a final ".0"."""
    if label.isascii() and label.isalnum() and label[0] != "0":  # The usual case, done quickly.
        return label.lower()

    words = unicodedata.normalize("NFKC", label).casefold().split()
    text = " ".join(words).removesuffix(".0").removesuffix(".")
    if text.isdigit():
        return text[:-1].lstrip("0") + text[-1]
    return text
