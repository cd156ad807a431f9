"""Models whose epochs carry a meaning, so that other settings would make them another problem."""

import numpy as np

from ..support.errors import InputError, notify
from .data import ModelData, Timing, declared_timing, stage_at

MEANINGS: dict[Timing, str] = {
    "deadline": "this model must fill its capacity by its last offer",
    "paired": (
        "this model follows the level of the offers, and takes two epochs for each offer, with "
        "the square root of the discount in each"
    ),
}


def require_changeable(timing: Timing, given: list[str], is_new_horizon: bool) -> None:
    """Raise unless a model with this timing can be given the settings with these names."""
    if timing == "paired" and given:
        # Even a value that the model has already is refused, as it would be meant in offers.
        setting = given[0]
        advice = "save it again from `smdp offers`, with the terms that you want"
    elif timing == "deadline" and is_new_horizon:
        setting = "horizon"
        advice = "build it again with the horizon that you want"
    else:
        return
    raise InputError(f"{MEANINGS[timing]}, so it cannot take another {setting}=: {advice}")


def timing_of(model: ModelData) -> Timing:
    """The declared timing, or else the one that the labels and stages show.

    Release 1.1.0 saved and pickled models without one. A notice says what else is amiss in those.
    """
    if timing := declared_timing(model):
        return timing
    last = model.states[-1]
    is_start = isinstance(last, tuple) and last[1:] == ("start", None)
    if model.actions == ("take", "pass", "wait") and is_start:
        if model.discount < 1:
            notify(
                f"this model's rewards and cut-offs are the true amounts divided by "
                f"{model.discount:.6g}; its value is right. Save it again from `smdp offers`"
            )
        return "paired"
    if not _forces_filling(model):
        return "plain"
    first = stage_at(model, 0).transitions
    # With no wait, `take` (action 0) uses one unit and `pass` (action 1) none.
    if (first.outcome_state - first.next_state > 1 - first.action[first.outcome_pair]).any():
        notify(
            "this model must fill its capacity, but waiting uses the capacity up too, so its rule "
            "may take too few offers: build it again without the wait"
        )
    return "deadline"


def _forces_filling(model: ModelData) -> bool:
    """Whether `pass` is missing just where as many units are left as offers, or more."""
    is_numbered = isinstance(model.states, range)
    if model.actions != ("take", "pass") or not is_numbered or model.horizon is None:
        return False
    left = np.arange(model.n_states)
    return all(
        np.array_equal(
            stage_at(model, epoch).transitions.n_available,
            (left > 0) * (1 + (left < model.horizon - epoch)),
        )
        for epoch in reversed(range(model.horizon))
    )
