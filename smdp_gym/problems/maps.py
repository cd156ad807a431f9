"""Which cells of a Moving AI map or a text maze are free."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from ..support.arrays import Bools
from ..support.errors import InputError, listing, quote

_FREE = ".GS0"
_BLOCKED = "@OTW#X1"
_DRAWN_FLOORS = " \u00b7"
_DRAWN_WALLS = "x%+-|=\u2588\u2593\u25a0" + "".join(map(chr, range(0x2500, 0x2580)))
_MARK_SIGNS = "*$@^><"  # Like a letter or a digit, one of these may mark a place.
_MAX_CELLS = 2**27
# A letter or a digit that is no more common than this marks a place, such as the start.
_MOST_MARKS = 4
# A file looks like a map if at least this share of its symbols are those of maps.
_LEAST_KNOWN_SHARE = 0.6
# A line of a Moving AI header: "type octile", "height 32", "width 32" or "map".
_HEADER_LINE = re.compile(
    r"\s*(?:type\s+\S+|(height|width)\s+([0-9]{1,9})|(map))\s*", re.IGNORECASE
)
# Such as "12", "12 20" or "12x20".
_SIZE_LINE = re.compile(r"\s*([0-9]{1,9})(?:(?:\s*[,xX]\s*|\s+)([0-9]{1,9}))?\s*")
# Such as "1 0 1" or "1,0,1".
_SPACED_ROW = re.compile(r"\s*[^\s,;](?:[\s,;]+[^\s,;])+[\s,;]*")


def looks_like_map(text: str) -> bool:
    """Whether a file that starts so is a map or a maze, and not a table."""
    lines = [line for line in text.splitlines()[:20] if line.strip()]
    if lines and re.fullmatch(r"\s*type +\w+\s*", lines[0]):
        return True
    if len(lines) > 1 and _SIZE_LINE.fullmatch(lines[0]):
        lines = lines[1:]
    if len(lines) > 1:
        lines = lines[:-1]  # The last one may be cut short.

    symbols = "".join(_unspaced(lines)).replace(" ", "")
    has_separators_or_words = re.search("[,;\t]|[a-wyz]{3}", symbols)
    if not symbols or has_separators_or_words:
        return False
    of_maps = {*_FREE, *_BLOCKED, *_DRAWN_FLOORS, *_DRAWN_WALLS, "*"}
    n_known = sum(symbols.count(symbol) for symbol in of_maps)
    return n_known >= _LEAST_KNOWN_SHARE * len(symbols)


class _MapText(NamedTuple):
    """A map's lines, sorted into its header and the rest."""

    has_header: bool
    stated: dict[str, int]  # the header's "height" and "width", if it gives them
    rows: list[str]
    line_numbers: list[int]  # of the rows, from 1


def read_layout(lines: list[str]) -> tuple[Bools, list[str] | None]:
    """(height, width) which cells are free, and what was assumed; None for a plain map."""
    text = _split_header(lines)
    size = None if text.has_header else _stated_size(text.rows)
    first_row = 0 if size is None else 1
    rows = _unindented(_unspaced(text.rows[first_row:]))
    width = text.stated.get("width", max(map(len, rows), default=0))
    counts = Counter("".join(rows))
    floors, walls = _symbols(counts)

    for number, row in zip(text.line_numbers[first_row:], rows, strict=True):
        if foreign := set(row) - floors - walls:
            symbol = min(foreign, key=row.index)
            raise InputError(
                f"line {number}, column {lines[number - 1].index(symbol) + 1}: {quote(symbol)} is "
                f"neither free ({_FREE}, a space, or a letter that marks a place) nor an obstacle "
                f"({_BLOCKED})"
            )
        if "width" in text.stated and len(row) != width:
            raise InputError(f"line {number} has {len(row)} cells, but the width is {width}")
    stated_height = text.stated.get("height", len(rows))
    if len(rows) != stated_height:
        raise InputError(f"the header says height {stated_height}, but {len(rows)} rows follow")
    if size is not None and not _fits_size(size, len(rows), width):
        raise InputError(
            f"the first line, {quote(text.rows[0])}, looks like a size, but the maze has "
            f"{len(rows)} rows of {width} cells"
        )

    has_blank_floor = " " in counts
    cells = _free_cells(rows, width, floors, padding=" " if has_blank_floor else "\0")

    is_ragged = any(len(row) < width for row in rows)
    is_plain = rows == text.rows and set(counts) <= set(".0" + _BLOCKED)
    is_moving_ai = text.has_header and set(counts) <= set(_FREE + _BLOCKED)
    if not is_ragged and (is_plain or is_moving_ai):
        return cells, None

    obstacles = listing(map(quote, sorted(walls))) if walls else "absent"
    remarks = [f"Obstacles are {obstacles}"]
    if is_ragged:
        remarks.append(f"short lines end in {'floor' if has_blank_floor else 'obstacles'}")
    return cells, remarks


