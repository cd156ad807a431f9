"""Solve a large linear program with HiPO, the interior-point method of HiGHS that factorises.

SciPy's copy of HiGHS lacks it, and offers no way to interrupt a solve.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from smdp_gym.support import Floats, Progress

from ..exact.linear_program import HIGHS_OPTIONS, LARGEST_GAIN

# Left to choose, HiPO analyses every system and ordering, and cannot be interrupted meanwhile.
_ONE_ANALYSIS = {"hipo_system": "normaleq", "hipo_ordering": "metis"}
# HiPO is the fastest by far. It needs some slack, and on a degenerate program it can still stall.
_ATTEMPTS = (
    {"solver": "ipm", **_ONE_ANALYSIS, **dict.fromkeys(HIGHS_OPTIONS, 1e-9)},
    {"solver": "ipx", **HIGHS_OPTIONS},
    {"solver": "simplex", **HIGHS_OPTIONS},
)


class Solution(NamedTuple):
    """An optimal vertex."""

    variables: Floats
    prices: Floats  # what the objective gains for each unit more of a row's bound


def maximise(objective: Floats, matrix: Any, low: Floats, high: Floats) -> Solution | None:
    """Over variables of at least 0 with `low <= matrix @ variables <= high`; None if that fails."""
    import highspy

    solver: Any = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("parallel", "off")
    scale, count = np.abs(objective).max() or 1.0, len(objective)
    solver.addVars(count, np.zeros(count), np.full(count, np.inf))
    solver.changeColsCost(count, np.arange(count), -objective / scale * LARGEST_GAIN)
    solver.addRows(len(low), low, high, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
    with Progress("Solving the linear program") as progress, _deferred_interrupt() as interrupted:

        def check(event: Any) -> None:
            progress.update()
            event.interrupt(interrupted.is_set())

        solver.cbIpmInterrupt.subscribe(check)
        solver.cbSimplexInterrupt.subscribe(check)
        for options in _ATTEMPTS:
            solver.clearSolver()
            for name, value in options.items():
                solver.setOptionValue(name, value)
            solver.run()
            status = solver.getModelStatus()
            if interrupted.is_set() or status in (status.kOptimal, status.kInfeasible):
                break
    if status != status.kOptimal:
        return None
    solution = solver.getSolution()
    prices = -np.array(solution.row_dual) / LARGEST_GAIN * scale
    return Solution(np.array(solution.col_value), prices)


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Hold Ctrl-C back until the block ends, because no exception may pass through the solver."""
    interrupted = threading.Event()
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield interrupted
        return
    signal.signal(signal.SIGINT, lambda *_: interrupted.set())
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if interrupted.is_set():
        raise KeyboardInterrupt
