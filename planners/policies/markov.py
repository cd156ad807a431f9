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
from ..horizons.choice import solver_for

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
        """The probability of accepting each of some offers, which the model need not hold.

        The three arrays and the result are (n_offers,). A NaN amount stands for the pair's mean
        reward. A next state of -1 says that nothing is shown, and the pair's mean value counts.
        """

    def probabilities(self, indices: Ints) -> Floats:
        """The probability of accepting each index observation; 1 where nothing is shown."""
        probabilities = np.ones(len(indices))
        most_epochs = solver_for(self.model).most_epochs
        for epoch, rows in grouped(indices[:, EPOCH]):
            if epoch == most_epochs:  # These episodes are over.
                continue
            stage = stage_at(self.model, epoch)
            pair, outcome, amounts = decode(stage, indices[rows])
            rule = self.cached_rule(epoch)

            # `decode` gives -1 for an outcome that the model lacks, and for a pair with no choice.
            known = outcome >= 0
            probabilities[rows[known]] = rule.probabilities(stage, outcome[known], amounts[known])
            new = (pair >= 0) & ~known
            if new.any():
                next_state = indices[rows[new], NEXT_STATE]
                probabilities[rows[new]] = self.judge(epoch, pair[new], next_state, amounts[new])
        return probabilities

    def cached_rule(self, epoch: int) -> DecisionRule:
        """`rule(epoch)`, which is kept for the next call."""
        return self.cached("rule", epoch, self.rule)

    def expanded_rule(self, epoch: int) -> DecisionRule:
        """The rule for the expanded stage, in which each value of a distribution is an outcome."""
        stage = stage_at(self.model, epoch)
        return self.cached(
            "expanded", epoch, lambda _: self.rule(epoch).expanded(stage), stage.n_expanded
        )

    def cached(self, name: str, epoch: int, make: Callable[[int], _T], size: int = 0) -> _T:
        """`make(epoch)`, which is kept under `name` until the cache is full.

        `size` is the number of its entries, by default one for each of the epoch's outcomes.
        """
        found = self._cache.get((name, epoch))
        if found is None:
            if size == 0:
                size = stage_at(self.model, epoch).transitions.n_outcomes
            if len(self._cache) * size > _CACHED_OUTCOMES:
                self._cache.clear()
            found = make(epoch)
            self._cache[name, epoch] = found
        return found

    def amounts_or_means(self, epoch: int, pair: Ints, amounts: Floats) -> Floats:
        """`amounts`, with the mean reward of its pair in place of each NaN."""
        stage = stage_at(self.model, epoch).averaged()
        transitions = stage.transitions
        mean = transitions.sum_by_pair(transitions.probability * stage.outcome_rewards())
        return np.where(np.isnan(amounts), mean[pair], amounts)


class PlannedPolicy(MarkovPolicy):
    """A plan's policy. In each epoch it makes the best choices, given the next epoch's values.

    It finds each rule when asked, so a plan stores only values. Where those choices would not do,
    as under constraints, the solver gives `rules` instead.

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

        # The copy has threads of its own, so that several callers can ask at once.
        backup = copy(self.backup)
        backup.threads = Threads(backup.threads.count) if threads is None else threads
        return backup.rule_for(epoch, self.next_values(epoch))

    def next_values(self, epoch: int) -> Floats:
        """(n_states,) the values after `epoch`."""
        return values_after(self.values, epoch)

    def continuation(self, epoch: int) -> Floats:
        """(n_pairs,) what rejecting is worth if the policy is followed after; NaN if it cannot."""
        rule = self.cached_rule(epoch)
        return backup_for(self.model).continuation(epoch, rule, self.next_values(epoch))

    def cutoffs(self, epoch: int) -> Floats | None:
        """(n_outcomes,) the least amounts accepted; None if the rule does not go by amounts."""
        rule = self.cached_rule(epoch)
        if self.rules is not None or not isinstance(self.backup, SequentialBackup):
            return rule.cutoffs
        return self.backup.cutoffs(epoch, rule, self.next_values(epoch))

    @override
    def judge(self, epoch: int, pair: Ints, next_state: Ints, amounts: Floats) -> Array:
        transitions = stage_at(self.model, epoch).transitions
        is_unseen = transitions.pair_marked[pair]
        cutoffs = self.cached("cutoffs", epoch, self.cutoffs)
        if cutoffs is None:
            self._refuse_new_amounts(epoch, pair[~is_unseen], amounts[~is_unseen])

        amounts = self.amounts_or_means(epoch, pair, amounts)
        threshold = self.continuation(epoch)[pair]
        q_values = self._q_values(epoch, pair, next_state, amounts)
        # An action that cannot be rejected has the threshold NaN, and so is never worse.
        is_worse = q_values < threshold - TIE * np.abs(threshold)
        answers = ~is_worse

        if cutoffs is not None:  # For a move that the model has, they also settle ties.
            move = transitions.first_of_move(pair, next_state)
            answers = np.where(move >= 0, amounts >= cutoffs[move], answers)

        # An unseen action gets the same answer whatever it would have shown.
        unseen_answers = self.cached_rule(epoch).accept[transitions.first_outcome[pair]]
        return np.where(is_unseen, unseen_answers, answers)

    def _q_values(self, epoch: int, pair: Ints, next_state: Ints, amounts: Floats) -> Floats:
        """(n_offers,) what accepting each is worth. Where nothing is shown, it is the mean."""
        next_values = self.next_values(epoch)
        q_values = amounts + self.model.discount * next_values[next_state]
        shows_nothing = next_state < 0
        if not shows_nothing.any():
            return q_values

        transitions = stage_at(self.model, epoch).transitions
        by_outcome = outcome_values(self.model, epoch, next_values)
        means = transitions.sum_by_pair(transitions.probability * by_outcome)
        return np.where(shows_nothing, means[pair], q_values)

    def _refuse_new_amounts(self, epoch: int, pair: Ints, amounts: Floats) -> None:
        """Raise if any of these offers names an amount. Only cut-offs could judge it."""
        with_amount = np.flatnonzero(~np.isnan(amounts))
        if not with_amount.size:
            return

        first = with_amount[0]
        transitions = stage_at(self.model, epoch).transitions
        names = Names(self.model.states, self.model.actions, epoch)
        place = names.place(transitions.pair_state[pair[first]], transitions.action[pair[first]])
        raise InputError(
            f"{place}: a plan without cut-offs, such as a constrained plan, cannot judge an "
            f"amount that it has not seen, such as {amounts[first]:.15g}; solve this model instead"
        )
