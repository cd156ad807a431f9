"""Read a history of offers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ...support.arrays import Array, Floats
from ...support.errors import InputError, quote
from ..source import naming_table


class HistoryRows(NamedTuple):
    """Past offers, in order of time."""

    rewards: Floats  # a cost is made negative
    sizes: Floats | None
    dates: Array | None  # datetime64; None too if the column only counts, as in day 1, 2, 3
    skipped: int  # rows that were left out: empty, totals, unusable or named by the user


def read_history(
    source: Any,
    *,
    reward: str | int | None = None,
    cost: str | int | None = None,
    size: str | int | None = None,
    date: str | int | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    skip_rows: Sequence[int] = (),
    skip_unusable: bool = False,
    keep_totals: bool = False,
) -> HistoryRows:
    """The offers in a file or data frame. Columns go by heading, or by position from 1.

    The table's order is the order in time, unless `date` names a column. `date_order` is
    "day-first" or "month-first"; `encoding`, `decimal` and `sheet` are as in `read_table`.
    `skip_rows` are row numbers to leave out. `skip_unusable` leaves out rows with a bad amount,
    size or date, which are otherwise an error. `keep_totals` takes no row for a total.
    """
    # Arrow takes a tenth of a second to import, which users without tables need not pay.
    from ..cells.dates import DATE_ORDERS
    from ..cells.sheets import open_cells
    from .offers import Skipping, offer_rows

    if (reward is None) == (cost is None):
        raise InputError("name the column of amounts with either reward= or cost=")
    if date_order not in (None, *DATE_ORDERS):
        raise InputError(f"date_order must be day-first or month-first, not {quote(date_order)}")
    named = {"reward": reward, "cost": cost, "size": size, "date": date}
    columns = {role: heading for role, heading in named.items() if heading is not None}
    with naming_table(source):
        cells = open_cells(source, encoding, sheet)
        skipping = Skipping(skip_rows, skip_unusable, not keep_totals)
        return HistoryRows(*offer_rows(cells, columns, decimal, date_order, skipping))
