"""A policy that plans on what a view shows, and knows the grid's moves but none of its rewards.

A *cell* is (rows down, columns right) from the centre of its window. Each array of numbers has one
for each of n views.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import product

import numpy as np

from smdp_gym.support import Array, Bools, Floats

Cell = tuple[int, int]
Window = dict[Cell, Floats]

_CENTRE = (0, 0)
_MOVES = (-1, 0), (1, 0), (0, -1), (0, 1), _CENTRE  # in viewing order
_SUCCESS = 0.6  # that of the default grid


@cache
def _window(radius: int) -> list[Cell]:
    """The cells within `radius` moves of the centre, in a view's order."""
    steps = range(-radius, radius + 1)
    square = product(steps, steps)
    return [(down, right) for down, right in square if abs(down) + abs(right) <= radius]


def planning_on_views(depth: int) -> Callable[[Array], Bools]:
    """The policy that plans `depth` epochs ahead, on views of that depth."""

    def policy(views: Array) -> Bools:
        columns = iter(views.T.astype(float))
        pays, exists = _read_windows(columns, range(1, depth + 1))
        offered_pays, offered_exists = _read_windows(columns, range(depth))
        to_come = np.array(list(columns))[len(_MOVES) : 2 * len(_MOVES)]

        accepting = _first_worth(offered_pays, offered_exists)[_CENTRE]
        worth = _around(_CENTRE, _first_worth(pays, exists))
        rejecting = _worth_of_viewing(to_come, worth, _around(_CENTRE, exists))
        return accepting >= rejecting

    return policy


def _read_windows(columns: Iterator[Floats], radii: Sequence[int]) -> tuple[list[Window], Window]:
    """What the cells around one centre pay, by epoch ahead, and whether they exist."""
    pays = [{cell: next(columns) for cell in _window(radius)} for radius in radii]
    exists = {cell: next(columns) for cell in _window(radii[-1])}
    return pays, exists


def _around(cell: Cell, table: Window) -> Floats:
    """(5, n) the entries of the cells to which each move leads from `cell`."""
    return np.array([table[cell[0] + down, cell[1] + right] for down, right in _MOVES])


def _worth_of_viewing(is_open: Floats, worth: Floats, exists: Floats) -> Floats:
    """What it is worth to view the open moves in turn. Each argument is (5, n), by move."""
    n_others = np.maximum(exists.sum(axis=0) - 1, 1)
    rest = np.full(worth.shape[1], -np.inf)
    for move in reversed(range(len(_MOVES))):
        chance = exists * (1 - _SUCCESS) / n_others
        chance[move] = 1 - (chance.sum(axis=0) - chance[move])
        viewed = (chance * np.maximum(worth, rest)).sum(axis=0)
        rest = np.where(is_open[move] > 0, viewed, rest)
    return rest


def _first_worth(pays: list[Window], exists: Window) -> Window:
    """What each cell of the first window is worth, by backward induction over the windows."""
    worth = pays[-1]
    for earlier in reversed(pays[:-1]):
        later = worth
        worth = {}
        for cell, pay in earlier.items():
            moves = _around(cell, exists)
            onward = _worth_of_viewing(moves, _around(cell, later), moves)
            worth[cell] = np.where(exists[cell] > 0, pay + onward, 0)
    return worth
