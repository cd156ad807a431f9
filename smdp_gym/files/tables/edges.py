"""Read an edge list from a file or a data frame."""

import ast
import csv
import io
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial

from typing_extensions import override

from ...support.errors import InputError, listing, notify, quote
from ..cells.columns import name_columns, read_labels, read_numbers
from ..cells.headers import NUMBER_LIKE, Header, HeaderFinder, NoHeaderError, Role, plain
from ..cells.sheets import Sheet, open_cells
from ..source import TableSource, naming_table

_ENDS = {
    "from": Role("source u origin start src tail fromnode fromnodeid initnode node1"),
    "to": Role("target v destination end dst dest head tonode tonodeid termnode node2"),
}
_TIMES = ("weight", "time", "traveltime", "cost")
_DIRECTIONS = ("oneway", "twoway", "directed", "direction", "bidirectional")
_MISSING = ("na", "n/a", "nan", "inf", "none", "null", "-", "?")
_SPACED = re.compile(r"[^\s,;|]+ +[^\s,;|]+( +[^\s,;|]+)*( +[0-9]+,[0-9]+| +\{.*\})?( +#.*)?")


class _EdgeFinder(HeaderFinder):
    """Finds the ends by their headings, or else `by_position`, and then the time."""

    def __init__(self, weight: Hashable, by_position: bool) -> None:
        super().__init__(_ENDS, list(_ENDS), None)
        self._weight = weight
        self._by_position = by_position

    @override
    def header(self, row: Sequence[str], certain: bool = False) -> Header | None:
        cells = [cell.strip() for cell in row]
        while len(cells) > 3 and not cells[-1]:
            cells.pop()
        is_timed = len(cells) == 3 and NUMBER_LIKE.fullmatch(cells[2][:100])
        if not self._by_position:
            found = None if is_timed else super().header(row, certain)
            return found and self._with_time(found)
        if len(cells) not in (2, 3) or not all(cells[:2]) or re.search("^# |[;\t|]", cells[0]):
            return None
        roles = dict(zip(("from", "to", "time"), range(len(cells)), strict=False))
        is_data = is_timed or not any(cells[2:]) or cells[2].lower() in _MISSING
        if is_data and not certain:
            return Header(list(roles), roles, 0)
        if not is_data:
            notify(f"the columns {listing(map(quote, cells))} were taken as from, to and time")
        return self._with_time(Header(row, {"from": 0, "to": 1}))

    def _with_time(self, header: Header) -> Header:
        """`header` with the column of times: the one that `weight` names, or else the likeliest."""
        cells = enumerate(map(str.strip, header.cells))
        others = {i: cell for i, cell in cells if cell and i not in header.roles.values()}
        if marks := [cell for cell in others.values() if plain(cell) in _DIRECTIONS]:
            notify(
                f"column {quote(marks[0])} is not used: list each direction that can be driven as "
                "a row of its own, and say two_way=False"
            )
        bare = {place: plain(re.split(r"[(\[]", cell)[0]) for place, cell in others.items()}
        for name in _TIMES if self._weight is None else [str(self._weight)]:
            exact = [place for place, cell in others.items() if cell == name]
            if named := exact or [place for place, cell in bare.items() if cell == plain(name)]:
                break
        else:
            named = list(others) if self._weight is None else []
            if len(named) == 1 and not self._by_position:
                notify(
                    f"column {quote(others[named[0]])} was taken as the time; weight= names another"
                )
        if len(named) == 1:
            return header._replace(roles={**header.roles, "time": named[0]})
        if others or self._weight is not None:
            known = listing(map(quote, others.values())) or "no other columns"
            raise InputError(f"weight= must name the column of times, among {known}")
        return header

    @override
    def failure(self) -> InputError:
        return NoHeaderError(
            "an edge list needs a header that names from, to and the time, or else just these "
            "columns, in this order"
        )


def read_edges(
    source: TableSource,
    weight: Hashable,
    encoding: str | None,
    decimal: str | None,
    sheet: str | None,
) -> list[tuple[str | float, ...]]:
    """Rows of `(from, to, time)`, or of `(from, to)` if the table has no times."""
    with naming_table(source):
        cells = open_cells(source, encoding, sheet, partial(_delimited, weight))

        def timed(finder: HeaderFinder) -> Sheet:
            return replace(cells(finder), known={**_ENDS, "time": Role("", "amount")})

        table = name_columns(timed, decimal, _EdgeFinder(weight, False), _EdgeFinder(weight, True))
        for role in _ENDS:
            table.refuse(~table.filled(role), role, "must name a junction")
        labels, ends = read_labels(table, *_ENDS)
        columns = [[labels[code] for code in codes.tolist()] for codes in ends]
        if "time" in table.roles:
            columns.append(read_numbers(table, "time").tolist())
        return list(zip(*columns, strict=True))


def _delimited(weight: Hashable, data: bytes) -> bytes:
    """The text with tabs between its cells, if it had spaces there."""
    lines = [line.decode().strip() for line in data.splitlines()]
    lines = ["" if line.startswith("#") else line for line in lines]
    filled = [line for line in lines if line]
    # A line from the middle, since a title or a footnote may have spaces too.
    if filled and _SPACED.fullmatch(filled[len(filled) // 2]):
        rows = (_fields(line, number, weight) for number, line in enumerate(lines, 1))
        csv.writer(text := io.StringIO(), delimiter="\t").writerows(rows)
        data = text.getvalue().encode()
    return data


def _fields(line: str, number: int, weight: Hashable) -> list[str]:
    """The cells of a line that networkx wrote, whose last may be a dict of attributes."""
    ends, brace, rest = line.partition("{")
    fields = re.split(r"\s#", ends)[0].split()
    if not brace or "#" in ends:
        return fields
    key = "weight" if weight is None else weight
    try:
        data = dict(ast.literal_eval(re.sub(r"np\.\w+\(", "(", brace + rest)))
    except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
        data = None
    if data is None or len(fields) != 2:
        raise InputError(
            f"row {number} must be two junctions without spaces and a dict of plain values, "
            f"not {quote(line)}"
        )
    if key in data:
        return [*fields, str(data[key])]
    if data or weight is not None:
        known = listing(map(quote, data)) or "nothing"
        raise InputError(f"row {number} has no {quote(key)}; it has {known} (weight= names one)")
    return fields
