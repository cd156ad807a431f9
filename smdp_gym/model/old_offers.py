"""Recognise the models of offers that release 1.1.0 saved or pickled, without a timing."""

import numpy as np

from ..support.errors import notify
from .data import ModelData, stage_at
from .timing import Timing


def timing_of(model: ModelData) -> Timing:
    """The declared timing, or else the one that the labels and stages show.

    In that case a notice says what else is amiss.
    """
    if model._timing is not None:
        return model._timing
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
