"""A policy as a function from the epoch to a decision rule, and the one that a plan holds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, TypeVar

import numpy as np
from typing_extensions import override

from smdp_gym import InputError, Model
from smdp_gym.envs.observations import EPOCH, NEXT_STATE, decode
from smdp_gym.model.data import stage_at
from smdp_gym.model.labels import Names
from smdp_gym.support import Array, Floats, Ints, grouped

from ..backups.backup import Backup, outcome_values, values_after
from ..backups.distributions import backup_for
from ..backups.kernels import TIE
from ..backups.rule import DecisionRule
from ..backups.sequential import SequentialBackup
from ..backups.threads import Threads

_CACHED_OUTCOMES = 2**26
_T = TypeVar("_T")


class MarkovPolicy(ABC):
    """A decision rule for each epoch, and a way to judge offers that the model deems impossible.

    Attributes:
        model: The model whose outcomes the rules are by.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self._cache: dict[tuple[str, int], Any] = {}

    @property
    @abstractmethod
    def origin(self) -> "PlannedPolicy":
        """The policy as it was solved for."""

    @abstractmethod
    def rule(self, epoch: int, threads: Threads | None = None) -> DecisionRule:
        """The rule of one of the `decision_epochs`, found on these `threads` or on its own."""

    @abstractmethod
    def judge(self, epoch: int, pair: Ints, next_state: Ints, amounts: Floats) -> Array:
        """The probability of accepting any offers of these pairs.

        A NaN amount stands for its mean. So does a next state of -1, where nothing is shown.
        """

    def probabilities(self, indices: Ints) -> Floats:
        """The probability of accepting each index observation; 1 where nothing is shown."""
        probabilities = np.ones(len(indices))
        for epoch, rows in grouped(indices[:, EPOCH]):
            if epoch == self.model.horizon:
                continue
            stage = stage_at(self.model, epoch)
            pair, outcome, amounts = decode(stage, indices[rows])
            rule = self.cached("rule", epoch, self.rule)
            known = outcome >= 0
            probabilities[rows[known]] = rule.probabilities(stage, outcome[known], amounts[known])
            if (new := (pair >= 0) & ~known).any():
                next_state = indices[rows[new], NEXT_STATE]
                probabilities[rows[new]] = self.judge(epoch, pair[new], next_state, amounts[new])
        return probabilities

    def expanded_rule(self, epoch: int) -> DecisionRule:
        """The rule by the outcomes of the expanded stage."""
        stage = stage_at(self.model, epoch)
        return self.cached(
            "expanded", epoch, lambda _: self.rule(epoch).expanded(stage), stage.n_expanded
        )

    def cached(self, name: str, epoch: int, make: Callable[[int], _T], size: int = 0) -> _T:
        """`make(epoch)`, kept while there is room. It has `size` entries, or one an outcome."""
        if (found := self._cache.get((name, epoch))) is None:
            size = size or stage_at(self.model, epoch).transitions.n_outcomes
            if len(self._cache) * size > _CACHED_OUTCOMES:
                self._cache.clear()
            found = self._cache[name, epoch] = make(epoch)
        return found

    def amounts_or_means(self, epoch: int, pair: Ints, amounts: Floats) -> Floats:
        """`amounts`, with the mean reward of its pair in place of each NaN."""
        stage = stage_at(self.model, epoch).averaged()
        transitions = stage.transitions
        mean = transitions.sum_by_pair(transitions.probability * stage.outcome_rewards())
        return np.where(np.isnan(amounts), mean[pair], amounts)


class PlannedPolicy(MarkovPolicy):
    """The greedy rules of a backup for some values, unless a solver gave `rules` of its own.

    Attributes:
        problem: The model that was solved. `model` is that as the backup sees it: expanded, or
            for a standard plan with every action unseen.
        values: As `Plan.values`.
    """

    def __init__(
        self,
        problem: Model,
        values: Floats,
        backup: Backup,
        rules: Sequence[DecisionRule] | None = None,
    ) -> None:
        super().__init__(backup.model)
        self.problem = problem
        self.values = values
        self.backup = backup
        self.rules = rules

    @property
    @override
    def origin(self) -> "PlannedPolicy":
        return self

    @override
    def rule(self, epoch: int, threads: Threads | None = None) -> DecisionRule:
        if self.rules is not None:
            return self.rules[epoch]
        backup = copy(self.backup)
        backup.threads = threads or Threads(backup.threads.count)
        return backup.rule_for(epoch, self.next_values(epoch))

    def next_values(self, epoch: int) -> Floats:
        """(n_states,) the values after `epoch`."""
        return values_after(self.values, epoch)

    def continuation(self, epoch: int) -> Floats:
        """(n_pairs,) what rejecting is worth if the policy is followed after; NaN if it cannot."""
        rule = self.cached("rule", epoch, self.rule)
        return backup_for(self.model).continuation(epoch, rule, self.next_values(epoch))

    def cutoffs(self, epoch: int) -> Floats | None:
        """(n_outcomes,) the least amounts accepted; None if the rule does not go by amounts."""
        rule = self.cached("rule", epoch, self.rule)
        if self.rules is not None or not isinstance(self.backup, SequentialBackup):
            return rule.cutoffs
        return self.backup.cutoffs(epoch, rule, self.next_values(epoch))

    @override
    def judge(self, epoch: int, pair: Ints, next_state: Ints, amounts: Floats) -> Array:
        model = self.model
        transitions = stage_at(self.model, epoch).transitions
        shown = (
            np.ones(len(pair), bool) if transitions.unseen is None else ~transitions.unseen[pair]
        )
        cutoffs = self.cached("cutoffs", epoch, self.cutoffs)
        if cutoffs is None and (new := np.flatnonzero(~np.isnan(amounts) & shown)).size:
            state = transitions.pair_state[pair[new[0]]]
            action = transitions.action[pair[new[0]]]
            raise InputError(
                f"{Names(model.states, model.actions, epoch).place(state, action)}: a plan without "
                "cut-offs, such as a constrained plan, cannot judge an amount that it has not "
                f"seen, such as {amounts[new[0]]:.15g}; solve this model instead"
            )
        amounts = self.amounts_or_means(epoch, pair, amounts)
        threshold = self.continuation(epoch)[pair]
        worth = amounts + model.discount * self.next_values(epoch)[next_state]
        if (next_state < 0).any():
            q_value = outcome_values(model, epoch, self.next_values(epoch))
            means = transitions.sum_by_pair(transitions.probability * q_value)
            worth = np.where(next_state < 0, means[pair], worth)
        answers = ~(worth < threshold - TIE * np.abs(threshold))
        if cutoffs is not None:  # Where they are known, they also settle ties.
            move = transitions.first_of_move(pair, next_state)
            answers = np.where(move >= 0, amounts >= cutoffs[move], answers)
        accept = self.cached("rule", epoch, self.rule).accept
        return np.where(shown, answers, accept[transitions.first_outcome[pair]])
