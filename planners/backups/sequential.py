"""Backups that view actions in the model's order, and the best one for listed outcomes."""

import numpy as np
from typing_extensions import override

from smdp_gym import Model
from smdp_gym.model.data import stage_at
from smdp_gym.model.rewards import Rewards
from smdp_gym.support import Floats

from . import kernels
from .backup import Backup, discounted
from .rule import DecisionRule, cutoffs_for


class SequentialBackup(Backup):
    """Views a state's actions one by one, in the model's order, as the environment does.

    So its rules can be put as cut-offs, and it can evaluate any rule that keeps that order.
    """

    @staticmethod
    @override
    def prepared(model: Model) -> Model:
        return model

    @override
    def evaluate(
        self,
        epoch: int,
        rule: DecisionRule,
        next_values: Floats,
        out: Floats,
        continuation: Floats | None = None,
    ) -> None:
        """As for any backup. `continuation` (n_pairs,) receives what rejecting is worth."""
        stage = stage_at(self.model, epoch).averaged()
        self.sweep(kernels.evaluate, stage, next_values, out, rule.accept, continuation)

    def continuation(self, epoch: int, rule: DecisionRule, next_values: Floats) -> Floats:
        """(n_pairs,) W(k + 1): what rejecting is worth under `rule`; NaN for a last action."""
        transitions = stage_at(self.model, epoch).transitions
        continuation = np.empty(transitions.n_pairs)
        self.evaluate(epoch, rule, next_values, np.empty_like(next_values), continuation)
        continuation[transitions.pair_forced] = np.nan
        return continuation

    def cutoffs(self, epoch: int, rule: DecisionRule, next_values: Floats) -> Floats:
        """(n_outcomes,) the least amounts accepted by `rule`, the greedy one for `next_values`."""
        if rule.cutoffs is not None:
            return rule.cutoffs
        transitions = stage_at(self.model, epoch).transitions
        continuation = self.continuation(epoch, rule, next_values)
        discounted_values = self.model.discount * next_values
        return cutoffs_for(transitions, continuation, discounted_values, rule.accept)

    def rule_from(self, epoch: int, cutoffs: Floats) -> DecisionRule:
        """The rule that accepts the (n_outcomes,) amounts `cutoffs` or more."""
        accept = stage_at(self.model, epoch).outcome_rewards() >= cutoffs
        return DecisionRule(accept, cutoffs)

    def magnitudes(self, epoch: int, rule: DecisionRule) -> Rewards:
        """The mean absolute amount that each outcome pays when `rule` accepts it."""
        return stage_at(self.model, epoch).rewards.magnitudes()


class EnumeratedBackup(SequentialBackup):
    """The optimal choice where each outcome pays one amount, in one pass over the outcomes."""

    is_sparse = True
    sweep_direction = "down"

    @override
    def greedy(self, epoch: int, next_values: Floats, out: Floats) -> DecisionRule:
        stage = stage_at(self.model, epoch)
        accept = np.empty(stage.transitions.n_outcomes, bool)
        self.sweep(kernels.threshold, stage, next_values, out, accept)
        return DecisionRule(accept)

    @override
    def maximise(self, epoch: int, next_values: Floats, out: Floats) -> None:
        self.sweep(kernels.threshold, stage_at(self.model, epoch), next_values, out, None)

    def evaluate_greedy(
        self, epoch: int, planned_values: Floats, next_values: Floats, out: Floats
    ) -> None:
        """`evaluate` for the greedy rule of `planned_values`, without making that rule."""
        stage = stage_at(self.model, epoch)
        planned = discounted(planned_values, self.model.discount)
        self.sweep(kernels.evaluate_greedy, stage, next_values, out, planned)
