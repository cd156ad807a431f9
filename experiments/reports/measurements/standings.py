"""What `smdp bench` and `smdp report` print: the standings, and where the files are."""

import shlex
import sys
from collections.abc import Mapping
from pathlib import Path

from smdp_gym.support import printable

from ...bench.reporting.standings import (
    OVERALL,
    Standing,
    all_standings,
    footnotes,
    interval_notes,
    marks,
    shown_standings,
)
from ...bench.results.folder import Results
from ..text import announce, print_json, print_table

# One table of all the columns would fold its numbers on a terminal of 80 characters.
_TABLES = {
    "Scores at the end of training, as interquartile means: 0 is random, 1 is optimal": {
        "Runs": "runs",
        "Score": "score",
        "95% from": "score_low",
        "to": "score_high",
    },
    "The share of the gain from looking: 0 is the standard optimum, 1 is optimal": {
        "Share": "gain_share",
        "95% from": "gain_share_low",
        "to": "gain_share_high",
        "On training grids": "training_gain_share",
    },
    "The regret of the final policy, and that of all training": {
        "Regret": "regret",
        "To the bound": "regret_to_bound",
        "Online regret": "online_regret",
    },
}
# Columns that are left out if empty. Only some kinds of task have each.
_OPTIONAL = ("online_regret", "regret_to_bound", "training_gain_share")


def report_benchmark(results: Results, out: Path, as_json: bool) -> None:
    """Print the standings of the runs in the folder `out`, and an error if any failed."""
    places = {"Results": out, "For the page, run": f"smdp report {shlex.quote(str(out))}"}
    _print_standings(results, as_json, {"folder": out}, places)

    failed = [run for run in results.runs if run.error is not None]
    if failed:
        print(
            f"error: {len(failed)} of {len(results.runs)} runs failed. Their files in "
            f"{out / 'runs'} hold the tracebacks, and the same command tries them again",
            file=sys.stderr,
        )


def report_page(results: Results, page: Path, paper: Path | None, as_json: bool) -> None:
    """Print the standings that were written to `page`."""
    table = page.with_suffix(".csv")
    places = {"Page": page, "Table": table, "For a paper": paper}
    _print_standings(results, as_json, {"page": page, "table": table, "paper": paper}, places)


def _print_standings(
    results: Results, as_json: bool, keys: dict[str, object], places: Mapping[str, object]
) -> None:
    """JSON gets `keys` beside the standings, and people get `places` below them."""
    instance = results.settings.instance
    if as_json:
        standings = [row._asdict() for row in all_standings(results)]
        print_json({"standings": standings, **keys, "instance": instance})
        return

    rows = shown_standings(results)
    for title, columns in _TABLES.items():
        _print_by_task(title, columns, rows)
    _print_over_all_tasks("score", "score", rows)
    _print_over_all_tasks("gain_share", "share", rows)

    for note in (*interval_notes(rows), *footnotes(rows)):
        print(printable(note))
    if instance != 0:
        print(f"These results are on instance {instance}. The reported tasks are instance 0.")
    announce(places)


def _print_by_task(title: str, columns: dict[str, str], rows: list[Standing]) -> None:
    """One of the `_TABLES`. `columns` names a field of the standings for each heading."""
    empty = [name for name in _OPTIONAL if all(getattr(row, name) is None for row in rows)]
    columns = {heading: name for heading, name in columns.items() if name not in empty}
    if "regret" in columns.values():  # Each task's regret has its own unit.
        rows = [row for row in rows if row.task != OVERALL]

    table = []
    for row in rows:
        numbers = [_rounded(getattr(row, name)) for name in columns.values()]
        table.append([row.task, row.agent + marks(row), *numbers])
    print_table(title, ("Task", "Agent", *columns), table)


def _print_over_all_tasks(measure: str, label: str, rows: list[Standing]) -> None:
    """Each agent's means and worst task for one measure, if there are several tasks."""
    names = (measure, f"mean_{measure}", f"worst_{measure}")
    table = []
    for row in rows:
        worst_task = getattr(row, f"worst_{measure}_task")
        if worst_task:
            numbers = [_rounded(getattr(row, name)) for name in names]
            table.append([row.agent + marks(row), *numbers, worst_task])

    if table:
        title = f"The {label} over all tasks: two means, and the worst task"
        print_table(title, ("Agent", "Interquartile", "Mean", "Worst", "Worst task"), table)


def _rounded(value: float | None) -> float | None:
    """To four decimals, or from 1,000 up to a whole number."""
    if value is None:
        return None
    return round(value, 4) if abs(value) < 1000 else round(value)
