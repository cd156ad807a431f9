"""Notice a number that was cut in two at its comma, as 1,701.25 is in CSV without quotes."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from ...support.errors import InputError, notify, quote
from .headers import NUMBER_LIKE

NumberedRow: TypeAlias = tuple[int, Sequence[str]]  # its number, and its cells

# These search the cells of a row with a line break between them, and match two whole cells.
_CUT = r"(?<![^\n])[^0-9\n]{0,5}%s[^0-9.\n]{0,5}(?![^\n])"
_THOUSANDS = re.compile(_CUT % r"[1-9][0-9]{0,2}\n[0-9]{3}(\.[0-9]+)?")
_DECIMALS = re.compile(_CUT % r"[0-9.]+\n[0-9]{1,2}")
_SAMPLE = 200  # rows of each length


class _Suspect(NamedTuple):
    """A row in which two neighbouring cells could be one number."""

    number: int
    cells: Sequence[str]
    text: str  # the two cells, with a comma between them
    has_thousands: bool  # whether that comma would separate thousands, and not decimals


def watching_commas(
    rows: Iterable[NumberedRow], width: int, last_used: int
) -> Iterator[NumberedRow]:
    """Pass on `rows` of uneven length, and then refuse or report one that seems to be cut.

    Such a row is longer than others. It is refused if it is also longer than the header's `width`,
    and has a number in a column where the shortest rows have none. `last_used` is the last column
    that is read, so a cut after it does no harm.
    """
    # All three are by the length of the row.
    n_rows = Counter[int]()
    numeric_columns = defaultdict[int, set[int]](set)
    suspects = defaultdict[int, list[_Suspect]](list)
    for row in rows:
        yield row
        number, cells = row
        length = len(cells)
        if length <= last_used or not cells[last_used]:
            continue
        n_rows[length] += 1
        if n_rows[length] <= _SAMPLE:
            numeric_columns[length] |= _numeric_columns(cells)
        if len(suspects[length]) < _SAMPLE:
            text = "\n".join(cells[: last_used + 2])
            cut = _THOUSANDS.search(text)
            if cut is None and length > width:
                cut = _DECIMALS.search(text)
            if cut is not None:
                whole = cut[0].replace("\n", ",")
                suspects[length].append(_Suspect(number, cells, whole, cut.re is _THOUSANDS))

    shortest = min(n_rows, default=0)
    found = [each for length in suspects if length > shortest for each in suspects[length]]
    n_with_thousands = sum(1 for each in suspects[shortest] if each.has_thousands)
    if shortest > width and n_with_thousands == min(n_rows[shortest], _SAMPLE):
        found += suspects[shortest]  # Every row may be cut.
    found.sort(key=lambda suspect: suspect.number)
    _refuse_or_report(found, width, shortest, numeric_columns[shortest])


def _refuse_or_report(
    suspects: list[_Suspect], width: int, shortest: int, usually_numeric: set[int]
) -> None:
    """Refuse the first row that must be cut, or else report the first that may be."""
    for suspect in suspects:
        length = len(suspect.cells)
        if length > max(width, shortest) and _numeric_columns(suspect.cells) - usually_numeric:
            raise InputError(
                f"row {suspect.number} has {length} cells, but the header has {width}; if "
                f"{quote(suspect.text)} is one number, it needs quotes around it"
            )
    for suspect in suspects:
        if suspect.has_thousands:
            notify(
                f"in row {suspect.number}, {quote(suspect.text)} was read as two cells; if it is "
                "one number, it needs quotes around it"
            )
            return


def _numeric_columns(cells: Sequence[str]) -> set[int]:
    return {place for place, cell in enumerate(cells) if NUMBER_LIKE.match(cell[:100])}
