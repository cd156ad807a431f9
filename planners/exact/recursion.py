"""What every exact planner hands to `induct`."""

from collections.abc import Callable
from dataclasses import dataclass

from smdp_gym.support import Floats


@dataclass(frozen=True)
class Recursion:
    """A Bellman operator.

    Attributes:
        description: For the progress bar.
        step: Takes (epoch, V[epoch + 1], V[epoch] to fill). One that is not exact but for rounding
            gives the most that it can be off.
        flow: With no horizon, takes the values just stepped from, and gives the probability of
            each outcome under a rule that attains the step.
        costly: Whether a step takes longer than solving a linear system.
    """

    description: str
    step: Callable[[int, Floats, Floats], float | None]
    flow: Callable[[Floats], Floats]
    costly: bool = False
