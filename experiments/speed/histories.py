"""Reading, fitting and backtesting long histories."""

import json
import subprocess
import sys
from collections.abc import Sized
from functools import partial
from pathlib import Path

import numpy as np

import planners
from planners.histories.fitting import fit
from planners.histories.rows import History
from smdp_gym import offers
from smdp_gym.problems.offers import checked_rows, checked_settings, sample_fares
from smdp_gym.support import standard_error

from .timing import Comparison, close

CAPACITY = 480
WAIT = 3


def study(path: Path) -> tuple[float, planners.Backtest]:
    """The value of the rule fitted on all rows, and the backtest."""
    from smdp_gym.files.tables.history import read_history  # It imports Arrow.

    rows = read_history(path, reward="fare", size="minutes")
    fares = rows.rewards
    minutes = rows.sizes
    episode = checked_settings(CAPACITY, horizon=None, wait=WAIT, must_fill=False, discount=1.0)
    rewards, sizes = checked_rows(fares, minutes, episode)
    rule = fit(History(rewards, sizes, episode), 0, len(fares))
    return rule.value, planners.backtest(fares, CAPACITY, sizes=minutes, wait=WAIT)


def studying(rows: int, scratch: Path) -> Comparison:
    import pandas

    fares, minutes = sample_fares(rows)
    path = scratch / f"fares-{rows}.csv"
    pandas.DataFrame({"fare": fares, "minutes": minutes}).to_csv(path, index=False)
    value = planners.solve(offers(fares, CAPACITY, sizes=minutes, wait=WAIT)).value

    def check(result: tuple[float, planners.Backtest], frame: Sized) -> bool:
        """The fares are independent, so held-out blocks must earn about the model's value too."""
        fitted_value, backtest = result
        earned = backtest.blocks["earned"].to_numpy()
        earns_its_value = abs(earned.mean() - value) < 5 * standard_error(earned)
        return len(frame) == rows and close(fitted_value, value) and earns_its_value

    return Comparison(partial(study, path), partial(pandas.read_csv, path), check)


def spending(rows: int, capacity: int, horizon: int, scratch: Path) -> Comparison:
    """The whole command, in a new process, on a log of advertisements with 300 prices."""
    import pandas

    generator = np.random.default_rng(0)
    prices = generator.integers(1, 301, rows)
    worth = (generator.lognormal(size=rows) * prices**0.5).round(4)
    path = scratch / "advertisements.csv"
    pandas.DataFrame({"worth": worth, "price": prices}).to_csv(path, index=False)
    model = offers(worth, capacity, horizon, sizes=prices)
    options = f"--reward worth --size price --capacity {capacity} --horizon {horizon} --json"
    command = [sys.executable, "-m", "smdp_experiments", "offers", str(path), *options.split()]

    def check(output: bytes, plan: planners.Plan) -> bool:
        summary = json.loads(output)
        return close(summary["value"], plan.value) and summary["backtest"] is not None

    run = partial(subprocess.check_output, command)
    return Comparison(run, partial(planners.solve, model), check)
