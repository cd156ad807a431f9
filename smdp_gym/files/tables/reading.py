"""From a table to a model."""

from collections.abc import Mapping
from typing import Literal

from ...model.core import Model
from ...model.data import Start, TerminalRewards
from ...model.diagnostics import notify_typing_slips
from ..cells.headers import HeaderFinder, given_columns
from ..source import TableSource, naming_table
from .logs import TransitionLog, keep_log


def read_table(
    path: TableSource,
    horizon: int | Literal["auto"] | None = "auto",
    *,
    start: Start = None,
    terminal_rewards: TerminalRewards = None,
    discount: float | None = None,
    columns: Mapping[str, str | int] | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    few: int = 10,
    rewards: TableSource | None = None,
    order: Literal["auto", "listed"] = "auto",
) -> Model:
    """Read a table of state, action, next state, probability and reward.

    A table without probabilities is a log of observed transitions, from which they are estimated.
    Labels stay text. What the reader assumed or adjusted, it reports as a `Notice`.

    Args:
        path: A CSV, TSV, Parquet or workbook file of at most 1 GiB, also when unpacked, or a
            pandas, polars or Arrow table.
        horizon: The number of decisions, or None for no end. `"auto"` takes the table's own
            `model_horizon`, else its number of epochs, else its longest episode.
        start: By default the table's own `start_probability`; see `Model`.
        terminal_rewards: By default the table's own `terminal_reward`; see `Model`.
        discount: By default the table's own `model_discount`, else 1.
        columns: Headings that the reader does not know, or positions from 1, by role:
            `{"state": "Junction"}`. A role such as `"rewards.state"` is for the second table.
        encoding: By default UTF-8 or UTF-16, and failing those Windows-1252.
        decimal: The decimal mark, if the numbers leave it open.
        sheet: The sheet to read, if several hold a table.
        few: A log's state-action pairs with fewer observations than this are reported.
        rewards: A second file or data frame, with rewards by state, by action or by transition.
        order: `"listed"` views actions as the table lists them, numbered ones too.

    Returns:
        The model.

    Raises:
        InputError: If the table cannot be read. The message names the row and the column.

    Example:
        >>> import pyarrow as pa
        >>> from smdp_gym import read_table
        >>> trip = {"state": "home", "action": "bus", "to": "work", "probability": 1, "cost": 3}
        >>> list(read_table(pa.Table.from_pylist([trip])).outcomes())
        [('home', 'bus', 'work', 1.0, -3.0)]
    """
    # Arrow takes a tenth of a second to import, which users without tables need not pay.
    from ..cells.sheets import open_cells
    from .interpret import build_model, index_outcomes, outcome_columns, outcome_rows
    from .rewards import has_rewards, joined_rewards, read_second_table
    from .roles import ROLES, notify_unused

    with naming_table(path):
        own = given_columns(columns)
        second: dict[str, str] = {}
        if rewards is not None:
            own, second = _columns_of_each_table(own)
        cells = open_cells(path, encoding, sheet)
        table = outcome_columns(cells, own, decimal)
        if has_rewards(table) or rewards is not None:  # Otherwise an error names every heading.
            notify_unused(table)
        payable = None if rewards is None else table.take(outcome_rows(table))

    added = None
    if payable is not None:
        with naming_table(rewards):
            payments = read_second_table(rewards, table, second, encoding, decimal)
            added = joined_rewards(payable, payments)

    with naming_table(path):
        everything = HeaderFinder(ROLES, ("state", "action"), own, others="headed")
        outcomes = index_outcomes(table, added, order, few, lambda: cells(everything))
        model = build_model(table, outcomes, horizon, start, terminal_rewards, discount)
    notify_typing_slips(model)
    if outcomes.counts is not None:
        keep_log(
            TransitionLog(model, outcomes.rows, outcomes.order, outcomes.epochs, outcomes.counts)
        )
    return model


def _columns_of_each_table(columns: dict[str, str]) -> tuple[dict[str, str], dict[str, str]]:
    """The user's headings by role: those for the first table, and those for the rewards."""
    first = {}
    second = {}
    for role, heading in columns.items():
        if role.startswith("rewards.") or role in ("reward", "cost"):
            second[role.removeprefix("rewards.")] = heading
        else:
            first[role] = heading
    return first, second
