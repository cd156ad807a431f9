"""Point out what is valid in a model but may not be meant."""

import difflib
import unicodedata

import numpy as np

from smdp_gym import Model
from smdp_gym.model.stage import Level, Stage
from smdp_gym.support.errors import listing, notify, quote

_MOST_MATCHED, _MOST_COMPARED, _LONGEST_COMPARED = 50, 20_000, 100


def review_actions(model: Model) -> None:
    """Give a notice about identical actions."""
    # Rewards by state cannot tell two actions apart, so such stages differ by transitions only.
    distinct = {
        id(stage.transitions if stage.level == Level.STATE else stage): stage
        for stage in reversed(model._stages)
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
    rewards = stage.outcome_rewards() if stage.level != Level.STATE else None
    # Equal actions have equal fingerprints, so few need comparing in full.
    noise = np.random.default_rng(0).random(transitions.n_states)
    marks = noise[transitions.next_state]
    if rewards is not None:
        marks += np.sin(rewards)
    fingerprint = transitions.sum_by_pair(marks * transitions.probability)
    order = np.argsort(fingerprint + 4.0 * transitions.pair_state, kind="stable")
    for position in np.flatnonzero(np.diff(fingerprint[order]) == 0):
        one, other = int(order[position]), int(order[position + 1])
        ones, others = transitions.outcomes_of(one), transitions.outcomes_of(other)
        columns = [transitions.next_state, transitions.probability]
        if transitions.pair_state[one] == transitions.pair_state[other] and all(
            np.array_equal(column[ones], column[others])
            for column in (columns if rewards is None else [*columns, rewards])
        ):
            return one, other
    return None


def review_table(model: Model) -> None:
    """Give notices about what a typing slip in a table would look like."""
    _review_terminal_states(model)
    for kind, labels in (("states", model.states), ("actions", model.actions)):
        seen: dict[str, str] = {}
        for label in map(str, labels):
            if (twin := seen.setdefault(_folded(label), label)) != label:
                notify(f"the {kind} {quote(twin)} and {quote(label)} look alike, but count as two")
                break


def _review_terminal_states(model: Model) -> None:
    """List a table's states without rows, because a typing slip makes one too."""
    ever_active = np.logical_or.reduce([each.n_available > 0 for each in model._transitions])
    if not ever_active.all():
        active = {str(model.states[state]) for state in np.flatnonzero(ever_active).tolist()}
        ends = [str(model.states[state]) for state in np.flatnonzero(~ever_active).tolist()]
        described = [quote(end) + _near_match(end, active) for end in ends[:_MOST_MATCHED]]
        described.sort(key=lambda text: not text.endswith("?)"))
        described += map(quote, ends[_MOST_MATCHED:])
        notify(f"these states have no rows, so they end the episode: {listing(described, 20)}")

    gaps, reached = [], model.start > 0
    for epoch, stage in enumerate(model._stages):
        transitions = stage.transitions
        for state in np.flatnonzero(
            reached & ever_active & (transitions.n_available == 0)
        ).tolist():
            gaps.append(f"{quote(model.states[state])} in epoch {epoch}")
        arrivals = transitions.next_state[reached[transitions.outcome_state]]
        reached = np.bincount(arrivals, minlength=model.n_states) > 0
    if gaps:
        notify(f"these states have rows for other epochs only, so they end it too: {listing(gaps)}")


def _near_match(label: str, others: set[str]) -> str:
    """A hint at the label that was meant. Numbers are near only if they are equal, as 7 and 007."""
    if len(others) > _MOST_COMPARED:
        return ""
    folded = {_folded(other): other for other in sorted(others)}
    wanted = _folded(label)
    if wanted not in folded and not wanted.isdigit() and len(wanted) <= _LONGEST_COMPARED:
        wanted = next(iter(difflib.get_close_matches(wanted, folded, 1, cutoff=0.72)), wanted)
    return f" (did you mean {quote(folded[wanted])}?)" if wanted in folded else ""


def _folded(label: str) -> str:
    text = " ".join(unicodedata.normalize("NFKC", label).casefold().split())
    text = text.removesuffix(".0").removesuffix(".")
    return text.lstrip("0") or "0" if text.isdigit() else text
