"""Backward induction, for any rule that turns one epoch's values into the previous epoch's."""

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.support import Floats, frozen, require_memory, track

from .recursion import Recursion
from .stationary import fixed_point


def induct(model: Model, recursion: Recursion) -> tuple[Floats, float]:
    """The values that `recursion` defines, and a bound on their error if there is no horizon."""
    if model.horizon is None:
        with np.errstate(over="ignore", invalid="ignore"):
            row, error_bound = fixed_point(model, recursion)
        values = row[None]
    else:
        shape = (model.horizon + 1, model.n_states)
        require_memory(8 * shape[0] * shape[1], f"a table of {shape[0]:,} by {shape[1]:,} values")
        values, error_bound = np.empty(shape), 0.0
        values[-1] = model.terminal_rewards
        for epoch in track(range(model.horizon - 1, -1, -1), recursion.description):
            recursion.step(epoch, values[epoch + 1], values[epoch])
    if not np.isfinite(values[0]).all():
        raise InputError("the values overflow float64: use smaller rewards")
    return frozen(values), error_bound
