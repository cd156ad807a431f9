"""From a Bellman operator to values: backward induction, or its fixed point with no horizon."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.model.data import expanded, most_actions, stage_at
from smdp_gym.model.stage import Stage
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import (
    Floats,
    Kernel,
    Progress,
    frozen,
    notify,
    real_number,
    require_memory,
    whole_number,
)

from ..backups.kernels import TIE
from ..backups.threads import flow_matrix
from .partial_evaluation import OneRule

ROUNDOFF = 2.0**-53
# Plain steps go on while this many of them halve the error; fewer once it may be rounding alone.
_STEPS_TO_HALVE, _STEPS_TO_POLISH = 24, 3
# A rule is worth following once the error is this share of the first, until it nears the rounding.
_SETTLED, _ABOVE_ROUNDING = 0.1, 10
_DIGITS = 15
# Beyond these, a factorisation would fill up, or keep Ctrl-C waiting.
_WIDEST_BAND = 1000
_MOST_FACTORED = 300_000
_ITERATIONS = 500


@dataclass(frozen=True)
class BellmanOperator:
    """A Bellman operator.

    Attributes:
        description: For the progress bar.
        step: Takes (epoch, V[epoch + 1], V[epoch] to fill). One that is not exact but for rounding
            gives the most that it can be off.
        flow: With no horizon, takes the values just stepped from, and gives the probability of
            each outcome under a rule that attains the step.
        costly: Whether a step takes longer than solving a linear system.
        stored: Whether it works on the stored stages, so that `flow` is by stored outcome.
        steps: A quicker `step` for a horizon. It takes V[0] to V[epoch + 1], fills one or more of
            the rows before the last, and gives how many.
        rule: Takes steps that keep the rule that attains them, which can then be followed.
    """

    description: str
    step: Callable[[int, Floats, Floats], float | None]
    flow: Callable[[Floats], Floats]
    costly: bool = False
    stored: bool = False
    steps: Callable[[Floats], int] | None = None
    rule: OneRule | None = None


@dataclass(frozen=True)
class Limits:
    """When a solve with no horizon may stop, and when it must."""

    tolerance: float | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        if self.tolerance is not None and real_number("tolerance", self.tolerance) <= 0:
            raise InputError(f"tolerance must be above 0, not {self.tolerance}")
        if self.max_iterations is not None:
            whole_number("max_iterations", self.max_iterations, 1)

    def review(self, error_bound: float) -> None:
        """Tell if a finished solve misses the tolerance."""
        if self.tolerance is not None and error_bound > self.tolerance:
            notify(
                f"rounding in float64 keeps the error bound at {error_bound:.3g}, above the "
                f"tolerance of {self.tolerance:g}"
            )


NO_LIMITS = Limits()


def backward_induction(
    model: Model, operator: BellmanOperator, limits: Limits = NO_LIMITS
) -> tuple[Floats, float]:
    """The values that `operator` defines, and a bound on their error if there is no horizon."""
    if model.horizon is None:
        with np.errstate(over="ignore", invalid="ignore"):
            row, error_bound = fixed_point(model, operator, limits)
        values = row[None]
    else:
        shape = (model.horizon + 1, model.n_states)
        require_memory(8 * shape[0] * shape[1], f"a table of {shape[0]:,} by {shape[1]:,} values")
        values, error_bound = np.empty(shape), 0.0
        values[-1] = model.terminal_rewards
        with Progress(operator.description, known := model.horizon) as progress:
            while known:
                progress.update(model.horizon - known)
                if operator.steps is not None:
                    known -= operator.steps(values[: known + 1])
                else:
                    known -= 1
                    operator.step(known, values[known + 1], values[known])
    if not np.isfinite(values[0]).all():
        raise InputError("the values overflow float64: use smaller rewards")
    return frozen(values), error_bound


class _Step(NamedTuple):
    before: Floats
    after: Floats
    low: float  # the least and the most that a value changed
    high: float
    noise: float  # the most that the step itself can be off
    size: float  # of the largest value
    limit: float  # the size that the values are heading for
    keeper: OneRule | None  # of this step's rule

    @property
    def spread(self) -> float:
        return (self.high - self.low) / 2


def fixed_point(model: Model, operator: BellmanOperator, limits: Limits) -> tuple[Floats, float]:
    """(n_states,) the V with T(V) = V, and the most that any entry can be off.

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
    stage, discount = stage_at(model if operator.stored else expanded(model), 0), model.discount
    transitions, active = stage.transitions, stage.transitions.n_available > 0
    largest_reward = float(
        np.abs(reward_sizes(stage) if stage.rewards.distributions else stage.rewards.amount).max()
    )
    rounding = relative_rounding(model, stage)
    systems, reach = LinearSystems(transitions, discount), discount / (1 - discount)
    steps = 0

    def result(last: _Step) -> tuple[Floats, float]:
        values = last.after + active * (reach * (last.low + last.high) / 2)
        noise = last.noise + rounding * float(np.abs(values).max())
        return values, reach * last.spread + noise / (1 - discount)

    def is_enough(last: _Step) -> bool:
        return limits.tolerance is not None and result(last)[1] <= limits.tolerance

    def step(before: Floats, keeper: OneRule | None = None) -> _Step:
        nonlocal steps
        steps += 1
        after = np.empty_like(before)
        inexact = (keeper or operator).step(0, before, after) or 0.0
        change, size = after - before, float(max(before.max(), -before.min()))
        noise = inexact + rounding * (size + largest_reward)
        low, high = float(change.min()), float(change.max())
        return _Step(
            before, after, low, high, noise, size, max(size, reach * max(low, -high)), keeper
        )

    with Progress(operator.description, _DIGITS) as progress:
        last, rule = step(model.terminal_rewards), None
        keeper, settled = operator.rule, _SETTLED * last.spread
        while last.spread > 2 * ROUNDOFF * last.limit and not is_enough(last):
            if steps == limits.max_iterations:
                values, error_bound = result(last)
                notify(
                    f"stopped at max_iterations={steps}, where the values may be off by "
                    f"{error_bound:.3g}"
                )
                return values, error_bound
            progress.update(max(math.log10((last.size or last.spread) / last.spread), 0))
            goal = last.spread / 2
            if (
                keeper
                and last.keeper
                and _ABOVE_ROUNDING * ROUNDOFF * last.limit < last.spread < settled
            ):
                # The better the rule, the longer it pays to follow it.
                aim = last.spread * (_SETTLED * last.spread / settled)
                aim = ROUNDOFF * last.limit if (is_final := aim < last.noise) else aim
                aim = max(aim, (limits.tolerance or 0) * (1 - discount) / 2)
                correction, mixes = _followed(keeper.following(), last.after - last.before, aim)
                last = step(last.before + correction, keeper)
                if is_final and mixes and last.spread <= last.noise:
                    break
                keeper = keeper if mixes and last.spread <= goal else None
                continue
            patience = _STEPS_TO_HALVE if last.spread > last.noise else _STEPS_TO_POLISH
            for _ in range(0 if operator.costly else patience):
                last = step(last.after, keeper if last.spread < 3 * settled else None)
                if last.spread <= goal or steps == limits.max_iterations:
                    break
            else:
                if last.spread <= last.noise:
                    break
                previous, rule = rule, operator.flow(last.before)
                correction, exact = systems.solve(
                    flow_matrix(transitions, rule), last.after - last.before
                )
                last = step(last.before + correction * active)
                # A rule accepts near-ties, so it may fall short of the step by that much for ever.
                if last.spread <= last.noise + TIE * last.size:
                    break
                if exact and previous is not None and np.array_equal(previous, rule):
                    break
    values, error_bound = result(last)
    limits.review(error_bound)
    return values, error_bound


