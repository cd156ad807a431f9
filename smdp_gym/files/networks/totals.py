"""Find the rows that sum up other rows, in a network's tables of requests and of resources."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...support.arrays import Bools, Floats, Ints
from ...support.errors import quote
from ..cells.columns import TOTAL
from ..cells.numbers import matches, numbers_or_nan
from ..cells.sheets import Sheet
from ..tables.subtotals import find_subtotals
from ..tables.sums import SUMMARY, groups_beside

_ROUNDING_OF_FORECASTS = 0.02  # Demands of 3.3, 3.3 and 3.3 may have a total of 10.
_ROUNDING_OF_PRICES = 1e-4  # Any more may be a bundle's discount.
_NEARBY = 100  # How far from a subtotal its group may start, if other rows stand between them.
_LEVELS = 4  # of subtotals within subtotals
_MOST_NOTICES = 4  # about rows that only sound like totals


def find_totals(sheet: Sheet, label: str, summed: Sequence[str], units: Sequence[str]) -> Bools:
    """(n_rows,) which rows are totals. A row that stays in doubt gets a notice.

    `label` is the role of the rows' names. A total adds up the columns `summed`, which hold demands
    or capacities, and the columns `units`, which hold what a request takes of each resource.

    Rows are suspected as in a history: by their label, by the lack of one, or by their amounts.
    But a network's numbers are few and round, so every column must confirm a total. Where the
    evidence is thin, so must the reward.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        search = _Search(sheet, label, summed, units)
        search.by_labels()
        search.by_amounts()
        if units:
            search.by_units()
    search.notify_doubts()
    return search.is_total


class _Search:
    """The searches of one table, each of which adds rows to `is_total` and `in_doubt`."""

    def __init__(
        self, sheet: Sheet, label: str, summed: Sequence[str], units: Sequence[str]
    ) -> None:
        self.sheet = sheet
        self.label = label
        self.is_named = sheet.filled(label)
        self.says_total = self._label_matches(f"(?i){TOTAL}|^all$")  # pandas' margin is "All".

        # The tables are (n_rows, n_columns), with NaN where a cell holds no number.
        columns = [numbers_or_nan(sheet, role) for role in (*summed, *units)]
        self.table = np.column_stack(columns)
        self.units = self.table[:, len(summed) :]
        self.amounts = _finite(np.nansum(columns[: len(summed)], axis=0))
        if "reward" in sheet.roles:
            self.prices = numbers_or_nan(sheet, "reward")
            self.table_with_prices = np.column_stack([self.table, self.prices])
        else:
            self.prices = np.full(sheet.n_rows, np.nan)
            self.table_with_prices = self.table

        self.is_total = np.zeros(sheet.n_rows, bool)
        self.in_doubt = np.zeros(sheet.n_rows, bool)

    def by_labels(self) -> None:
        """Judge the rows that say "Total", or that have numbers and no name."""
        is_nameless = ~self.is_named & np.isfinite(self.table).any(axis=1)
        rows = np.arange(self.sheet.n_rows)
        no_rows = np.zeros(len(rows), bool)

        # A grand total also adds up the rows that only looked like subtotals. So after all rows
        # together, the last and the first each have a turn of their own.
        for in_turn in (~no_rows, rows == rows[-1], rows == 0):
            is_suspect = in_turn & (self.says_total | is_nameless) & ~self.is_total
            adds_up = _rows_summed(self.table, is_suspect, self.is_total) >= 2
            # A spreadsheet's SUM counts the subtotals as well.
            adds_up |= _rows_summed(self.table, is_suspect, no_rows) >= 2
            adds_prices = _rows_summed(self.table_with_prices, is_suspect, self.is_total) >= 1
            self.is_total |= self.says_total & (adds_up | adds_prices)
            self.in_doubt |= adds_up & ~self.is_total

        # The lack of a label means something only if all other rows have one.
        if (self.is_named | self.in_doubt).all():
            self.is_total |= self.in_doubt

    def by_amounts(self) -> None:
        """Judge the rows whose amount is the sum of the group beside them."""
        if self.is_total.all():
            return
        rest = np.flatnonzero(~self.is_total)
        found, doubts = find_subtotals(self.sheet.take(~self.is_total), self.amounts[rest])

        is_likely = np.zeros(self.sheet.n_rows, bool)
        is_likely[rest] = found
        is_suspect = is_likely.copy()
        for doubt in doubts:
            is_suspect[rest[doubt.row]] = True

        if self.table.shape[1] > 1:  # In one column of round numbers, a sum is mostly chance.
            self.in_doubt |= _rows_summed(self.table, is_suspect, self.is_total) >= 2
        adds_prices = _rows_summed(self.table_with_prices, is_suspect, self.is_total) >= 1
        self.is_total |= is_likely & adds_prices

    def by_units(self) -> None:
        """Judge the rows of any name that add up a run of requests, in demand and in units."""
        # The totals of one level are set aside to find those of the next.
        is_part = ~self.is_total
        for _ in range(_LEVELS):
            rest = np.flatnonzero(is_part)
            units = self.units[rest]
            sums = _sums_of_runs(self.amounts[rest], units, self.prices[rest])
            if not sums.is_sum.any():
                break

            # One unit of each of several resources may be a real bundle, as a weekend is.
            is_no_bundle = sums.adds_prices & self.is_named[rest] & (units > 1).any(axis=1)
            is_total = sums.is_beside & (self.says_total[rest] | is_no_bundle)
            self.is_total[rest] = is_total
            self.in_doubt[rest] |= sums.is_sum
            is_part[rest] = ~is_total if is_total.any() else ~sums.is_sum

    def notify_doubts(self) -> None:
        """Give a notice for each row that was kept, but adds up others or sounds as if it did."""
        sheet = self.sheet
        for row in np.flatnonzero(self.in_doubt & ~self.is_total):
            sheet.notify(
                f"row {sheet.row_numbers[row]} adds up the others; if it is a total, delete it"
            )

        sounds_like_total = self.says_total | self._label_matches(SUMMARY)
        only_sounds_so = sounds_like_total & ~self.is_total & ~self.in_doubt
        for row in np.flatnonzero(only_sounds_so)[:_MOST_NOTICES]:
            sheet.notify(
                f"row {sheet.row_numbers[row]}, {quote(sheet.text(row, self.label))}, was not "
                "taken for a total; if it sums up other rows, delete it"
            )

    def _label_matches(self, pattern: str) -> Bools:
        if self.label not in self.sheet.roles:
            return np.zeros(self.sheet.n_rows, bool)
        return matches(self.sheet.columns[self.label], pattern)


