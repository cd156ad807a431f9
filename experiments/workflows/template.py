"""Small, filled-in tables to start from. Each writer gives the lines that say what to do next."""

import shlex
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from pathlib import Path

from smdp_gym import InputError
from smdp_gym.problems.offers import sample_fares
from smdp_gym.problems.routing import NETWORKS
from smdp_gym.support.output import TABLE_SUFFIXES, write_rows

from ..output_files import prepare


def write_table_template(file: Path) -> dict[str, object]:
    """A problem with a row for each outcome."""
    rows = [
        (junction, road, target, probability, cost)
        for junction, road, target, costs in NETWORKS["three-exits"]
        for cost, probability in costs.items()
    ]
    _write_new(file, ("state", "action", "next_state", "probability", "cost"), rows)
    return {"Table": file, "Edit it, then run": f"smdp solve {shlex.quote(str(file))}"}


def write_history_template(file: Path) -> dict[str, object]:
    """A history with a row for each offer."""
    fares, minutes = sample_fares()
    times = (datetime(2024, 1, 1) + timedelta(minutes=3 * row) for row in range(len(fares)))
    rows = zip(map(str, times), fares.tolist(), minutes.tolist(), strict=True)
    _write_new(file, ("date", "fare", "minutes"), rows)
    shift = "--reward fare --size minutes --capacity 240 --wait 3"
    command = f"smdp offers {shlex.quote(str(file))} {shift}"
    return {"A history of made-up taxi fares": file, "For a four-hour shift, run": command}


def _write_new(file: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    prepare(file, TABLE_SUFFIXES, "template")
    if file.exists():
        raise InputError(f"{file} exists already; choose another name, or delete it first")
    write_rows(file, header, rows, ())