def _followed(move: Callable[[Floats], Floats], change: Floats, aim: float) -> tuple[Floats, bool]:
    """The sum of a rule's changes until their spread is `aim`, and whether it came to that."""
    total, goal, patience = change.copy(), np.inf, _STEPS_TO_HALVE
    while patience and not (spread := np.ptp(change) / 2) <= aim:
        goal, patience = (spread / 2, _STEPS_TO_HALVE) if spread < goal else (goal, patience - 1)
        total += (change := move(change))
    return total, patience > 0


def reward_sizes(stage: Stage) -> Floats:
    """(n_outcomes,) the size of each reward, where a distribution counts by its mean size."""
    if stage.rewards.distributions is None:
        return np.abs(stage.outcome_rewards())
    sizes = stage.rewards.distributions.each(
        lambda each: float(np.abs(each.values) @ each.probabilities)
    )
    return np.asarray(np.abs(stage.rewards.amount) + stage.rewards.distributions.scale * sizes)


def relative_rounding(model: Model, stage: Stage) -> float:
    """The most that float64 can shift one step, relative to the largest reward plus value."""
    transitions = stage.transitions
    # A tail sum is rounded as if it were several outcomes.
    outcomes = (1 if stage.rewards.distributions is None else 8) * int(
        np.diff(transitions.first_outcome[transitions.first_pair]).max()
    )
    measure = _furthest_from_one.for_work(transitions.n_outcomes)
    off_one = float(measure(transitions.first_outcome.view(np.uint32), transitions.probability))
    return outcomes * ROUNDOFF + most_actions(model) * (3 * ROUNDOFF + off_one)


