"""Small, filled-in tables to start from. Each writer gives the lines that say what to do next."""

import io
import shlex
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from pathlib import Path

from smdp_gym import InputError
from smdp_gym.problems.offers import sample_fares
from smdp_gym.problems.routing import NETWORKS
from smdp_gym.support.output import TABLE_SUFFIXES, atomic_write, write_rows

from ..support.output_files import prepare

_NIGHTS: list[Sequence[object]] = [
    ("resource", "capacity", "model_horizon"),
    *((night, 20, 300) for night in ("Thu", "Fri", "Sat", "Sun")),
]
_STAYS: list[Sequence[object]] = [
    ("name", "reward", "expected_count", "first_epoch", "last_epoch", "Thu", "Fri", "Sat", "Sun"),
    ("Thu saver", 70, 12, 0, 199, 1, None, None, None),
    ("Fri saver", 90, 12, 0, 199, None, 1, None, None),
    ("Sat saver", 100, 14, 0, 199, None, None, 1, None),
    ("Sun saver", 60, 8, 0, 199, None, None, None, 1),
    ("weekend saver", 180, 12, 0, 199, None, 1, 1, None),
    ("long weekend", 400, 6, 0, 299, None, 1, 1, 1),
    ("four nights", 440, 4, 0, 299, 1, 1, 1, 1),
    ("Thu business", 160, 10, 200, 299, 1, None, None, None),
    ("weekend flexible", 340, 7, 150, 299, None, 1, 1, None),
    ("wedding party", 750, 1, 0, 299, None, None, 4, 4),
]


def write_table_template(file: Path) -> dict[str, object]:
    """A problem with a row for each outcome."""
    rows = []
    for junction, road, target, costs in NETWORKS["three-exits"]:
        for cost, probability in costs.items():
            rows.append((junction, road, target, probability, cost))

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


def write_network_template(file: Path) -> dict[str, object]:
    """A hotel's stays and nights: two sheets of a workbook, or else two files."""
    command = f"smdp solve {shlex.quote(str(file))}"
    _require_new(file)
    if file.suffix.lower() == ".xlsx":
        _write_sheets(file, {"Requests": _STAYS, "Resources": _NIGHTS})
        return {"A made-up hotel": file, "Edit it, then run": command}

    rooms = file.with_stem(f"{file.stem}-resources")
    _require_new(rooms)
    for path, table in ((rooms, _NIGHTS), (file, _STAYS)):
        header = [str(heading) for heading in table[0]]
        write_rows(path, header, table[1:], ())

    command += " --set " + shlex.quote(f"resources={rooms}")
    return {"A made-up hotel's requests": file, "Its rooms": rooms, "Edit them, then run": command}


def _write_sheets(file: Path, sheets: dict[str, list[Sequence[object]]]) -> None:
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.worksheets[0])
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "B2"
        sheet.sheet_format.defaultColWidth = 16
        for row in rows:
            sheet.append(row)

    saved = io.BytesIO()
    book.save(saved)
    with atomic_write(file) as output:
        output.write(saved.getvalue())


def _write_new(file: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    _require_new(file)
    write_rows(file, header, rows, ())


def _require_new(file: Path) -> None:
    prepare(file, TABLE_SUFFIXES, "template")
    if file.exists():
        raise InputError(f"{file} exists already; choose another name, or delete it first")
