"""Check users' caps and budgets, and lay them out by epoch."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.internal import (
    Names,
    attach,
    by_state,
    check_rewards,
    decision_epochs,
    is_labelled,
    stage_at,
)
from smdp_gym.support import Floats, float_array, quote, real_number


def read_caps(model: Model, max_density: Any) -> Floats:
    """(horizon, n_states) the caps in epochs 1 to the horizon; infinite where there is none."""
    if model.horizon is None:
        raise InputError("caps and budgets are not defined for an infinite horizon: give a horizon")
    shape = (model.horizon, model.n_states)
    if is_labelled(max_density):
        max_density = by_state("max_density", max_density, model.states, np.inf)
    given = float_array("max_density", np.inf if max_density is None else max_density)
    if given.shape not in ((), shape[1:], shape):
        raise InputError(
            f"max_density has shape {given.shape}, but must be one number, one for each state "
            f"{shape[1:]}, or one for each of the epochs 1 to {shape[0]} and each state {shape}"
        )
    caps = np.broadcast_to(given, shape).copy()
    if not (valid := caps >= 0).all():
        row, state = np.unravel_index(np.argmin(valid), shape)
        place = (f" for state {quote(model.states[int(state)])}", f" in epoch {row + 1}")[
            : given.ndim
        ]
        raise InputError(
            f"max_density cannot be negative or NaN, but is {caps[row, state]}{''.join(place)}"
        )
    if given.ndim == 0:
        for epoch, row_caps in enumerate(caps, 1):
            row_caps[stage_at(model, epoch).transitions.n_available == 0] = np.inf
    return caps


@dataclass(frozen=True)
class Budget:
    """A limit on the expected total of a cost."""

    name: Any
    costs: list[Floats]  # for each epoch, (n_outcomes,)
    limit: float


def read_budgets(model: Model, budgets: Any) -> list[Budget]:
    if not isinstance(budgets, Mapping | None):
        raise InputError(f"budgets must map names to (costs, limit), not {quote(budgets)}")
    return [_read_budget(model, name, entry) for name, entry in (budgets or {}).items()]


def _read_budget(model: Model, name: Any, entry: Any) -> Budget:
    what = f"budget {quote(name)}"
    if not isinstance(entry, tuple | list) or len(entry) != 2:
        raise InputError(f"{what} must be (costs, limit), not {quote(entry)}")
    limit = real_number(f"the limit of {what}", entry[1])
    distinct: dict[int, Floats] = {}
    costs = []
    for epoch in decision_epochs(model):
        key = id(stage_at(model, epoch).transitions)
        if key not in distinct:
            distinct[key] = _outcome_costs(model, epoch, entry[0], what)
        costs.append(distinct[key])
    return Budget(name, costs, limit)


def _outcome_costs(model: Model, epoch: int, costs: Any, what: str) -> Floats:
    if callable(costs):
        moves = [outcome[:3] for outcome in model.outcomes(epoch)]
        return np.array([_cost(f"{what} for {quote(move)}", costs(*move)) for move in moves])
    stage = attach(what, costs, stage_at(model, epoch).transitions, model.n_actions)
    check_rewards(stage, Names(model.states, model.actions), f"a cost of {what}")
    return stage.outcome_rewards()


def _cost(what: str, answer: Any) -> float:
    """A truth value counts the moves for which it holds."""
    return float(answer) if isinstance(answer, bool | np.bool_) else real_number(what, answer)
