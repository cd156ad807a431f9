"""Reading, fitting and backtesting a long history of fares."""

from collections.abc import Sized
from functools import partial
from pathlib import Path

import planners
from planners.histories.fitting import fit
from planners.histories.rows import History
from smdp_gym import offers
from smdp_gym.problems.offers import checked_rows, checked_settings, sample_fares

from .timing import Comparison, close

CAPACITY, WAIT = 480, 3


def study(path: Path) -> tuple[float, planners.Backtest]:
    """The value of the rule fitted on all rows, and the backtest."""
    from smdp_gym.files.tables.history import read_history  # It imports Arrow.

    fares, minutes, *_ = read_history(path, reward="fare", size="minutes")
    episode = checked_settings(CAPACITY, None, WAIT, False, 1.0)
    rule = fit(History(*checked_rows(fares, minutes, episode), episode), 0, len(fares))
    return rule.value, planners.backtest(fares, CAPACITY, sizes=minutes, wait=WAIT)


def studying(rows: int, scratch: Path) -> Comparison:
    import pandas

    fares, minutes = sample_fares(rows)
    path = scratch / f"fares-{rows}.csv"
    pandas.DataFrame({"fare": fares, "minutes": minutes}).to_csv(path, index=False)
    value = planners.solve(offers(fares, CAPACITY, sizes=minutes, wait=WAIT)).value

    def check(result: tuple[float, planners.Backtest], frame: Sized) -> bool:
        """The fares are independent, so held-out blocks must earn about the model's value too."""
        earned = result[1].blocks["earned"].to_numpy()
        error = 5 * earned.std() / len(earned) ** 0.5
        return len(frame) == rows and close(result[0], value) and abs(earned.mean() - value) < error

    return Comparison(partial(study, path), partial(pandas.read_csv, path), check)
