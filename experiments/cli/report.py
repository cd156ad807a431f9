"""`smdp report`."""

from pathlib import Path

import typer

from .options import JSON, option, switch


def report(
    folder: Path = typer.Argument(Path("results"), metavar="FOLDER", help="What bench wrote."),
    out: Path | None = option("FILE", "The page; FOLDER/report.html. The .csv goes beside it."),
    as_json: bool = JSON,
    paper: Path | None = option("FOLDER", "Also write PDF and SVG figures, CSV and LaTeX here."),
    reference: bool = switch("--reference", "Add the baselines' results on the same tasks."),
) -> None:
    """Turn a results folder into one HTML page and a table."""
    from ..bench.reporting.page import write_report
    from ..bench.results.folder import read_results
    from ..bench.results.reference import with_reference
    from ..reports.measurements.standings import report_page

    results = read_results(folder)
    if reference:
        results = with_reference(results)

    page = write_report(results, folder, out, paper)
    report_page(results, page, paper, as_json)
