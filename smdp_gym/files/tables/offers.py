"""From a table's cells to the rows of a history: amounts, sizes and their order in time."""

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
from ..cells.dates import NO_DATE, read_dates, runs_backwards
from ..cells.headers import Header, HeaderFinder, NoHeaderError, Role
from ..cells.sheets import Cells, Sheet, cell_bytes
from .totals import (
    grand_totals,
    named_totals,
    other_subtotals,
    review_footer,
    review_largest,
    unlabelled_subtotals,
)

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


class Skipping(NamedTuple):
    """Which rows to leave out, beside those without an amount."""

    rows: Sequence[int]  # by the numbers that messages give them
    unusable: bool
    totals: bool


class OfferFinder(HeaderFinder):
    """Finds the columns that the user named. Others are read only for totals and dates."""

    def __init__(self, columns: dict[str, str | int]) -> None:
        roles = {role: _ROLES[role] for role in columns}
        super().__init__(roles, list(columns)[:1], columns, others=True)
        self.needs_others = False

    @override
    def header(self, row: Sequence[str], certain: bool = False) -> Header | None:
        # A position fits a row that was cut at the wrong delimiter too.
        if self._positions and not certain and re.search("[;\t|]", "".join(row)):
            return None
        for role, places in self._candidates(row).items():
            if len(places) > 1 and not self._is_first_of_data(row):
                raise InputError(
                    f"columns {places[0] + 1} and {places[1] + 1} could both be the {role}: "
                    "rename one, or give its position"
                )
        return super().header(row, certain)

    @override
    def failure(self) -> InputError:
        _, row, missing = self._nearest
        if not missing:
            return super().failure()
        headings = listing((quote(cell) for cell in row if cell.strip()), 20)
        return NoHeaderError(
            f"no {quote(self._given[missing[0]])} column among {headings}: name the "
            f"{missing[0]} by its heading, or by its position from 1"
        )

    @override
    def _completed(self, header: Header) -> Header:
        free = set(range(len(header.cells))) - set(header.roles.values())
        header.roles.update({f"#{place}": place for place in sorted(free)})
        return header

    @override
    def _is_first_of_data(self, row: Sequence[str]) -> bool:
        return bool(self._positions) and super()._is_first_of_data(
            [re.sub(_CURRENCY, "", cell[:100]).strip() for cell in row]
        )


def offer_rows(
    cells: Cells,
    columns: dict[str, str | int],
    decimal: str | None,
    date_order: str | None,
    skipping: Skipping,
) -> tuple[Floats, Floats | None, Array | None, int]:
    """Rewards, sizes and dates in order of time, and the number of rows that were left out."""
    paid = next(iter(columns))
    sheet = cells(OfferFinder(columns))
    if len(set(sheet.roles.values())) < len(sheet.roles):
        raise InputError(f"{listing(columns)} must be different columns")
    _review_commas(sheet)
    # In text with several columns, a blank line is only spacing.
    empty = sheet.blank_rows if len(sheet.header) == 1 or sheet.delimiter is None else 0
    empty += int(np.count_nonzero(~sheet.filled(paid)))
    sheet = _without_units(sheet.take(sheet.filled(paid)), paid)
    listed = empty + len(sheet.row_numbers)
    sheet = _without_listed(sheet, skipping.rows)
    if not len(sheet.row_numbers):
        raise InputError(f"column {sheet.title(paid)} holds no amounts")
    with np.errstate(over="ignore", invalid="ignore"):
        sheet, values = _amounts(sheet, paid, decimal, skipping)
        sheet, values, sizes = _complete_rows(sheet, values, skipping.unusable)
        review_largest(sheet, paid, values)
    if skipping.totals:
        review_footer(sheet)
    if empty:
        rows = "1 row" if empty == 1 else f"{empty:,} rows"
        notify(f"{sheet.name}: skipped {rows} with nothing under {sheet.title(paid)}")
    if paid == "cost" and (negative := values < 0).any():
        notify(
            f"{sheet.name}: the cost is negative in {negative.sum():,} of {len(values):,} rows, "
            f"first in row {sheet.row_numbers[negative][0]}, and counts there as a gain; if a "
            "minus marks what was paid, name the column as the reward"
        )
    rewards = 0.0 - values if paid == "cost" else values
    skipped = listed - len(rewards)
    if "date" not in columns:
        _review_order(sheet, date_order)
        return rewards, sizes, None, skipped
    order, dates = _time_order(sheet, date_order)
    sizes = None if sizes is None else sizes[order]
    return rewards[order], sizes, dates if dates.dtype.kind == "M" else None, skipped


