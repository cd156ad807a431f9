"""`smdp paper`."""

from pathlib import Path

import typer

from ..workflows.requests import ProblemSource
from .options import JSON, option, was_given


def paper(
    context: typer.Context,
    plot: Path = option("FILE", "Where Figure 2 goes.", default=Path("output/figure2.png")),
    keywords: list[str] | None = option("KEY=VALUE", "A keyword of the grid. Repeatable.", "--set"),
    as_json: bool = JSON,
) -> None:
    """Run the paper's experiment and draw its Figure 2."""
    from ..reports.plan.answer import report_paper
    from ..support.output_files import PICTURES, prepare
    from ..workflows.solve import solve_as_paper

    source = ProblemSource("SMDPGrid-v0", keywords=keywords)
    prepare(plot, PICTURES, "--plot", source.inputs, was_given(context, "plot"))

    sequential, standard = solve_as_paper(source)
    report_paper(sequential, standard, plot, as_json)
