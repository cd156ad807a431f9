"""The grid of the paper's section V: a rectangle, a Moving AI map or a text maze."""

import os
import re
from collections import Counter
from collections.abc import Collection, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from ..files.source import as_utf8, naming, read_bytes
from ..model.core import Model, assemble
from ..model.data import MOVES, Start, TerminalRewards, check_horizon
from ..model.grids import grids_of
from ..model.labels import Labels
from ..model.rewards import Level, Rewards
from ..model.stage import Stage
from ..model.transitions import MAX_OUTCOMES, Transitions
from ..support.arrays import Bools, Floats, Ints, offsets
from ..support.errors import InputError, listing, notify, quote, real_number, whole_number
from ..support.memory import require_memory
from ..support.messages import argument, option
from ..support.output import PathLike

# The actions in ascending order of the state they aim at, which is the order of outcomes.
_BY_TARGET = [0, 2, 4, 3, 1]
_BYTES_PER_CELL = 480
_BYTES_PER_LABEL = 80  # of a state that is (seed, cell)
_CELLS_PER_BLOCK = 2**13

_FREE = ".GS0"
_BLOCKED = "@OTW#X1"
_DRAWN_FLOORS = " \u00b7"
_DRAWN_WALLS = "x%+-|=\u2588\u2593\u25a0" + "".join(map(chr, range(0x2500, 0x2580)))
_MARK_SIGNS = "*$@^><"  # Like a letter or a digit, one of these may mark a place.
_MAX_BYTES = 2**26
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


