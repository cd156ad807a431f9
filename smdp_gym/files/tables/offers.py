"""From a table's cells to the rows of a history: amounts, sizes and their order in time."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from ...support.arrays import Array, Bools, Floats
from ...support.errors import InputError, listing, notify, quote
from .columns import TOTAL, decimal_mark, matches, read_numbers
from .dates import read_dates, runs_backwards
from .headers import NUMBER_LIKE, Header, HeaderFinder, NoHeaderError, Role
from .sheets import Cells, Sheet, cell_bytes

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
_SUMMARY = rf"(?i)^\W*(\w+\W+)?({TOTAL}|average|mean|median)\W*(\W\w+\W*)?$"


class OfferFinder(HeaderFinder):
    """Finds the columns that the user named. Others are read only for totals and dates."""

    def __init__(self, columns: dict[str, str | int]) -> None:
        roles = {role: _ROLES[role] for role in columns}
        super().__init__(roles, list(columns)[:1], columns, others=True)
        self.needs_others = False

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

    def failure(self) -> InputError:
        _, row, missing = self._nearest
        if not missing:
            return super().failure()
        headings = listing((quote(cell) for cell in row if cell.strip()), 20)
        return NoHeaderError(
            f"no {quote(self._given[missing[0]])} column among {headings}: name the "
            f"{missing[0]} by its heading, or by its position from 1"
        )

    def _completed(self, header: Header) -> Header:
        free = set(range(len(header.cells))) - set(header.roles.values())
        header.roles.update({f"#{place}": place for place in sorted(free)})
        return header

    def _is_first_of_data(self, row: Sequence[str]) -> bool:
        return bool(self._positions) and super()._is_first_of_data(
            [re.sub(_CURRENCY, "", cell[:100]).strip() for cell in row]
        )


def offer_rows(
    cells: Cells, columns: dict[str, str | int], decimal: str | None, date_order: str | None
) -> tuple[Floats, Floats | None, Array | None, int]:
    """Rewards, sizes and dates in order of time, and the number of rows without an amount."""
    paid = next(iter(columns))
    sheet = cells(OfferFinder(columns))
    if len(set(sheet.roles.values())) < len(sheet.roles):
        raise InputError(f"{listing(columns)} must be different columns")
    _review_commas(sheet)
    # In text with several columns, a blank line is only spacing.
    skipped = sheet.blank_rows if len(sheet.header) == 1 or sheet.delimiter is None else 0
    skipped += int(np.count_nonzero(~sheet.filled(paid)))
    sheet = _without_units(sheet.take(sheet.filled(paid)), paid)
    if not len(sheet.row_numbers):
        raise InputError(f"column {quote(sheet.heading(paid))} holds no amounts")
    sheet = _without(sheet, _named_totals(sheet))
    amounts = [role for role in (paid, "size") if role in columns]
    for role in amounts:
        sheet = _without_currency(sheet, role)
    sheet = replace(sheet, mark=decimal_mark(sheet, decimal))
    values = read_numbers(sheet, paid)
    for find in (_subtotals, _bare_totals):
        if (totals := find(sheet, values)).any():
            sheet, values = _without(sheet, totals), values[~totals]
    if skipped:
        rows = "1 row" if skipped == 1 else f"{skipped:,} rows"
        notify(f"{sheet.name}: skipped {rows} with nothing under {quote(sheet.heading(paid))}")
    if paid == "cost" and (negative := values < 0).any():
        notify(
            f"{sheet.name}: the cost is negative in {negative.sum():,} of {len(values):,} rows, "
            f"first in row {sheet.row_numbers[negative][0]}, and counts there as a gain; if a "
            "minus marks what was paid, name the column as the reward"
        )
    rewards = 0.0 - values if paid == "cost" else values.copy()
    sizes = read_numbers(sheet, "size").copy() if "size" in columns else None
    if sizes is not None and (sizes < 0).any():
        raise sheet.error(np.argmax(sizes < 0), "size", "is negative, which no size can be")
    if "date" not in columns:
        _review_order(sheet, date_order)
        return rewards, sizes, None, skipped
    dates = read_dates(sheet, "date", date_order)
    order = np.argsort(dates, kind="stable")
    return (
        rewards[order],
        None if sizes is None else sizes[order],
        dates[order] if dates.dtype.kind == "M" else None,
        skipped,
    )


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
            heading = quote(sheet.heading(role) or sheet.roles[role] + 1)
            notify(
                f"{sheet.name} seems to run newest first, but its order was taken for the order "
                f"in time; date={heading} sorts it"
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


def _without(sheet: Sheet, totals: Bools) -> Sheet:
    if totals.all():
        raise InputError("the table has totals but no offers")
    if totals.any():
        rows = listing(map(str, sheet.row_numbers[totals]))
        notify(f"{sheet.name}: skipped the total in row {rows}")
    return sheet.take(~totals)


def _labels(sheet: Sheet) -> list[str]:
    return [role for role in sheet.roles if role == "date" or role not in sheet.known]


def _named_totals(sheet: Sheet) -> Bools:
    """Rows that say "Total" or the like where no offer would: Total is also a firm's name."""
    totals, labels = np.zeros(len(sheet.row_numbers), bool), _labels(sheet)
    for role in labels:
        if not any(raw.max() >= ord("A") for raw in cell_bytes(sheet.columns[role])):
            continue
        if not (says := matches(sheet.columns[role], _SUMMARY)).any():
            continue
        others = [sheet.filled(each) for each in labels if each != role]
        usual = [each for each in others if each[~says].sum() > 0.9 * np.count_nonzero(~says)]
        first = sheet.text(np.argmin(says), role)
        if usual and role != "date" and not NUMBER_LIKE.fullmatch(first[:100]):
            says[:-1] &= ~np.all(usual, axis=0)[:-1]
        totals |= says
    return totals


def _subtotals(sheet: Sheet, values: Floats) -> Bools:
    """Rows without a label that hold the sum of the several labelled rows just above them."""
    totals = np.zeros(len(values), bool)
    if labels := [sheet.filled(role) for role in _labels(sheet)]:
        ends = np.flatnonzero(~np.logical_or.reduce(labels))
        starts = np.r_[0, ends + 1][:-1]
        with np.errstate(over="ignore", invalid="ignore"):
            sums = np.add.reduceat(values, np.c_[starts, ends].ravel())[::2]
            totals[ends] = (ends - starts > 1) & np.isclose(sums, values[ends], 1e-6, 0)
    return totals


def _bare_totals(sheet: Sheet, values: Floats) -> Bools:
    """A first or last row that holds the sum of the others, unless it is labelled as they are."""
    totals = np.zeros(len(values), bool)
    if len(values) < 3:
        return totals
    labels = [role for role in _labels(sheet) if sheet.filled(role)[1:-1].all()]
    for end, rest in ((-1, values[:-1]), (0, values[1:])):
        with np.errstate(over="ignore", invalid="ignore"):
            adds_up = values[end] != 0 and np.isclose(rest.sum(), values[end], 1e-6, 0)
        lacking = [not sheet.filled(role)[end] for role in labels]
        if adds_up:
            # Among few numbers, or with both signs, one is often the others' sum by chance.
            one_sided = max((rest > 0).sum(), (rest < 0).sum()) * (
                rest.min() >= 0 or rest.max() <= 0
            )
            totals[end] = any(lacking) or one_sided >= (10 if labels else 4)
        elif end and any(lacking):
            notify(
                f"{sheet.name}: the last row, {sheet.row_numbers[end]}, lacks a cell that the "
                "others have; delete it if it is a total and no offer"
            )
    return totals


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
