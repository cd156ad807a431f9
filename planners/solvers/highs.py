"""The front end to HiGHS, for the paper's linear program and the one with caps.

SciPy's copy of HiGHS lacks HiPO, keeps no basis from one solve to the next, and cannot be
interrupted.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from smdp_gym.support import Floats, Ints, Progress

_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
# Those tolerances are absolute, so the objective's largest coefficient is scaled to this.
_LARGEST_GAIN = 1e3
_PRIMAL_SIMPLEX = 4  # a value of the option "simplex_strategy"

Methods = tuple[dict[str, Any], ...]  # Options to try, one after the other.

# Left to choose, HiPO analyses every system and ordering, and cannot be interrupted meanwhile.
_ONE_ANALYSIS = {"hipo_system": "normaleq", "hipo_ordering": "metis"}
# HiPO, the interior-point method "ipm", is the fastest by far.
# It needs some slack, and on a degenerate program it can still stall.
LARGE: Methods = (
    {"solver": "ipm", **_ONE_ANALYSIS, **dict.fromkeys(_TOLERANCES, 1e-9)},
    {"solver": "ipx", **_TOLERANCES},
    {"solver": "simplex", **_TOLERANCES},
)
# From its last basis, the primal simplex method ends before presolving would.
SMALL: Methods = (
    {"solver": "simplex", "presolve": "off", "simplex_strategy": _PRIMAL_SIMPLEX, **_TOLERANCES},
)
# For where that fails: the default simplex method, with presolving.
CAREFUL: Methods = ({"solver": "simplex", **_TOLERANCES},)


class Vertex(NamedTuple):
    """An optimal vertex."""

    variables: Floats  # (n_columns,)
    prices: Floats  # (n_rows,) what the objective gains for each unit more of a row's bound


def sparse_matrix(shape: tuple[int, int], *blocks: tuple[Ints, Ints, Any]) -> Any:
    """A sparse array from blocks of (rows, columns, one value or many); repeats add up."""
    from scipy import sparse

    broadcast = [np.broadcast_arrays(*block) for block in blocks]
    rows = np.concatenate([block_rows for block_rows, _, _ in broadcast])
    columns = np.concatenate([block_columns for _, block_columns, _ in broadcast])
    entries = np.concatenate([block_entries for _, _, block_entries in broadcast])
    return sparse.csr_array((entries.astype(np.float64), (rows, columns)), shape=shape)


def scale_of(coefficients: Floats) -> float:
    """What to divide by so that the largest absolute coefficient is 1. It is 1 if all are 0."""
    largest = float(np.abs(coefficients).max())
    return 1.0 if largest == 0 else largest


class LinearProgram:
    """Variables of at least 0 with `low <= matrix @ variables <= high`, for a CSR `matrix`."""

    def __init__(self, matrix: Any, low: Floats, high: Floats, methods: Methods) -> None:
        import highspy

        solver: Any = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("parallel", "off")
        n_columns = matrix.shape[1]
        solver.addVars(n_columns, np.zeros(n_columns), np.full(n_columns, np.inf))
        solver.addRows(len(low), low, high, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
        self._solver = solver
        self._methods = methods

    def maximise(self, objective: Floats) -> Vertex | None:
        """The vertex with the most `objective @ variables`, or None if no method finds one.

        A further call starts from the last solution.
        """
        solver = self._solver
        scale = scale_of(objective)
        costs = -objective / scale * _LARGEST_GAIN  # HiGHS minimises.
        solver.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)

        for options in self._methods:
            for name, value in options.items():
                solver.setOptionValue(name, value)
            self._run()

            status = solver.getModelStatus()
            if status == status.kOptimal:
                solution = solver.getSolution()
                prices = -np.array(solution.row_dual) / _LARGEST_GAIN * scale
                return Vertex(np.array(solution.col_value), prices)
            if status == status.kInfeasible:
                break
            solver.clearSolver()
        return None

    def _run(self) -> None:
        """Run HiGHS once; for a large program, with a progress bar and an eye on Ctrl-C."""
        solver = self._solver
        if self._methods is not LARGE:  # Checking at each step would take longer than the solve.
            solver.run()
            return

        with Progress("Solving the linear program") as progress, _deferred_interrupt() as pressed:

            def check(event: Any) -> None:
                progress.update()
                event.interrupt(pressed.is_set())

            for callback in (solver.cbIpmInterrupt, solver.cbSimplexInterrupt):
                callback.clear()
                callback.subscribe(check)
            solver.run()


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Hold Ctrl-C back until the block ends, because no exception may pass through the solver."""
    interrupted = threading.Event()
    is_main_thread = threading.current_thread() is threading.main_thread()
    has_default_handler = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (is_main_thread and has_default_handler):
        yield interrupted
        return

    signal.signal(signal.SIGINT, lambda *_: interrupted.set())
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if interrupted.is_set():
        raise KeyboardInterrupt
