"""Tables for people, and JSON for scripts."""

import json
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

from smdp_gym import Model, ResourceNetwork
from smdp_gym.support import message_of, notify, number, plural, printable
from smdp_gym.support.messages import Message


@contextmanager
def notices_once() -> Iterator[list[Message]]:
    """Hold back the notices of a block, and give each of them once when it has ended well.

    The list holds those notices from then on.
    """
    notices: list[Message] = []
    with warnings.catch_warnings(record=True) as caught:
        yield notices

    notices += dict.fromkeys(message_of(each.message) for each in caught)
    for notice in notices:
        notify(notice)


def print_json(result: Mapping[str, object]) -> None:
    """Print one object. JSON has no infinity, so that becomes null."""
    print(json.dumps(_finite(result), default=str, allow_nan=False))


def _finite(value: object) -> object:
    """`value` with None for each infinity or NaN, however deep it lies."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table in which no cell is read as markup. Numbers align right, and None is blank."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    rows = list(rows)

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column, heading in enumerate(header):
        numeric = any(isinstance(row[column], int | float | Decimal) for row in rows)
        table.add_column(Text(heading), justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(_cell(value)) for value in row))

    console = Console()
    console.print(Text(printable(title), style="bold"), soft_wrap=True)
    console.print(table)


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, Decimal):  # It is rounded already.
        return f"{value:,f}"
    if isinstance(value, float):
        return number(value)
    return f"{value:,}" if isinstance(value, int) else printable(value)


def describe(name: str, model: Model | ResourceNetwork) -> str:
    """A heading for results about `model`, such as "hotel: 4 resources, 1 request, horizon 30"."""
    if isinstance(model, ResourceNetwork):
        facts = [plural(len(model.capacities), "resource"), plural(len(model.requests), "request")]
    else:
        facts = [plural(model.n_states, "state")]

    facts.append("no horizon" if model.horizon is None else f"horizon {model.horizon}")
    if isinstance(model, Model) and model.discount != 1:
        facts.append(f"discount {model.discount}")
    return f"{name}: {', '.join(facts)}"


def announce(files: Mapping[str, object]) -> None:
    """Print a line such as "Picture: rule.png" for each file that is not None."""
    for what, path in files.items():
        if path is not None:
            print(f"{what}: {printable(path)}")


def announce_files(files: dict[str, Path]) -> None:
    """Say where the files of `prepare_outputs` are."""
    names = {"plot": "Picture", "cutoffs": "Cut-offs", "save": "Model"}
    announce({names.get(flag, flag.capitalize()): path for flag, path in files.items()})