def _split_header(lines: list[str]) -> _MapText:
    """Read the header, if there is one, and drop the blank lines that are no rows."""
    end = len(lines)
    while end and not lines[end - 1].strip():
        end -= 1

    has_header = False
    stated = {}
    rows: list[str] = []
    line_numbers = []
    for number, line in enumerate(lines[:end], 1):
        header = None if rows else _HEADER_LINE.fullmatch(line)
        if header:
            has_header = True
            if header[1]:
                stated[header[1].lower()] = int(header[2])
        elif line.strip() or _is_row_of_floor(line, rows):
            rows.append(line.rstrip())
            line_numbers.append(number)
    return _MapText(has_header, stated, rows, line_numbers)


def _is_row_of_floor(blank_line: str, rows_above: list[str]) -> bool:
    """A blank line is a row if it is as long as the last, in a maze that has spaces for floor."""
    if not rows_above:
        return False
    return len(blank_line) >= len(rows_above[-1]) and any(" " in row for row in rows_above)


def _stated_size(rows: list[str]) -> list[int] | None:
    """The one or two numbers of a first line that gives a size, and is no row of cells."""
    found = _SIZE_LINE.fullmatch(rows[0]) if len(rows) > 1 else None
    if found is None:
        return None
    is_like_the_rest = len(rows[0]) == len(rows[1]) and all(map(_SIZE_LINE.fullmatch, rows))
    is_run_of_digits = found[2] is None and len(found[1]) > 3
    if is_like_the_rest or is_run_of_digits:
        return None
    return [int(number) for number in found.groups() if number]


def _fits_size(size: list[int], height: int, width: int) -> bool:
    """Whether `size` is the maze's height, or its two sides in either order."""
    # A maze that is drawn with walls between its rooms may count the rooms.
    allowed = {*size, *(2 * n_rooms + 1 for n_rooms in size)}
    return height in allowed and (len(size) == 1 or width in allowed)


def _unspaced(rows: list[str]) -> list[str]:
    """Rows such as "1 0 1" without their separators. A maze with spaces for floor keeps those."""
    if all(map(_SPACED_ROW.fullmatch, rows)) and re.search("[.0]", "".join(rows)):
        return [re.sub(r"[\s,;]", "", row) for row in rows]
    return rows


def _unindented(rows: list[str]) -> list[str]:
    """The rows without the spaces that all of them start with."""
    indent = min((len(row) - len(row.lstrip(" ")) for row in rows if row), default=0)
    return [row[indent:] for row in rows]


def _symbols(counts: Counter[str]) -> tuple[set[str], set[str]]:
    """The symbols of free cells and of obstacles, among those that occur."""
    present = set(counts)
    walls = present & {*_BLOCKED, *_DRAWN_WALLS}
    if not walls:
        walls = present & {"*"}

    has_drawn_walls = not all(map(str.isalnum, walls))
    if " " in present and has_drawn_walls:
        # Beside drawn walls and blank floor, a lone O or X is a start or a goal.
        lone = {symbol for symbol in present if counts[symbol] == 1}
        walls -= {symbol for symbol in lone if symbol.isalnum() or symbol == "@"}

    rare = {symbol for symbol in present if counts[symbol] <= _MOST_MARKS}
    marks = {symbol for symbol in rare if symbol.isalnum() or symbol in _MARK_SIGNS}
    floors = (present & {*_FREE, *_DRAWN_FLOORS}) | marks
    return floors - walls, walls


def _free_cells(rows: list[str], width: int, floors: set[str], padding: str) -> Bools:
    """(len(rows), width) which cells hold one of `floors`, once short rows end in `padding`."""
    if len(rows) * width > _MAX_CELLS:
        raise InputError(f"{len(rows):,} rows of up to {width:,} cells are too many")
    symbols = "".join(row.ljust(width, padding) for row in rows)
    code_points = np.frombuffer(symbols.encode("utf-32-le"), "<u4")
    cells = np.isin(code_points, [ord(symbol) for symbol in floors])
    if not cells.any():
        raise InputError("the map has no free cell")
    return cells.reshape(-1, width)
