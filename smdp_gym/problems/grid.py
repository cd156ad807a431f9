"""The grid of the paper's section V: a rectangle, a Moving AI map or a text maze."""

import os
import re
from collections import Counter

import numpy as np

from ..files.source import as_utf8, naming, read_bytes
from ..model.core import Model, assemble
from ..model.data import MOVES, Start, TerminalRewards, check_horizon, layout_of
from ..model.rewards import Level, Rewards
from ..model.stage import Stage
from ..model.transitions import MAX_OUTCOMES, Transitions
from ..support.arrays import Bools, Floats, Ints, offsets
from ..support.errors import InputError, listing, notify, quote, real_number, whole_number
from ..support.memory import require_memory
from ..support.output import PathLike

# The actions in ascending order of the state they aim at, which is the order of outcomes.
_BY_TARGET = [0, 2, 4, 3, 1]
_BYTES_PER_CELL = 480
_CELLS_PER_BLOCK = 2**13

_FREE = ".GS0"
_BLOCKED = "@OTW#X1"
_DRAWN_FLOORS = " \u00b7"
_DRAWN_WALLS = "x%+-|=\u2588\u2593\u25a0" + "".join(map(chr, range(0x2500, 0x2580)))
_MAX_BYTES = 2**26
_MAX_CELLS = 2**27
# A letter or a digit that is no more common than this marks a place, such as the start.
_MOST_MARKS = 4
_HEADER_LINE = re.compile(
    r"\s*(?:type\s+\S+|(height|width)\s+([0-9]{1,9})|(map))\s*", re.IGNORECASE
)
_SIZE_LINE = re.compile(r"\s*([0-9]{1,9})(?:(?:\s*[,xX]\s*|\s+)([0-9]{1,9}))?\s*")
_SPACED_ROW = re.compile(r"\s*[^\s,;](?:[\s,;]+[^\s,;])+[\s,;]*")


def grid(
    height: int = 10,
    width: int = 10,
    horizon: int | None = 9,
    success: float = 0.6,
    reward_seed: int = 0,
    discount: float = 1.0,
    *,
    start: Start = None,
    terminal_rewards: TerminalRewards = None,
) -> Model:
    """A vehicle that collects random rewards on a slippery grid. It is `SMDPGrid-v0`.

    State `row * width + column` views the actions up, down, left, right and stay, less those
    that leave the grid.

    Args:
        height: The number of rows; row 0 is on top.
        width: The number of columns.
        horizon: The number of decisions. With None, the first epoch's rewards hold for ever.
        success: The probability that an action reaches its target. The rest is spread evenly
            over the targets of the state's other actions.
        reward_seed: Picks the rewards, uniform from 0 to 100 for each epoch and cell. The cell
            occupied in an epoch pays, and so does the cell occupied at the end.
        discount: The discount per epoch.
        start: Where episodes begin; see `Model`. By default in any cell.
        terminal_rewards: In place of the random rewards at the end; see `Model`.

    Returns:
        The model.

    Raises:
        InputError: If an argument is out of range, or the model would not fit in memory.

    Example:
        >>> from smdp_gym import grid
        >>> grid(3, 4, horizon=5)
        <Model: 12 states, 5 actions, horizon 5, discount 1>
    """
    shape = whole_number("height", height, 1), whole_number("width", width, 1)
    _require_room(shape[0] * shape[1], check_horizon(horizon, discount)[0])
    cells = np.ones(shape, bool)
    return _grid_on(cells, horizon, success, reward_seed, discount, start, terminal_rewards)


def _grid_on(
    cells: Bools,
    horizon: int | None,
    success: float,
    reward_seed: int,
    discount: float,
    start: Start,
    terminal_rewards: TerminalRewards,
) -> Model:
    """The grid problem on the cells that are True, numbered in row-major order."""
    horizon, discount = check_horizon(horizon, discount)
    n_states = int(cells.sum())
    _require_room(n_states, horizon)
    generator = np.random.default_rng(whole_number("reward_seed", reward_seed))
    transitions = _transitions(cells, real_number("success", success, 0, 1))
    rewards = generator.uniform(0, 100, ((horizon or 0) + 1, n_states))
    stages = [Stage(transitions, Rewards(row, Level.STATE)) for row in rewards[: horizon or 1]]
    if terminal_rewards is None and horizon is not None:
        terminal_rewards = rewards[-1]
    settings = horizon, start, terminal_rewards, discount
    return assemble(stages, range(n_states), tuple(MOVES), *settings, layout=cells)


def _require_room(n_states: int, horizon: int | None) -> None:
    what = f"a grid of {n_states:,} cells with horizon {horizon}"
    require_memory(n_states * _BYTES_PER_CELL + (8 * n_states + 400) * (horizon or 1), what)
    if n_states * len(MOVES) ** 2 > MAX_OUTCOMES:
        raise InputError(f"{what} is too large: the limit is {MAX_OUTCOMES:,} outcomes")


