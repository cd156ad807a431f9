"""Find the rows that sum up other rows, and so are no offers, requests or resources."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import pyarrow.compute as pc

from ...support.arrays import Bools, Floats, Ints
from ...support.errors import quote
from ..cells.columns import TOTAL, matches, numbers_or_nan
from ..cells.headers import NUMBER_LIKE, Role
from ..cells.sheets import Sheet, cell_bytes

_SUMMARY = rf"(?i)^\W*(\w+\W+)?({TOTAL}|average|mean|median)\W*(\W\w+\W*)?$"
_PERIOD = re.compile(
    r"(?i)(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?|q[1-4]|week|month|quarter|year)\b[\W0-9]*"
)
# An offer may equal the sum of a few others by chance. So that it hardly can, a total must add up
# this many rows: if its labels are like theirs, and if they are not.
_MANY = 10
_SEVERAL = 4
_SAMPLE = 1000
_JUDGED = 50
_ROUNDING_OF_FORECASTS = 0.02  # Demands of 3.3, 3.3 and 3.3 may have a total of 10.
_ROUNDING_OF_PRICES = 1e-4  # Any more may be a bundle's discount.
_NEARBY = 100  # How far from a subtotal its group may start, if other rows stand between them.
_LEVELS = 4  # of subtotals within subtotals


def named_totals(sheet: Sheet, values: Floats | None) -> Bools:
    """Which rows say "Total", "Average" or the like, and mean it.

    Total is also a firm and Average a rating, so over two thirds of the rows with a label must
    bear it out: by their other cells, or by their `values` (NaN where a cell holds no number).
    """
    totals = np.zeros(len(sheet.row_numbers), bool)
    labels = _labels(sheet)
    for role in labels:
        if not any(raw.max() >= ord("A") for raw in cell_bytes(sheet.columns[role])):
            continue
        encoded = pc.dictionary_encode(sheet.columns[role].combine_chunks())
        words = pc.match_substring_regex(encoded.dictionary, _SUMMARY).to_numpy(False)
        codes = encoded.indices.to_numpy()
        if not (says := words[codes]).any():
            continue
        rows = np.flatnonzero(says)
        # A label's first rows are enough to judge it by.
        order = np.argsort(codes[rows], kind="stable")
        rank = np.arange(len(rows)) - np.searchsorted(codes[rows][order], codes[rows][order])
        rows = np.sort(rows[order[rank < _JUDGED]])
        others = [sheet.filled(each) for each in labels if each != role]
        usual = [each[rows] for each in others if each[~says].sum() > 0.9 * np.sum(~says)]
        complete = np.all(usual, axis=0) if usual else np.zeros(len(rows), bool)
        shown = ~complete & bool(usual)
        shown |= role == "date" or bool(NUMBER_LIKE.fullmatch(sheet.text(says.argmin(), role)[:99]))
        like_offers = complete & (rows < len(says) - 1)
        if values is not None:
            is_sum = matches(sheet.columns[role].take(rows), f"(?i){TOTAL}")
            shown |= _borne_out(values, says, rows, is_sum, like_offers)
        found = (np.bincount(codes[rows], np.where(shown, 1, -2), len(words)) > 0)[codes]
        if values is not None:
            footer = found[np.flatnonzero(~says).max(initial=-1) + 1 :]
            footer[:] = np.logical_or.accumulate(footer)
            if len(kept := rows[~found[rows] & ~complete]):
                sheet.notify(
                    f"read as offers, since their amounts do not sum up other rows: "
                    f"row {sheet.row_numbers[kept[0]]} and any others labelled "
                    f"{quote(sheet.text(kept[0], role))}; "
                    f"skip_rows={sheet.row_numbers[kept[0]]} leaves one out"
                )
        totals |= found
    return totals


def _borne_out(values: Floats, says: Bools, rows: Ints, is_sum: Bools, like_offers: Bools) -> Bools:
    """Whether each of `rows` is the sum or the average of the offers between rows that `says`."""
    offers = values[~says & np.isfinite(values)]
    shown: Bools = ~np.isfinite(values[rows])
    if not len(offers):
        return np.ones(len(rows), bool)
    shown |= is_sum & ~like_offers & (np.abs(values[rows]) > np.abs(offers).max())
    unit = _last_place(offers)
    whole = offers.sum(), offers.mean(), np.median(offers)
    for i, groups in enumerate(_groups_beside(~says & np.isfinite(values), says, rows)):
        value = values[rows[i]]
        own_unit = _last_place(values[rows[i] : rows[i] + 1])
        for group in (offers, *(offers[each] for each in groups)):
            if shown[i] or len(group) < (2 if like_offers[i] or not is_sum[i] else 1):
                continue
            if is_sum[i]:
                total = whole[0] if group is offers else group.sum()
                shown[i] = _adds_up(total, len(group), value, unit)
            else:
                middles = whole[1:] if group is offers else (group.mean(), np.median(group))
                slack = min(max(unit, own_unit) * 0.51, 0.02 * abs(value)) + 1e-9 * abs(value)
                shown[i] = any(abs(middle - value) <= slack for middle in middles)
    return shown


def _groups_beside(is_part: Bools, is_marked: Bools, rows: Ints) -> Iterator[list[slice]]:
    """For each of `rows`, the parts just above it and just below it, as far as a marked row.

    The slices count only the rows that are parts.
    """
    above = np.cumsum(is_part)
    cuts = np.unique(np.r_[0, above[is_marked], above[-1]])
    for place in np.searchsorted(cuts, above[rows]):
        yield [slice(low, high) for low, high in pairwise(cuts[max(place - 1, 0) : place + 2])]


def totals_across(
    sheet: Sheet,
    label: str,
    amounts: Floats,
    summed: Sequence[str],
    units: Sequence[str],
    price: str | None,
) -> Bools:
    """Which rows are totals, in a table whose totals add up the columns `summed` and `units`.

    Rows are suspected as in a history: by their `label`, by the lack of one, or by their
    `amounts`. But a network's numbers are few and round, so every column must bear a total out.
    Where the evidence is thin, so must the `price`. A row that stays in doubt gets a notice.
    """
    table = np.column_stack([numbers_or_nan(sheet, role) for role in (*summed, *units)])
    priced = table if price is None else np.c_[table, numbers_or_nan(sheet, price)]
    rows = np.arange(len(table))
    is_named = sheet.filled(label)
    says = _label_matches(sheet, label, f"(?i){TOTAL}|^all$")  # pandas' margin is "All".
    is_nameless = ~is_named & np.isfinite(table).any(axis=1)
    totals = np.zeros(len(rows), bool)
    in_doubt = np.zeros(len(rows), bool)

    # A grand total also adds up the rows that only looked like subtotals, so it has its own turn.
    for turn in (rows >= 0, rows == rows[-1], rows == 0):
        suspects = turn & (says | is_nameless) & ~totals
        adds_up = _rows_summed(table, suspects, totals) >= 2
        # A spreadsheet's SUM counts the subtotals as well.
        adds_up |= _rows_summed(table, suspects, np.zeros_like(totals)) >= 2
        totals |= says & (adds_up | (_rows_summed(priced, suspects, totals) >= 1))
        in_doubt |= adds_up & ~totals
    # The lack of a label means something only if all other rows have one.
    if (is_named | in_doubt).all():
        totals |= in_doubt

    if not totals.all():
        rest = np.flatnonzero(~totals)
        found, doubts = _subtotals(sheet.take(~totals), amounts[rest])
        is_likely = np.isin(rows, rest[found])
        suspects = is_likely | np.isin(rows, rest[[row for row, _ in doubts]])
        if table.shape[1] > 1:  # In one column of round numbers, that is mostly chance.
            in_doubt |= _rows_summed(table, suspects, totals) >= 2
        totals |= is_likely & (_rows_summed(priced, suspects, totals) >= 1)

    # A total may have any name. Those of one level are set aside to find those of the next.
    is_part = ~totals
    for _ in range(_LEVELS if units else 0):
        rest = np.flatnonzero(is_part)
        counts = table[rest, len(summed) :]
        prices = priced[rest, -1] if price else np.full(len(rest), np.nan)
        is_sum, is_beside, is_priced = _sums_of_runs(amounts[rest], counts, prices)
        if not is_sum.any():
            break
        # One unit of each of several resources may be a real bundle, as a weekend is.
        is_no_bundle = is_priced & is_named[rest] & (counts > 1).any(axis=1)
        totals[rest] = is_beside & (says[rest] | is_no_bundle)
        in_doubt[rest] |= is_sum
        is_part[rest] = ~totals[rest] if totals[rest].any() else ~is_sum

    for row in np.flatnonzero(in_doubt & ~totals):
        sheet.notify(
            f"row {sheet.row_numbers[row]} adds up the others; if it is a total, delete it"
        )
    sounds_like_one = says | _label_matches(sheet, label, _SUMMARY)
    for row in np.flatnonzero(sounds_like_one & ~totals & ~in_doubt)[:_SEVERAL]:
        sheet.notify(
            f"row {sheet.row_numbers[row]}, {quote(sheet.text(row, label))}, was not taken for a "
            "total; if it sums up other rows, delete it"
        )
    return totals


def _sums_of_runs(demands: Floats, units: Floats, prices: Floats) -> tuple[Bools, Bools, Bools]:
    """Which rows add up a run of two or more rows, or all others, in demand and in every unit.

    Also which of them stand beside their run, and which of those add up its prices as well.
    """
    units = np.nan_to_num(units, posinf=0, neginf=0).clip(0)
    sizes = units.sum(axis=1)
    table = np.c_[demands, np.nan_to_num(prices, posinf=0, neginf=0), units]
    above = np.cumsum(np.r_[np.zeros((1, table.shape[1])), table], axis=0)
    sizes_above = np.cumsum(np.r_[0, sizes])
    rows = np.flatnonzero((sizes >= 2) & (demands > 0))
    is_sum, is_beside, is_priced = np.zeros((3, len(table)), bool)

    def judge(rows: Ints, sums: Floats, beside: Bools | bool) -> None:
        fits = np.isclose(sums[:, 0], demands[rows], _ROUNDING_OF_FORECASTS, 0)
        fits &= (sums[:, 2:] == units[rows]).all(axis=1)
        same_price = np.isclose(sums[:, 1], prices[rows], _ROUNDING_OF_PRICES, 0)
        is_sum[rows] |= fits
        is_beside[rows] |= fits & beside
        is_priced[rows] |= fits & beside & same_price

    if len(table) > 2:
        judge(rows, above[-1] - table[rows], beside=True)
    # Every request uses a unit, so a row's units tell how long a run must be.
    just_above = np.searchsorted(sizes_above, sizes_above[rows] - sizes[rows])
    reach = min(_NEARBY, len(table))
    for unclipped in (just_above, *(rows + step for step in range(-reach, reach + 1))):
        starts = unclipped.clip(0, len(table))
        ends = np.searchsorted(sizes_above, sizes_above[starts] + sizes[rows]).clip(0, len(table))
        is_run = (ends - starts >= 2) & ((ends <= rows) | (starts > rows))
        is_run &= np.isclose(
            above[ends, 0] - above[starts, 0], demands[rows], _ROUNDING_OF_FORECASTS, 0
        )
        beside = (ends == rows) | (starts == rows + 1)
        judge(rows[is_run], above[ends[is_run]] - above[starts[is_run]], beside[is_run])
    return is_sum, is_beside, is_priced


def _label_matches(sheet: Sheet, label: str, pattern: str) -> Bools:
    return matches(sheet.columns[label], pattern) if label in sheet.roles else sheet.filled(label)


def _rows_summed(table: Floats, suspects: Bools, known_totals: Bools) -> Ints:
    """How many rows each suspect adds up in every column where it has a number; 0 for the rest.

    `table` is (n_rows, n_columns). The rows added up are all the others, or a group beside it.
    """
    is_marked = suspects | known_totals
    parts = np.nan_to_num(table[~is_marked], posinf=0, neginf=0)
    whole = parts.sum(axis=0)
    rows = np.flatnonzero(suspects)
    counts = np.zeros(len(table), np.int64)
    for row, groups in zip(rows, _groups_beside(~is_marked, is_marked, rows), strict=True):
        filled = np.isfinite(table[row])
        for group in (parts, *(parts[each] for each in groups)):
            sums = whole if group is parts else group.sum(axis=0)
            if np.allclose(sums[filled], table[row, filled], _ROUNDING_OF_FORECASTS, 0):
                counts[row] = max(counts[row], len(group))
    return counts


def unlabelled_subtotals(sheet: Sheet, values: Floats) -> Bools:
    """Which rows have no label, and hold the sum of the several labelled rows just above them."""
    totals = np.zeros(len(values), bool)
    if labels := [sheet.filled(role) for role in _labels(sheet)]:
        ends = np.flatnonzero(~np.logical_or.reduce(labels))
        starts = np.r_[0, ends + 1][:-1]
        sums = np.add.reduceat(values, np.c_[starts, ends].ravel())[::2]
        adds_up = _adds_up(sums, ends - starts, values[ends], _last_place(values))
        totals[ends] = (ends - starts > 1) & adds_up
    return totals


def other_subtotals(sheet: Sheet, values: Floats) -> Bools:
    """Which rows close (or open) a group and hold its sum, whatever their label, as "January"."""
    totals, doubts = _subtotals(sheet, values)
    for row, summed in doubts:
        _notify_sum(sheet, sheet.row_numbers[row], summed)
    return totals


def _subtotals(sheet: Sheet, values: Floats) -> tuple[Bools, list[tuple[int, str]]]:
    """As `other_subtotals`, and the rows that may be sums by chance, each with what it adds up."""
    doubts = []
    totals = np.zeros(len(values), bool)
    unit = _last_place(values)
    for step in (1, -1):
        rows = range(len(values))[::step]
        ordered = values[::step]
        # A grand total is half the sum of the offers and their subtotals, and in no group.
        start = int(_adds_up(ordered[1:].sum() / 2, len(values), ordered[0], unit))
        largest = np.abs(values).max()
        doubtful = None
        last = 0
        while start < len(values):
            for end, count in _sums_from(ordered, start, unit, largest):
                if count >= _rows_needed(sheet, rows[end], rows[start:end]):
                    totals[rows[end]] = True
                    start = end + 1
                    doubtful = None
                    last = end
                    break
                if count >= _SEVERAL and (start or end < len(values) - 1):
                    doubtful = rows[end]
            else:
                break
        # A few round prices add up by chance. Real subtotals would go on through the file.
        is_lone = totals.sum() == 1 and 2 * (last + 1) < len(values)
        if is_lone and len(np.unique(ordered[:last])) < _SEVERAL:
            totals[rows[last]] = False
            doubtful = rows[last]
        if doubtful is not None:
            doubts.append((doubtful, f"rows {'above' if step == 1 else 'below'} it"))
        if totals.any():
            break
    return totals, doubts


def _sums_from(
    values: Floats, start: int, unit: float, largest: float
) -> Iterator[tuple[int, int]]:
    """Each row that equals the sum of the rows from `start` to it, and how many are not 0.

    Those must be mostly of one sign, so the search ends once they outweigh the `largest` value.
    """
    done = 0
    length = 64
    while True:
        part = values[start : start + length + 1]
        sums, weights, counts = (np.cumsum(each[:-1]) for each in (part, np.abs(part), part != 0))
        found = _adds_up(sums, counts, part[1:], unit) & (2 * np.abs(sums) > weights)
        for place in np.flatnonzero(found[done:]) + done:
            yield start + int(place) + 1, int(counts[place])
        if len(part) <= length or weights[-1] > 3 * largest:
            return
        done = length
        length = 4 * length


def _rows_needed(sheet: Sheet, row: int, group: range) -> int:
    """How many rows `row` must add up to count as their total, given its labels and theirs."""
    needed = _MANY
    for role in _labels(sheet):
        own = sheet.text(row, role)[:99]
        theirs = [sheet.text(r, role)[:99] for r in group[-20:]]
        if _PERIOD.fullmatch(own) and not any(map(_PERIOD.fullmatch, theirs)):
            return 1 if any(theirs) else 2
        if re.search(TOTAL, own.lower()) and own not in theirs:
            return 2
        shapes = set(map(_shape, theirs))
        if _shape(own) not in shapes and (not own or all("0" in each for each in shapes)):
            needed = _SEVERAL
    return needed


def _shape(text: str) -> str:
    """The same for 2025-01-05 and 2025-12-31, but not for 2025-01."""
    return re.sub(r"[^\W0-9]+", "a", re.sub("[0-9]+(?:[.,][0-9]+)?", "0", text))


def grand_totals(sheet: Sheet, values: Floats) -> Bools:
    """Whether the first or the last row holds the sum of all the others."""
    totals = np.zeros(len(values), bool)
    if len(values) < 3:
        return totals
    labels = [role for role in _labels(sheet) if sheet.filled(role)[1:-1].all()]
    for end, rest in ((-1, values[:-1]), (0, values[1:])):
        lacking = any(not sheet.filled(role)[end] for role in labels)
        number = sheet.row_numbers[end]
        if values[end] != 0 and _adds_up(rest.sum(), len(rest), values[end], _last_place(rest)):
            # With both signs, one number is often the others' sum by chance.
            count = np.count_nonzero(rest) if rest.min() >= 0 or rest.max() <= 0 else 0
            totals[end] = lacking or count >= (_MANY if labels else _SEVERAL)
            if not totals[end] and np.count_nonzero(rest) >= _SEVERAL:
                _notify_sum(sheet, number, "others")
        elif end and lacking:
            sheet.notify(
                f"the last row, {number}, lacks a cell that the others have; if it "
                f"is a total and no offer, skip_rows={number} leaves it out"
            )
    return totals


def _notify_sum(sheet: Sheet, number: int, summed: str) -> None:
    sheet.notify(
        f"row {number} was read as an offer, but equals the sum of the {summed}; "
        f"skip_rows={number} leaves it out"
    )


def notify_footer(sheet: Sheet) -> None:
    """Give a notice if the last rows look like statistics, such as a count or pandas' margin."""
    for role in _labels(sheet):
        filled = sheet.filled(role)
        first = int(filled.argmin())
        # One such row alone has had its notice from `grand_totals`.
        if first >= _MANY and 1 < len(filled) - first <= _MANY and not filled[first:].any():
            reason = "lack a cell that the others have"
        elif sheet.text(first := len(filled) - 1, role) == "All" and (
            pc.index(sheet.columns[role], "All").as_py() == first
        ):
            reason = "are labelled 'All'"
        else:
            continue
        numbers = sheet.row_numbers[first:]
        sheet.notify(
            f"the rows from {numbers[0]} on {reason}; if they are a summary and no "
            f"offers, skip_rows={','.join(map(str, numbers))} leaves them out"
        )
        return


