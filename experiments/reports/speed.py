"""What `smdp speed` shows."""

from pathlib import Path

from ..workflows.speed import SpeedResults
from .measurement_figures import draw_scaling
from .text import announce, print_json, print_table


def report_speed(results: SpeedResults, plot: Path, as_json: bool) -> None:
    """Print the timings, and draw the scaling if that was measured."""
    rows = results.rows
    points = results.scaling
    if points:
        draw_scaling(plot, points)
    if as_json:
        print_json(vars(results))
        return
    if rows:
        print_table(
            "Our time over the peer's: the median and the spread of the rounds",
            ("Work", "Peer", "Ratio", "From", "To", "Target", "Met"),
            [
                (
                    *(row["work"], row["peer"]),
                    *map(_short, (row["ratio"], *row["spread"], row["target"])),
                    "" if not row["target"] else "yes" if row["ratio"] <= row["target"] else "no",
                )
                for row in rows.values()
            ],
        )
        keys = ("ours", "one thread", "peer", "floor")
        print_table(
            "Median seconds; the floor is one sparse matrix-vector product an epoch",
            ("Row", *(key.capitalize() for key in keys)),
            [
                (name, *(_short(row["seconds"].get(key)) for key in keys))
                for name, row in rows.items()
            ],
        )
    if points:
        print_table(
            "Grids with horizon 20",
            ("States", "Outcomes", "Build, s", "Solve, s", "Model, MB", "Process, MB"),
            [
                (
                    *(point["states"], point["outcomes"]),
                    *(_short(point[key]) for key in ("build_seconds", "solve_seconds")),
                    *(_short(point[key] / 1e6) for key in ("allocated_bytes", "process_bytes")),
                )
                for point in points
            ],
        )
        table = results.table_process_bytes
        stock = results.stock_process_bytes
        print(f"Process bytes for a table of a million rows: {table:,.0f}")
        print(f"Process bytes for 1,000 units against 20,000 prices: {stock:,.0f}")
        announce({"Scaling plot": plot})


def _short(value: float | None) -> float | None:
    return value and float(f"{value:.3g}")
