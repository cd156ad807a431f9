"""Reading a table, and starting the command."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import planners
from smdp_gym import Model, grid, read_table

from .paths import beside_solve
from .timing import Comparison, close


def write_table(side: int, scratch: Path) -> tuple[Model, Path]:
    """A grid whose rewards do not vary in time, and its five-column table."""
    import pandas

    model = grid(side, side, 1, terminal_rewards=0).replace(horizon=20)
    path = scratch / f"table-{side}.csv"
    columns = ["state", "action", "next_state", "probability", "reward"]
    pandas.DataFrame(model.outcomes(), columns=columns).to_csv(path, index=False)
    return model, path


def read_and_solve(path: Path) -> planners.Plan:
    return planners.solve(read_table(path, 20))


def reading(side: int, scratch: Path) -> Comparison:
    import pandas

    model, path = write_table(side, scratch)
    return Comparison(
        partial(read_and_solve, path),
        partial(pandas.read_csv, path),
        lambda plan, _: close(plan.values, planners.solve(model).values),
    )


def reading_a_workbook(side: int, scratch: Path) -> Comparison:
    import pandas
    from python_calamine import CalamineWorkbook

    model, table = write_table(side, scratch)
    frame = pandas.read_csv(table)
    path = table.with_suffix(".xlsx")
    frame.to_excel(path, index=False, engine="openpyxl")
    return Comparison(
        partial(read_table, path, 20),
        lambda: CalamineWorkbook.from_path(path).get_sheet_by_index(0).to_python(),
        lambda ours, cells: (
            len(cells) == len(frame) + 1
            and close(planners.solve(ours).values, planners.solve(model).values)
        ),
    )


def solving_a_table(side: int, scratch: Path) -> Comparison:
    model, path = write_table(side, scratch)
    work = partial(planners.solve, read_table(path, 20))
    return beside_solve(work, model, lambda ours, theirs: close(ours.values, theirs.values))


def starting(arguments: str, expected: str, scratch: Path) -> Comparison:
    """New processes: each with an empty cache of kernels, all with Python's bytecode cached."""

    def run(*command: str) -> str:
        environment = {
            **os.environ,
            "NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=scratch),
            "PYTHONPYCACHEPREFIX": str(scratch / "bytecode"),
            "PYTHONDONTWRITEBYTECODE": "",
        }
        return subprocess.check_output([sys.executable, *command], env=environment, text=True)

    return Comparison(
        partial(run, "-m", "smdp_experiments", *arguments.split()),
        partial(run, "-c", "import gymnasium, scipy.sparse"),
        lambda printed, _: expected in printed,
    )
