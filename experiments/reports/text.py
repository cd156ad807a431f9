"""Tables for people, and JSON for scripts."""

import json
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

from smdp_gym import Model, ResourceNetwork
from smdp_gym.support import message_of, notify, number, plural, printable
from smdp_gym.support.messages import Message

_FLAGS = {
    "horizon=None": "--horizon inf",
    "heuristic=True": "--heuristic",
    "columns=": "--column",
    "plan.write_rule": "--rule",
    "group_size": "--group-size",
}
_OPTIONS: tuple[str, ...] = ("horizon", "start", "discount", "encoding", "decimal", "sheet")
_OPTIONS += ("method", "heuristic", "tolerance", "max_iterations")
_OPTIONS += ("out", "paper", "workers", "scheduler")
_SET_KEYWORDS: tuple[str, ...] = ("rewards", "order", "two_way", "weight", "destination")
_SET_KEYWORDS += ("resources", "resources_sheet")
# `smdp offers` has a flag for each of these. Elsewhere, `--set` gives the terms of SMDPOffers-v0.
_TERMS = ("capacity", "wait", "must_fill")
_OF_HISTORY: tuple[str, ...] = (*_TERMS, "levels", "window", "reward", "cost", "size")
_OF_HISTORY += ("date", "date_order", "skip_rows", "skip_unusable", "keep_totals")
_OF_HISTORY += ("per", "episode", "forecast", "outcome")
_KEYWORD = re.compile(
    rf"""(?<!\w)(?P<mark>['"])(?:(?:\\.|[^\\]){{0,78}}?(?P=mark)|.{{76}}\.\.\.)  # as `quote` gives
    | (?<![^\s(]) (?:
        columns=(?P<columns>\{{"[^}}]*"?)\}} | columns= | plan\.write_rule | group_size
        | (?P<name>{"|".join(_OPTIONS + _SET_KEYWORDS + _OF_HISTORY)})=
          (?P<value>True|False|None|[A-Z]+|(?<=per=)(?:day|week)|(?:(?<=iterations=)|(?<=levels=|window=))[0-9]+
            |(?<=skip_rows=)[0-9]+(?:,[0-9]+)*|'[\w.,-]+'|"[\w.,-]+")?
    ) (?=[.,;:)]*(?:\s|$))""",
    re.VERBOSE,
)


def with_flags(message: str, *, of_history: bool = False) -> str:
    """A library's message, with the command's flags in place of Python's keywords."""
    return _KEYWORD.sub(lambda found: _as_flag(found, of_history), message)


def as_typed(message: str, arguments: Sequence[str]) -> str:
    """A complaint about a keyword's value, with the flag in its place if that is what was typed."""
    typed = {each.partition("=")[0] for each in arguments}

    def flag(found: re.Match[str]) -> str:
        return name if (name := "--" + found[0].replace("_", "-")) in typed else found[0]

    return re.sub(r"(?:^|(?<=: ))[a-z_]+(?= must | cannot )", flag, message)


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


def _as_flag(found: re.Match[str], of_history: bool) -> str:
    if found["columns"]:
        pairs = re.findall(r'"([^"]+)": "?([^",]+)', found["columns"])
        return " ".join(f"--column {role}={heading}" for role, heading in pairs)
    name = found["name"]
    value = (found["value"] or "").strip("'\"")
    if found[0] in _FLAGS or name is None:
        return _FLAGS.get(found[0], found[0])
    if name in _OF_HISTORY and of_history:
        value = "" if value == "True" else value
    elif name in _OF_HISTORY and name not in _TERMS:
        return found[0]
    elif name in _SET_KEYWORDS + _TERMS:
        return f"--set {name}={value}"
    return f"--{name.replace('_', '-')} {value}".rstrip()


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
