"""Models whose epochs carry a meaning, so that other settings would make them another problem."""

import numpy as np

from ..support.errors import InputError, notify
from ..support.messages import option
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
    raise InputError(
        f"{MEANINGS[timing]}, so it cannot take another " + option(setting) + f": {advice}"
    )


def timing_of(model: ModelData) -> Timing:
    """The declared timing, or else the one that the labels and stages show.

    Release 1.1.0 saved and pickled models without one. A notice says what else is amiss in those.
    """
    if timing := declared_timing(model):
        return timing

    if _follows_levels(model):
        if model.discount < 1:
            notify(
                f"this model's rewards and cut-offs are the true amounts divided by "
                f"{model.discount:.6g}; its value is right. Save it again from `smdp offers`"
            )
        return "paired"
    if not _forces_filling(model):
        return "plain"

    first = stage_at(model, 0).transitions
    units_used = first.outcome_state - first.next_state
    # With no wait, `take` (action 0) uses one unit and `pass` (action 1) none.
    used_without_wait = 1 - first.action[first.outcome_pair]
    if (units_used > used_without_wait).any():
        notify(
            "this model must fill its capacity, but waiting uses the capacity up too, so its rule "
            "may take too few offers: build it again without the wait"
        )
    return "deadline"


def _follows_levels(model: ModelData) -> bool:
    """Whether it has the labels of a model of offers with levels."""
    last = model.states[-1]
    is_start = isinstance(last, tuple) and last[1:] == ("start", None)
    return is_start and model.actions == ("take", "pass", "wait")


def _forces_filling(model: ModelData) -> bool:
    """Whether `pass` is missing just where as many units are left as offers, or more."""
    is_numbered = isinstance(model.states, range)
    if model.actions != ("take", "pass") or not is_numbered or model.horizon is None:
        return False

    units_left = np.arange(model.n_states)
    for epoch in reversed(range(model.horizon)):
        offers_left = model.horizon - epoch
        n_actions = np.where(units_left < offers_left, 2, 1)
        n_actions[0] = 0  # With no units left, the episode is over.
        if not np.array_equal(stage_at(model, epoch).transitions.n_available, n_actions):
            return False
    return True
