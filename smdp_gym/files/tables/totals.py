"""Find the rows of a history that sum up other rows, and so are no offers.

Each search takes the sheet and its (n_rows,) amounts, and says which rows are totals.
"""

import numpy as np
import pyarrow.compute as pc

from ...support.arrays import Bools, Floats, Ints
from ...support.errors import quote
from ..cells.columns import TOTAL
from ..cells.headers import NUMBER_LIKE
from ..cells.numbers import matches
from ..cells.sheets import Sheet, cell_bytes, skip_rows_option
from .subtotals import find_subtotals
from .sums import MANY, SEVERAL, SUMMARY, adds_up, groups_beside, label_roles, rounding_unit

_JUDGED = 50  # A label's first rows are enough to judge it by.
_MOST_OUTLIERS = 12


def named_totals(sheet: Sheet, values: Floats | None) -> Bools:
    """Which rows say "Total", "Average" or the like, and mean it.

    Total is also a firm and Average a rating, so over two thirds of the rows with a label must
    confirm it: by their other cells, or by their `values` (NaN where a cell holds no number).
    """
    is_total = np.zeros(sheet.n_rows, bool)
    for role in label_roles(sheet):
        has_letters = any(raw.max() >= ord("A") for raw in cell_bytes(sheet.columns[role]))
        if has_letters:
            is_total |= _totals_named_in(sheet, role, values)
    return is_total


def _totals_named_in(sheet: Sheet, role: str, values: Floats | None) -> Bools:
    """As `named_totals`, by the labels in one column."""
    encoded = pc.dictionary_encode(sheet.columns[role].combine_chunks())
    label_of_row = encoded.indices.to_numpy()
    is_summary_label = pc.match_substring_regex(encoded.dictionary, SUMMARY).to_numpy(False)
    says_summary: Bools = is_summary_label[label_of_row]
    if not says_summary.any():
        return says_summary
    judged = _first_rows_of_labels(np.flatnonzero(says_summary), label_of_row)

    # A row is confirmed as a summary if it lacks a label that the offers have...
    is_complete = np.zeros(len(judged), bool)
    is_confirmed = np.zeros(len(judged), bool)
    usual_roles = _usually_filled(sheet, role, ~says_summary)
    if usual_roles:
        is_complete = np.all([sheet.filled(each)[judged] for each in usual_roles], axis=0)
        is_confirmed = ~is_complete
    # ...or if its word stands among dates or numbers...
    first_offer_label = sheet.text(says_summary.argmin(), role)
    if role == "date" or NUMBER_LIKE.fullmatch(first_offer_label[:99]):
        is_confirmed[:] = True
    # ...or by its amount.
    if values is not None:
        says_sum = matches(sheet.columns[role].take(judged), f"(?i){TOTAL}")
        is_like_offer = is_complete & (judged < sheet.n_rows - 1)
        is_confirmed |= _amounts_are_summaries(
            values, says_summary, judged, says_sum, is_like_offer
        )

    # With these votes, a label needs over two thirds of its rows.
    votes = np.where(is_confirmed, 1, -2)
    is_total_label = np.bincount(label_of_row[judged], votes, len(is_summary_label)) > 0
    is_total: Bools = is_total_label[label_of_row]
    if values is None:
        return is_total

    # Below the last offer, every summary that follows a total is one too.
    footer = slice(np.flatnonzero(~says_summary).max(initial=-1) + 1, None)
    is_total[footer] = np.logical_or.accumulate(is_total[footer])

    doubtful = judged[~is_total[judged] & ~is_complete]
    if len(doubtful):
        number = sheet.row_numbers[doubtful[0]]
        label = quote(sheet.text(doubtful[0], role))
        sheet.notify(
            f"read as offers, since their amounts do not sum up other rows: row {number} and any "
            f"others labelled {label}; " + skip_rows_option([number]) + " leaves one out"
        )
    return is_total


