"""The observation "view": what the cells around the agent will pay, on any grid.

A *window* is the cells within some number of moves of a centre, walls or not, in row-major order.
The *board* holds all that windows can show, as *planes* of the grids with a margin around each.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from typing_extensions import override

from ..model.core import Model
from ..model.data import MOVES, stages_of
from ..model.grids import grids_of
from ..support.arrays import Array, Bools, Floats, Ints
from ..support.compiled import Kernel, helper
from ..support.errors import InputError, whole_number
from ..support.memory import require_memory
from ..support.messages import option
from .base_encoding import NO_PAIR, ModelEncoding, Observation, Space
from .dynamics import Tables, joined
from .observations import EPOCH, NEXT_STATE, PHASE, STATE, as_batch, shows_outcome
from .positions import is_choice, is_over, is_shown

DEFAULT_DEPTH = 3
# The scale is the same for all grids: their rewards of 0 to 100 are shown as -1 to 1.
_MIDDLE_REWARD = 50.0
_N_MOVES = len(MOVES)
_N_LAST = 2 * _N_MOVES + 1  # The entries after the windows: the actions twice, and the time left.
# The board's first planes. One for each stage follows.
_EXISTS, _AFTER_THE_END, _TERMINAL, _FIRST_STAGE = range(4)
_index = np.uint64  # numba checks a signed index for being negative, which is slow.


class _Board(NamedTuple):
    """Entry k of the windows around a state is `values[corner[state] + places[row, k]]`."""

    values: Array  # float32: the planes, flat
    corner: Ints  # (n_states,) the place in a plane that lies `depth` above and left of the state
    own_places: Ints  # (n_rows, k) for the windows around the agent
    offered_places: Ints  # (n_rows, k) for those around the offered cell
    first_epoch: int  # that of row 0, which serves all earlier epochs too


class View(ModelEncoding):
    """A float32 vector, which holds in this order:

    - for j = 1 to the depth, what the window of j moves around the agent pays j epochs from now;
    - which cells of the last of those windows exist;
    - both again around the offered cell, with windows of j - 1 moves, as reaching it takes one;
    - the action on offer, the actions still to come, and the share of the horizon that is left.
    """

    name = "view"

    def __init__(self, model: Model, depth: int = DEFAULT_DEPTH) -> None:
        super().__init__(model)
        self.depth = whole_number("view_depth", depth, 1)
        self.width = _width(self.depth)
        self._grids = _checked_grids(model)

        n_grids, height, width = self._grids.shape
        n_stages = len(stages_of(model))
        self._plane_shape = (n_grids, height + 2 * self.depth, width + 2 * self.depth)
        plane_size = n_grids * self._plane_shape[1] * self._plane_shape[2]
        board_bytes = 4 * plane_size * (_FIRST_STAGE + n_stages)
        places_bytes = 16 * self.width * (n_stages + self.depth + 2)
        require_memory(board_bytes + places_bytes, f"a view of depth {self.depth:,}")

    @override
    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.model, self.depth)

    @property
    @override
    def keywords(self) -> dict[str, Any]:
        return {"observation": self.name, "view_depth": self.depth}

    @cached_property
    @override
    def space(self) -> Space:
        is_reward: list[bool] = []
        for radius in (self.depth, self.depth - 1):
            epochs_ahead = _windows(self.depth, radius).epochs_ahead
            is_reward += (epochs_ahead > 0).tolist()
        is_reward += [False] * _N_LAST
        low = np.where(is_reward, -1, 0).astype(np.float32)
        return spaces.Box(low, np.ones_like(low))

    @cached_property
    def _board(self) -> _Board:
        model = self.model
        depth = self.depth
        stages = stages_of(model)
        is_state = np.pad(self._grids, ((0, 0), (depth, depth), (depth, depth)))
        centre = np.flatnonzero(is_state)
        corner = centre - depth * self._plane_shape[2] - depth

        planes = np.zeros((_FIRST_STAGE + len(stages), is_state.size), np.float32)
        planes[_EXISTS, centre] = 1
        planes[_TERMINAL, centre] = _scaled(model.terminal_rewards)
        for plane, stage in enumerate(stages, _FIRST_STAGE):
            planes[plane, centre] = _scaled(stage.rewards.amount)

        # With one stage, all epochs that cannot see the end look alike.
        last_epoch = model.horizon or 0
        first_epoch = max(last_epoch - depth - 1, 0) if len(stages) == 1 else 0
        epochs = np.arange(first_epoch, last_epoch + 1)
        own_places = self._places(epochs, depth)
        offered_places = self._places(epochs, depth - 1)
        return _Board(planes.ravel(), corner, own_places, offered_places, first_epoch)

    def _places(self, epochs: Ints, radius: int) -> Ints:
        """(len(epochs), k) where the windows up to `radius` lie on the board, from a corner."""
        windows = _windows(self.depth, radius)
        horizon = self.model.horizon
        paying_epoch = epochs[:, None] + windows.epochs_ahead
        plane = _FIRST_STAGE + np.minimum(paying_epoch, len(stages_of(self.model)) - 1)
        if horizon is not None:
            plane[paying_epoch == horizon] = _TERMINAL
            plane[paying_epoch > horizon] = _AFTER_THE_END
        plane[:, windows.epochs_ahead == 0] = _EXISTS

        n_grids, height, width = self._plane_shape
        within_plane = (self.depth + windows.down) * width + self.depth + windows.right
        places: Ints = plane * (n_grids * height * width) + within_plane
        return places

    @cached_property
    def _pair_action(self) -> Ints:
        """(n_pairs,) the action of each pair of the tables."""
        return joined([each.action for each in self.transitions])

    @override
    def encode(self, indices: Ints) -> Array:
        return self._views_at(as_batch(indices, self.sizes))

    @override
    def observe(self, indices: Ints, outcomes: Ints) -> Array:
        return self._views_at(indices)

    def _views_at(self, indices: Ints) -> Array:
        """(n, width) the views at these index observations."""
        unseen_pair = self.unseen_pairs(indices[:, EPOCH], indices[:, STATE], indices[:, PHASE])
        has_offer = shows_outcome(indices, self.model.n_states) | (unseen_pair != NO_PAIR)
        views = np.zeros((len(indices), self.width), np.float32)
        fill = _fill_views.for_work(views.size)
        fill(views, self._board, self.tables, self._pair_action, indices, has_offer)
        return views

    @override
    def observe_one(self, epoch: int, state: int, phase: int, outcome: int) -> Observation:
        # An episode with no horizon may end in a state that looks like its own first, unseen phase.
        if is_over(outcome) and self.pair_unseen is not None:
            return super().observe_one(epoch, state, phase, outcome)

        values, corner, own_places, offered_places, first_epoch = self._board
        tables = self.views[0]
        row = max(epoch - first_epoch, 0)
        n_own = own_places.shape[1]

        view = np.zeros(self.width, np.float32)
        view[:n_own] = values[corner.item(state) :].take(own_places[row])
        if is_shown(outcome):
            offered_corner = corner.item(tables.next_state[outcome])
            view[n_own:-_N_LAST] = values[offered_corner:].take(offered_places[row])

        # A memoryview reads and sets one number more quickly than an array.
        pair_action = self._pair_action.data
        _fill_last(view.data, tables, pair_action, epoch, state, phase, is_choice(outcome))
        return view

    @override
    def decode(self, observations: object) -> Ints:
        raise InputError(
            "a view does not tell which state it is of, and this needs the state. "
            "planners.evaluate, regret, simulate and record play a plan on this environment as it "
            "is. To call a plan's policy yourself, make the environment with "
            + option("observation", "indices")
            + " and take plan.policy_for(env)"
        )


def depth_of(space: Space) -> int | None:
    """The depth of the views that have the shape of `space`, or None if no view has."""
    shape = space.shape or ()
    if len(shape) != 1:
        return None
    depth = 1
    while _width(depth) < shape[0]:
        depth += 1
    return depth if _width(depth) == shape[0] else None


def _checked_grids(model: Model) -> Bools:
    """(n_grids, height, width) the model's cells, if a view can show what they pay."""
    grids = grids_of(model)
    stages = stages_of(model)
    if grids is None or not all(stage.rewards.is_by_state for stage in stages):
        raise InputError(
            option("observation", "view")
            + " shows what the cells of a grid pay, and this model is no grid: build one with "
            "smdp_gym.grid or smdp_gym.read_map, or use " + option("observation", "features")
        )

    for rewards in [model.terminal_rewards, *(stage.rewards.amount for stage in stages)]:
        outside = rewards[(rewards < 0) | (rewards > 2 * _MIDDLE_REWARD)]
        if len(outside):
            raise InputError(
                f"a view shows rewards from 0 to 100, and this grid pays {outside[0]:g}: use "
                + option("observation", "features")
            )
    return grids


