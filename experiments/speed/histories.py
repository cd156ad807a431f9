"""Reading, fitting and backtesting a long history of fares."""

from functools import partial
from pathlib import Path

import planners
from smdp_gym import offers
from smdp_gym.internal import sample_fares

from ..cli.offer_options import Request
from ..cli.offer_study import Study, study
from .timing import Comparison, close

CAPACITY, WAIT = 480, 3


def write_history(rows: int, scratch: Path) -> tuple[Request, float]:
    """The request for a file of fares, and the value of their model by the general planner."""
    import pandas

    fares, minutes = sample_fares(rows)
    path = scratch / f"fares-{rows}.csv"
    pandas.DataFrame({"fare": fares, "minutes": minutes}).to_csv(path, index=False)
    model = offers(fares, sizes=minutes, capacity=CAPACITY, wait=WAIT)
    request = Request(str(path), reward="fare", size="minutes", capacity=CAPACITY, wait=WAIT)
    return request, planners.solve(model).value


def is_right(result: Study, value: float) -> bool:
    """The fares are independent, so the held-out blocks must earn about the model's value too."""
    if result.backtest is None:
        return False
    earned = result.backtest.blocks["earned"].to_numpy()
    error = 5 * earned.std() / len(earned) ** 0.5
    return close(result.rule.value, value) and abs(earned.mean() - value) < error


def studying(rows: int, scratch: Path) -> Comparison:
    import pandas

    request, value = write_history(rows, scratch)
    return Comparison(
        partial(study, request),
        partial(pandas.read_csv, request.file),
        lambda result, frame: result.rows == len(frame) and is_right(result, value),
    )


def studying_more(rows: int, scratch: Path) -> Comparison:
    (many, value), (few, other) = (write_history(each, scratch) for each in (rows, rows // 10))
    return Comparison(
        partial(study, many),
        partial(study, few),
        lambda long, short: is_right(long, value) and is_right(short, other),
    )
