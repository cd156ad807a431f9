"""Read a history of offers: their amounts, their sizes and their order in time."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from typing_extensions import override

from ...support.arrays import Array, Bools, Floats, Ints
from ...support.errors import InputError, listing, notify, plural, quote
from ...support.messages import argument, option
from ..cells.currencies import CURRENCY, without_currency
from ..cells.dates import DATE_ORDERS, NO_DATE, episode_advice, time_order
from ..cells.headers import Header, HeaderFinder, NoHeaderError, Role
from ..cells.numbers import decimal_mark, matches, numbers_or_nan, why_no_number
from ..cells.sheets import Sheet, open_cells
from ..source import TableSource, naming_table
from . import totals

_AMOUNTS = ("reward", "cost", "size", "forecast", "outcome")
_ROLES = dict.fromkeys(_AMOUNTS, Role(kind="amount")) | {
    "date": Role(kind="moment"),
    "episode": Role(),
}
_NO_AMOUNT = r"(?i)^(|-|nan?|#?n/a|null|none)$"


class HistoryRows(NamedTuple):
    """Past offers, in order of time."""

    rewards: Floats  # a cost is made negative; NaN in the last rows, if they have only a forecast
    sizes: Floats | None
    dates: Array | None  # datetime64, as written; None too if they only count, as day 1, 2, 3
    skipped: int  # rows that were left out: empty, totals, unusable or named by the user
    row_numbers: Ints  # as messages give them
    episodes: Array | None  # labels
    forecasts: Floats | None  # in the sign of `rewards`, as are the outcomes
    outcomes: Floats | None

    @property
    def known(self) -> int:
        """The number of rows that have an amount."""
        return int(np.count_nonzero(~np.isnan(self.rewards)))


class _HistoryFinder(HeaderFinder):
    """Finds the columns that the user named. Others are read only for totals and dates."""

    def __init__(self, columns: dict[str, str | int]) -> None:
        roles = {role: _ROLES[role] for role in columns}
        paid = next(iter(columns))  # "reward" or "cost"
        super().__init__(roles, [paid], columns, others="all")

    @override
    def header(self, row: Sequence[str], certain: bool = False) -> Header | None:
        for role, places in self.candidates(row).items():
            if len(places) > 1 and not self.is_first_of_data(row):
                raise InputError(
                    f"columns {places[0] + 1} and {places[1] + 1} could both be the {role}: "
                    "rename one, or give its position"
                )
        return super().header(row, certain)

    @override
    def failure(self) -> InputError:
        if not self.nearest.missing:
            return super().failure()
        role = self.nearest.missing[0]
        headings = listing((quote(cell) for cell in self.nearest.row if cell.strip()), most=20)
        return NoHeaderError(
            f"no {quote(self.given[role])} column among {headings}: name the {role} by its "
            "heading, or by its position from 1",
            role,
        )

    @override
    def is_first_of_data(self, row: Sequence[str]) -> bool:
        if not self.positions:
            return False
        bare = [re.sub(CURRENCY, "", cell[:100]).strip() for cell in row]
        return super().is_first_of_data(bare)


def read_history(
    source: TableSource,
    *,
    reward: str | int | None = None,
    cost: str | int | None = None,
    size: str | int | None = None,
    date: str | int | None = None,
    episode: str | int | None = None,
    forecast: str | int | None = None,
    outcome: str | int | None = None,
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
    `skip_rows` are row numbers to leave out. `skip_unusable` leaves out rows with a bad cell in a
    named column, which are otherwise an error. `keep_totals` takes no row for a total. The latest
    rows may have a `forecast` and no amount.
    """
    if (reward is None) == (cost is None):
        choices = option("reward") + " or " + option("cost")
        raise InputError("name the column of amounts with either " + choices)
    if date_order not in (None, *DATE_ORDERS):
        problem = f" must be day-first or month-first, not {quote(date_order)}"
        raise InputError(argument("date_order") + problem)

    named = {"reward": reward, "cost": cost, "size": size, "date": date}
    named |= {"episode": episode, "forecast": forecast, "outcome": outcome}
    columns = {role: heading for role, heading in named.items() if heading is not None}
    paid = "reward" if cost is None else "cost"  # the role of the amounts

    with naming_table(source), np.errstate(over="ignore", invalid="ignore"):
        cells = open_cells(source, encoding, sheet)
        table = cells(_HistoryFinder(columns))
        _require_own_columns(table)
        _notify_commas(table)

        # A row is past if it has an amount, open if it has only a forecast, and else empty.
        is_open = _has_only_forecast(table, paid)
        open_rows = table.row_numbers[is_open]
        n_empty = _count_empty_rows(table, paid, is_open)
        past = _without_units(table.take(table.filled(paid) & ~is_open), paid)
        n_listed = n_empty + past.n_rows + len(open_rows)

        past = _without_listed(past, np.setdiff1d(skip_rows, open_rows).astype(int).tolist(), paid)
        past = _with_amounts(past, paid, decimal, skip_unusable, keep_totals)
        table = _with_open_rows(table, past, np.setdiff1d(open_rows, skip_rows), paid, decimal)
        table = _complete_rows(table, paid, skip_unusable)

        has_amount = ~np.isnan(table.numbers[paid])
        if not has_amount.any():
            raise InputError(f"column {table.title(paid)} holds no amounts in usable rows")
        _notify_odd_amounts(table.take(has_amount), paid, keep_totals)

        order, dates = time_order(table, date_order)
        is_gap = _gaps(has_amount[order])
        n_empty += int(is_gap.sum())
        if n_empty:
            table.notify(f"skipped {plural(n_empty, 'row')} with nothing under {table.title(paid)}")
    return _rows(table, paid, order[~is_gap], dates, n_listed)


