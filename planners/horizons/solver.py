"""What a kind of horizon decides: how a backup is repeated, and how epochs are counted."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

from typing_extensions import override

from smdp_gym import Model

from ..backups.backup import Backup
from ..backups.fixed import FixedBackup
from .solution import NO_LIMITS, Limits, Solution


class Solver(ABC):
    """Turns a backup, which is one step of the recursion, into the values of whole episodes.

    There is one subclass for each kind of horizon, and `solver_for(model)` picks it. Planners ask
    the solver whatever depends on that kind, and do not test the horizon themselves. A solver only
    holds its model, so it is cheap to make.

    A subclass sets the two flags, and gives `optimise`, `most_epochs`, `weight` and `survival`.
    It must take any `Backup` whose model has the horizon and the discount of its own. It reads
    stages and rewards from the backup's model, which may be another form of its own.

    A simulation can discount in two ways: by weighting each reward, or by stopping at random.
    Whichever a solver picks, `weight(epoch) * survival**epoch` is `discount**epoch`.

    Attributes:
        model: The model whose horizon and discount it stands for.
        always_ends: Whether every simulated episode ends, whatever the policy does.
        is_stationary: Whether one rule and one row of values serve all epochs.
    """

    always_ends: ClassVar[bool]
    is_stationary: ClassVar[bool]

    def __init__(self, model: Model) -> None:
        self.model = model

    @abstractmethod
    def optimise(self, backup: Backup, limits: Limits = NO_LIMITS) -> Solution:
        """The best values that `backup` allows, with a bound on their error.

        The solution holds its rules if the backup is costly, or if the greedy rules of the values
        would not do. A solver that iterates obeys `limits`.
        """

    def evaluate(self, backup: FixedBackup) -> Solution:
        """The values of the backup's policy, with a bound on their error."""
        # A fixed backup allows one policy only, so that policy is its optimum.
        return self.optimise(backup)

    def require_playable(self, backup: FixedBackup) -> None:  # noqa: B027
        """Refuse a policy whose episodes cannot be played to their end. None is, if all end."""

    @property
    @abstractmethod
    def most_epochs(self) -> float:
        """The horizon, or inf if there is none."""

    def is_last(self, epoch: int) -> bool:
        """Whether the horizon ends every episode after this epoch."""
        return epoch + 1 == self.most_epochs

    def rule_epoch(self, epoch: int) -> int:
        """The epoch whose rule and values hold in `epoch`: itself, or 0 if stationary."""
        return 0 if self.is_stationary else epoch

    def epoch_label(self, epoch: int) -> int | None:
        """What a table shows as the epoch of a rule: None if it holds in every epoch."""
        return None if self.is_stationary else epoch

    @abstractmethod
    def weight(self, epoch: int) -> float:
        """The factor on a reward that a simulated episode earns in `epoch`.

        A terminal reward that follows that epoch's move has `weight(epoch + 1)`.
        """

    @property
    @abstractmethod
    def survival(self) -> float:
        """The probability that the discount lets a simulated episode go on after an epoch."""


class StationarySolver(Solver):
    """A solver for no horizon. A simulation discounts by stopping at random, so that it ends."""

    is_stationary = True

    @property
    @override
    def most_epochs(self) -> float:
        return math.inf

    @override
    def weight(self, epoch: int) -> float:
        return 1.0

    @property
    @override
    def survival(self) -> float:
        return self.model.discount