def _amounts(
    sheet: Sheet, paid: str, decimal: str | None, skipping: Skipping
) -> tuple[Sheet, Floats]:
    """The rows that have an amount and are no totals, and their amounts."""
    if skipping.totals:  # Those that are plain to see go first, as their cells may be in any form.
        sheet = _without_totals(sheet, named_totals(sheet, None))
    for role in (paid, "size"):
        if role in sheet.roles:
            sheet = _without_currency(sheet, role)
    sheet = replace(sheet, mark=decimal_mark(sheet, decimal))
    values = numbers_or_nan(sheet, paid)
    if skipping.totals:
        totals = named_totals(sheet, values)
        sheet, values = _without_totals(sheet, totals), values[~totals]
    kept = _usable(sheet, paid, ~np.isfinite(values), "is not a finite number", skipping.unusable)
    sheet, values = sheet.take(kept), values[kept]
    for find in (unlabelled_subtotals, other_subtotals, grand_totals) if skipping.totals else ():
        if (totals := find(sheet, values)).any():
            sheet, values = _without_totals(sheet, totals), values[~totals]
    return sheet, values


def _complete_rows(sheet: Sheet, values: Floats, skip: bool) -> tuple[Sheet, Floats, Floats | None]:
    """The rows that have a size and a date where those are asked for, their amounts and sizes."""
    if "date" in sheet.roles:
        undated = ~matches(sheet.columns["date"], "[0-9]")
        kept = _usable(sheet, "date", undated, NO_DATE, skip)
        sheet, values = sheet.take(kept), values[kept]
    if "size" not in sheet.roles:
        return sheet, values, None
    sizes = numbers_or_nan(sheet, "size")
    bad = ~np.isfinite(sizes) | (sizes < 0)
    is_negative = sizes[np.argmax(bad)] < 0
    problem = "is negative, which no size can be" if is_negative else "is not a finite number"
    kept = _usable(sheet, "size", bad, problem, skip)
    return sheet.take(kept), values[kept], sizes[kept]


def _review_commas(sheet: Sheet) -> None:
    """Without a header, 12,50 may be one number or two."""
    bare = sheet.delimiter == "," and list(sheet.header) == ["1", "2"] and len(sheet.known) == 1
    if bare and all(matches(each, r"^\W*[0-9]*\W*$").all() for each in sheet.columns.values()):
        notify(
            f"{sheet.name} was read as two columns; if its commas stand inside numbers, put a "
            "heading above them"
        )


def _review_order(sheet: Sheet, date_order: str | None) -> None:
    for role in sheet.roles:
        if role not in sheet.known and runs_backwards(sheet, role, date_order):
            notify(
                f"{sheet.name} seems to run newest first, but its order was taken for the order "
                f"in time; date={sheet.title(role)} sorts it"
            )
            return


def _without_units(sheet: Sheet, paid: str) -> Sheet:
    if len(sheet.row_numbers) < 2 or any(re.search("[0-9]", sheet.text(0, r)) for r in sheet.known):
        return sheet
    unit = rf"-|[(\[].*[)\]]|(in )?({_CURRENCY})( ?/.*| per .*)?"
    if not re.fullmatch(unit, sheet.text(0, paid)):
        return sheet
    notify(f"{sheet.name}: row {sheet.row_numbers[0]} was skipped, as it seems to give units")
    return sheet.take(np.arange(len(sheet.row_numbers)) > 0)


def _without_listed(sheet: Sheet, numbers: Sequence[int]) -> Sheet:
    if absent := set(numbers) - set(sheet.row_numbers.tolist() if numbers else ()):
        raise InputError(f"skip_rows= names row {min(absent)}, which holds no offer")
    return sheet.take(~np.isin(sheet.row_numbers, numbers))


def _without_totals(sheet: Sheet, totals: Bools) -> Sheet:
    if totals.all():
        raise InputError("the table has totals but no offers")
    if totals.any():
        rows = listing(map(str, sheet.row_numbers[totals]))
        notify(
            f"{sheet.name}: skipped the total in row {rows}; keep_totals=True reads every row as "
            "an offer"
        )
    return sheet.take(~totals)


def _usable(sheet: Sheet, role: str, bad: Bools, problem: str, skip: bool) -> Bools:
    """The rows that are not `bad`. Bad ones are an error, unless they are few and to be skipped."""
    if bad.any():
        count = f"{bad.sum():,} of {len(bad):,} rows"
        error = sheet.error(np.argmax(bad), role, problem)
        if 2 * bad.sum() > len(bad):  # The column or its format is wrong, not a few of its cells.
            raise InputError(f"{error}. That goes for {count}, too many to skip")
        if not skip:
            raise InputError(f"{error}. skip_unusable=True skips such rows ({count})")
        rows = listing(map(str, sheet.row_numbers[bad]))
        notify(f"{sheet.name}: skipped {count} as unusable (row {rows}); in {error}")
    return ~bad


def _time_order(sheet: Sheet, date_order: str | None) -> tuple[Ints, Array]:
    """The rows from the earliest to the latest, and their dates in that order."""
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
    return order, dates[order]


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
