"""What each outcome pays: by the table's own columns, or by a second table."""

from collections.abc import Mapping

import numpy as np

from ...model.labels import normal_form
from ...support.arrays import Array, Bools, Ints
from ...support.errors import InputError, listing, notify, quote
from ...support.messages import Option, message_of, option
from ..cells.columns import name_columns, read_labels
from ..cells.headers import HeaderFinder, MissingColumnError, NoHeaderError, column_option, plain
from ..cells.numbers import read_amounts
from ..cells.sheets import Sheet, open_cells
from ..source import TableSource
from .roles import REQUIRED, ROLES, notify_unused

_SIGNS = {"reward": 1, "cost": -1}
_KEYS = ("epoch", *REQUIRED)  # what a second table's rewards may depend on
_ROWS_NAMED = 3  # in a notice


def has_rewards(sheet: Sheet) -> bool:
    """Whether there is a reward or a cost column."""
    return any(role in sheet.roles for role in _SIGNS)


def own_rewards(sheet: Sheet) -> Array:
    """Each row's reward less its cost."""
    if not has_rewards(sheet):
        headings = listing(quote(heading) for heading in sheet.header if heading)
        message = f"no reward or cost column among {headings}; "
        message += column_option("reward") + " or " + column_option("cost") + " names it, and "
        message += option("rewards") + " takes it from a second table"
        raise MissingColumnError(message, "reward")

    signs = {role: sign for role, sign in _SIGNS.items() if role in sheet.roles}
    if len(signs) == 2:
        notify(
            f"{sheet.name} has a reward and a cost column: an outcome pays their difference, "
            "so both must be in the same unit"
        )
    total = np.zeros(sheet.n_rows)
    with np.errstate(over="ignore"):
        for role, sign in signs.items():
            total = total + sign * read_amounts(sheet, role)
    return total


def read_second_table(
    source: TableSource,
    first: Sheet,
    columns: Mapping[str, str],
    encoding: str | None,
    decimal: str | None,
) -> Sheet:
    """The table of rewards. It may call its columns what the `first` table does."""
    roles = {role: ROLES[role] for role in (*_KEYS, *_SIGNS)}
    for role in set(roles) & set(first.roles):
        heading = plain(first.heading(role))
        if not heading.isdigit():  # Digits are the made-up headings of a table without a header.
            roles[role] = roles[role]._replace(spellings=f"{roles[role].spellings} {heading}")
    vague_roles = roles | {"reward": roles["reward"]._replace(spellings="value values amount")}

    cells = open_cells(source, encoding, None)
    with_reward = HeaderFinder(roles, ["reward"], columns)
    with_cost = HeaderFinder(roles, ["cost"], columns)
    with_vague_heading = HeaderFinder(vague_roles, ["reward"], columns)
    try:
        table = name_columns(cells, decimal, with_reward, with_cost, with_vague_heading)
    except NoHeaderError as error:
        message = message_of(error).with_options(_for_second_table)
        missing = None if error.role is None else f"rewards.{error.role}"
        raise MissingColumnError(message, missing) from None

    if table.known is vague_roles:
        assumption = (
            f"column {table.title('reward')} was taken as the reward; if it is a cost, say "
        )
        table.notify(assumption + column_option("rewards.cost"))
    return table


def _for_second_table(named: Option) -> Option:
    """The option as the user gives it for the second table, whose roles start with "rewards."."""
    if named.keyword != "columns" or not isinstance(named.value, dict):
        return named
    return Option("columns", {f"rewards.{role}": heading for role, heading in named.value.items()})


