"""The commands that measure agents and planners: bench, report and speed."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ..agents.settings import SETTINGS
from ..extras import require_extra
from .options import Json, text_option, was_given

if TYPE_CHECKING:
    from ..bench.results import Results

_RESULTS = Path("results")


def bench(
    tasks: Annotated[
        list[str] | None,
        text_option(
            "[NAME=]TASK",
            "quick (the default), all, hard or one of their tasks; or your own, as a file, an "
            "environment id or MODULE:FUNCTION. Repeatable.",
            "--task",
        ),
    ] = None,
    agents: Annotated[
        list[str] | None,
        text_option(
            "[NAME=]AGENT",
            f"{', '.join(SETTINGS)} or MODULE:FUNCTION. Repeatable.",
            "--agent",
        ),
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, max=1000, help="Runs for each task and agent.")] = 5,
    steps: Annotated[
        int | None, typer.Option(min=1, max=10**12, help="Replaces every task's budget.")
    ] = None,
    out: Annotated[Path, text_option("FOLDER", "Where results go.")] = _RESULTS,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes; by default one a core.")
    ] = None,
    scheduler: Annotated[str | None, text_option("ADDRESS", "Run on this Dask cluster.")] = None,
    as_json: Json = False,
    observation: Annotated[
        Literal["indices", "discrete", "features"], typer.Option(help="What the agents see.")
    ] = "indices",
    horizon: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="The horizon of your own tasks.")
    ] = None,
) -> None:
    """Train agents on our tasks or your own, and score them exactly."""
    import shlex

    from ..bench.campaign import run_benchmark

    results = run_benchmark(
        out,
        [(None, task) for task in tasks or ["quick"]],
        [(None, agent) for agent in agents] if agents else None,
        seeds=seeds,
        steps=steps,
        horizon=horizon,
        observation=observation,
        workers=workers,
        scheduler=scheduler,
    )
    places = {"Results": out, "For the page, run": f"smdp report {shlex.quote(str(out))}"}
    _print_standings(results, as_json, {"folder": out}, places)
    if failed := sum(run.error is not None for run in results.runs):
        print(
            f"error: {failed} of {len(results.runs)} runs failed. Their files in {out / 'runs'} "
            "hold the tracebacks, and the same command tries them again",
            file=sys.stderr,
        )
        raise typer.Exit(1)


def report(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="What bench wrote.")] = _RESULTS,
    out: Annotated[
        Path | None, text_option("FILE", "The page; FOLDER/report.html. The .csv goes beside it.")
    ] = None,
    as_json: Json = False,
    paper: Annotated[
        Path | None, text_option("FOLDER", "Also write PDF and SVG figures, CSV and LaTeX here.")
    ] = None,
) -> None:
    """Turn a results folder into one HTML page and a table."""
    from ..bench.report import write_report
    from ..bench.results import read_results

    results = read_results(folder)
    page = write_report(results, folder, out, paper)
    table = page.with_suffix(".csv")
    places = {"Page": page, "Table": table, "For a paper": paper}
    _print_standings(results, as_json, {"page": page, "table": table, "paper": paper}, places)


def _print_standings(results: "Results", as_json: bool, keys: Any, places: Any) -> None:
    """JSON gets `keys` beside the standings, and people get `places` below them."""
    from smdp_gym.support import printable

    from ..bench.standings import all_standings, footnotes, marks, shown_standings
    from ..reports.text import announce, print_json, print_table

    if as_json:
        print_json({"standings": [row._asdict() for row in all_standings(results)], **keys})
        return
    rows = shown_standings(results)
    # One table of all the columns would fold its numbers on a terminal of 80 characters.
    tables = {
        "Scores at the end of training, as interquartile means: 0 is random, 1 is optimal": {
            "Runs": "runs",
            "Score": "score",
            "95% from": "score_low",
            "to": "score_high",
            "Regret": "regret",
        },
        "The share of the gain from looking: 0 is the standard optimum, 1 is optimal": {
            "Share": "gain_share",
            "95% from": "gain_share_low",
            "to": "gain_share_high",
            "Online regret": "online_regret",
        },
    }
    for title, columns in tables.items():
        cells = [
            (
                row.task,
                row.agent + marks(row),
                *(_rounded(getattr(row, name)) for name in columns.values()),
            )
            for row in rows
        ]
        print_table(title, ("Task", "Agent", *columns), cells)
    for note in footnotes(rows):
        print(printable(note))
    announce(places)


def _rounded(value: float | None) -> float | str:
    return "" if value is None else round(value, 4 if abs(value) < 1000 else None)


def speed(
    context: typer.Context,
    names: Annotated[
        list[str] | None,
        text_option("NAME", "One row, or scaling; by default all. Repeatable.", "--row"),
    ] = None,
    rounds: Annotated[int, typer.Option(min=1, help="Timings of each side.")] = 9,
    plot: Annotated[Path, text_option("FILE", "Where the scaling plot goes.")] = Path(
        "output/scaling.png"
    ),
    as_json: Json = False,
) -> None:
    """Time our planners and environments beside their peers."""
    require_extra("speed")
    import tempfile

    from smdp_gym import InputError
    from smdp_gym.support import Progress, quote

    from ..output_files import PICTURES, prepare
    from ..reports.measurement_figures import draw_scaling
    from ..reports.text import announce, print_json
    from ..speed import scaling
    from ..speed.rows import all_rows
    from ..speed.timing import measure, unless_too_large

    results: dict[str, Any] = {}
    points, table_bytes, stock_bytes = [], None, None
    # An outer progress bar that never shows keeps the planners' own out of the timings.
    with tempfile.TemporaryDirectory() as scratch, Progress(""):
        rows = all_rows(Path(scratch))
        known = [*rows, "scaling"]
        if unknown := [name for name in names or () if name not in known]:
            raise InputError(f"unknown row {quote(unknown[0])}; choose {', '.join(known)}")
        names = names or known
        if "scaling" in names:
            prepare(plot, PICTURES, "--plot", named=was_given(context, "plot"))
        for name in names:
            print(f"Measuring {name}", file=sys.stderr)
            if name == "scaling":
                points = scaling.measure_scaling(scaling.SIDES)
                table_bytes = scaling.measure_table(scaling.TABLE_SIDE, Path(scratch))
                stock_bytes = scaling.measure_stock()
                draw_scaling(plot, points)
            else:
                row = rows[name]
                about = {"work": row.work, "peer": row.peer, "target": row.target}
                with unless_too_large(name):
                    results[name] = about | measure(name, row.prepare(), rounds)
    if as_json:
        peaks = {"table_process_bytes": table_bytes, "stock_process_bytes": stock_bytes}
        print_json({"rows": results, "scaling": points, **peaks})
    else:
        _print_tables(results, points)
        if points:
            memory = {"Process bytes for a table of a million rows": f"{table_bytes:,.0f}"}
            memory["Process bytes for 1,000 units against 20,000 prices"] = f"{stock_bytes:,.0f}"
            announce({**memory, "Scaling plot": plot})


def _print_tables(results: dict[str, Any], points: list[dict[str, float]]) -> None:
    from ..reports.text import print_table

    def short(value: float | None) -> float | str:
        return "" if value is None else float(f"{value:.3g}")

    if results:
        print_table(
            "Our time over the peer's: the median and the spread of the rounds",
            ("Work", "Peer", "Ratio", "From", "To", "Target", "Met"),
            [
                (
                    *(row["work"], row["peer"]),
                    *map(short, (row["ratio"], *row["spread"], row["target"])),
                    "" if not row["target"] else "yes" if row["ratio"] <= row["target"] else "no",
                )
                for row in results.values()
            ],
        )
        keys = ("ours", "one thread", "peer", "floor")
        print_table(
            "Median seconds; the floor is one sparse matrix-vector product an epoch",
            ("Row", *(key.capitalize() for key in keys)),
            [
                (name, *(short(row["seconds"].get(key)) for key in keys))
                for name, row in results.items()
            ],
        )
    if points:
        print_table(
            "Grids with horizon 20",
            ("States", "Outcomes", "Build, s", "Solve, s", "Model, MB", "Process, MB"),
            [
                (
                    *(point["states"], point["outcomes"]),
                    *(short(point[key]) for key in ("build_seconds", "solve_seconds")),
                    *(short(point[key] / 1e6) for key in ("allocated_bytes", "process_bytes")),
                )
                for point in points
            ],
        )