def _scaled(rewards: Floats) -> Floats:
    """Rewards as views hold them."""
    return rewards / _MIDDLE_REWARD - 1


class _Windows(NamedTuple):
    """The k entries of the windows around one centre, each (k,)."""

    epochs_ahead: Ints  # 0 for an entry that says whether the cell exists
    down: Ints  # rows from the centre
    right: Ints  # columns from the centre


def _windows(depth: int, radius: int) -> _Windows:
    """A window for each epoch ahead, growing to `radius`, and the last again for what exists."""
    down, right = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    distance = np.abs(down) + np.abs(right)
    parts = []
    for ahead in [*range(1, depth + 1), 0]:
        reach = radius - (depth - ahead) if ahead else radius
        inside = distance <= reach
        parts.append([np.full(inside.sum(), ahead), down[inside], right[inside]])
    entries = np.concatenate(parts, axis=1)
    return _Windows(epochs_ahead=entries[0], down=entries[1], right=entries[2])


def _width(depth: int) -> int:
    """The number of entries in a view. A window of j moves has 2j(j + 1) + 1 cells."""
    n_offered_rewards = depth * (2 * depth**2 + 1) // 3  # the windows of 0 to depth - 1 moves
    n_own_cells = 2 * depth * (depth + 1) + 1
    n_offered_cells = 2 * depth * (depth - 1) + 1
    n_own_rewards = n_offered_rewards - 1 + n_own_cells
    return n_own_rewards + n_own_cells + n_offered_rewards + n_offered_cells + _N_LAST


