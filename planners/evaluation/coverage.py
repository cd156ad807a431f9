"""Notices for an interval that is too narrow because its sample missed rare outcomes.

A sample cannot show what it missed, so these checks look at the model.
"""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from smdp_gym import InputError, Model, Notice, SolverError
from smdp_gym.envs.observations import PHASE, STATE
from smdp_gym.model.data import decision_epochs, stage_at, total_outcomes
from smdp_gym.support import Bools, Floats, Ints, notify

from ..backups.backup import values_after
from ..horizons.choice import solver_for
from ..policies.markov import PlannedPolicy
from ..policies.plan import Evaluation
from ..solvers.plans import policy_values
from ..solvers.solve import solve
from .agents.adapter import PolicyAdapter

# Asking a policy about more outcomes than this could take longer than playing it.
_MOST_ASKED = 200_000
# A sound interval misses by this much in one of 100,000 samples.
_FAR_QUANTILE = 1 - 0.5e-5
# An outcome is rare if a sample is expected to hold it fewer times than this.
_FEW_DRAWS = 5
_LEAST_SAMPLE = 100  # In a smaller one, ordinary outcomes would count as rare.
_ROUNDING = 1e-12
_ROUNDING_OF_MEAN = 1e-9  # A mean of many returns is off by more than each of them.


def notify_if_far_from_exact(
    adapters: Sequence[PolicyAdapter], mean: float, stderr: float, count: int
) -> bool:
    """Give a notice if `mean` is far from the first policy's exact value, less any second's.

    The policies must have no memory. It returns whether it could compare, which it cannot if their
    exact values are out of reach.
    """
    from scipy.special import stdtrit

    model = adapters[0].model
    if any(each.planned is None for each in adapters) and total_outcomes(model) > _MOST_ASKED:
        return False
    try:
        with warnings.catch_warnings(action="ignore", category=Notice):
            results = [_exact(adapter) for adapter in adapters]
    except Exception:  # A policy need not answer for offers that it never meets.
        return False

    exact = results[0].value - sum(each.value for each in results[1:])
    rounding = sum(_rounding_of(each) for each in results)
    sampling_error = stdtrit(count - 1, _FAR_QUANTILE) * stderr
    if abs(mean - exact) > sampling_error + rounding:
        notify(
            f"the exact value, {exact:.6g}, lies far outside the interval around {mean:.6g}, as "
            f"{count:,} episodes missed rare outcomes that matter: play more, or evaluate exactly"
        )
    return True


def _exact(adapter: PolicyAdapter) -> Evaluation:
    """The policy's exact values. With a horizon, a plan of this model has them already."""
    model = adapter.model
    if isinstance(adapter.planned, PlannedPolicy) and not solver_for(model).is_stationary:
        return Evaluation(model, adapter.planned.values, 0.0)
    return policy_values(model, adapter.backup())


def _rounding_of(exact: Evaluation) -> float:
    """How far a mean of returns may lie from this value without any sampling error."""
    largest_value = float(np.abs(exact.values).max())
    return exact.error_bound + _ROUNDING_OF_MEAN * abs(exact.value) + _ROUNDING * largest_value


def count_visits(visited: Floats, indices: Ints) -> None:
    """Add to `visited`, by state, the epochs that begin among these index observations."""
    begins_epoch = indices[:, PHASE] == 0
    np.add.at(visited, indices[begins_epoch, STATE], 1)


def _rare_beyond(variance: Any, draws: Any) -> Any:
    """The distance from the mean beyond which only a few of this many `draws` are expected.

    That follows from Chebyshev's inequality. It takes numbers or arrays.
    """
    return np.sqrt(np.maximum(draws, _LEAST_SAMPLE) * variance / _FEW_DRAWS)


