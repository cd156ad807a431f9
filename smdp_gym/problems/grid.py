"""The grid of the paper's section V."""

from typing import Any

import numpy as np

from ..model.build import MAX_OUTCOMES
from ..model.core import Model, assemble
from ..model.settings import check_horizon
from ..model.stage import Level, Stage, Transitions
from ..support.arrays import Bools, Floats, offsets
from ..support.errors import InputError, real_number, whole_number
from ..support.memory import require_memory

# Each action's change of (row, column), in viewing order.
MOVES = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1), "stay": (0, 0)}
# The actions in ascending order of the state they aim at, which is the order of outcomes.
_BY_TARGET = [0, 2, 4, 3, 1]
_BYTES_PER_CELL = 480
_CELLS_PER_BLOCK = 2**13


def grid(
    height: int = 10,
    width: int = 10,
    horizon: int | None = 9,
    success: float = 0.6,
    reward_seed: int = 0,
    discount: float = 1.0,
    *,
    start: Any = None,
    terminal_rewards: Any = None,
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
    """
    shape = whole_number("height", height, 1), whole_number("width", width, 1)
    _require_room(shape[0] * shape[1], check_horizon(horizon, discount)[0])
    cells = np.ones(shape, bool)
    return grid_on(cells, horizon, success, reward_seed, discount, start, terminal_rewards)


def grid_on(
    cells: Bools,
    horizon: int | None,
    success: float,
    reward_seed: int,
    discount: float,
    start: Any,
    terminal_rewards: Any,
) -> Model:
    """The grid problem on the cells that are True, numbered in row-major order."""
    horizon, discount = check_horizon(horizon, discount)
    n_states = int(cells.sum())
    _require_room(n_states, horizon)
    generator = np.random.default_rng(whole_number("reward_seed", reward_seed))
    transitions = _transitions(cells, real_number("success", success, 0, 1))
    rewards = generator.uniform(0, 100, ((horizon or 0) + 1, n_states))
    stages = [Stage(transitions, row, Level.STATE) for row in rewards[: horizon or 1]]
    if terminal_rewards is None and horizon is not None:
        terminal_rewards = rewards[-1]
    return assemble(
        stages, range(n_states), tuple(MOVES), horizon, start, terminal_rewards, discount, cells
    )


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
    chances = _chances_by_pattern(success)
    lengths = np.count_nonzero(chances, axis=2).astype(np.int32)
    first_pair = offsets(available.sum(axis=1))
    first_outcome = offsets(lengths[pattern][available])
    next_state = np.empty(first_outcome[-1], np.int32)
    probability = np.empty(first_outcome[-1])
    # Blocks keep the scratch arrays in the processor's cache.
    for low in range(0, len(target), _CELLS_PER_BLOCK):
        high = min(low + _CELLS_PER_BLOCK, len(target))
        block = slice(first_outcome[first_pair[low]], first_outcome[first_pair[high]])
        chance = chances[pattern[low:high]].ravel()
        possible = chance > 0
        probability[block] = chance[possible]
        next_state[block] = target[low:high, _BY_TARGET * len(MOVES)].ravel()[possible]
    action = np.broadcast_to(np.arange(len(MOVES), dtype=np.int32), available.shape)[available]
    return Transitions(first_pair, action, first_outcome, next_state, probability)


def _chances_by_pattern(success: float) -> Floats:
    """[bits of the available actions, action, target in ascending order] -> probability."""
    n_moves = len(MOVES)
    chances = np.zeros((2**n_moves, n_moves, n_moves))
    for pattern, chance in enumerate(chances):
        moves = [move for move in range(n_moves) if pattern >> move & 1]
        for move in moves:
            chance[move, moves] = (1 - success) / max(len(moves) - 1, 1)
            chance[move, move] = success if len(moves) > 1 else 1.0
    return np.ascontiguousarray(chances[:, :, _BY_TARGET])
