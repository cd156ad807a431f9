"""`smdp template`."""

from pathlib import Path

import typer

from .options import switch


def template(
    file: Path = typer.Argument(metavar="FILE", help="A new .csv, .tsv or .xlsx file."),
    history: bool = switch("--history", "Write a made-up history of taxi fares, for smdp offers."),
) -> None:
    """Write a small, filled-in table to start from."""
    from ..reports.text import announce
    from ..workflows.template import write_history_template, write_table_template

    announce(write_history_template(file) if history else write_table_template(file))