def joined_rewards(outcomes: Sheet, table: Sheet) -> Array:
    """What `table` pays for each row of `outcomes`, matched by the labels that it has."""
    roles = _key_roles(outcomes, table)
    notify_unused(table)
    amounts = own_rewards(table)
    unused = listing(map(quote, table.unused_headings))
    outcome_keys, table_keys = _row_keys(outcomes, table, roles)

    # The table's first row with each key. A key that it lacks gets the row after its last.
    no_row = table.n_rows
    first_row = np.full(outcomes.n_rows + table.n_rows, no_row)
    np.minimum.at(first_row, table_keys, np.arange(table.n_rows))
    first_alike = first_row[table_keys]
    paying_row = first_row[outcome_keys]

    differs = amounts != amounts[first_alike]
    if differs.any():
        row = int(np.argmax(differs))
        earlier = table.row_numbers[first_alike[row]]
        message = f"{_place(table, row, roles)} repeats row {earlier} with another amount"
        if unused:
            message += f"; if one of {unused} tells them apart, say " + column_option(
                "rewards.ROLE"
            )
        raise InputError(message)
    is_unpaid = paying_row == no_row
    if is_unpaid.all():
        raise InputError(f"no row matches {outcomes.name}; the first is {_place(table, 0, roles)}")

    if len(roles) < len(REQUIRED) and unused:
        assumption = f"rewards were matched by {' and '.join(roles)} alone, and not by {unused}; "
        table.notify(assumption + column_option("rewards.ROLE") + " gives a column its role")
    is_repeat = first_alike != np.arange(table.n_rows)
    if is_repeat.any():
        table.notify(f"repeated, and counted once: {_places(table, table_keys, is_repeat, roles)}")
    if is_unpaid.any():
        notify(
            f"{table.name} has no reward for these rows of {outcomes.name}, so they pay 0: "
            f"{_places(outcomes, outcome_keys, is_unpaid, roles)}"
        )
    is_surplus = ~np.isin(table_keys, outcome_keys) & (amounts != 0)
    if is_surplus.any():
        message = (
            f"not used, as no outcome matches: {_places(table, table_keys, is_surplus, roles)}"
        )
        if roles == ["state"]:
            message += ". What a state pays when the episode ends there is a terminal_reward"
        table.notify(message)

    return np.append(amounts, 0.0).take(paying_row)


def _key_roles(outcomes: Sheet, table: Sheet) -> list[str]:
    """The roles by which the `table` of rewards is matched with the `outcomes`."""
    roles = [role for role in _KEYS if role in table.roles]
    if not roles:
        message = (
            "no column says what a reward is for: the header must name a state, an action or a "
            "next state; "
        )
        message += column_option("rewards.state") + " maps another name, or a position from 1"
        raise MissingColumnError(message, "rewards.state")
    for role in roles:
        if role not in outcomes.roles:
            problem = f"the rewards differ by {role}, but {outcomes.name} has no such column"
            raise MissingColumnError(problem, role)
    return roles


def _row_keys(outcomes: Sheet, table: Sheet, roles: list[str]) -> tuple[Ints, Ints]:
    """A number for each row of the two sheets, which is equal where their labels in `roles` are."""
    keys = np.zeros(outcomes.n_rows + table.n_rows, np.int64)
    for role in roles:
        index: dict[str, int] = {}  # of each label, in both sheets together
        parts = []
        for sheet in (outcomes, table):
            labels, (codes,) = read_labels(sheet, role)
            numbers = [index.setdefault(normal_form(label), len(index)) for label in labels]
            parts.append(np.array(numbers)[codes])
        combined = keys * len(index) + np.concatenate(parts)
        _, keys = np.unique(combined, return_inverse=True)  # Renumbered, they cannot overflow.
    return keys[: outcomes.n_rows], keys[outcomes.n_rows :]


def _place(sheet: Sheet, row: int, roles: list[str]) -> str:
    """Such as "row 4 (state 'a', action 'go')"."""
    labels = ", ".join(f"{role} {quote(sheet.text(row, role))}" for role in roles)
    return f"row {sheet.row_numbers[row]} ({labels})"


def _places(sheet: Sheet, keys: Ints, is_chosen: Bools, roles: list[str]) -> str:
    """The places of the first few chosen rows, one for each key, and a count of the others."""
    _, first_of_key = np.unique(keys[is_chosen], return_index=True)
    rows = np.sort(np.flatnonzero(is_chosen)[first_of_key])
    places = ", ".join(_place(sheet, row, roles) for row in rows[:_ROWS_NAMED])
    if len(rows) > _ROWS_NAMED:
        places += f" and {len(rows) - _ROWS_NAMED:,} more"
    return places