def _count_empty_rows(sheet: Sheet, paid: str, is_open: Bools) -> int:
    """How many rows have neither an amount nor a forecast."""
    n_empty = int(np.count_nonzero(~sheet.filled(paid) & ~is_open))
    # In text with several columns, a blank line is only spacing.
    blanks_are_rows = len(sheet.header) == 1 or sheet.delimiter is None
    return n_empty + sheet.blank_rows if blanks_are_rows else n_empty


def _gaps(has_amount: Bools) -> Bools:
    """Which rows, in order of time, lack an amount although a later row has one."""
    amount_follows = np.logical_or.accumulate(has_amount[::-1])[::-1]
    return ~has_amount & amount_follows


def _notify_odd_amounts(past: Sheet, paid: str, keep_totals: bool) -> None:
    totals.notify_outliers(past, paid, past.numbers[paid])
    if not keep_totals:
        totals.notify_footer(past)
    _notify_negative_costs(past)


def _rows(sheet: Sheet, paid: str, order: Ints, dates: Array | None, n_listed: int) -> HistoryRows:
    """The sheet's rows in this `order`, with costs made negative. The file had `n_listed` rows."""
    numbers = {role: values[order] for role, values in sheet.numbers.items()}
    if paid == "cost":
        numbers |= {role: 0.0 - values for role, values in numbers.items() if role != "size"}
    return HistoryRows(
        rewards=numbers[paid],
        sizes=numbers.get("size"),
        dates=None if dates is None else dates[order],
        skipped=n_listed - len(order),
        row_numbers=sheet.row_numbers[order],
        episodes=sheet.columns["episode"].to_numpy()[order] if "episode" in sheet.roles else None,
        forecasts=numbers.get("forecast"),
        outcomes=numbers.get("outcome"),
    )


def _require_own_columns(sheet: Sheet) -> None:
    """Refuse two roles in one column."""
    for one, other in combinations(sheet.known, 2):
        if sheet.roles[one] == sheet.roles[other]:
            message = option(one) + " and " + option(other)
            message += f" must be different columns, but both name {sheet.title(one)}"
            if (one, other) == ("date", "episode"):
                message += "; " + option("per", "day") + " makes an episode of each date"
            raise InputError(message)


def _has_only_forecast(sheet: Sheet, paid: str) -> Bools:
    if "forecast" not in sheet.roles:
        return np.zeros(sheet.n_rows, bool)
    return matches(sheet.columns[paid], _NO_AMOUNT) & matches(sheet.columns["forecast"], "[0-9]")


def _with_open_rows(whole: Sheet, past: Sheet, rows: Ints, paid: str, decimal: str | None) -> Sheet:
    """`past`, and these `rows` of the `whole` table with NaN for their amounts."""
    if not len(rows):
        return past
    is_kept = np.isin(whole.row_numbers, np.r_[past.row_numbers, rows])
    sheet = _as_numbers(whole.take(is_kept), decimal)
    amounts = np.full(sheet.n_rows, np.nan)
    amounts[~np.isin(sheet.row_numbers, rows)] = past.numbers[paid]
    return replace(sheet, numbers={paid: amounts})


def _as_numbers(sheet: Sheet, decimal: str | None) -> Sheet:
    """The sheet without currencies, and with its decimal mark."""
    first: dict[str, str] = {}  # by currency, the column that has it
    for role in _AMOUNTS:
        if role in sheet.roles:
            sheet, currency = without_currency(sheet, role)
            if currency:
                first.setdefault(currency, sheet.title(role))
    if len(first) > 1:
        places = listing(f"{currency} in column {title}" for currency, title in first.items())
        sheet.notify(f"the amounts mix currencies ({places}), and none was converted: use one")
    return replace(sheet, mark=decimal_mark(sheet, decimal))


def _with_amounts(
    sheet: Sheet, paid: str, decimal: str | None, skip: bool, keep_totals: bool
) -> Sheet:
    """The rows that have an amount and are no totals, with `numbers[paid]` set."""
    if not keep_totals:  # Those that are plain to see go first, as their cells may be in any form.
        sheet = _without_totals(sheet, totals.named_totals(sheet, None))

    sheet = _as_numbers(sheet, decimal)
    sheet = replace(sheet, numbers={paid: numbers_or_nan(sheet, paid)})
    if not keep_totals:
        sheet = _without_totals(sheet, totals.named_totals(sheet, sheet.numbers[paid]))

    bad = ~np.isfinite(sheet.numbers[paid])
    sheet = _usable(sheet, paid, bad, why_no_number(sheet, paid, bad), skip)
    if not keep_totals:
        for find in (totals.unlabelled_subtotals, totals.other_subtotals, totals.grand_totals):
            sheet = _without_totals(sheet, find(sheet, sheet.numbers[paid]))
    return sheet


