"""Point out what is valid in a model but may not be meant."""

import numpy as np

from smdp_gym import Model
from smdp_gym.model.stage import Level, Stage
from smdp_gym.support.errors import notify, quote


def review(model: Model) -> None:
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
