"""The command speed."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from ...extras import require_extra
from ..options import Json, text_option, was_given


def speed(
    context: typer.Context,
    names: Annotated[
        list[str] | None,
        text_option("NAME", "One row, or scaling; by default all. Repeatable.", "--row"),
    ] = None,
    rounds: Annotated[int, typer.Option(min=1, help="Timings of each side.")] = 9,
    plot: Annotated[Path, typer.Option(metavar="FILE", help="Where the scaling plot goes.")] = Path(
        "output/scaling.png"
    ),
    as_json: Json = False,
) -> None:
    """Time our planners and environments beside their peers."""
    require_extra("bench")
    import tempfile

    from smdp_gym import InputError
    from smdp_gym.support import Progress, quote

    from ...figures.scaling import draw_scaling
    from ...speed import scaling
    from ...speed.rows import all_rows
    from ...speed.timing import measure
    from ..output import PICTURES, announce, prepare, print_json

    results: dict[str, Any] = {}
    points, table_bytes = [], None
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
                draw_scaling(plot, points)
            else:
                row = rows[name]
                about = {"work": row.work, "peer": row.peer, "target": row.target}
                results[name] = about | measure(name, row.prepare(), rounds)
    if as_json:
        print_json({"rows": results, "scaling": points, "table_process_bytes": table_bytes})
    else:
        _print_tables(results, points)
        if points:
            announce(
                {
                    "Process bytes for a table of a million rows": f"{table_bytes:,.0f}",
                    "Scaling plot": plot,
                }
            )


def _print_tables(results: dict[str, Any], points: list[dict[str, float]]) -> None:
    from ..output import print_table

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