def _first_rows_of_labels(rows: Ints, label_of_row: Ints) -> Ints:
    """Those of `rows` that are among the first `_JUDGED` with their label, in ascending order."""
    by_label = rows[np.argsort(label_of_row[rows], kind="stable")]
    labels = label_of_row[by_label]
    rank_in_label = np.arange(len(rows)) - np.searchsorted(labels, labels)
    return np.sort(by_label[rank_in_label < _JUDGED])


def _usually_filled(sheet: Sheet, except_role: str, is_offer: Bools) -> list[str]:
    """The roles of the other columns of labels that over nine in ten offers fill."""
    others = [role for role in label_roles(sheet) if role != except_role]
    return [role for role in others if sheet.filled(role)[is_offer].sum() > 0.9 * is_offer.sum()]


def _amounts_are_summaries(
    values: Floats, says_summary: Bools, rows: Ints, says_sum: Bools, is_like_offer: Bools
) -> Bools:
    """Whether each of `rows` holds the sum or the average of all offers, or of a group beside it.

    `values` and `says_summary` are (n_rows,). The other two and the result have an entry for each
    of `rows`: whether its label says a sum, not an average, and whether its cells are an offer's.
    """
    is_offer = ~says_summary & np.isfinite(values)
    offers = values[is_offer]
    if not len(offers):
        return np.ones(len(rows), bool)

    # A row without a number is no offer, and nor is an odd "Total" that exceeds every offer.
    is_summary: Bools = ~np.isfinite(values[rows])
    exceeds_offers = np.abs(values[rows]) > np.abs(offers).max()
    is_summary |= says_sum & ~is_like_offer & exceeds_offers

    unit = rounding_unit(offers)
    sum_of_all = offers.sum()
    averages_of_all = (offers.mean(), np.median(offers))
    for place, spans in enumerate(groups_beside(is_offer, says_summary, rows)):
        value = values[rows[place]]
        coarser_unit = max(unit, rounding_unit(np.array([value])))
        fewest = 1 if says_sum[place] and not is_like_offer[place] else 2
        for group in (offers, *(offers[span] for span in spans)):
            if is_summary[place] or len(group) < fewest:
                continue
            if says_sum[place]:
                total = sum_of_all if group is offers else group.sum()
                is_summary[place] = adds_up(total, len(group), value, unit)
            else:
                averages = averages_of_all if group is offers else (group.mean(), np.median(group))
                # Just over half a unit of rounding, but at most 2%.
                slack = min(coarser_unit * 0.51, 0.02 * abs(value)) + 1e-9 * abs(value)
                is_summary[place] = any(abs(average - value) <= slack for average in averages)
    return is_summary


def unlabelled_subtotals(sheet: Sheet, values: Floats) -> Bools:
    """Which rows have no label, and hold the sum of the several labelled rows just above them."""
    is_total = np.zeros(len(values), bool)
    filled = [sheet.filled(role) for role in label_roles(sheet)]
    if not filled:
        return is_total

    # Each row without a label ends a group, which starts after the one before it.
    ends = np.flatnonzero(~np.logical_or.reduce(filled))
    starts = np.r_[0, ends + 1][:-1]
    counts = ends - starts
    bounds = np.column_stack([starts, ends]).ravel()
    sums = np.add.reduceat(values, bounds)[::2]  # The others run from an end to the next start.
    is_total[ends] = (counts > 1) & adds_up(sums, counts, values[ends], rounding_unit(values))
    return is_total


def other_subtotals(sheet: Sheet, values: Floats) -> Bools:
    """Which rows close (or open) a group and hold its sum, whatever their label, as "January"."""
    is_total, doubts = find_subtotals(sheet, values)
    for doubt in doubts:
        _notify_sum(sheet, sheet.row_numbers[doubt.row], f"rows {doubt.side} it")
    return is_total


