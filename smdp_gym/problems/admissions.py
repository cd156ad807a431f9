"""The paper's admissions example (section II-A2). The paper gives no numbers; these are ours."""

from collections.abc import Sequence
from typing import Literal

from ..model.core import Model
from ..model.data import Start, TerminalRewards, check_horizon
from ..support.errors import whole_number
from ..support.memory import require_memory
from .parts.seasons import Actions, Chances, binomial, read_means, seasonal_model

_TOP_SCORE = 10


def admissions(
    scholarships: int = 5,
    rounds: Sequence[float] = (5.0, 7.0, 6.0, 4.0),
    applicants: int = 5,
    horizon: int | Literal["auto"] | None = "auto",
    *,
    start: Start = None,
    terminal_rewards: TerminalRewards = None,
    discount: float = 1.0,
) -> Model:
    """A committee that must answer each applicant before the next. It is `SMDPAdmissions-v0`.

    One epoch is one applicant, with a binomial score from 0 to 10. The actions are `admit`, which
    pays the score, and `decline`. The states are `"0 left"`, `"1 left"` and so on.

    Args:
        scholarships: How many can be admitted.
        rounds: The mean score in each round.
        applicants: How many apply in a round.
        horizon: The number of applicants in all. The rounds repeat if it is longer than they are.
        start: By default with every scholarship left.
        terminal_rewards: What each state pays at the end; see `Model`.
        discount: The discount per epoch, from 0 to 1.

    Returns:
        The model.

    Raises:
        InputError: If an argument is out of range, or the model would not fit in memory.

    Example:
        >>> from smdp_gym import admissions
        >>> admissions(scholarships=2).states
        ('0 left', '1 left', '2 left')
    """
    scholarships = whole_number("scholarships", scholarships, 1)
    applicants = whole_number("applicants", applicants, 1)
    means = read_means("rounds", rounds, 0, _TOP_SCORE)
    require_memory(len(means) * (2000 * scholarships + 200 * applicants), "this admissions problem")
    if horizon == "auto":
        horizon = len(means) * applicants
    horizon, discount = check_horizon(horizon, discount)

    def actions(scores: Chances, left: int) -> Actions:
        if left == 0:
            return {}
        admit = [(left - 1, probability, score) for score, probability in scores]
        return {"admit": admit, "decline": [(left, 1, 0)]}

    return seasonal_model(
        actions,
        stock=scholarships,
        seasons=[binomial(0, _TOP_SCORE, mean) for mean in means],
        season_length=applicants,
        horizon=horizon,
        start=start,
        terminal_rewards=terminal_rewards,
        discount=discount,
    )
