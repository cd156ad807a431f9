"""Notice a number that was cut in two at its comma, as 1,701.25 is in CSV without quotes."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

from ...support.errors import InputError, notify, quote
from .headers import NUMBER_LIKE

NumberedRow: TypeAlias = tuple[int, Sequence[str]]  # its number, and its cells

_CUT = r"(?<![^\n])[^0-9\n]{0,5}%s[^0-9.\n]{0,5}(?![^\n])"
_THOUSANDS = re.compile(_CUT % r"[1-9][0-9]{0,2}\n[0-9]{3}(\.[0-9]+)?")
_DECIMALS = re.compile(_CUT % r"[0-9.]+\n[0-9]{1,2}")
_SAMPLE = 200


def watching_commas(
    rows: Iterable[NumberedRow], width: int, last_used: int
) -> Iterator[NumberedRow]:
    """Pass on `rows` of uneven length, and then refuse or report one that seems to be cut.

    Such a row is longer than others. It is refused if it is also longer than the header's `width`,
    and has a number in a column where the shortest rows have none.
    """
    seen = Counter[int]()
    numeric = defaultdict[int, set[int]](set)  # by length of row, the columns with numbers
    suspects = defaultdict[int, list[tuple[NumberedRow, re.Match[str]]]](list)  # by length too
    for row in rows:
        yield row
        cells = row[1]
        length = len(row[1])
        if length <= last_used or not cells[last_used]:
            continue
        seen[length] += 1
        if seen[length] <= _SAMPLE:
            numeric[length] |= _numeric(cells)
        if len(suspects[length]) < _SAMPLE:
            text = "\n".join(cells[: last_used + 2])
            if cut := _THOUSANDS.search(text) or (length > width and _DECIMALS.search(text)):
                suspects[length].append((row, cut))
    shortest = min(seen, default=0)
    found = [each for length in suspects if length > shortest for each in suspects[length]]
    grouped = sum(cut.re is _THOUSANDS for _, cut in suspects[shortest])
    if shortest > width and grouped == min(seen[shortest], _SAMPLE):
        found += suspects[shortest]  # Every row may be cut.
    doubt = None
    for (number, cells), cut in sorted(found, key=lambda each: each[0][0]):
        text = quote(cut[0].replace("\n", ","))
        if len(cells) > max(width, shortest) and _numeric(cells) - numeric[shortest]:
            raise InputError(
                f"row {number} has {len(cells)} cells, but the header has {width}; if {text} is "
                "one number, it needs quotes around it"
            )
        if doubt is None and cut.re is _THOUSANDS:
            doubt = f"in row {number}, {text} was read as two cells"
    if doubt:
        notify(f"{doubt}; if it is one number, it needs quotes around it")


def _numeric(cells: Sequence[str]) -> set[int]:
    return {place for place, cell in enumerate(cells) if NUMBER_LIKE.match(cell[:100])}
