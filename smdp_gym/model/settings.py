"""Check and expand a model's horizon, start distribution and terminal rewards."""

from collections.abc import Hashable, Mapping, Sized
from typing import Any

import numpy as np

from ..support.arrays import Bools, Floats
from ..support.errors import InputError, float_array, quote, real_number, whole_number
from ..support.memory import require_memory
from .labels import LabelIndex, Labels


def check_horizon(horizon: Any, discount: Any) -> tuple[int | None, float]:
    """The horizon and the discount, checked together."""
    discount = real_number("discount", discount, 0, 1)
    if horizon is None:
        if discount == 1:
            raise InputError("an infinite horizon (horizon=None) needs a discount below 1")
        return None, discount
    horizon = whole_number("horizon", horizon, 1)
    require_memory(16 * horizon, f"a horizon of {quote(horizon)}")
    return horizon, discount


def is_labelled(given: Any) -> bool:
    """Whether this is a mapping, or a pandas Series with an index of its own."""
    is_series = hasattr(given, "items") and getattr(given, "ndim", 0) == 1
    return isinstance(given, Mapping) or (is_series and list(given.index) != [*range(len(given))])


def by_state(name: str, given: Any, states: Labels, default: float = 0.0) -> Floats:
    """One number for each state, from a number, a mapping of labels or an array."""
    if is_labelled(given):
        index = LabelIndex(states, "state")
        values = np.full(len(states), default)
        for label, value in given.items():
            values[index.find(label, name)] = real_number(f"{name}[{quote(label)}]", value)
        return values
    values = float_array(name, given)
    if values.shape not in ((), (len(states),)):
        raise InputError(f"{name} has shape {values.shape}, but the model has {len(states)} states")
    return np.broadcast_to(values, len(states)).copy()


def read_terminal_rewards(given: Any, states: Labels) -> Floats:
    """Terminal rewards by state; 0 where none is given."""
    rewards = by_state("terminal_rewards", 0.0 if given is None else given, states)
    if not (finite := np.isfinite(rewards)).all():
        state = int(np.argmin(finite))
        raise InputError(
            f"terminal_rewards must be finite, but state {quote(states[state])} has "
            f"{rewards[state]}"
        )
    return rewards


def read_start(given: Any, states: Labels, active: Bools) -> Floats:
    """The start distribution; `active` marks the states that are not terminal in epoch 0."""
    if not active.any():
        raise InputError("no state has an action in the first epoch")
    if given is None:
        return active / np.float64(active.sum())
    index = LabelIndex(states, "state")
    if isinstance(given, np.ndarray) and given.ndim == 0:
        given = given.item()
    is_collection = isinstance(given, Sized) and not isinstance(given, str | bytes)
    if is_collection and not (isinstance(given, Hashable) and index.get(given) is not None):
        start = by_state("start", given, states)
    else:
        start = np.zeros(len(states))
        start[index.find(given, "start")] = 1.0
    if not (valid := (start >= 0) & (start <= 1 + 1e-6)).all():
        state = int(np.argmin(valid))
        raise InputError(f"start gives state {quote(states[state])} probability {start[state]}")
    total = start.sum()
    if abs(total - 1) > 1e-6:
        raise InputError(f"start: the probabilities sum to {total:.10g}, not 1")
    if (stuck := (start > 0) & ~active).any():
        raise InputError(f"start: state {quote(states[int(np.argmax(stuck))])} is terminal")
    return start if abs(total - 1) < 1e-14 else start / total
