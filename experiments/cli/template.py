"""`smdp template`."""

from pathlib import Path

import typer

from .options import switch


def template(
    file: Path = typer.Argument(metavar="FILE", help="A new .csv, .tsv or .xlsx file."),
    history: bool = switch("--history", "Write a made-up history of taxi fares, for smdp offers."),
    network: bool = switch("--network", "Write a made-up hotel: a network of resources."),
) -> None:
    """Write a small, filled-in table to start from."""
    from smdp_gym import InputError

    from ..reports.text import announce
    from ..workflows.template import (
        write_history_template,
        write_network_template,
        write_table_template,
    )

    if history and network:
        raise InputError("--history and --network are two kinds of template: give only one")

    if network:
        announce(write_network_template(file))
    elif history:
        announce(write_history_template(file))
    else:
        announce(write_table_template(file))