@helper
def _fill_last(
    view: Any, tables: Tables, pair_action: Any, epoch: int, state: int, phase: int, has_offer: bool
) -> None:
    """Write the actions and the time left into one view, in which they are still 0."""
    last = len(view) - 1
    view[last] = 1 - epoch / tables.horizon if tables.horizon else 1.0
    if has_offer:
        slot = tables.state_base[epoch if tables.n_stages > 1 else 0] + state
        on_offer = tables.first_pair[slot] + phase
        for pair in range(on_offer, tables.first_pair[slot + 1]):
            first_entry = last - 2 * _N_MOVES if pair == on_offer else last - _N_MOVES
            view[first_entry + pair_action[pair]] = 1.0


@helper
def _fill_windows(entries: Array, values: Array, corner: int, places: Ints) -> None:
    """Write the windows around one centre to the first of `entries`."""
    for entry in range(len(places)):
        entries[entry] = values[_index(corner + places[entry])]


@Kernel
def _fill_views(
    views: Array, board: _Board, tables: Tables, pair_action: Ints, indices: Ints, has_offer: Bools
) -> None:
    """Fill `views`, (n, width) and all 0, for these n index observations."""
    n_own = board.own_places.shape[1]
    for copy in range(len(views)):
        view = views[copy]
        epoch = indices[copy, EPOCH]
        state = indices[copy, STATE]
        next_state = indices[copy, NEXT_STATE]
        row = max(epoch - board.first_epoch, 0)

        _fill_windows(view, board.values, board.corner[state], board.own_places[row])
        if next_state < tables.n_states:
            corner = board.corner[next_state]
            _fill_windows(view[n_own:], board.values, corner, board.offered_places[row])
        _fill_last(view, tables, pair_action, epoch, state, indices[copy, PHASE], has_offer[copy])
