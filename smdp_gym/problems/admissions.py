"""The paper's admissions example (section II-A2). The paper gives no numbers; these are ours."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from ..model.core import Model, assemble
from ..model.labels import Names
from ..model.settings import check_horizon
from ..model.stage import share
from ..support.errors import whole_number
from ..support.memory import require_memory
from .selection import binomial, cycle, read_means, take_or_pass

_TOP_SCORE = 10


def admissions(
    scholarships: int = 5,
    rounds: Sequence[float] = (5.0, 7.0, 6.0, 4.0),
    applicants: int = 5,
    horizon: int | Literal["auto"] | None = "auto",
    *,
    start: Any = None,
    terminal_rewards: Any = None,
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
    """
    scholarships = whole_number("scholarships", scholarships, 1)
    applicants = whole_number("applicants", applicants, 1)
    means = read_means("rounds", rounds, 0, _TOP_SCORE)
    require_memory(len(means) * (2000 * scholarships + 200 * applicants), "this admissions problem")
    horizon, discount = check_horizon(
        len(means) * applicants if horizon == "auto" else horizon, discount
    )
    names = Names([f"{left} left" for left in range(scholarships + 1)], ("admit", "decline"))
    scores = np.arange(_TOP_SCORE + 1.0)
    by_round = [
        take_or_pass(names, 1, binomial(0, _TOP_SCORE, mean), np.ones(len(scores), int), scores)
        for mean in means
    ]
    stages = share(cycle([stage for stage in by_round for _ in range(applicants)], horizon))
    start = names.states[-1] if start is None else start
    return assemble(stages, names.states, names.actions, horizon, start, terminal_rewards, discount)
