"""Moving AI maps, and plain text grids."""

import os
import re
from collections import Counter
from typing import Any

import numpy as np

from ..model.core import Model
from ..problems.grid import grid_on
from ..support.arrays import Bools
from ..support.atomic import PathLike
from ..support.errors import InputError, listing, notify, quote
from .source import as_utf8, naming, read_bytes

_FREE, _BLOCKED = ".GS0", "@OTW#X1"
_DRAWN_FLOORS, _DRAWN_WALLS = (
    " \u00b7",
    "x%+-|=\u2588\u2593\u25a0" + "".join(map(chr, range(0x2500, 0x2580))),
)
_MAX_BYTES, _MAX_CELLS = 2**26, 2**27
# A letter or a digit that is no more common than this marks a place, such as the start.
_MOST_MARKS = 4
_HEADER_LINE = re.compile(
    r"\s*(?:type\s+\S+|(height|width)\s+([0-9]{1,9})|(map))\s*", re.IGNORECASE
)
_SIZE_LINE = re.compile(r"\s*([0-9]{1,9})(?:(?:\s*[,xX]\s*|\s+)([0-9]{1,9}))?\s*")
_SPACED_ROW = re.compile(r"\s*[^\s,;](?:[\s,;]+[^\s,;])+[\s,;]*")


def read_map(
    path: PathLike,
    horizon: int | None = 9,
    *,
    success: float = 0.6,
    reward_seed: int = 0,
    start: Any = None,
    terminal_rewards: Any = None,
    discount: float = 1.0,
    encoding: str | None = None,
) -> Model:
    """The problem of `grid` on the free cells of a Moving AI `.map` file or a text maze.

    `.`, `G`, `S` and `0` are free; `@`, `O`, `T`, `W`, `#`, `X` and `1` are obstacles. A maze may
    also have spaces for its floor or between its cells, drawn walls, marks for a start and a goal,
    a line with its size, and ragged lines. A `Notice` then says how it was read. The states are the
    free cells in row-major order. The keywords are those of `grid` and `read_table`.
    """
    with naming(path):
        text = as_utf8(read_bytes(path, _MAX_BYTES), encoding, os.fspath(path))
        cells, remarks = _cells([line.decode() for line in text.splitlines()])
        model = grid_on(cells, horizon, success, reward_seed, discount, start, terminal_rewards)
    if remarks is not None:
        notify(
            f"{os.fspath(path)}: this solves the paper's grid problem, with random rewards, on the "
            f"maze's {model.n_states:,} free cells; a start or a goal is a cell like any other. "
            + "; ".join(remarks)
        )
    return model


def looks_like_map(text: str) -> bool:
    """Whether a file that starts so is a map or a maze, and not a table."""
    lines = [line for line in text.splitlines()[:20] if line.strip()]
    if lines and re.fullmatch(r"\s*type +\w+\s*", lines[0]):
        return True
    lines = lines[1:] if len(lines) > 1 and _SIZE_LINE.fullmatch(lines[0]) else lines
    symbols = "".join(_unspaced(lines[:-1] or lines)).replace(" ", "")
    known = sum(map(symbols.count, {*_FREE, *_BLOCKED, *_DRAWN_FLOORS, *_DRAWN_WALLS, "*"}))
    return known >= 0.6 * len(symbols) > 0 and not re.search("[,;\t]|[a-wyz]{3}", symbols)