class RareOutcomes:
    """How much a model's draws matter, whatever the policy.

    An outcome's worth is its reward plus the discounted value of its next state. Those values are
    the optimal ones, unless other `values` are given.
    """

    def __init__(self, model: Model, values: Floats | None = None) -> None:
        self._model = model
        self._solver = solver_for(model)
        self._given = values

    def notify_if_too_narrow(
        self, mean: float, stderr: float, count: int, visited: Floats | None, has_coin: bool = False
    ) -> None:
        """Give a notice if an estimate from `count` episodes may have missed what matters.

        `visited` counts by state the epochs that they played there; None counts one an episode.
        `has_coin` says that the policy is known to choose at random.
        """
        if stderr <= _ROUNDING * abs(mean):
            if has_coin or not self._is_deterministic():
                notify(
                    f"all {count:,} episodes gave the same result, so the interval has no width "
                    "and leaves out any outcome that was too rare to be drawn: use more episodes"
                )
            return

        effect = self._rare_effect(count, visited)
        if effect > stderr:
            notify(
                f"the model has outcomes too rare for {count:,} episodes that could move the "
                f"value by {effect:.3g}, so the interval may be too narrow: use more episodes"
            )

    def matters(self, epoch: int) -> Bools:
        """(n_states,) whether an action of the state has outcomes that differ in worth."""
        stage = stage_at(self._model, epoch)
        transitions = stage.transitions
        differs = (self._deviations(epoch) != 0) | (stage.counts > 1)
        return np.bincount(transitions.outcome_state, differs, transitions.n_states) > 0

    def _is_deterministic(self) -> bool:
        """Whether a policy that tosses no coin always plays the same episode."""
        model = self._model
        has_one_start = np.count_nonzero(model.start) == 1
        stops_at_random = 0 < self._solver.survival < 1
        if not has_one_start or stops_at_random:
            return False
        stages = (stage_at(model, epoch) for epoch in decision_epochs(model))
        return all(stage.n_expanded == stage.transitions.n_pairs for stage in stages)

    def _rare_effect(self, count: int, visited: Floats | None) -> float:
        """The most that one action's rare, extreme outcomes add to the mean or take from it."""
        model = self._model
        epochs = decision_epochs(model)
        visits = np.full(model.n_states, count) if visited is None else visited
        if stage_at(model, 0) is not stage_at(model, self._solver.rule_epoch(len(epochs))):
            visits = np.minimum(visits, count)  # Each epoch has outcomes of its own.

        effect = self._effect_of_start(count)
        for epoch in epochs:
            stage = stage_at(model, epoch)
            transitions = stage.transitions
            probability = transitions.probability
            draws = visits[transitions.outcome_state]
            has_distributions = stage.n_expanded > transitions.n_outcomes
            if not has_distributions and not (probability * draws < _FEW_DRAWS).any():
                continue

            deviation = self._deviations(epoch)
            mean_squares = deviation**2 + stage.rewards.variances()
            variance = transitions.sum_by_pair(probability * mean_squares)
            threshold = _rare_beyond(variance[transitions.outcome_pair], draws)
            extreme = stage.rewards.tail_mean(deviation, threshold)
            effect_by_pair = transitions.sum_by_pair(probability * extreme * draws / count)
            effect = max(effect, model.discount**epoch * effect_by_pair.max())
        return float(effect)

    def _effect_of_start(self, count: int) -> float:
        """As `_rare_effect`, for the draw of the first state."""
        start = self._model.start
        values = self._values[0]
        deviation = np.abs(values - start @ values)
        is_extreme = deviation > _rare_beyond(start @ deviation**2, count)
        return float(start @ np.where(is_extreme, deviation, 0.0))

    def _deviations(self, epoch: int) -> Floats:
        """(n_outcomes,) each outcome's mean worth, less the mean of its action's."""
        stage = stage_at(self._model, epoch)
        transitions = stage.transitions
        next_values = values_after(self._values, epoch)
        mean_reward = stage.rewards.measured(transitions, lambda support: support.mean)
        worth = mean_reward + self._model.discount * next_values[transitions.next_state]

        # Measured from the action's first outcome, equal worths give exactly 0.
        worth -= worth[transitions.first_outcome[transitions.outcome_pair]]
        mean = transitions.sum_by_pair(transitions.probability * worth)
        return worth - mean[transitions.outcome_pair]

    @cached_property
    def _values(self) -> Floats:
        """The values of states, by epoch as in a plan."""
        if self._given is not None:
            return self._given
        try:
            with warnings.catch_warnings(action="ignore", category=Notice):
                return solve(self._model).values
        except (InputError, SolverError):  # A model without an optimum can still be played.
            return self._model.terminal_rewards[None]
