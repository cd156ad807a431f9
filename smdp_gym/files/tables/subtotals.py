"""Find the rows that hold the sum of the group beside them, whatever their labels say."""

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from ...support.arrays import Bools, Floats
from ..cells.columns import TOTAL
from ..cells.sheets import Sheet
from .sums import MANY, SEVERAL, adds_up, label_roles, rounding_unit

_PERIOD = re.compile(
    r"(?i)(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?|q[1-4]|week|month|quarter|year)\b[\W0-9]*"
)
_LONGEST_LABEL = 99
_COMPARED_ROWS = 20  # of a group, whose labels are compared with those of its total
_FIRST_WINDOW = 64  # rows that are searched for a sum, before the search is widened


class PossibleSubtotal(NamedTuple):
    """A row that equals the sum of a group, but may do so by chance."""

    row: int
    side: Literal["above", "below"]  # where the group is


def find_subtotals(sheet: Sheet, values: Floats) -> tuple[Bools, list[PossibleSubtotal]]:
    """Which rows close (or open) a group and hold its sum, and the rows that stay in doubt.

    `values` and the first result are (n_rows,).
    """
    doubts = []
    for side in ("above", "below"):
        is_total, doubtful_row = _subtotals_of_groups(sheet, values, side)
        if doubtful_row is not None:
            doubts.append(PossibleSubtotal(doubtful_row, side))
        if is_total.any():
            break
    return is_total, doubts


def _subtotals_of_groups(sheet: Sheet, values: Floats, side: str) -> tuple[Bools, int | None]:
    """Which rows sum up the group on this `side` of them, and one more that may, or None.

    The search goes from group to group, and ends at the first that has no total.
    """
    n_rows = len(values)
    step = 1 if side == "above" else -1
    rows = range(n_rows)[::step]
    ordered = values[::step]  # so that each total follows its group
    unit = rounding_unit(values)
    largest = np.abs(values).max()

    # A grand total is half the sum of the offers and their subtotals, and in no group.
    starts_with_grand_total = adds_up(ordered[1:].sum() / 2, n_rows, ordered[0], unit)
    start = 1 if starts_with_grand_total else 0

    is_total = np.zeros(n_rows, bool)
    doubtful_row = None
    last_total = 0
    while start < n_rows:
        group_end = None
        for end, count in _sums_from(ordered, start, unit, largest):
            if count >= _rows_needed(sheet, rows[end], rows[start:end]):
                group_end = end
                break
            is_whole_table = start == 0 and end == n_rows - 1  # That would be a grand total.
            if count >= SEVERAL and not is_whole_table:
                doubtful_row = rows[end]
        if group_end is None:
            break
        is_total[rows[group_end]] = True
        doubtful_row = None
        last_total = group_end
        start = group_end + 1

    # A few round prices add up by chance. Real subtotals would go on through the file.
    is_lone_and_early = is_total.sum() == 1 and 2 * (last_total + 1) < n_rows
    if is_lone_and_early and len(np.unique(ordered[:last_total])) < SEVERAL:
        is_total[rows[last_total]] = False
        doubtful_row = rows[last_total]
    return is_total, doubtful_row


def _sums_from(
    values: Floats, start: int, unit: float, largest: float
) -> Iterator[tuple[int, int]]:
    """Each row that equals the sum of the rows from `start` to it, and how many of those are not 0.

    They must be mostly of one sign, so the search ends once they outweigh the `largest` value.
    """
    searched = 0
    length = _FIRST_WINDOW
    while True:
        window = values[start : start + length + 1]
        parts = window[:-1]
        sums = np.cumsum(parts)
        sizes = np.cumsum(np.abs(parts))
        counts = np.cumsum(parts != 0)

        is_mostly_one_sign = 2 * np.abs(sums) > sizes
        is_sum = adds_up(sums, counts, window[1:], unit) & is_mostly_one_sign
        for place in np.flatnonzero(is_sum[searched:]) + searched:
            yield start + int(place) + 1, int(counts[place])

        if len(window) <= length or sizes[-1] > 3 * largest:
            return
        searched = length
        length = 4 * length


def _rows_needed(sheet: Sheet, row: int, group: range) -> int:
    """How many rows `row` must add up to count as their total, given its labels and theirs."""
    needed = MANY
    for role in label_roles(sheet):
        own = sheet.text(row, role)[:_LONGEST_LABEL]
        theirs = [sheet.text(each, role)[:_LONGEST_LABEL] for each in group[-_COMPARED_ROWS:]]

        # Such as "January" under the days of January.
        if _PERIOD.fullmatch(own) and not any(map(_PERIOD.fullmatch, theirs)):
            return 1 if any(theirs) else 2
        if re.search(TOTAL, own.lower()) and own not in theirs:
            return 2

        # Names differ in shape anyway. A blank stands out, and so does a label among dates or ids.
        shapes = set(map(_shape, theirs))
        all_have_digits = all("0" in shape for shape in shapes)
        if _shape(own) not in shapes and (not own or all_have_digits):
            needed = SEVERAL
    return needed


def _shape(text: str) -> str:
    """`text` with 0 for each number and a for each word: 2025-01-05 gives 0-0-0."""
    without_numbers = re.sub("[0-9]+(?:[.,][0-9]+)?", "0", text)
    return re.sub(r"[^\W0-9]+", "a", without_numbers)
