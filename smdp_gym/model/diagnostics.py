"""Point out what is valid in a model but may not be meant."""

import difflib
import unicodedata

import numpy as np

from ..support.arrays import Bools
from ..support.errors import listing, notify, quote
from .core import Model
from .data import stages_of, transitions_of
from .rewards import Rewards
from .stage import Stage

_MOST_COMPARISONS = 20_000
_LONGEST_COMPARED = 100
_DIGITS = str.maketrans("", "", "0123456789-")


def notify_identical_actions(model: Model) -> None:
    """Give a notice about identical actions."""
    # Rewards by state cannot tell two actions apart, so such stages differ by transitions only.
    distinct = {
        id(stage.transitions if stage.rewards.is_by_state else stage): stage
        for stage in reversed(stages_of(model))
    }
    for stage in reversed(distinct.values()):
        if (twins := _identical_pairs(stage)) is not None:
            state = model.states[stage.transitions.pair_state[twins[0]]]
            one, other = (model.actions[stage.transitions.action[pair]] for pair in twins)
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
    order = np.argsort(fingerprint + 4.0 * transitions.pair_state, kind="stable")
    for position in np.flatnonzero(np.diff(fingerprint[order]) == 0):
        one = int(order[position])
        other = int(order[position + 1])
        is_free = transitions.pair_shown[[one, other]].any()  # Unseen, a copy gains nothing.
        if (
            is_free
            and transitions.pair_state[one] == transitions.pair_state[other]
            and (_outcomes(stage, one) == _outcomes(stage, other))
        ):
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
    if any((ends := _end_states(model)).values()):
        _list_end_states(ends)
    _notify_missing_epochs(model)
    for kind, labels in (("states", model.states), ("actions", model.actions)):
        seen: dict[str, str] = {}
        for label in labels:
            if isinstance(label, str) and (twin := seen.setdefault(_folded(label), label)) != label:
                notify(f"the {kind} {quote(twin)} and {quote(label)} look alike, but count as two")
                break


def notify_end_states(model: Model) -> None:
    """List a table's states without rows, unless `notify_typing_slips` does for a near match."""
    if (ends := _end_states(model)) and not any(ends.values()):
        _list_end_states(ends)


def _list_end_states(ends: dict[str, str | None]) -> None:
    described = [
        f"{quote(end)} (did you mean {quote(near)}?)" for end, near in ends.items() if near
    ]
    described += [quote(end) for end, near in ends.items() if not near]
    notify(f"these states have no rows, so they end the episode: {listing(described, 20)}")


def _ever_active(model: Model) -> Bools:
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
    compared = _MOST_COMPARISONS // max(len(active), 1)
    return {
        end: active.get(_folded(end)) or (_near_match(end, active) if place < compared else None)
        for place, end in enumerate(ends)
    }


def _near_match(label: str, others: dict[str, str]) -> str | None:
    """The label that was meant. One of a series, as '0 left' is, is no slip."""
    wanted = _folded(label)
    words = wanted.translate(_DIGITS)
    if (
        wanted.isdigit()
        or len(wanted) > _LONGEST_COMPARED
        or any(other.translate(_DIGITS) == words for other in others)
    ):
        return None
    return next((others[near] for near in difflib.get_close_matches(wanted, others, 1, 0.72)), None)


def _notify_missing_epochs(model: Model) -> None:
    if len(transitions_of(model)) == 1:
        return
    gaps = []
    reached = model.start > 0
    ever_active = _ever_active(model)
    for epoch, stage in enumerate(stages_of(model)):
        transitions = stage.transitions
        stuck = reached & ever_active & (transitions.is_terminal)
        for state in np.flatnonzero(stuck).tolist():
            gaps.append(f"{quote(model.states[state])} in epoch {epoch}")
        arrivals = transitions.next_state[reached[transitions.outcome_state]]
        reached = np.bincount(arrivals, minlength=model.n_states) > 0
    if gaps:
        notify(f"these states have rows for other epochs only, so they end it too: {listing(gaps)}")


def _folded(label: str) -> str:
    if label.isascii() and label.isalnum() and label[0] != "0":
        return label.lower()
    text = " ".join(unicodedata.normalize("NFKC", label).casefold().split())
    text = text.removesuffix(".0").removesuffix(".")
    return text.lstrip("0") or "0" if text.isdigit() else text