class _RunSums(NamedTuple):
    """Three (n_rows,) masks, each within the one before it."""

    is_sum: Bools  # The row adds up a run of rows, in demand and in every unit.
    is_beside: Bools  # It also stands next to that run.
    adds_prices: Bools  # It adds up the run's prices as well.


def _sums_of_runs(demands: Floats, units: Floats, prices: Floats) -> _RunSums:
    """Which rows add up two or more consecutive rows, or all the others.

    `demands` and `prices` are (n_rows,), and `units` is (n_rows, n_resources).
    """
    n_rows = len(demands)
    units = _finite(units).clip(0)
    sizes = units.sum(axis=1)
    table = np.column_stack([demands, _finite(prices), units])
    # Entry i sums the rows above row i, so the sum of a run is the difference of two entries.
    above = np.cumsum(np.r_[np.zeros((1, table.shape[1])), table], axis=0)
    sizes_above = np.cumsum(np.r_[0, sizes])
    found = _RunSums(np.zeros(n_rows, bool), np.zeros(n_rows, bool), np.zeros(n_rows, bool))

    def compare(rows: Ints, sums: Floats, is_beside: Bools | bool) -> None:
        """Note which of `rows` equal their row of `sums`, whose columns are those of `table`."""
        fits = np.isclose(sums[:, 0], demands[rows], rtol=_ROUNDING_OF_FORECASTS, atol=0)
        fits &= (sums[:, 2:] == units[rows]).all(axis=1)
        same_price = np.isclose(sums[:, 1], prices[rows], rtol=_ROUNDING_OF_PRICES, atol=0)
        found.is_sum[rows] |= fits
        found.is_beside[rows] |= fits & is_beside
        found.adds_prices[rows] |= fits & is_beside & same_price

    # Every request uses a unit, so a sum has two at least.
    rows = np.flatnonzero((sizes >= 2) & (demands > 0))
    if n_rows > 2:
        compare(rows, above[-1] - table[rows], is_beside=True)

    # A run may end just above its total, or start at any row nearby. The units tell its length.
    reach = min(_NEARBY, n_rows)
    possible_starts = [np.searchsorted(sizes_above, sizes_above[rows] - sizes[rows])]
    possible_starts += [rows + offset for offset in range(-reach, reach + 1)]
    for unclipped in possible_starts:
        starts = unclipped.clip(0, n_rows)
        ends = np.searchsorted(sizes_above, sizes_above[starts] + sizes[rows]).clip(0, n_rows)
        excludes_row = (ends <= rows) | (starts > rows)
        run_demands = above[ends, 0] - above[starts, 0]
        is_run = (ends - starts >= 2) & excludes_row
        is_run &= np.isclose(run_demands, demands[rows], rtol=_ROUNDING_OF_FORECASTS, atol=0)
        is_beside = (ends == rows) | (starts == rows + 1)
        compare(rows[is_run], above[ends[is_run]] - above[starts[is_run]], is_beside[is_run])
    return found


def _rows_summed(table: Floats, is_suspect: Bools, is_known_total: Bools) -> Ints:
    """How many rows each suspect adds up in every column where it has a number; 0 for the rest.

    `table` is (n_rows, n_columns). The rows added up are all the others, or a group beside it.
    """
    is_boundary = is_suspect | is_known_total
    parts = _finite(table[~is_boundary])
    sums_of_all = parts.sum(axis=0)
    rows = np.flatnonzero(is_suspect)

    counts = np.zeros(len(table), np.int64)
    for row, spans in zip(rows, groups_beside(~is_boundary, is_boundary, rows), strict=True):
        filled = np.isfinite(table[row])
        for group in (parts, *(parts[span] for span in spans)):
            sums = sums_of_all if group is parts else group.sum(axis=0)
            if np.allclose(sums[filled], table[row, filled], rtol=_ROUNDING_OF_FORECASTS, atol=0):
                counts[row] = max(counts[row], len(group))
    return counts


def _finite(values: Floats) -> Floats:
    """`values` with 0 in place of NaN and of infinities."""
    return np.nan_to_num(values, posinf=0, neginf=0)
