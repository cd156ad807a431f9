"""The infinite horizon: policy iteration, with plain steps for as long as those do well.

For any V, the fixed point lies between T(V) + c min(T(V) - V) and T(V) + c max(T(V) - V), where
c = discount / (1 - discount) (MacQueen, 1966). So the error bound rests on the last step alone,
not on how its V was found.
"""

import math
from typing import NamedTuple

import numpy as np

from smdp_gym import Model
from smdp_gym.internal import most_actions, stage_at
from smdp_gym.support import Floats, Progress

from ..flows import flow_matrix
from ..kernels import TIE
from .linear_system import LinearSystems
from .recursion import Recursion

_ROUNDOFF = 2.0**-53
# Plain steps go on while this many of them halve the error; fewer once it may be rounding alone.
_STEPS_TO_HALVE, _STEPS_TO_POLISH = 24, 3
_DIGITS = 15


class _Step(NamedTuple):
    before: Floats
    after: Floats
    low: float  # the least and the most that a value changed
    high: float
    noise: float  # the most that the step itself can be off
    size: float  # of the largest value
    limit: float  # the size that the values are heading for

    @property
    def spread(self) -> float:
        return (self.high - self.low) / 2


def fixed_point(model: Model, recursion: Recursion) -> tuple[Floats, float]:
    """(n_states,) the V with T(V) = V, and the most that any entry can be off."""
    stage, discount = stage_at(model, 0), model.discount
    transitions, active = stage.transitions, stage.transitions.n_available > 0
    largest_reward, rounding = float(np.abs(stage.reward).max()), _relative_rounding(model)
    systems, reach = LinearSystems(transitions, discount), discount / (1 - discount)

    def step(before: Floats) -> _Step:
        after = np.empty_like(before)
        inexact = recursion.step(0, before, after) or 0.0
        change, size = after - before, float(max(before.max(), -before.min()))
        noise = inexact + rounding * (size + largest_reward)
        low, high = float(change.min()), float(change.max())
        return _Step(before, after, low, high, noise, size, max(size, reach * max(low, -high)))

    with Progress(recursion.description, _DIGITS) as progress:
        last, rule = step(model.terminal_rewards), None
        while last.spread > 2 * _ROUNDOFF * last.limit:
            progress.update(max(math.log10((last.size or last.spread) / last.spread), 0))
            goal = last.spread / 2
            patience = _STEPS_TO_HALVE if last.spread > last.noise else _STEPS_TO_POLISH
            for _ in range(0 if recursion.costly else patience):
                if (last := step(last.after)).spread <= goal:
                    break
            else:
                if last.spread <= last.noise:
                    break
                previous, rule = rule, recursion.flow(last.before)
                correction, exact = systems.solve(
                    flow_matrix(transitions, rule), last.after - last.before
                )
                last = step(last.before + correction * active)
                # A rule accepts near-ties, so it may fall short of the step by that much for ever.
                if last.spread <= last.noise + TIE * last.size:
                    break
                if exact and previous is not None and np.array_equal(previous, rule):
                    break
    values = last.after + active * (reach * (last.low + last.high) / 2)
    noise = last.noise + rounding * float(np.abs(values).max())
    return values, reach * last.spread + noise / (1 - discount)


def _relative_rounding(model: Model) -> float:
    """The most that float64 can shift one step, relative to the largest reward plus value."""
    transitions = stage_at(model, 0).transitions
    outcomes = int(np.diff(transitions.first_outcome[transitions.first_pair]).max())
    off_one = float(np.abs(transitions.sum_by_pair(transitions.probability) - 1).max())
    return outcomes * _ROUNDOFF + most_actions(model) * (3 * _ROUNDOFF + off_one)
