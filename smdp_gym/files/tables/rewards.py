"""What each outcome pays: by the table's own columns, or by a second table."""

from collections.abc import Mapping

import numpy as np

from ...model.labels import normal_form
from ...support.arrays import Array, Bools, Ints
from ...support.errors import InputError, listing, notify, quote
from ..cells.columns import name_columns, read_amounts, read_labels
from ..cells.headers import HeaderFinder, NoHeaderError, plain
from ..cells.sheets import Sheet, open_cells
from ..source import TableSource
from .roles import REQUIRED, ROLES, notify_unused

_SIGNS = {"reward": 1, "cost": -1}
_KEYS = ("epoch", *REQUIRED)


def has_rewards(sheet: Sheet) -> bool:
    """Whether there is a reward or a cost column."""
    return any(role in sheet.roles for role in _SIGNS)


def own_rewards(sheet: Sheet) -> Array:
    """Each row's reward less its cost."""
    if not has_rewards(sheet):
        raise InputError(
            f"no reward or cost column among {listing(map(quote, filter(None, sheet.header)))}; "
            'columns={"reward": "HEADING"} or columns={"cost": "HEADING"} names it, and '
            "rewards= takes it from a second table"
        )
    signs = {role: sign for role, sign in _SIGNS.items() if role in sheet.roles}
    if len(signs) == 2:
        notify(
            f"{sheet.name} has a reward and a cost column: an outcome pays their difference, "
            "so both must be in the same unit"
        )
    total = np.zeros(len(sheet.row_numbers))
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
        if not (heading := plain(first.heading(role))).isdigit():
            roles[role] = roles[role]._replace(spellings=f"{roles[role].spellings} {heading}")
    cells = open_cells(source, encoding, None)
    vague = roles | {"reward": roles["reward"]._replace(spellings="value values amount")}
    tries = (roles, "reward"), (roles, "cost"), (vague, "reward")
    try:
        table = name_columns(cells, decimal, *(HeaderFinder(r, [p], columns) for r, p in tries))
    except NoHeaderError as error:
        raise InputError(str(error).replace('columns={"', 'columns={"rewards.')) from None
    if table.known is vague:
        table.notify(
            f"column {table.title('reward')} was taken as the reward; if it is a cost, "
            'say columns={"rewards.cost": "HEADING"}'
        )
    return table


def joined_rewards(outcomes: Sheet, table: Sheet) -> Array:
    """What `table` pays for each of `outcomes`, matched by the labels that it has."""
    keys = [role for role in _KEYS if role in table.roles]
    if not keys:
        raise InputError(
            "no column says what a reward is for: the header must name a state, an action or a "
            'next state; columns={"rewards.state": "HEADING"} maps another name, or a '
            "position from 1"
        )
    for role in keys:
        if role not in outcomes.roles:
            raise InputError(
                f"the rewards differ by {role}, but {outcomes.name} has no such column"
            )
    notify_unused(table)
    amounts = own_rewards(table)
    unused = listing(map(quote, table.unused_headings))
    wanted, offered = _match(outcomes, table, keys)

    def place(sheet: Sheet, row: int) -> str:
        labels = ", ".join(f"{role} {quote(sheet.text(row, role))}" for role in keys)
        return f"row {sheet.row_numbers[row]} ({labels})"

    def places(sheet: Sheet, key: Ints, chosen: Bools) -> str:
        rows = np.flatnonzero(chosen)[np.unique(key[chosen], return_index=True)[1]]
        more = f" and {len(rows) - 3:,} more" if len(rows) > 3 else ""
        return ", ".join(place(sheet, row) for row in np.sort(rows)[:3]) + more

    first_row = np.full(len(wanted) + len(offered), len(offered))
    np.minimum.at(first_row, offered, np.arange(len(offered)))
    if (differs := amounts != amounts[first_row[offered]]).any():
        row = int(np.argmax(differs))
        earlier = table.row_numbers[first_row[offered[row]]]
        message = f"{place(table, row)} repeats row {earlier} with another amount"
        if unused:
            message += (
                f'; if one of {unused} tells them apart, say columns={{"rewards.ROLE": "HEADING"}}'
            )
        raise InputError(message)
    if (missing := first_row[wanted] == len(offered)).all():
        raise InputError(f"no row matches {outcomes.name}; the first is {place(table, 0)}")
    if len(keys) < len(REQUIRED) and unused:
        table.notify(
            f"rewards were matched by {' and '.join(keys)} alone, and not by "
            f'{unused}; columns={{"rewards.ROLE": "HEADING"}} gives a column its role'
        )
    if (repeated := first_row[offered] != np.arange(len(offered))).any():
        table.notify(f"repeated, and counted once: {places(table, offered, repeated)}")
    if missing.any():
        notify(
            f"{table.name} has no reward for these rows of {outcomes.name}, so they pay 0: "
            f"{places(outcomes, wanted, missing)}"
        )
    if (surplus := ~np.isin(offered, wanted) & (amounts != 0)).any():
        hint = ". What a state pays when the episode ends there is a terminal_reward"
        table.notify(
            f"not used, as no outcome matches: {places(table, offered, surplus)}"
            + hint * (keys == ["state"])
        )
    return np.append(amounts, 0.0).take(first_row[wanted])


def _match(outcomes: Sheet, table: Sheet, keys: list[str]) -> list[Ints]:
    """A number for each row of the two, which is equal where their `keys` are."""
    key = np.zeros(len(outcomes.row_numbers) + len(table.row_numbers), np.int64)
    for role in keys:
        known: dict[str, int] = {}
        parts = []
        for sheet in (outcomes, table):
            labels, (codes,) = read_labels(sheet, role)
            numbers = [known.setdefault(normal_form(label), len(known)) for label in labels]
            parts.append(np.array(numbers)[codes])
        key = np.unique(key * len(known) + np.concatenate(parts), return_inverse=True)[1]
    return np.split(key, [len(outcomes.row_numbers)])
