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
from ..policies.markov import PlannedPolicy
from ..policies.plan import Evaluation
from ..solvers.horizons import policy_values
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


def notify_if_far_from_exact(
    adapters: Sequence[PolicyAdapter], mean: float, stderr: float, count: int
) -> bool:
    """Give a notice if `mean` is far from the first policy's exact value, less any second's.

    The policies must have no memory. False if their exact values are out of reach.
    """
    from scipy.special import stdtrit

    model = adapters[0].model
    if any(each.planned is None for each in adapters) and total_outcomes(model) > _MOST_ASKED:
        return False
    try:
        with warnings.catch_warnings(action="ignore", category=Notice):
            results = list(map(_exact, adapters))
    except Exception:  # A policy need not answer for offers that it never meets.
        return False
    exact = results[0].value - sum(each.value for each in results[1:])
    rounding = sum(
        each.error_bound + 1e-9 * abs(each.value) + _ROUNDING * np.abs(each.values).max()
        for each in results
    )
    if abs(mean - exact) > stdtrit(count - 1, _FAR_QUANTILE) * stderr + rounding:
        notify(
            f"the exact value, {exact:.6g}, lies far outside the interval around {mean:.6g}, as "
            f"{count:,} episodes missed rare outcomes that matter: play more, or evaluate exactly"
        )
    return True


def _exact(adapter: PolicyAdapter) -> Evaluation:
    """The policy's exact values, which a plan of this model has already."""
    if isinstance(adapter.planned, PlannedPolicy) and adapter.model.horizon:
        return Evaluation(adapter.model, adapter.planned.values, 0.0)
    return policy_values(adapter.model, adapter.backup())


def count_visits(visited: Floats, indices: Ints) -> None:
    """Add to `visited`, by state, the epochs that begin among these index observations."""
    np.add.at(visited, indices[indices[:, PHASE] == 0, STATE], 1)


class RareOutcomes:
    """How much a model's draws matter, whatever the policy. Next states count by `values`.

    Those are the optimal values unless others are given.
    """

    def __init__(self, model: Model, values: Floats | None = None) -> None:
        self._model = model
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
        elif (effect := self._rare_effect(count, visited)) > stderr:
            notify(
                f"the model has outcomes too rare for {count:,} episodes that could move the "
                f"value by {effect:.3g}, so the interval may be too narrow: use more episodes"
            )

    def matters(self, epoch: int) -> Bools:
        """(n_states,) whether an action of the state has outcomes that differ in worth."""
        stage = stage_at(self._model, epoch)
        transitions = stage.transitions
        differs = (self._leads(epoch) != 0) | (stage.counts > 1)
        return np.bincount(transitions.outcome_state, differs, transitions.n_states) > 0

    def _is_deterministic(self) -> bool:
        model = self._model
        stages = (stage_at(model, epoch) for epoch in decision_epochs(model))
        return (
            np.count_nonzero(model.start) == 1
            and (model.horizon is not None or model.discount in (0, 1))
            and all(stage.n_expanded == stage.transitions.n_pairs for stage in stages)
        )

    def _rare_effect(self, count: int, visited: Floats | None) -> float:
        """The most that one action's rare, extreme outcomes add to the mean or take from it."""
        model = self._model
        visits = np.full(model.n_states, count) if visited is None else visited
        if stage_at(model, 0) is not stage_at(model, model.horizon or 0):
            visits = np.minimum(visits, count)  # Each epoch has outcomes of its own.

        def reach(variance: Any, draws: Any) -> Any:
            # By Chebyshev's inequality, the draws are expected to hold only a few beyond this.
            return np.sqrt(np.maximum(draws, _LEAST_SAMPLE) * variance / _FEW_DRAWS)

        lead = np.abs(self._values[0] - model.start @ self._values[0])
        effect = model.start @ (lead * (lead > reach(model.start @ lead**2, count)))
        for epoch in decision_epochs(model):
            stage = stage_at(model, epoch)
            transitions = stage.transitions
            rewards = stage.rewards
            probability = transitions.probability
            draws = visits[transitions.outcome_state]
            if stage.n_expanded > len(draws) or (probability * draws < _FEW_DRAWS).any():
                lead = self._leads(epoch)
                variance = transitions.sum_by_pair(probability * (lead**2 + rewards.variances()))
                extreme = rewards.tail_mean(lead, reach(variance[transitions.outcome_pair], draws))
                parts = transitions.sum_by_pair(probability * extreme * draws / count)
                effect = max(effect, model.discount**epoch * parts.max())
        return float(effect)

    def _leads(self, epoch: int) -> Floats:
        """(n_outcomes,) each outcome's mean worth, less the mean of its action's."""
        stage = stage_at(self._model, epoch)
        later = values_after(self._values, epoch)
        transitions = stage.transitions
        worth = stage.rewards.measured(transitions, lambda support: support.mean)
        worth = worth + self._model.discount * later[transitions.next_state]
        worth -= worth[transitions.first_outcome[transitions.outcome_pair]]  # Equals give 0.
        mean = transitions.sum_by_pair(transitions.probability * worth)
        return worth - mean[transitions.outcome_pair]

    @cached_property
    def _values(self) -> Floats:
        if self._given is not None:
            return self._given
        try:
            with warnings.catch_warnings(action="ignore", category=Notice):
                return solve(self._model).values
        except (InputError, SolverError):  # A model without an optimum can still be played.
            return self._model.terminal_rewards[None]
