"""No horizon, and a discount below 1: the V with T(V) = V, where T is the backup.

The error bound rests on the last step alone (see `iteration.py`), so V may be found in any way.
Three algorithms take turns, and each turn tries to halve the spread of T(V) - V:

1. Value iteration, V <- T(V), is cheap, and does that in a few steps if the model mixes fast.
2. Modified policy iteration takes over once the rule that attains T(V) has nearly settled, as that
   rule's own steps are cheaper still.
3. If neither helps, policy iteration fixes the rule, and solves a linear system for its values.

The search ends when the spread is within the rounding of a step, or the rule repeats, or at the
caller's limits.
"""

import math
from collections.abc import Callable
from enum import Enum, auto

import numpy as np
from typing_extensions import override

from smdp_gym.model.data import stage_at
from smdp_gym.support import Floats, Progress, frozen, notify, option

from ..backups.backup import Backup
from ..backups.kernels import TIE
from ..backups.occupancy import transition_matrix
from .iteration import Iteration
from .linear_systems import LinearSystems
from .partial_evaluation import PartialEvaluation
from .solution import NO_LIMITS, ROUNDOFF, Limits, Solution, require_finite
from .solver import StationarySolver

# Cheap steps go on while this many of them halve the spread; fewer once it may be rounding alone.
_STEPS_TO_HALVE = 24
_STEPS_TO_POLISH = 3
# A rule counts as settled once the spread is this share of the first.
_SETTLED = 0.1
# Value iteration keeps its rules from this multiple of the settled spread on, to have one ready.
_NEARLY_SETTLED = 3
# A rule is worth following only while the spread is this many times the roundoff of the values.
_ABOVE_ROUNDING = 10
# The progress bar counts the digits that are right, up to those of a float64.
_DIGITS = 15


class DiscountedSolver(StationarySolver):
    """Finds the fixed point of the backup."""

    always_ends = True

    @override
    def optimise(self, backup: Backup, limits: Limits = NO_LIMITS) -> Solution:
        with np.errstate(over="ignore", invalid="ignore"), backup.threads.started():
            values, error_bound, rules = _fixed_point(backup, limits)
        return Solution(frozen(require_finite(values)), error_bound, rules)


class _Turn(Enum):
    """How one algorithm's turn ended."""

    CONTINUE = auto()  # The next turn may go to any algorithm.
    STALLED = auto()  # Policy iteration must take the next.
    CONVERGED = auto()  # Rounding leaves nothing more to gain.


def _fixed_point(backup: Backup, limits: Limits) -> Solution:
    """Give the three algorithms their turns, until one converges or a limit is reached."""
    with Progress(backup.description, _DIGITS) as progress:
        iteration = Iteration(backup, limits)
        modified_policy_iteration = _ModifiedPolicyIteration(iteration)
        policy_iteration = _PolicyIteration(iteration)

        turn = _Turn.CONTINUE
        while turn is not _Turn.CONVERGED and iteration.needs_more():
            if iteration.is_out_of_steps():
                return _stopped_early(iteration)
            progress.update(_digits_right(iteration))

            if modified_policy_iteration.is_worthwhile():
                turn = modified_policy_iteration.take_turn()
            else:
                turn = _value_iteration(iteration, modified_policy_iteration.wants_rule)
            if turn is _Turn.STALLED:
                turn = policy_iteration.take_turn()

    solution = iteration.solution()
    limits.notify_if_missed(solution.error_bound)
    return solution


def _stopped_early(iteration: Iteration) -> Solution:
    """The solution so far, with a notice that the steps ran out."""
    solution = iteration.solution()
    notify(
        "stopped at "
        + option("max_iterations", iteration.n_steps)
        + f", where the values may be off by {solution.error_bound:.3g}"
    )
    return solution


def _digits_right(iteration: Iteration) -> float:
    """About how many digits of the values no longer change."""
    last = iteration.last
    if last.size == 0:
        return 0.0
    return max(math.log10(last.size / last.spread), 0)


