"""Read a history of offers: their amounts, their sizes and their order in time."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc
from typing_extensions import override

from ...support.arrays import Array, Bools, Floats, Ints
from ...support.errors import InputError, listing, notify, quote
from ..cells.columns import decimal_mark, matches, numbers_or_nan
from ..cells.dates import DATE_ORDERS, NO_DATE, read_dates, runs_backwards
from ..cells.headers import Header, HeaderFinder, NoHeaderError, Role
from ..cells.sheets import Sheet, cell_bytes, open_cells
from ..source import TableSource, naming_table
from . import totals

_AMOUNT = Role(kind="amount")
_ROLES = {"reward": _AMOUNT, "cost": _AMOUNT, "size": _AMOUNT, "date": Role(kind="moment")}
_CODES = (
    "USD EUR GBP JPY CHF CAD AUD NZD CNY RMB HKD SGD INR KRW SEK NOK DKK ISK PLN CZK HUF RON BGN "
    "RUB UAH TRY BRL MXN ARS CLP COP PEN ZAR NGN KES EGP ILS AED SAR THB IDR MYR PHP VND TWD PKR"
)
_CURRENCY = (
    "[A-Z]{0,2}[$\u00a2-\u00a5\u20a0-\u20c0\u0e3f\uffe5]"
    rf"|(?i:{_CODES.replace(' ', '|')})|(?:kr|Fr|Rs)\.?|zł|Kč|Ft|円|元"
)
_SAME = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY", "₹": "INR"}
_SPACES = " \u00a0\u202f"


class HistoryRows(NamedTuple):
    """Past offers, in order of time."""

    rewards: Floats  # a cost is made negative
    sizes: Floats | None
    dates: Array | None  # datetime64; None too if the column only counts, as in day 1, 2, 3
    skipped: int  # rows that were left out: empty, totals, unusable or named by the user


class _HistoryFinder(HeaderFinder):
    """Finds the columns that the user named. Others are read only for totals and dates."""

    def __init__(self, columns: dict[str, str | int]) -> None:
        roles = {role: _ROLES[role] for role in columns}
        super().__init__(roles, list(columns)[:1], columns, "all")

    @override
    def header(self, row: Sequence[str], certain: bool = False) -> Header | None:
        # A position fits a row that was cut at the wrong delimiter too.
        if self.positions and not certain and re.search("[;\t|]", "".join(row)):
            return None
        for role, places in self.candidates(row).items():
            if len(places) > 1 and not self.is_first_of_data(row):
                raise InputError(
                    f"columns {places[0] + 1} and {places[1] + 1} could both be the {role}: "
                    "rename one, or give its position"
                )
        return super().header(row, certain)

    @override
    def failure(self) -> InputError:
        _, row, missing = self.nearest
        if not missing:
            return super().failure()
        headings = listing((quote(cell) for cell in row if cell.strip()), 20)
        return NoHeaderError(
            f"no {quote(self.given[missing[0]])} column among {headings}: name the "
            f"{missing[0]} by its heading, or by its position from 1"
        )

    @override
    def is_first_of_data(self, row: Sequence[str]) -> bool:
        bare = [re.sub(_CURRENCY, "", cell[:100]).strip() for cell in row if self.positions]
        return super().is_first_of_data(bare)


def read_history(
    source: TableSource,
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
    if (reward is None) == (cost is None):
        raise InputError("name the column of amounts with either reward= or cost=")
    if date_order not in (None, *DATE_ORDERS):
        raise InputError(f"date_order must be day-first or month-first, not {quote(date_order)}")
    named = {"reward": reward, "cost": cost, "size": size, "date": date}
    columns = {role: heading for role, heading in named.items() if heading is not None}
    paid = next(iter(columns))
    with naming_table(source), np.errstate(over="ignore", invalid="ignore"):
        table = open_cells(source, encoding, sheet)(_HistoryFinder(columns))
        if len(set(table.roles.values())) < len(table.roles):
            raise InputError(f"{listing(columns)} must be different columns")
        _notify_commas(table)
        # In text with several columns, a blank line is only spacing.
        empty = table.blank_rows if len(table.header) == 1 or table.delimiter is None else 0
        empty += int(np.count_nonzero(~table.filled(paid)))
        table = _without_units(table.take(table.filled(paid)), paid)
        listed = empty + len(table.row_numbers)
        table = _without_listed(table, skip_rows, paid)
        table = _with_amounts(table, paid, decimal, skip_unusable, not keep_totals)
        table = _complete_rows(table, skip_unusable)
        totals.notify_outliers(table, paid, table.numbers[paid])
        if not keep_totals:
            totals.notify_footer(table)
        if empty:
            rows = "1 row" if empty == 1 else f"{empty:,} rows"
            table.notify(f"skipped {rows} with nothing under {table.title(paid)}")
        rewards, sizes = _rewards(table, paid), table.numbers.get("size")
        order, dates = _time_order(table, date_order)
    sizes = None if sizes is None else sizes[order]
    return HistoryRows(rewards[order], sizes, dates, listed - len(rewards))


def _with_amounts(
    sheet: Sheet, paid: str, decimal: str | None, skip: bool, no_totals: bool
) -> Sheet:
    """The rows that have an amount and are no totals, with `numbers[paid]` set."""
    if no_totals:  # Those that are plain to see go first, as their cells may be in any form.
        sheet = _without_totals(sheet, totals.named_totals(sheet, None))
    for role in (paid, "size"):
        if role in sheet.roles:
            sheet = _without_currency(sheet, role)
    sheet = replace(sheet, mark=decimal_mark(sheet, decimal))
    sheet = replace(sheet, numbers={paid: numbers_or_nan(sheet, paid)})
    if no_totals:
        sheet = _without_totals(sheet, totals.named_totals(sheet, sheet.numbers[paid]))
    sheet = _usable(sheet, paid, ~np.isfinite(sheet.numbers[paid]), "is not a finite number", skip)
    if no_totals:
        for find in (totals.unlabelled_subtotals, totals.other_subtotals, totals.grand_totals):
            sheet = _without_totals(sheet, find(sheet, sheet.numbers[paid]))
    return sheet


def _complete_rows(sheet: Sheet, skip: bool) -> Sheet:
    """The rows that have a date and a size where those are named, with `numbers["size"]` set."""
    if "date" in sheet.roles:
        sheet = _usable(sheet, "date", ~matches(sheet.columns["date"], "[0-9]"), NO_DATE, skip)
    if "size" not in sheet.roles:
        return sheet
    sheet.numbers["size"] = sizes = numbers_or_nan(sheet, "size")
    bad = ~np.isfinite(sizes) | (sizes < 0)
    is_negative = sizes[np.argmax(bad)] < 0
    problem = "is negative, which no size can be" if is_negative else "is not a finite number"
    return _usable(sheet, "size", bad, problem, skip)


def _rewards(sheet: Sheet, paid: str) -> Floats:
    """The amounts, with costs made negative."""
    values = sheet.numbers[paid]
    if paid == "cost" and (negative := values < 0).any():
        sheet.notify(
            f"the cost is negative in {negative.sum():,} of {len(values):,} rows, "
            f"first in row {sheet.row_numbers[negative][0]}, and counts there as a gain; if a "
            "minus marks what was paid, name the column as the reward"
        )
    return 0.0 - values if paid == "cost" else values


def _notify_commas(sheet: Sheet) -> None:
    """Without a header, 12,50 may be one number or two."""
    bare = sheet.delimiter == "," and list(sheet.header) == ["1", "2"] and len(sheet.known) == 1
    if bare and all(matches(each, r"^\W*[0-9]*\W*$").all() for each in sheet.columns.values()):
        notify(
            f"{sheet.name} was read as two columns; if its commas stand inside numbers, put a "
            "heading above them"
        )


def _without_units(sheet: Sheet, paid: str) -> Sheet:
    if len(sheet.row_numbers) < 2 or any(re.search("[0-9]", sheet.text(0, r)) for r in sheet.known):
        return sheet
    unit = rf"-|[(\[].*[)\]]|(in )?({_CURRENCY})( ?/.*| per .*)?"
    if not re.fullmatch(unit, sheet.text(0, paid)):
        return sheet
    sheet.notify(f"row {sheet.row_numbers[0]} was skipped, as it seems to give units")
    return sheet.take(np.arange(len(sheet.row_numbers)) > 0)


def _without_listed(sheet: Sheet, numbers: Sequence[int], paid: str) -> Sheet:
    if absent := set(numbers) - set(sheet.row_numbers.tolist() if numbers else ()):
        raise InputError(f"skip_rows= names row {min(absent)}, which holds no offer")
    if not (kept := ~np.isin(sheet.row_numbers, numbers)).any():
        raise InputError(f"column {sheet.title(paid)} holds no amounts")
    return sheet.take(kept)


def _without_totals(sheet: Sheet, is_total: Bools) -> Sheet:
    if is_total.all():
        raise InputError("the table has totals but no offers")
    if is_total.any():
        rows = listing(map(str, sheet.row_numbers[is_total]))
        sheet.notify(
            f"skipped the total in row {rows}; keep_totals=True reads every row as an offer"
        )
    return sheet.take(~is_total)


def _usable(sheet: Sheet, role: str, bad: Bools, problem: str, skip: bool) -> Sheet:
    """The rows that are not `bad`. Bad ones are an error, unless they are few and to be skipped."""
    if bad.any():
        count = f"{bad.sum():,} of {len(bad):,} rows"
        error = sheet.error(np.argmax(bad), role, problem)
        if 2 * bad.sum() > len(bad):  # The column or its format is wrong, not a few of its cells.
            raise InputError(f"{error}. That goes for {count}, too many to skip")
        if not skip:
            raise InputError(f"{error}. skip_unusable=True skips such rows ({count})")
        rows = listing(map(str, sheet.row_numbers[bad]))
        sheet.notify(f"skipped {count} as unusable (row {rows}); in {error}")
    return sheet.take(~bad)


def _time_order(sheet: Sheet, date_order: str | None) -> tuple[Ints | slice, Array | None]:
    """The rows from the earliest to the latest, and their dates in that order, if they have any."""
    if "date" not in sheet.roles:
        for role in sheet.roles:
            if role not in sheet.known and runs_backwards(sheet, role, date_order):
                notify(
                    f"{sheet.name} seems to run newest first, but its order was taken for the "
                    f"order in time; date={sheet.title(role)} sorts it"
                )
                break
        return slice(None), None
    dates = read_dates(sheet, "date", date_order)
    order = np.arange(len(dates))
    falls, rises = np.sum(dates[1:] < dates[:-1]), np.sum(dates[1:] > dates[:-1])
    if falls > 4 * rises:
        order = order[::-1]
        if (tied := dates[1:] == dates[:-1]).any():
            first, second = sheet.row_numbers[np.argmax(tied) :][:2]
            notify(
                f"{sheet.name} runs newest first, so rows of one date were taken to do so too: "
                f"row {second} before row {first}. If they do not, give date= a column that "
                "tells them apart"
            )
    order = order[np.argsort(dates[order], kind="stable")]
    return order, dates[order] if dates.dtype.kind == "M" else None


def _without_currency(sheet: Sheet, role: str) -> Sheet:
    """The column as bare numbers. Its cells must agree on their currency."""
    column, first = sheet.columns[role], None
    while any(raw.max() > ord("9") or ord("$") in raw for raw in cell_bytes(column)):
        gap = f"[{_SPACES}]*"
        place = rf"^[(+\x{{2212}}-]?{gap}(%s){gap}[(+\x{{2212}}-]?[0-9.,]|[0-9]\)?{gap}(%s)\)?$"
        anywhere = place % (_CURRENCY, _CURRENCY)
        priced = matches(column[:1], anywhere)
        if not priced.any() and not (priced := matches(column, anywhere)).any():
            break
        row = int(np.argmax(priced))
        sign = re.findall(_CURRENCY, column[row].as_py())[0]
        currency = _SAME.get(sign, sign.upper().rstrip("."))
        if (first := first or currency) != currency:
            raise sheet.error(row, role, f"is not in {first}, as other cells are: convert it")
        own = matches(column, place % (re.escape(sign), re.escape(sign)))
        # A space in its place keeps 1$2 from becoming 12.
        bare = pc.utf8_trim(pc.replace_substring(column, sign, " ", max_replacements=1), _SPACES)
        if not own[row]:
            raise sheet.error(row, role, "is not a finite number")
        column = bare if own.all() else pc.if_else(own, bare, column)
    return replace(sheet, columns={**sheet.columns, role: column})