def grand_totals(sheet: Sheet, values: Floats) -> Bools:
    """Which of the first and the last row hold the sum of all the others."""
    is_total = np.zeros(len(values), bool)
    if len(values) < 3:
        return is_total

    full_roles = [role for role in label_roles(sheet) if sheet.filled(role)[1:-1].all()]
    rows_needed = MANY if full_roles else SEVERAL
    last = len(values) - 1
    for row, others in ((last, values[:-1]), (0, values[1:])):
        lacks_label = any(not sheet.filled(role)[row] for role in full_roles)
        number = sheet.row_numbers[row]
        value = values[row]
        if value != 0 and adds_up(others.sum(), len(others), value, rounding_unit(others)):
            n_summed = np.count_nonzero(others)
            # With both signs, one number is often the others' sum by chance.
            has_one_sign = others.min() >= 0 or others.max() <= 0
            is_total[row] = lacks_label or (has_one_sign and n_summed >= rows_needed)
            if not is_total[row] and n_summed >= SEVERAL:
                _notify_sum(sheet, number, "others")
        elif row == last and lacks_label:
            sheet.notify(
                f"the last row, {number}, lacks a cell that the others have; if it is a total and "
                "no offer, " + skip_rows_option([number]) + " leaves it out"
            )
    return is_total


def _notify_sum(sheet: Sheet, number: int, summed: str) -> None:
    doubt = f"row {number} was read as an offer, but equals the sum of the {summed}; "
    sheet.notify(doubt + skip_rows_option([number]) + " leaves it out")


def notify_footer(sheet: Sheet) -> None:
    """Give a notice if the last rows look like statistics, such as a count or pandas' margin."""
    last = sheet.n_rows - 1
    for role in label_roles(sheet):
        filled = sheet.filled(role)
        first_blank = int(filled.argmin())
        n_from_blank = sheet.n_rows - first_blank
        # One such row alone has had its notice from `grand_totals`.
        if first_blank >= MANY and 1 < n_from_blank <= MANY and not filled[first_blank:].any():
            numbers = sheet.row_numbers[first_blank:]
            reason = "lack a cell that the others have"
        elif _only_last_says_all(sheet, role):
            numbers = sheet.row_numbers[last:]
            reason = "are labelled 'All'"
        else:
            continue
        doubt = f"the rows from {numbers[0]} on {reason}; if they are a summary and no offers, "
        sheet.notify(doubt + skip_rows_option(numbers) + " leaves them out")
        return


def _only_last_says_all(sheet: Sheet, role: str) -> bool:
    last = sheet.n_rows - 1
    return sheet.text(last, role) == "All" and pc.index(sheet.columns[role], "All").as_py() == last


def notify_outliers(sheet: Sheet, role: str, values: Floats) -> None:
    """Give a notice if one row, or a few, dwarf all others: a missed total, or a slip."""
    if len(values) < 3:
        return

    # The largest rows in falling order: as many as could be outliers, and one to compare them with.
    sizes = np.abs(values)
    n_compared = min(max(len(values) // 10, 1), _MOST_OUTLIERS) + 1
    threshold = np.partition(sizes, -n_compared)[-n_compared]
    rows = np.flatnonzero(sizes >= threshold)
    rows = rows[np.argsort(-sizes[rows], kind="stable")[:n_compared]]
    top = sizes[rows]

    dwarfs_next = (top[:-1] >= 10 * top[1:]) & (top[1:] > 0)
    # Three times the next is enough for a row that holds a third of a long column's sum.
    if len(values) > MANY and top[0] >= 3 * top[1] > 0 and 3 * top[0] >= sizes.sum():
        dwarfs_next[0] = True
    if not dwarfs_next.any():
        return

    n_outliers = int(np.flatnonzero(dwarfs_next)[-1]) + 1
    numbers = np.sort(sheet.row_numbers[rows[:n_outliers]])
    largest = quote(sheet.text(rows[0], role))
    next_largest = quote(sheet.text(rows[n_outliers], role))
    doubt = (
        f"row {', '.join(map(str, numbers))} dwarfs all others, with {largest} where the next "
        f"largest is {next_largest}. If that is a total or a slip, "
    )
    sheet.notify(doubt + skip_rows_option(numbers) + " leaves it out")
