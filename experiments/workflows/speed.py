"""Time the chosen rows beside their peers, and measure how time and memory scale."""

import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from smdp_gym import InputError
from smdp_gym.support import Progress, quote

from ..speed import scaling
from ..speed.rows import all_rows
from ..speed.timing import measure, unless_out_of_reach


@dataclass
class SpeedResults:
    """The JSON of `smdp speed`. The last three fields come from the row `scaling`."""

    rows: dict[str, dict[str, Any]] = field(default_factory=dict)
    scaling: list[dict[str, float]] = field(default_factory=list)
    table_process_bytes: float | None = None
    stock_process_bytes: float | None = None


def measure_speed(names: list[str] | None, rounds: int) -> SpeedResults:
    """Measure these rows, or all. One that does not fit in memory is left out, with a notice."""
    results = SpeedResults()
    # An outer progress bar that never shows keeps the planners' own out of the timings.
    with tempfile.TemporaryDirectory() as scratch, Progress(""):
        rows = all_rows(Path(scratch))
        known = [*rows, "scaling"]
        chosen = names if names else known
        for name in chosen:
            if name not in known:
                raise InputError(f"unknown row {quote(name)}; choose {', '.join(known)}")

        for name in chosen:
            print(f"Measuring {name}", file=sys.stderr)
            if name == "scaling":
                results.scaling = scaling.measure_scaling(scaling.SIDES)
                results.table_process_bytes = scaling.measure_table(
                    scaling.TABLE_SIDE, Path(scratch)
                )
                results.stock_process_bytes = scaling.measure_stock()
            else:
                row = rows[name]
                about = {"work": row.work, "peer": row.peer, "target": row.target}
                with unless_out_of_reach(name):
                    results.rows[name] = about | measure(name, row.prepare(), rounds)
    return results
