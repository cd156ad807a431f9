"""`smdp speed`."""

from pathlib import Path

import typer

from ..support.extras import require_extra
from .options import JSON, option, was_given


def speed(
    context: typer.Context,
    names: list[str] | None = option(
        "NAME", "One row, or scaling; by default all. Repeatable.", "--row"
    ),
    rounds: int = option(None, "Timings of each side.", default=9, min=1),
    plot: Path = option("FILE", "Where the scaling plot goes.", default=Path("output/scaling.png")),
    as_json: bool = JSON,
) -> None:
    """Time our planners and environments beside their peers."""
    require_extra("speed")
    from ..reports.measurements.speed import report_speed
    from ..support.output_files import PICTURES, prepare
    from ..workflows.speed import measure_speed

    if not names or "scaling" in names:
        prepare(plot, PICTURES, "--plot", named=was_given(context, "plot"))
    report_speed(measure_speed(names, rounds), plot, as_json)
