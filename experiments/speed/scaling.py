"""Time and memory against size. Each size runs in a new process, so that its peak is its own."""

import multiprocessing
import sys
import tracemalloc
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from timeit import Timer
from typing import TypeVar

import planners
from smdp_gym import grid
from smdp_gym.model.data import stage_at

from . import stock
from .files import read_and_solve, write_table
from .paths import HORIZON
from .timing import unless_out_of_reach

TABLE_SIDE = 200  # A million rows.
SIDES = (10, 32, 100, 316, 1000, 3162)

_T = TypeVar("_T")


def measure_scaling(sides: Iterable[int]) -> list[dict[str, float]]:
    points = []
    for side in sides:
        with unless_out_of_reach(f"the {side}x{side} grid"):
            points.append(_in_new_process(partial(_measure, side)))
    return points


def measure_table(side: int, scratch: Path) -> float:
    """The peak bytes of a process that reads and solves a grid's table."""
    return _in_new_process(partial(_peak_after, read_and_solve, write_table(side, scratch)[1]))


def measure_stock() -> float:
    """The peak bytes of a process that builds and solves the stock of `stock`."""
    return _in_new_process(partial(_peak_after, _sell, stock.PRICES))


def _sell(count: int) -> None:
    planners.solve(stock.stock_model(stock.sample_prices(count), stock.UNITS))


def _in_new_process(function: Callable[[], _T]) -> _T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function).result()


def _measure(side: int) -> dict[str, float]:
    planners.solve(grid(4, 4, 2000))  # Enough work to load the compiled kernel.
    tracemalloc.start()
    model = grid(side, side, HORIZON)
    resident = _peak_after(planners.solve, model)
    allocated = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    states = model.n_states
    outcomes = stage_at(model, 0).expanded().transitions.n_outcomes
    solve_seconds = min(Timer(partial(planners.solve, model)).repeat(5, 1))
    del model
    return {
        "states": states,
        "outcomes": outcomes,
        "build_seconds": min(Timer(partial(grid, side, side, HORIZON)).repeat(5, 1)),
        "solve_seconds": solve_seconds,
        "allocated_bytes": allocated,
        "process_bytes": resident,
    }


def _peak_after(work: Callable[[_T], object], argument: _T) -> float:
    """The most bytes that this process has held. `ru_maxrss` would start from the parent's."""
    work(argument)
    if sys.platform != "linux":
        return float("nan")
    with open("/proc/self/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
