"""How long a horizon a network with loops needs, to be as good as none.

No bound in the number of junctions will do: under delays it can pay to circle for a clear road.
"""

from collections.abc import Iterator
from itertools import islice, pairwise

import numpy as np

from ..model.core import Model
from ..support.arrays import Floats
from ..support.errors import InputError, notify

_SETTLED = 1e-14
_SPARE_EPOCHS = 20_000


def ample_horizon(model: Model) -> int | None:
    """The horizon beyond which no junction's value changes, or None if that is out of reach."""
    steps = islice(pairwise(_values(model)), model.n_states + _SPARE_EPOCHS)
    for horizon, (values, longer) in enumerate(steps):
        if np.allclose(values, longer, _SETTLED, 0):
            return max(horizon, 1)
    return None


def without_deadline(model: Model) -> Model:
    """`model` with an ample horizon."""
    if (horizon := ample_horizon(model)) is None:
        raise InputError(
            f"the best trip may circle for over {_SPARE_EPOCHS:,} roads, waiting for a clear one; "
            "give a horizon"
        )
    return model.replace(horizon=horizon)


def review_deadline(model: Model, unhurried: Model) -> None:
    """Tell if the user's horizon or late cost shows in the value; `unhurried` has our late cost."""
    if model.horizon is None or (ample := ample_horizon(unhurried)) is None:
        return
    value, free = (
        float(model.start @ next(islice(_values(each), horizon, None)))
        for each, horizon in (
            (model, min(model.horizon, ample + _SPARE_EPOCHS)),
            (unhurried, ample),
        )
    )
    if not np.isclose(value, free, 1e-9, 0):
        notify(
            f"with a horizon of {model.horizon:,} roads and its late cost, the trip costs "
            f"{-value:.10g}; with no limit it costs {-free:.10g}"
        )


def _values(model: Model) -> Iterator[Floats]:
    """The optimal values with 0, 1, 2, ... roads to go."""
    stage = model._stages[0]
    transitions, reward = stage.transitions, stage.outcome_rewards()
    phase = transitions.pair_phase[transitions.outcome_pair]
    order = np.argsort(-phase, kind="stable")
    phases = []
    for rows in np.split(order, np.flatnonzero(np.diff(phase[order])) + 1):
        states, group = np.unique(transitions.outcome_state[rows], return_inverse=True)
        outcomes = transitions.next_state[rows], transitions.probability[rows], reward[rows]
        phases.append((states, group, *outcomes))
    values = model.terminal_rewards
    while True:
        yield values
        continuation = np.where(transitions.n_available > 0, -np.inf, 0.0)
        for states, group, target, probability, paid in phases:
            best = np.maximum(paid + model.discount * values[target], continuation[states][group])
            continuation[states] = np.bincount(group, probability * best)
        values = continuation