def notify_outliers(sheet: Sheet, role: str, values: Floats) -> None:
    """Give a notice if one row, or a few, dwarf all others: a missed total, or a slip."""
    sizes = np.abs(values)
    few = min(max(len(values) // 10, 1), 12)
    if len(values) < 3:
        return
    rows = np.flatnonzero(sizes >= np.partition(sizes, -few - 1)[-few - 1])
    rows = rows[np.argsort(-sizes[rows], kind="stable")[: few + 1]]
    top = sizes[rows]
    dwarfs = (top[:-1] >= 10 * top[1:]) & (top[1:] > 0)
    dwarfs[0] |= top[0] >= 3 * top[1] > 0 and 3 * top[0] >= sizes.sum() and len(values) > _MANY
    if dwarfs.any():
        count = int(np.flatnonzero(dwarfs)[-1]) + 1
        numbers = [str(number) for number in np.sort(sheet.row_numbers[rows[:count]])]
        sheet.notify(
            f"row {', '.join(numbers)} dwarfs all others, with "
            f"{quote(sheet.text(rows[0], role))} where the next largest is "
            f"{quote(sheet.text(rows[count], role))}. If that is a total or a slip, "
            f"skip_rows={','.join(numbers)} leaves it out"
        )


def _labels(sheet: Sheet) -> list[str]:
    kinds = {role: sheet.known.get(role, Role()).kind for role in sheet.roles}
    return [role for role, kind in kinds.items() if kind in ("label", "moment")]


def _last_place(values: Floats) -> float:
    """The unit to which `values` seem rounded, such as 0.01; 0 if to none."""
    sample = values[:: len(values) // _SAMPLE + 1]
    fits = (d for d in range(7) if np.allclose(np.round(sample, d), sample, 1e-12, 0))
    return 10.0 ** -next(fits, np.inf)


def _adds_up(sums: Floats | float, count: Ints | int, total: Floats | float, unit: float) -> Bools:
    """Whether `total` is the sum of `count` numbers, before they were rounded to `unit`."""
    size = np.abs(total)
    # Four standard deviations of the rounding errors. A total may also be shown without decimals.
    slack = 1.2 * unit * np.sqrt(count + 1) + 0.5 * (np.mod(total, 1) == 0)
    # Among a few small numbers, that much slack would fit by chance.
    slack = np.minimum(slack, size * np.where(count < _MANY, 5e-3, 1e-2))
    return np.asarray(np.abs(sums - total) <= np.maximum(slack, 1e-6 * size))
