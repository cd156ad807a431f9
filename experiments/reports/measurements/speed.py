"""What `smdp speed` shows."""

from pathlib import Path

from ...workflows.speed import SpeedResults
from ..text import announce, print_json, print_table
from .figures import draw_scaling


def report_speed(results: SpeedResults, plot: Path, as_json: bool) -> None:
    """Print the timings, and draw the scaling if that was measured."""
    if results.scaling:
        draw_scaling(plot, results.scaling)
    if as_json:
        print_json(vars(results))
        return

    if results.rows:
        _print_ratios(results)
        _print_seconds(results)
    if results.scaling:
        _print_scaling(results)
        announce({"Scaling plot": plot})


def _print_ratios(results: SpeedResults) -> None:
    table = []
    for row in results.rows.values():
        ratio = row["ratio"]
        low, high = row["spread"]
        target = row["target"]
        is_met = ""
        if target:
            is_met = "yes" if ratio <= target else "no"
        numbers = [_three_digits(each) for each in (ratio, low, high, target)]
        table.append([row["work"], row["peer"], *numbers, is_met])

    title = "Our time over the peer's: the median and the spread of the rounds"
    print_table(title, ("Work", "Peer", "Ratio", "From", "To", "Target", "Met"), table)


def _print_seconds(results: SpeedResults) -> None:
    sides = ("ours", "one thread", "peer", "floor")
    table = []
    for name, row in results.rows.items():
        seconds = [_three_digits(row["seconds"].get(side)) for side in sides]
        table.append([name, *seconds])

    title = "Median seconds; the floor is one sparse matrix-vector product an epoch"
    print_table(title, ("Row", "Ours", "One thread", "Peer", "Floor"), table)


def _print_scaling(results: SpeedResults) -> None:
    table = []
    for point in results.scaling:
        row = (
            point["states"],
            point["outcomes"],
            _three_digits(point["build_seconds"]),
            _three_digits(point["solve_seconds"]),
            _three_digits(point["allocated_bytes"] / 1e6),
            _three_digits(point["process_bytes"] / 1e6),
        )
        table.append(row)

    header = ("States", "Outcomes", "Build, s", "Solve, s", "Model, MB", "Process, MB")
    print_table("Grids with horizon 20", header, table)
    print(f"Process bytes for a table of a million rows: {results.table_process_bytes:,.0f}")
    print(
        f"Process bytes for 1,000 units against 20,000 prices: {results.stock_process_bytes:,.0f}"
    )


def _three_digits(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.3g}")
