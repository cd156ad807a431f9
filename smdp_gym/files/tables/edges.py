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
from ...support.messages import option
from ..cells.columns import name_columns, read_labels
from ..cells.headers import Header, HeaderFinder, NoHeaderError, Role, looks_like_number, plain
from ..cells.numbers import read_numbers
from ..cells.sheets import Sheet, open_cells
from ..source import TableSource, naming_table

_ENDS = {
    "from": Role("source u origin start src tail fromnode fromnodeid initnode node1"),
    "to": Role("target v destination end dst dest head tonode tonodeid termnode node2"),
}
_TIMES = ("weight", "time", "traveltime", "cost")
_DIRECTIONS = ("oneway", "twoway", "directed", "direction", "bidirectional")
_MISSING = ("na", "n/a", "nan", "inf", "none", "null", "-", "?")
# A line with spaces between its cells, perhaps with a dict of attributes and a comment.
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
        ends_in_number = len(cells) == 3 and looks_like_number(cells[2])
        if self._by_position:
            return self._header_by_position(row, cells, ends_in_number, certain)
        if ends_in_number:  # This is an edge, even if its junctions are called u and v.
            return None
        header = super().header(row, certain)
        return None if header is None else self._with_time(header)

    def _header_by_position(
        self, row: Sequence[str], cells: list[str], ends_in_number: bool, certain: bool
    ) -> Header | None:
        """The header of a table of from, to and perhaps a time. `cells` is `row`, trimmed."""
        if len(cells) not in (2, 3) or not cells[0] or not cells[1]:
            return None
        if re.search("^# |[;\t|]", cells[0]):  # a comment, or a row cut at the wrong delimiter
            return None

        lacks_time = len(cells) == 2 or not cells[2] or cells[2].lower() in _MISSING
        is_data = ends_in_number or lacks_time
        if is_data and not certain:
            headings = ["from", "to", "time"][: len(cells)]
            return Header(headings, {role: place for place, role in enumerate(headings)}, rows=0)
        if not is_data:
            notify(f"the columns {listing(map(quote, cells))} were taken as from, to and time")
        return self._with_time(Header(row, {"from": 0, "to": 1}))

    def _with_time(self, header: Header) -> Header:
        """`header` with the column of times: the one that `weight` names, or else the likeliest."""
        others = {}  # the headings besides those of the ends, by their place
        for place, cell in enumerate(header.cells):
            if cell.strip() and place not in header.roles.values():
                others[place] = cell.strip()

        directions = [cell for cell in others.values() if plain(cell) in _DIRECTIONS]
        if directions:
            notify(
                f"column {quote(directions[0])} is not used: list each direction that can be "
                "driven as a row of its own, and say " + option("two_way", False)
            )

        places = self._named_times(others)
        if not places and self._weight is None:
            places = list(others)
            if len(places) == 1 and not self._by_position:
                assumption = f"column {quote(others[places[0]])} was taken as the time; "
                notify(assumption + option("weight") + " names another")

        if len(places) == 1:
            return header._replace(roles={**header.roles, "time": places[0]})
        if others or self._weight is not None:
            known = listing(map(quote, others.values())) if others else "no other columns"
            raise InputError(option("weight") + f" must name the column of times, among {known}")
        return header

    def _named_times(self, headings: dict[int, str]) -> list[int]:
        """The places of the `headings` that are `weight`, or without one a usual name for times."""
        names = _TIMES if self._weight is None else (str(self._weight),)
        without_units = {i: plain(re.split(r"[(\[]", cell)[0]) for i, cell in headings.items()}
        for name in names:
            exact = [place for place, cell in headings.items() if cell == name]
            if exact:
                return exact
            alike = [place for place, cell in without_units.items() if cell == plain(name)]
            if alike:
                return alike
        return []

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

        def with_time_role(finder: HeaderFinder) -> Sheet:
            return replace(cells(finder), known={**_ENDS, "time": Role("", "amount")})

        by_heading = _EdgeFinder(weight, by_position=False)
        by_position = _EdgeFinder(weight, by_position=True)
        table = name_columns(with_time_role, decimal, by_heading, by_position)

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
        text = io.StringIO()
        csv.writer(text, delimiter="\t").writerows(rows)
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
        literal = re.sub(r"np\.\w+\(", "(", brace + rest)  # NumPy writes np.float64(1.5).
        data = dict(ast.literal_eval(literal))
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
        known = listing(map(quote, data)) if data else "nothing"
        problem = f"row {number} has no {quote(key)}; it has {known} "
        raise InputError(problem + "(" + option("weight") + " names one)")
    return fields