def _complete_rows(sheet: Sheet, paid: str, skip: bool) -> Sheet:
    """The rows with a good cell in each named column, and with all `numbers` set."""
    if "date" in sheet.roles:
        sheet = _usable(sheet, "date", ~matches(sheet.columns["date"], "[0-9]"), NO_DATE, skip)
    if "episode" in sheet.roles:
        problem = "names no episode, and every row needs one"
        sheet = _usable(sheet, "episode", ~sheet.filled("episode"), problem, skip)
    for role in ("size", "forecast", "outcome"):
        if role not in sheet.roles:
            continue
        values = numbers_or_nan(sheet, role)
        sheet.numbers[role] = values

        is_negative = values < 0 if role == "size" else np.zeros(sheet.n_rows, bool)
        bad = ~np.isfinite(values) | is_negative
        if role != "forecast":  # An open row needs only its forecast.
            bad &= ~np.isnan(sheet.numbers[paid])
        problem = why_no_number(sheet, role, bad)
        if is_negative[np.argmax(bad)]:
            problem = "is negative, which no size can be"
        sheet = _usable(sheet, role, bad, problem, skip)
    return sheet


def _notify_negative_costs(sheet: Sheet) -> None:
    if "cost" not in sheet.roles:
        return
    negative = sheet.numbers["cost"] < 0
    if negative.any():
        sheet.notify(
            f"the cost is negative in {negative.sum():,} of {len(negative):,} rows, "
            f"first in row {sheet.row_numbers[negative][0]}, and counts there as a gain; if a "
            "minus marks what was paid, name the column as the reward"
        )


def _notify_commas(sheet: Sheet) -> None:
    """Give a notice if a file without a header has rows such as 12,50: one number, or two?"""
    bare = sheet.delimiter == "," and list(sheet.header) == ["1", "2"] and len(sheet.known) == 1
    if bare and all(matches(each, r"^\W*[0-9]*\W*$").all() for each in sheet.columns.values()):
        notify(
            f"{sheet.name} was read as two columns; if its commas stand inside numbers, put a "
            "heading above them"
        )


def _without_units(sheet: Sheet, paid: str) -> Sheet:
    """The sheet without its first row, if that gives units such as "(EUR)" or "$ per hour"."""
    if sheet.n_rows < 2 or any(re.search("[0-9]", sheet.text(0, role)) for role in sheet.known):
        return sheet
    unit = rf"-|[(\[].*[)\]]|(in )?({CURRENCY})( ?/.*| per .*)?"
    if not re.fullmatch(unit, sheet.text(0, paid)):
        return sheet
    sheet.notify(f"row {sheet.row_numbers[0]} was skipped, as it seems to give units")
    return sheet.without_first_row()


def _without_listed(sheet: Sheet, numbers: Sequence[int], paid: str) -> Sheet:
    """The sheet without the rows that have these `numbers`, each of which must be in it."""
    if numbers:
        absent = set(numbers) - set(sheet.row_numbers.tolist())
        if absent:
            raise InputError(
                option("skip_rows") + f" names row {min(absent)}, which holds no offer"
            )
    kept = ~np.isin(sheet.row_numbers, numbers)
    if not kept.any():
        raise InputError(f"column {sheet.title(paid)} holds no amounts")
    return sheet.take(kept)


def _without_totals(sheet: Sheet, is_total: Bools) -> Sheet:
    if is_total.all():
        raise InputError("the table has totals but no offers")
    if is_total.any():
        rows = listing(map(str, sheet.row_numbers[is_total]))
        remedy = option("keep_totals", True) + " reads every row as an offer"
        sheet.notify(f"skipped the total in row {rows}; " + remedy)
    return sheet.take(~is_total)


def _usable(sheet: Sheet, role: str, bad: Bools, problem: str, skip: bool) -> Sheet:
    """The rows that are not `bad`. Bad ones are an error, unless they are few and to be skipped."""
    if not bad.any():
        return sheet

    count = f"{bad.sum():,} of {len(bad):,} rows"
    first_fault = sheet.about_cell(np.argmax(bad), role, problem)
    if 2 * bad.sum() > len(bad):  # The column or its format is wrong, not a few of its cells.
        message = first_fault + f". That goes for {count}, too many to skip"
        if role == "date":
            message += ". " + episode_advice(sheet, role)
        raise InputError(message)
    if not skip:
        remedy = option("skip_unusable", True) + f" skips such rows ({count})"
        raise InputError(first_fault + ". " + remedy)

    rows = listing(map(str, sheet.row_numbers[bad]))
    sheet.notify(f"skipped {count} as unusable (row {rows}); in " + first_fault)
    return sheet.take(~bad)