def _value_iteration(iteration: Iteration, wants_rule: Callable[[], bool]) -> _Turn:
    """Repeat V <- T(V) until the spread has halved. A step keeps its rule if `wants_rule()`."""
    goal = iteration.last.spread / 2
    if iteration.backup.is_costly:
        most_steps = 0
    elif iteration.last.spread > iteration.last.noise:
        most_steps = _STEPS_TO_HALVE
    else:
        most_steps = _STEPS_TO_POLISH

    for _ in range(most_steps):
        iteration.step_from(iteration.last.after, keeps_rule=wants_rule())
        if iteration.last.spread <= goal or iteration.is_out_of_steps():
            return _Turn.CONTINUE

    if iteration.last.spread <= iteration.last.noise:
        return _Turn.CONVERGED
    return _Turn.STALLED


class _ModifiedPolicyIteration:
    """Follows the last step's rule for some epochs, then takes one full step.

    It retires after the first turn in which that does not halve the spread.
    """

    def __init__(self, iteration: Iteration) -> None:
        backup = iteration.backup
        self._iteration = iteration
        self._settled_spread = _SETTLED * iteration.last.spread
        # None if it has retired, or if following a rule is no cheaper than a full step.
        self._evaluation = PartialEvaluation(backup) if backup.is_sparse else None

    def wants_rule(self) -> bool:
        """Whether its turn may come after the next step, which must then keep its rule."""
        if self._evaluation is None:
            return False
        return self._iteration.last.spread < _NEARLY_SETTLED * self._settled_spread

    def is_worthwhile(self) -> bool:
        """Whether a settled rule is at hand, and the spread is still well above rounding."""
        last = self._iteration.last
        if self._evaluation is None or last.rule is None:
            return False
        floor = _ABOVE_ROUNDING * ROUNDOFF * last.final_size
        return floor < last.spread < self._settled_spread

    def take_turn(self) -> _Turn:
        iteration = self._iteration
        start = iteration.last
        assert self._evaluation is not None
        assert start.rule is not None

        # The better the rule, the longer it pays to follow it.
        aim = start.spread * (_SETTLED * start.spread / self._settled_spread)
        is_final = aim < start.noise
        if is_final:
            aim = ROUNDOFF * start.final_size
        aim = max(aim, iteration.tolerated_spread() / 2)

        propagate = self._evaluation.of(start.rule)
        correction, has_reached_aim = _sum_of_changes(propagate, start.change(), aim)
        iteration.step_from(start.before + correction, keeps_rule=True)

        end = iteration.last
        if is_final and has_reached_aim and end.spread <= end.noise:
            return _Turn.CONVERGED
        has_halved = end.spread <= start.spread / 2
        if not (has_reached_aim and has_halved):
            self._evaluation = None
        return _Turn.CONTINUE


def _sum_of_changes(
    propagate: Callable[[Floats], Floats], change: Floats, aim: float
) -> tuple[Floats, bool]:
    """Add up `change`, `propagate(change)` and so on, until a term's spread is at most `aim`.

    Returns the (n_states,) sum, and whether it came to that. It gives up once the spread is slow
    to halve.
    """
    total = change.copy()
    goal = np.inf
    steps_left = _STEPS_TO_HALVE
    while steps_left > 0:
        spread = np.ptp(change) / 2
        if spread <= aim:
            return total, True

        if spread < goal:
            goal = spread / 2
            steps_left = _STEPS_TO_HALVE
        else:
            steps_left -= 1
        change = propagate(change)
        total += change
    return total, False


class _PolicyIteration:
    """Solves a linear system for the values of the last step's rule, then takes one full step."""

    def __init__(self, iteration: Iteration) -> None:
        model = iteration.backup.model
        self._iteration = iteration
        self._transitions = stage_at(model, 0).transitions
        self._systems = LinearSystems(self._transitions, model.discount)
        self._last_occupancy: Floats | None = None

    def take_turn(self) -> _Turn:
        iteration = self._iteration
        backup = iteration.backup
        start = iteration.last

        rule = backup.rule_for(0, start.before) if start.rule is None else start.rule
        previous = self._last_occupancy
        occupancy = backup.occupancy(0, rule)
        self._last_occupancy = occupancy

        moves = transition_matrix(self._transitions, occupancy)
        correction, is_exact = self._systems.solve(moves, start.change())
        iteration.step_from(start.before + correction * self._transitions.is_active)

        # A rule accepts near-ties, so it may fall short of the step by that much for ever.
        end = iteration.last
        if end.spread <= end.noise + TIE * end.size:
            return _Turn.CONVERGED
        if is_exact and previous is not None and np.array_equal(previous, occupancy):
            return _Turn.CONVERGED
        return _Turn.CONTINUE