def grid(
    height: int = 10,
    width: int = 10,
    horizon: int | None = 9,
    success: float = 0.6,
    reward_seed: int | Collection[int] = 0,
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
            occupied in an epoch pays, and so does the cell occupied at the end. Several seeds,
            such as `range(200)`, give a grid for each, and a state is then `(seed, cell)`.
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
        >>> grid(1, 2, reward_seed=[7, 8]).states
        ((7, 0), (7, 1), (8, 0), (8, 1))
    """
    height = whole_number("height", height, 1)
    width = whole_number("width", width, 1)
    horizon, discount = check_horizon(horizon, discount)
    _require_room(height * width, horizon)
    cells = np.ones((height, width), bool)
    return _grid_on(cells, horizon, success, reward_seed, discount, start, terminal_rewards)


def _grid_on(
    cells: Bools,
    horizon: int | None,
    success: float,
    reward_seed: int | Collection[int],
    discount: float,
    start: Start,
    terminal_rewards: TerminalRewards,
) -> Model:
    """The grid problem on the cells that are True, numbered in row-major order."""
    horizon, discount = check_horizon(horizon, discount)
    n_cells = int(cells.sum())
    states: Labels
    if isinstance(reward_seed, Collection) and not _is_one_value(reward_seed):
        _require_room(n_cells, horizon, _count(reward_seed))
        seeds = _checked_seeds(reward_seed)
        states = tuple(product(seeds, range(n_cells)))
    else:
        _require_room(n_cells, horizon)
        seeds = [whole_number("reward_seed", reward_seed)]
        states = range(n_cells)

    grids = np.tile(cells, (len(seeds), 1, 1))
    transitions = _transitions(grids, real_number("success", success, 0, 1))
    rewards = _rewards(seeds, 1 if horizon is None else horizon + 1, n_cells)
    if horizon is not None and terminal_rewards is None:
        terminal_rewards = rewards[horizon]

    stages = [Stage(transitions, Rewards(row, Level.STATE)) for row in rewards[:horizon]]
    layout = grids.reshape(-1, cells.shape[1])
    return assemble(
        stages, states, tuple(MOVES), horizon, start, terminal_rewards, discount, layout=layout
    )


def _is_one_value(given: object) -> bool:
    """Whether this is text or an array with no axis, which only pass for collections."""
    return isinstance(given, str | bytes) or getattr(given, "ndim", None) == 0


def _count(seeds: Collection[int]) -> int:
    """How many they are. A range can be too long for `len`."""
    try:
        return len(seeds)
    except OverflowError:
        raise InputError(argument("reward_seed") + " holds too many seeds") from None


def _checked_seeds(given: Collection[int]) -> list[int]:
    """Several seeds, each of which names one grid."""
    if isinstance(given, Mapping):
        raise InputError(
            argument("reward_seed")
            + " takes no weights: list the seeds, and give "
            + option("start")
        )
    seeds = [whole_number("reward_seed", seed) for seed in given]
    if not seeds:
        raise InputError(argument("reward_seed") + " needs at least one seed")
    commonest, count = Counter(seeds).most_common(1)[0]
    if count > 1:
        raise InputError(argument("reward_seed") + f" holds {commonest} more than once")
    return seeds


def _rewards(seeds: list[int], n_epochs: int, n_cells: int) -> Floats:
    """(n_epochs, n_states) what each state pays. Each grid draws from its own seed alone."""
    by_grid = [np.random.default_rng(seed).uniform(0, 100, (n_epochs, n_cells)) for seed in seeds]
    return by_grid[0] if len(by_grid) == 1 else np.hstack(by_grid)


def _require_room(n_cells: int, horizon: int | None, n_grids: int = 1) -> None:
    """Raise if such grids would not fit in memory, or in the indices of a model."""
    what = f"a grid of {n_cells:,} cells with horizon {horizon}"
    n_states = n_grids * n_cells
    n_stages = 1 if horizon is None else horizon
    bytes_per_state = _BYTES_PER_CELL + 8 * n_stages
    if n_grids > 1:
        what += f", for each of {n_grids:,} seeds,"
        bytes_per_state += _BYTES_PER_LABEL + 8 * n_stages  # Joining the rewards copies them.
    require_memory(n_states * bytes_per_state + 400 * n_stages, what)
    if n_states * len(MOVES) ** 2 > MAX_OUTCOMES:
        raise InputError(f"{what} is too large: the limit is {MAX_OUTCOMES:,} outcomes")


def _targets(grids: Bools) -> Ints:
    """(n_states, n_moves) the state that each move aims at, or -1 if that cell is not free."""
    n_grids, height, width = grids.shape
    state_at = np.full((n_grids, height + 2, width + 2), -1, np.int32)  # with borders of obstacles
    state_at[:, 1:-1, 1:-1][grids] = np.arange(grids.sum(), dtype=np.int32)
    by_move = []
    for down, right in MOVES.values():
        shifted = state_at[:, 1 + down : 1 + down + height, 1 + right : 1 + right + width]
        by_move.append(shifted[grids])
    return np.stack(by_move, axis=1)


def _transitions(grids: Bools, success: float) -> Transitions:
    """The slippery moves among the free cells of `grids`, which is (n_grids, height, width)."""
    target = _targets(grids)
    available = target >= 0

    # A cell's probabilities depend only on its *pattern*: a bit for each move that is available.
    pattern = np.packbits(available, axis=1, bitorder="little")[:, 0]
    by_pattern = _probabilities_by_pattern(success)
    n_outcomes = np.count_nonzero(by_pattern, axis=2).astype(np.int32)
    first_pair = offsets(available.sum(axis=1))
    first_outcome = offsets(n_outcomes[pattern][available])

    next_state = np.empty(first_outcome[-1], np.int32)
    probability = np.empty(first_outcome[-1])
    targets_of_each_move = _BY_TARGET * len(MOVES)
    # Blocks keep the scratch arrays in the processor's cache.
    for low in range(0, len(target), _CELLS_PER_BLOCK):
        high = min(low + _CELLS_PER_BLOCK, len(target))
        block = slice(first_outcome[first_pair[low]], first_outcome[first_pair[high]])
        dense = by_pattern[pattern[low:high]].ravel()
        possible = dense > 0
        probability[block] = dense[possible]
        next_state[block] = target[low:high, targets_of_each_move].ravel()[possible]

    action = np.broadcast_to(np.arange(len(MOVES), dtype=np.int32), available.shape)[available]
    return Transitions(first_pair, action, first_outcome, next_state, probability)


def _probabilities_by_pattern(success: float) -> Floats:
    """(n_patterns, n_moves, n_moves) the chance that a move reaches each target, by _BY_TARGET."""
    n_moves = len(MOVES)
    by_pattern = np.zeros((2**n_moves, n_moves, n_moves))
    for pattern, probability in enumerate(by_pattern):
        moves = [move for move in range(n_moves) if (pattern >> move) & 1]
        for move in moves:
            probability[move, moves] = (1 - success) / max(len(moves) - 1, 1)
            probability[move, move] = success if len(moves) > 1 else 1.0
    return np.ascontiguousarray(by_pattern[:, :, _BY_TARGET])


def coordinates_of(model: Model) -> tuple[Ints, ...]:
    """The states' rows and columns in their own grids, or nothing if the model is no grid."""
    grids = grids_of(model)
    return () if grids is None else np.nonzero(grids)[1:]


def read_map(
    path: PathLike,
    horizon: int | None = 9,
    *,
    success: float = 0.6,
    reward_seed: int | Collection[int] = 0,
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
        reward_seed: Picks the rewards, as in `grid`. Several seeds give a copy of the map for each.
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
            f"maze's {cells.sum():,} free cells; a start or a goal is a cell like any other. "
            + "; ".join(remarks)
        )
    return model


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


def _read_layout(lines: list[str]) -> tuple[Bools, list[str] | None]:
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
