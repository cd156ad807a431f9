"""The commands bench and report."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...settings import SETTINGS
from ..options import Json, text_option

if TYPE_CHECKING:
    from ...bench.folder import Results


def bench(
    tasks: Annotated[
        list[str] | None,
        text_option("NAME", "A task, quick (the default) or all. Repeatable.", "--task"),
    ] = None,
    agents: Annotated[
        list[str] | None,
        text_option(
            "[NAME=]AGENT",
            f"{', '.join(SETTINGS)} (by default all), or MODULE:FUNCTION. Repeatable.",
            "--agent",
        ),
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, max=1000, help="Runs for each task and agent.")] = 5,
    steps: Annotated[
        int | None, typer.Option(min=1, max=10**12, help="Replaces every task's budget.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where results go.")] = Path(
        "results"
    ),
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes; by default one a core.")
    ] = None,
    scheduler: Annotated[str | None, text_option("ADDRESS", "Run on this Dask cluster.")] = None,
    as_json: Json = False,
) -> None:
    """Train agents on the suite, and score them exactly."""
    import shlex

    from smdp_gym import InputError

    from ...bench.campaign import run_benchmark
    from ..output import announce

    if workers is not None and scheduler is not None:
        raise InputError("--workers counts local processes, so it does not go with --scheduler")
    tasks, agents = tasks or ["quick"], agents or list(SETTINGS)
    results = run_benchmark(out, tasks, agents, seeds, steps, workers, scheduler)
    _print_standings(results, as_json, {"folder": out})
    if not as_json:
        announce({"Results": out, "For the page, run": f"smdp report {shlex.quote(str(out))}"})
    if failed := sum(run.error is not None for run in results.runs):
        print(
            f"error: {failed} of {len(results.runs)} runs failed. Their files in {out / 'runs'} "
            "hold the tracebacks, and the same command tries them again",
            file=sys.stderr,
        )
        raise typer.Exit(1)


def report(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="What bench wrote.")] = Path(
        "results"
    ),
    out: Annotated[
        Path | None, text_option("FILE", "The page; FOLDER/report.html. The .csv goes beside it.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Turn a results folder into one HTML page and a table."""
    from ...bench.folder import read_results
    from ...report.page import write_page
    from ...report.standings import write_standings
    from ..output import announce, prepare

    results = read_results(folder)
    page = out or folder / "report.html"
    prepare(page, (".html",), "--out", named=out is not None)
    table = page.with_suffix(".csv")
    prepare(table, (".csv",), "--out", named=False)
    write_page(page, results)
    write_standings(table, results)
    _print_standings(results, as_json, {"page": page, "table": table})
    if not as_json:
        announce({"Page": page, "Table": table})


def _print_standings(results: "Results", as_json: bool, files: dict[str, Path]) -> None:
    from ...report.standings import OVERALL, all_standings
    from ..output import print_json, print_table

    standings = all_standings(results)
    if as_json:
        print_json({"standings": [row._asdict() for row in standings], **files})
        return
    print_table(
        "Scores at the end of training, as interquartile means: 0 is random, 1 is optimal",
        ("Task", "Agent", "Runs", "Score", "95% from", "to", "Regret"),
        [
            (row.task, row.agent, row.runs, *(_rounded(each) for each in row.score_columns()))
            for row in standings
            if row.task != OVERALL or len(results.settings.tasks) > 1
        ],
    )


def _rounded(value: float | None) -> float | str:
    return "" if value is None else round(value, 4)
