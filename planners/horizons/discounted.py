"""No horizon, and a discount below 1: the fixed point of the backup."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from typing_extensions import override

from smdp_gym.model.data import stage_at
from smdp_gym.support import Floats, Progress, frozen, notify

from ..backups.backup import Backup
from ..backups.kernels import TIE
from ..backups.occupancy import transition_matrix
from ..backups.rule import DecisionRule
from .linear_systems import LinearSystems
from .partial_evaluation import PartialEvaluation
from .solution import NO_LIMITS, ROUNDOFF, Limits, Solution, relative_rounding, require_finite
from .solver import StationarySolver

# Plain steps go on while this many of them halve the error; fewer once it may be rounding alone.
_STEPS_TO_HALVE = 24
_STEPS_TO_POLISH = 3
# A rule is worth following once the error is this share of the first, until it nears the rounding.
_SETTLED = 0.1
_ABOVE_ROUNDING = 10
_DIGITS = 15


class _Iteration(NamedTuple):
    before: Floats
    after: Floats
    low: float  # the least and the most that a value changed
    high: float
    noise: float  # the most that the step itself can be off
    size: float  # of the largest value
    limit: float  # the size that the values are heading for
    rule: DecisionRule | None  # the one that attains the step, if it was kept

    @property
    def spread(self) -> float:
        return (self.high - self.low) / 2


class DiscountedSolver(StationarySolver):
    """Finds the fixed point of the backup."""

    always_ends = True

    @override
    def optimise(self, backup: Backup, limits: Limits = NO_LIMITS) -> Solution:
        """The V with T(V) = V, and the most that any entry can be off.

        For any V, the fixed point lies between T(V) + c min(T(V) - V) and T(V) + c max(T(V) - V), where
        c = discount / (1 - discount) (MacQueen, 1966). So the error bound rests on the last step alone,
        and V may be found in any way. Each round of the loop tries to halve the spread of T(V) - V:

        1. Value iteration, V <- T(V), is cheap, and does that in a few steps if the model mixes fast.
        2. Once the rule that attains T(V) has nearly settled, that rule's own steps are cheaper still.
           This is modified policy iteration.
        3. If neither helps, one step of policy iteration fixes the rule, and solves a linear system
           for its values.

        It ends when the spread is within the rounding of a step, or the rule repeats, or at `limits`.
        """
        with np.errstate(over="ignore", invalid="ignore"), backup.threads.started():
            values, error_bound, rule = _fixed_point(backup, limits)
        rules = [rule] if rule and backup.is_costly else None
        return Solution(frozen(require_finite(values)[None]), error_bound, rules)


def _fixed_point(backup: Backup, limits: Limits) -> tuple[Floats, float, DecisionRule | None]:
    model = backup.model
    stage = stage_at(backup.model, 0)
    discount = backup.model.discount
    transitions = stage.transitions
    active = stage.transitions.is_active
    largest_reward = stage.rewards.magnitudes().amount.max()
    rounding = relative_rounding(backup)
    systems = LinearSystems(transitions, discount)
    reach = discount / (1 - discount)
    steps = 0

    def result(last: _Iteration) -> tuple[Floats, float, DecisionRule | None]:
        values = last.after + active * (reach * (last.low + last.high) / 2)
        noise = last.noise + rounding * float(np.abs(values).max())
        return values, float(reach * last.spread + noise / (1 - discount)), last.rule

    def is_enough(last: _Iteration) -> bool:
        return limits.tolerance is not None and result(last)[1] <= limits.tolerance

    def step(before: Floats, keeps_rule: bool = False) -> _Iteration:
        nonlocal steps
        steps += 1
        after = np.empty_like(before)
        keeps_rule = keeps_rule or backup.is_costly
        rule = (backup.greedy if keeps_rule else backup.maximise)(0, before, after)
        change = after - before
        size = float(max(before.max(), -before.min()))
        noise = backup.error + rounding * (size + largest_reward)
        low = float(change.min())
        high = float(change.max())
        return _Iteration(
            before, after, low, high, noise, size, max(size, reach * max(low, -high)), rule
        )

    with Progress(backup.description, _DIGITS) as progress:
        last = step(model.terminal_rewards)
        taken = None
        follower = PartialEvaluation(backup) if backup.is_sparse else None
        settled = _SETTLED * last.spread
        while last.spread > 2 * ROUNDOFF * last.limit and not is_enough(last):
            if steps == limits.max_iterations:
                notify(
                    f"stopped at max_iterations={steps}, where the values may be off by "
                    f"{result(last)[1]:.3g}"
                )
                return result(last)
            progress.update(max(math.log10((last.size or last.spread) / last.spread), 0))
            goal = last.spread / 2
            if (
                follower
                and last.rule
                and _ABOVE_ROUNDING * ROUNDOFF * last.limit < last.spread < settled
            ):
                # The better the rule, the longer it pays to follow it.
                aim = last.spread * (_SETTLED * last.spread / settled)
                aim = ROUNDOFF * last.limit if (is_final := aim < last.noise) else aim
                aim = max(aim, (limits.tolerance or 0) * (1 - discount) / 2)
                correction, mixes = _followed(follower.of(last.rule), last.after - last.before, aim)
                last = step(last.before + correction, keeps_rule=True)
                if is_final and mixes and last.spread <= last.noise:
                    break
                follower = follower if mixes and last.spread <= goal else None
                continue
            patience = _STEPS_TO_HALVE if last.spread > last.noise else _STEPS_TO_POLISH
            for _ in range(0 if backup.is_costly else patience):
                last = step(last.after, follower is not None and last.spread < 3 * settled)
                if last.spread <= goal or steps == limits.max_iterations:
                    break
            else:
                if last.spread <= last.noise:
                    break
                rule = last.rule or backup.rule_for(0, last.before)
                previous = taken
                taken = backup.occupancy(0, rule)
                correction, exact = systems.solve(
                    transition_matrix(transitions, taken), last.after - last.before
                )
                last = step(last.before + correction * active)
                # A rule accepts near-ties, so it may fall short of the step by that much for ever.
                if last.spread <= last.noise + TIE * last.size:
                    break
                if exact and previous is not None and np.array_equal(previous, taken):
                    break
    limits.notify_if_missed((found := result(last))[1])
    return found


def _followed(move: Callable[[Floats], Floats], change: Floats, aim: float) -> tuple[Floats, bool]:
    """The sum of a rule's changes until their spread is `aim`, and whether it came to that."""
    total = change.copy()
    goal = np.inf
    patience = _STEPS_TO_HALVE
    while patience and not (spread := np.ptp(change) / 2) <= aim:
        goal, patience = (spread / 2, _STEPS_TO_HALVE) if spread < goal else (goal, patience - 1)
        total += (change := move(change))
    return total, patience > 0
