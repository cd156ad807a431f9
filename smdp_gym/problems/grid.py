"""The grid of the paper's section V: a rectangle, a Moving AI map or a text maze."""

import os
from collections import Counter
from collections.abc import Collection, Mapping
from itertools import product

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
from ..support.errors import InputError, notify, real_number, whole_number
from ..support.memory import require_memory
from ..support.messages import argument, option
from ..support.output import PathLike
from .maps import read_layout

# The actions in ascending order of the state they aim at, which is the order of outcomes.
_BY_TARGET = [0, 2, 4, 3, 1]
_BYTES_PER_CELL = 480
_BYTES_PER_LABEL = 80  # of a state that is (seed, cell)
_CELLS_PER_BLOCK = 2**13
_MAX_BYTES = 2**26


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
        cells, remarks = read_layout([line.decode() for line in text.splitlines()])
        model = _grid_on(cells, horizon, success, reward_seed, discount, start, terminal_rewards)
    if remarks is not None:
        notify(
            f"{os.fspath(path)}: this solves the paper's grid problem, with random rewards, on the "
            f"maze's {cells.sum():,} free cells; a start or a goal is a cell like any other. "
            + "; ".join(remarks)
        )
    return model