def _cells(lines: list[str]) -> tuple[Bools, list[str] | None]:
    """Which cells are free, and for a maze what was assumed."""
    stated: dict[str, int] = {}
    numbers, rows, has_header = [], list[str](), False
    while lines and not lines[-1].strip():
        lines.pop()
    for number, line in enumerate(lines, 1):
        if not rows and (header := _HEADER_LINE.fullmatch(line)):
            has_header = True
            stated |= {header[1].lower(): int(header[2])} if header[1] else {}
        elif line.strip() or (rows and len(line) >= len(rows[-1]) and " " in "".join(rows)):
            numbers.append(number)
            rows.append(line.rstrip())
    given, size = rows, None if has_header else _stated_size(rows)
    if size is not None:
        numbers, rows = numbers[1:], rows[1:]
    rows = _unspaced(rows)
    indent = min((len(row) - len(row.lstrip(" ")) for row in rows if row), default=0)
    rows = [row[indent:] for row in rows]
    counts = Counter("".join(rows))
    width = stated.get("width", max(map(len, rows), default=0))

    floors, walls = _symbols(counts)
    for number, row in zip(numbers, rows, strict=True):
        if foreign := set(row) - floors - walls:
            symbol = min(foreign, key=row.index)
            raise InputError(
                f"line {number}, column {lines[number - 1].index(symbol) + 1}: {quote(symbol)} is "
                f"neither free ({_FREE}, a space, or a letter that marks a place) nor an obstacle "
                f"({_BLOCKED})"
            )
        if "width" in stated and len(row) != width:
            raise InputError(f"line {number} has {len(row)} cells, but the width is {width}")
    if len(rows) != stated.get("height", len(rows)):
        raise InputError(f"the header says height {stated['height']}, but {len(rows)} rows follow")
    # A maze that is drawn with walls between its rooms may count the rooms.
    if size is not None and not ({len(rows), width} & {*size, *(2 * n + 1 for n in size)}) >= (
        {len(rows), width} if len(size) == 2 else {len(rows)}
    ):
        raise InputError(
            f"the first line, {quote(given[0])}, looks like a size, but the maze has {len(rows)} "
            f"rows of {width} cells"
        )
    if len(rows) * width > _MAX_CELLS:
        raise InputError(f"{len(rows):,} rows of up to {width:,} cells are too many")
    padding = " " if " " in counts else "\0"
    codes = np.frombuffer(
        "".join(row.ljust(width, padding) for row in rows).encode("utf-32-le"), "<u4"
    )
    cells = np.isin(codes, [ord(symbol) for symbol in floors])
    if not cells.any():
        raise InputError("the map has no free cell")

    is_ragged = any(len(row) < width for row in rows)
    is_plain = rows == given and not is_ragged and set(counts) <= set(".0" + _BLOCKED)
    if is_plain or (has_header and not is_ragged and set(counts) <= set(_FREE + _BLOCKED)):
        return cells.reshape(-1, width), None
    remarks = [f"Obstacles are {listing(map(quote, sorted(walls))) or 'absent'}"]
    remarks += [f"short lines end in {'floor' if ' ' in counts else 'obstacles'}"] * is_ragged
    return cells.reshape(-1, width), remarks


def _stated_size(rows: list[str]) -> list[int] | None:
    """The numbers of a first line that gives a size, and is no row of cells."""
    found = _SIZE_LINE.fullmatch(rows[0]) if len(rows) > 1 else None
    if found is None:
        return None
    is_row = len(rows[0]) == len(rows[1]) and all(_SIZE_LINE.fullmatch(row) for row in rows)
    is_digits = found[2] is None and len(found[1]) > 3
    return None if is_row or is_digits else [int(each) for each in found.groups() if each]


def _unspaced(rows: list[str]) -> list[str]:
    """Rows such as "1 0 1" without their separators. A maze with spaces for floor keeps those."""
    if all(map(_SPACED_ROW.fullmatch, rows)) and re.search("[.0]", "".join(rows)):
        return [re.sub(r"[\s,;]", "", row) for row in rows]
    return rows


def _symbols(counts: Counter[str]) -> tuple[set[str], set[str]]:
    """The symbols of free cells and of obstacles, among those that occur."""
    walls = set(counts) & {*_BLOCKED, *_DRAWN_WALLS} or set(counts) & {"*"}
    marks = {each for each, count in counts.items() if count <= _MOST_MARKS}
    if " " in counts and not all(map(str.isalnum, walls)):
        # Beside drawn walls and blank floor, a lone O or X is a start or a goal.
        walls -= {each for each in marks if counts[each] == 1 and (each.isalnum() or each == "@")}
    marks = {each for each in marks if each.isalnum() or each in "*$@^><"}
    return (set(counts) & {*_FREE, *_DRAWN_FLOORS} | marks) - walls, walls