@Kernel
def _furthest_from_one(first_outcome: Any, probability: Any) -> Any:
    furthest = 0.0
    for pair in range(len(first_outcome) - 1):
        total = 0.0
        for outcome in range(np.uint64(first_outcome[pair]), np.uint64(first_outcome[pair + 1])):
            total += probability[outcome]
        furthest = max(furthest, abs(total - 1))
    return furthest


class LinearSystems:
    """Factorises where states link locally, as on a grid or a chain, and iterates elsewhere.

    The two suit opposite models: local links mix slowly but factorise sparsely, and far-flung
    links do the reverse.
    """

    def __init__(self, transitions: Transitions, discount: float) -> None:
        self._transitions, self._discount = transitions, discount

    def solve(self, moves: Any, right_side: Floats) -> tuple[Floats, bool]:
        """x for P = `moves`, and whether it is exact but for rounding."""
        from scipy import sparse
        from scipy.sparse import linalg

        system = sparse.identity(len(right_side), format="csr") - self._discount * moves
        if self._is_narrow:
            # Rows are diagonally dominant, so no pivoting is needed.
            factors = linalg.splu(system.T.tocsc(), diag_pivot_thresh=0, relax=1, panel_size=1)
            return factors.solve(right_side, "T"), True
        size = np.abs(right_side).max()  # SciPy's tests for a breakdown are absolute.
        guess, _ = linalg.bicgstab(system, right_side / size, rtol=1e-6, maxiter=_ITERATIONS)
        if np.abs(system @ guess - right_side / size).max() < 0.01:
            return guess * size, False
        # Following the rule for some epochs always helps: this is modified policy iteration.
        total = right_side
        for _ in range(_ITERATIONS):
            total = right_side + self._discount * (moves @ total)
        return total, False

    @cached_property
    def _is_narrow(self) -> bool:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        transitions = self._transitions
        if not _WIDEST_BAND < transitions.n_states <= _MOST_FACTORED:
            return transitions.n_states <= _WIDEST_BAND
        links = flow_matrix(transitions, np.ones(transitions.n_outcomes))
        links = (links + links.T).tocsr()
        # A hub, such as a state that every other can reset to, widens the band by one only.
        ordinary = np.flatnonzero(np.diff(links.indptr) <= _WIDEST_BAND)
        hubs = transitions.n_states - len(ordinary)
        if hubs > _WIDEST_BAND:
            return False
        links = links[ordinary][:, ordinary] if hubs else links
        position = np.argsort(reverse_cuthill_mckee(links, symmetric_mode=True))
        rows, columns = links.nonzero()
        return bool(np.max(position[rows] - position[columns], initial=0) + hubs <= _WIDEST_BAND)
