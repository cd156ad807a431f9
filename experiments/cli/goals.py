"""From the options that say what to optimise to plans."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import planners
from planners.internal import read_caps
from smdp_gym import InputError, Model
from smdp_gym.support import quote

from .numerals import read_number
from .options import Goal


@dataclass(frozen=True)
class Answer:
    """The optimum in the given order, then under each option that was asked for."""

    sequential: planners.Plan
    ordered: planners.Plan | None
    capped: planners.ConstrainedPlan | None

    @property
    def uncapped(self) -> planners.Plan:
        return self.ordered or self.sequential

    @property
    def plan(self) -> planners.Plan:
        return self.capped or self.uncapped


def pursue(model: Model, goal: Goal) -> Answer:
    """With both options, the order is the best without caps, and the caps then apply in it."""
    caps = _caps(model, goal.max_density) if goal.max_density else None
    sequential, ordered = planners.solve(model, goal.method), None
    if goal.best_order or goal.heuristic:
        model = planners.best_order(model, heuristic=goal.heuristic)
        ordered = planners.solve(model, goal.method)
    capped = None if caps is None else planners.solve_constrained(model, caps)
    return Answer(sequential, ordered, capped)


def _caps(model: Model, items: list[str]) -> Any:
    """CAP holds for every state that no STATE=CAP names."""
    general, named = np.inf, {}
    for item in items:
        state, has_state, text = item.rpartition("=")
        try:
            cap = read_number(text)
        except ValueError as error:
            raise InputError(
                f"--max-density needs CAP or STATE=CAP, not {quote(item)} ({error})"
            ) from None
        if has_state:
            named[model.state_index(state)] = cap
        else:
            general = cap
    caps = read_caps(model, general)
    caps[:, list(named)] = list(named.values())
    return caps if named else general
