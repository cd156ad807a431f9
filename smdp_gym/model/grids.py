"""The separate grids of a model that holds several, whose states are `(seed, cell)`.

Its layout has the grids one below the other, so files and pickles hold it as they hold one grid's.
"""

from typing import NamedTuple

from ..support.arrays import Bools
from .data import ModelData, layout_of


class Grid(NamedTuple):
    """One grid of a model."""

    cells: Bools  # (height, width) True where there is a state
    states: slice  # those states' indices in the model


def grids_of(model: ModelData) -> Bools | None:
    """(n_grids, height, width) True where there is a state. None for a model that is no grid."""
    layout = layout_of(model)
    if layout is None:
        return None

    height, width = layout.shape
    match model.states[-1]:
        case (_, int(last_cell)) if 0 <= last_cell < model.n_states:
            n_grids = model.n_states // (last_cell + 1)
            if height % n_grids == 0:
                return layout.reshape(n_grids, -1, width)
    return layout[None]


def grid_around(model: ModelData, state: int) -> Grid | None:
    """The grid that holds the state with this index. None for a model that is no grid."""
    grids = grids_of(model)
    if grids is None:
        return None
    n_cells = model.n_states // len(grids)
    number = state // n_cells
    first = number * n_cells
    return Grid(grids[number], slice(first, first + n_cells))