def _transitions(cells: Bools, success: float) -> Transitions:
    height, width = cells.shape
    index = np.full((height + 2, width + 2), -1, np.int32)
    index[1:-1, 1:-1][cells] = np.arange(cells.sum(), dtype=np.int32)
    target = np.stack(
        [index[1 + dr :][:height, 1 + dc :][:, :width][cells] for dr, dc in MOVES.values()], axis=1
    )
    available = target >= 0
    pattern = np.packbits(available, axis=1, bitorder="little")[:, 0]
    by_pattern = _probabilities_by_pattern(success)
    lengths = np.count_nonzero(by_pattern, axis=2).astype(np.int32)
    first_pair = offsets(available.sum(axis=1))
    first_outcome = offsets(lengths[pattern][available])
    next_state = np.empty(first_outcome[-1], np.int32)
    probability = np.empty(first_outcome[-1])
    # Blocks keep the scratch arrays in the processor's cache.
    for low in range(0, len(target), _CELLS_PER_BLOCK):
        high = min(low + _CELLS_PER_BLOCK, len(target))
        block = slice(first_outcome[first_pair[low]], first_outcome[first_pair[high]])
        dense = by_pattern[pattern[low:high]].ravel()
        possible = dense > 0
        probability[block] = dense[possible]
        next_state[block] = target[low:high, _BY_TARGET * len(MOVES)].ravel()[possible]
    action = np.broadcast_to(np.arange(len(MOVES), dtype=np.int32), available.shape)[available]
    return Transitions(first_pair, action, first_outcome, next_state, probability)


def _probabilities_by_pattern(success: float) -> Floats:
    """[bits of the available actions, action, target in ascending order] -> probability."""
    n_moves = len(MOVES)
    by_pattern = np.zeros((2**n_moves, n_moves, n_moves))
    for pattern, probability in enumerate(by_pattern):
        moves = [move for move in range(n_moves) if pattern >> move & 1]
        for move in moves:
            probability[move, moves] = (1 - success) / max(len(moves) - 1, 1)
            probability[move, move] = success if len(moves) > 1 else 1.0
    return np.ascontiguousarray(by_pattern[:, :, _BY_TARGET])


def coordinates_of(model: Model) -> tuple[Ints, ...]:
    """The states' rows and their columns, or nothing if the model is no grid."""
    return () if (layout := layout_of(model)) is None else np.nonzero(layout)


def read_map(
    path: PathLike,
    horizon: int | None = 9,
    *,
    success: float = 0.6,
    reward_seed: int = 0,
    start: Start = None,
    terminal_rewards: TerminalRewards = None,
    discount: float = 1.0,
    encoding: str | None = None,
) -> Model:
    """The problem of `grid` on the free cells of a Moving AI `.map` file or a text maze.

    `.`, `G`, `S` and `0` are free; `@`, `O`, `T`, `W`, `#`, `X` and `1` are obstacles. A maze may
    also have spaces for its floor or between its cells, drawn walls, marks for a start and a goal,
    a line with its size, and ragged lines. A `Notice` then says how it was read. The states are the
    free cells in row-major order.

    Args:
        path: The file, of at most 64 MiB.
        horizon: The number of decisions, or None for no end.
        success: The probability that an action reaches its target, as in `grid`.
        reward_seed: Picks the rewards, as in `grid`.
        start: Where episodes begin; see `Model`.
        terminal_rewards: What each state pays at the end; see `Model`.
        discount: The discount per epoch, from 0 to 1.
        encoding: By default UTF-8 or UTF-16, and failing those Windows-1252.

    Returns:
        The model.

    Raises:
        InputError: If the file is no map. The message names the line.

    Example:
        >>> from pathlib import Path
        >>> from smdp_gym import read_map
        >>> _ = Path("room.map").write_text("..#\\n...")
        >>> read_map("room.map").n_states
        5
    """
    with naming(path):
        text = as_utf8(read_bytes(path, _MAX_BYTES), encoding, os.fspath(path))
        cells, remarks = _read_layout([line.decode() for line in text.splitlines()])
        model = _grid_on(cells, horizon, success, reward_seed, discount, start, terminal_rewards)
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


def _read_layout(lines: list[str]) -> tuple[Bools, list[str] | None]:
    """Which cells are free, and for a maze what was assumed."""
    stated: dict[str, int] = {}
    numbers = []
    rows = list[str]()
    has_header = False
    while lines and not lines[-1].strip():
        lines.pop()
    for number, line in enumerate(lines, 1):
        if not rows and (header := _HEADER_LINE.fullmatch(line)):
            has_header = True
            stated |= {header[1].lower(): int(header[2])} if header[1] else {}
        elif line.strip() or (rows and len(line) >= len(rows[-1]) and " " in "".join(rows)):
            numbers.append(number)
            rows.append(line.rstrip())
    given = rows
    size = None if has_header else _stated_size(rows)
    if size is not None:
        numbers = numbers[1:]
        rows = rows[1:]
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
