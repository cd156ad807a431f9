"""Moving AI maps, and plain text grids."""

import os
import re
from typing import Any

import numpy as np

from ..model.core import Model
from ..problems.grid import grid_on
from ..support.arrays import Bools
from ..support.atomic import PathLike
from ..support.errors import InputError, quote
from .source import as_utf8, naming, read_bytes

_FREE, _BLOCKED = ".GS0", "@OTW#X1"
SYMBOLS = _FREE + _BLOCKED
_MAX_BYTES = 2**26
_FOREIGN_SYMBOL = re.compile(f"[^{re.escape(SYMBOLS)}]")
_HEADER_LINE = re.compile(r"\s*(?:type\s+\S+|(height|width)\s+([0-9]{1,9})|(map))", re.IGNORECASE)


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
    """The problem of `grid` on a Moving AI `.map` file or a plain text grid, of at most 64 MiB.

    `.`, `G`, `S` and `0` are free; `@`, `O`, `T`, `W`, `#`, `X` and `1` are obstacles. The states
    are the free cells in row-major order. The keywords are those of `grid` and `read_table`.
    """
    with naming(path):
        text = as_utf8(read_bytes(path, _MAX_BYTES), encoding, os.fspath(path))
        cells = _cells([line.decode().rstrip() for line in text.splitlines()])
        return grid_on(cells, horizon, success, reward_seed, discount, start, terminal_rewards)


def _cells(lines: list[str]) -> Bools:
    stated: dict[str, int] = {}
    rows: list[str] = []
    for number, line in enumerate(lines, 1):
        if not rows and (header := _HEADER_LINE.fullmatch(line)):
            if header[1]:
                stated[header[1].lower()] = int(header[2])
        elif line:
            if symbol := _FOREIGN_SYMBOL.search(line):
                raise InputError(
                    f"line {number}, column {symbol.start() + 1}: {quote(symbol[0])} is neither "
                    f"free ({_FREE}) nor an obstacle ({_BLOCKED})"
                )
            rows.append(line)
            if len(line) != (width := stated.get("width", len(rows[0]))):
                raise InputError(f"line {number} has {len(line)} cells, but the width is {width}")
    if len(rows) != stated.get("height", len(rows)):
        raise InputError(f"the header says height {stated['height']}, but {len(rows)} rows follow")
    cells = np.isin(np.frombuffer("".join(rows).encode(), np.uint8), list(_FREE.encode()))
    if not cells.any():
        raise InputError("the map has no free cell")
    return cells.reshape(len(rows), -1)
