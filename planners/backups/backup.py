"""One step of the recursion: from the next epoch's values to this epoch's."""

from abc import ABC, abstractmethod
from copy import copy
from typing import ClassVar, Literal

import numpy as np

from smdp_gym import Model
from smdp_gym.model.data import expanded, stage_at
from smdp_gym.model.rewards import Level
from smdp_gym.model.stage import Stage
from smdp_gym.support import Floats, Kernel, frozen

from . import kernels
from .kernels import Arrays
from .rule import DecisionRule
from .threads import Threads, by_outcomes


class Backup(ABC):
    """One way to choose in an epoch. The solvers turn it into values, for any kind of horizon.

    A subclass needs only `greedy`. With no horizon, that must pick the best of a set of rules which
    does not depend on the rewards, as the solvers also try it on other rewards.

    The other methods are there to be made quicker, and the attributes tell the solvers which
    shortcuts they may take. Values are (n_states,) arrays; `next_values` are not discounted.

    Attributes:
        model: The model that it works on, and whose outcomes its rules are by. By default each
            distribution is expanded.
        description: For the progress bar.
        is_costly: Whether a step takes longer than solving a linear system. Its rules are then
            kept, where others are found again from the values.
        is_sparse: Whether `accept` is an array of truth values, so that following a rule is
            cheaper than finding one.
        sweep_direction: "up" or "down", if `maximise` fills `out` state by state in that
            direction, and so can work in place.
        rounding_terms: How many roundings each outcome adds to a step.
        error: The most that the last step can be off, beyond its rounding.
    """

    description: ClassVar[str] = "Solving"
    is_costly: ClassVar[bool] = False
    is_sparse: ClassVar[bool] = False
    sweep_direction: ClassVar[Literal["up", "down"] | None] = None
    rounding_terms = 1
    error = 0.0

    def __init__(self, model: Model, threads: Threads) -> None:
        self.model = self.prepared(model)
        self.threads = threads

    @staticmethod
    def prepared(model: Model) -> Model:
        """The form of `model` that this backup can read."""
        return expanded(model)

    def like(self, model: Model, threads: Threads | None = None) -> "Backup":
        """The same way to choose, on another model."""
        twin = copy(self)
        twin.model = self.prepared(model)
        twin.threads = threads or self.threads
        return twin

    @abstractmethod
    def greedy(self, epoch: int, next_values: Floats, out: Floats) -> DecisionRule:
        """The best rule. `out` receives its values, and a terminal state's terminal reward."""

    def maximise(self, epoch: int, next_values: Floats, out: Floats) -> None:
        """`greedy`, where only the values are wanted."""
        self.greedy(epoch, next_values, out)

    def maximise_rows(self, rows: Floats) -> int:
        """`maximise` for one or more epochs, from the latest backwards. Returns how many.

        `rows` (n, n_states) is for the epochs 0 to n - 1, and only its last row is known.
        """
        epoch = len(rows) - 2
        self.maximise(epoch, rows[epoch + 1], rows[epoch])
        return 1

    def rule_for(self, epoch: int, next_values: Floats) -> DecisionRule:
        """`greedy`, where only the rule is wanted."""
        return self.greedy(epoch, next_values, np.empty_like(next_values))

    def first_rule(self) -> DecisionRule | None:
        """With no horizon and no discount: a rule that ends, to keep where no other is better."""
        return None

    def evaluate(self, epoch: int, rule: DecisionRule, next_values: Floats, out: Floats) -> None:
        """Fill `out` with the values of following `rule`."""
        transitions = stage_at(self.model, epoch).transitions
        taken = self.occupancy(epoch, rule)
        q_value = outcome_values(self.model, epoch, next_values)
        expected = transitions.sum_by_state(taken * q_value)
        out[:] = np.where(transitions.is_terminal, self.model.terminal_rewards, expected)

    def offer_probabilities(self, epoch: int, rule: DecisionRule) -> Floats:
        """(n_outcomes,) the probability that each outcome is drawn, given its state."""
        stage = stage_at(self.model, epoch)
        transitions = stage.transitions
        reach = np.empty(transitions.n_pairs)
        unread_values = self.model.terminal_rewards
        self.sweep(kernels.reach, stage, unread_values, rule.accept, rule.order, reach)
        return np.repeat(reach, np.diff(transitions.first_outcome)) * transitions.probability

    def occupancy(self, epoch: int, rule: DecisionRule) -> Floats:
        """(n_outcomes,) the probability that the epoch ends with each outcome, given its state."""
        return self.offer_probabilities(epoch, rule) * rule.accept

    def sweep(
        self, kernel: Kernel, stage: Stage, next_values: Floats, *more: object, effort: int = 1
    ) -> None:
        """Call `kernel(low, high, arrays, *more)` on pieces that cover all states.

        `effort` is the number of inner-loop turns that one outcome costs the kernel.
        """
        work = effort * stage.transitions.n_outcomes + self.model.n_states
        arrays = arrays_of(self.model, stage, next_values)
        self.threads.share(kernel, by_outcomes(stage.transitions), work, arrays, *more)


def arrays_of(model: Model, stage: Stage, next_values: Floats) -> Arrays:
    """What a kernel reads of one of the model's stages."""
    transitions = stage.transitions
    amount = stage.rewards.amount
    level = stage.rewards.level
    by_pair = level != Level.STATE
    outcome_reward = amount if level == Level.OUTCOME else None
    return Arrays(
        transitions.first_pair.view(np.uint32),
        transitions.first_outcome.view(np.uint32),
        transitions.next_state.view(np.uint32),
        transitions.probability,
        amount,
        by_pair,
        outcome_reward,
        model.terminal_rewards,
        discounted(next_values, model.discount),
        transitions.unseen,
    )


def discounted(values: Floats, discount: float) -> Floats:
    """A read-only `discount * values`, as numba would compile again for a writable array."""
    return frozen(values.view() if discount == 1 else discount * values)


def values_after(values: Floats, epoch: int) -> Floats:
    """V[epoch + 1]. With no horizon, `values` has a single row that holds for every epoch."""
    last_row = len(values) - 1
    row: Floats = values[min(epoch + 1, last_row)]
    return row


def outcome_values(model: Model, epoch: int, next_values: Floats) -> Floats:
    """(n_outcomes,) Q(k, o): what accepting each outcome is worth, with a distribution's mean."""
    stage = stage_at(model, epoch).averaged()
    discounted_values = model.discount * next_values
    return stage.outcome_rewards() + discounted_values[stage.transitions.next_state]
