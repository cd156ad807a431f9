"""Frames of an episode, as text and as images."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from typing_extensions import override

from ..model.core import Model
from ..model.data import stage_at
from ..model.grids import Grid, grid_around
from ..support.arrays import Array, Floats
from ..support.errors import number, printable
from .base_encoding import ModelEncoding
from .dynamics import look_up
from .lettering import BLUE, GREY, INK, PALE, RED, put_text
from .positions import is_over, is_shown, is_unseen

_WALL = 70, 70, 70
_IMAGE_SIDE = 440
_CAPTION_HEIGHT = 52
_SMALLEST_LABELLED_CELL = 26
_CARD_SIZE = (640, 320)
_CARD_LEFT = 16
_CARD_RIGHT = _CARD_SIZE[0] - _CARD_LEFT
_MOST_TABS = 5
_TAB_GAP = 8
_STATE_BOX_WIDTH = 230
_DARKEST_REWARD = 140  # A grid's rewards end at 100, so no cell is too dark for its text.

Frame: TypeAlias = Any  # Text or an (height, width, 3) image, as the render mode says.


@dataclass(frozen=True)
class _Scene:
    """What a frame shows of a position."""

    state: int
    landing: int | None  # the next state, if one is shown
    rewards: Floats  # by state; only a grid draws them
    caption: tuple[str, str]  # two lines
    state_note: str = "state"  # under the state's box
    move_note: str = ""  # above the arrow of the shown outcome
    actions: Sequence[int] = ()  # in viewing order; none at the end


def render(encoding: ModelEncoding, position: Sequence[int], mode: str) -> Frame:
    """The frame for `(epoch, state, phase, outcome)`."""
    model = encoding.model
    epoch, state, phase, outcome = position
    scene = _scene(encoding, epoch, state, phase, outcome)
    grid = grid_around(model, state)
    if mode == "ansi":
        lines = list(scene.caption)
        if grid is not None:
            lines.append(board_text(grid, scene.rewards, scene.state, scene.landing))
        return "\n".join(lines) + "\n"
    if grid is None:
        return _card_image(model, scene, epoch, phase)
    return _grid_image(grid, scene)


def _scene(encoding: ModelEncoding, epoch: int, state: int, phase: int, outcome: int) -> _Scene:
    model = encoding.model
    here = f"state {printable(model.states[state])}"
    if is_over(outcome):
        caption = f"The end, {here}", f"Terminal reward {number(model.terminal_rewards[state])}"
        return _Scene(state, None, model.terminal_rewards, caption)

    stage = stage_at(model, epoch)
    transitions = stage.transitions
    actions = transitions.action[transitions.pairs_of(state)].tolist()
    action = printable(model.actions[actions[phase]])
    heading = f"Epoch {epoch}, {here}" if model.horizon else f"In {here}"

    # Beside the next state, a reward for the present one would read as the next state's.
    is_by_state = stage.rewards.is_by_state
    state_note = "state"
    if is_by_state:
        state_note = f"being here pays {number(stage.rewards.amount[state])}"
        heading += f": {state_note}"

    landing = None
    move_note = ""
    if is_shown(outcome):
        tables, packed = encoding.views
        _, landing, amount = look_up(tables, packed, epoch, state, phase, outcome)
        next_state = printable(model.states[landing])
        offer = f"On offer: {action}, which leads to {next_state}"
        if not is_by_state:
            move_note = f"pays {number(amount)}"
            offer += f" and {move_note}"
    elif is_unseen(outcome):
        offer = f"On offer: {action}, unseen until it is accepted"
    else:
        offer = f"Only action: {action}, taken unseen"
    caption = heading, offer
    return _Scene(state, landing, stage.rewards.amount, caption, state_note, move_note, actions)


def board_text(grid: Grid, rewards: Floats, state: int, landing: int | None) -> str:
    """A grid's rewards, with marks for the agent and for where the offer lands."""
    labels = []
    for cell, reward in enumerate(rewards[grid.states], grid.states.start):
        if cell == state:
            brackets = "{}" if cell == landing else "[]"
        else:
            brackets = "()" if cell == landing else "  "
        labels.append(f"{brackets[0]}{reward:3.0f}{brackets[1]}")

    texts = np.full(grid.cells.shape, " ### ", dtype=object)
    texts[grid.cells] = labels
    rows = ["".join(row) for row in texts]
    legend = "[agent]  (where the offer lands)  {both}"
    return "\n".join([*rows, legend])


def _card_image(model: Model, scene: _Scene, epoch: int, phase: int) -> Array:
    """The image of a model that is no grid: the time gone, the actions, and the move on offer."""
    from PIL import Image, ImageDraw

    image = Image.new("RGB", _CARD_SIZE, "white")
    pen = ImageDraw.Draw(image)
    _draw_time(pen, model, scene, epoch)
    _draw_actions(pen, model, scene, phase)
    _draw_move(pen, model, scene)
    return np.array(image)


def _draw_time(pen: Any, model: Model, scene: _Scene, epoch: int) -> None:
    """The card's heading, and a bar for the share of the horizon that has gone."""
    if not scene.actions:
        heading = "The end"
    elif model.horizon:
        heading = f"Epoch {epoch:,} of {model.horizon:,}"
    else:
        heading = "No horizon"
    width = _CARD_RIGHT - _CARD_LEFT
    put_text(pen, heading, (_CARD_LEFT, 12), width, 20, fill=INK)
    if model.horizon:
        gone = width * epoch // model.horizon
        pen.rectangle((_CARD_LEFT, 44, _CARD_RIGHT, 50), PALE)
        pen.rectangle((_CARD_LEFT, 44, _CARD_LEFT + gone, 50), GREY)


def _draw_actions(pen: Any, model: Model, scene: _Scene, phase: int) -> None:
    """A tab for each action in viewing order. Of many, only the page with the offer is drawn."""
    count = len(scene.actions)
    first = phase - phase % _MOST_TABS
    n_places = min(max(count, 1), _MOST_TABS)
    pitch = (_CARD_RIGHT - _CARD_LEFT + _TAB_GAP) // n_places
    width = pitch - _TAB_GAP
    for index in range(first, min(first + _MOST_TABS, count)):
        x = _CARD_LEFT + (index - first) * pitch
        fill = BLUE if index == phase else PALE
        _draw_box(pen, model.actions[scene.actions[index]], (x, 72, x + width, 108), fill, 16)
        _draw_note(pen, _action_status(index, phase, count), (x + width // 2, 122), width)


def _action_status(index: int, phase: int, count: int) -> str:
    """The note under the tab of action `index`, of `count`."""
    if index == count - 1:
        return "last, unseen"
    if index < phase:
        status = "rejected"
    elif index == phase:
        status = "on offer"
    else:
        status = "later"
    if count > _MOST_TABS:
        status += f", {index + 1}/{count}"
    return status


def _draw_move(pen: Any, model: Model, scene: _Scene) -> None:
    """The state on the left, and an arrow to what the offer leads to on the right."""
    _draw_state(pen, model.states[scene.state], _CARD_LEFT, RED, scene.state_note)
    x = _CARD_RIGHT - _STATE_BOX_WIDTH
    if scene.landing is not None:
        _draw_state(pen, model.states[scene.landing], x, BLUE, "next state, if accepted")
        _draw_arrow(pen, scene.move_note)
    elif len(scene.actions) > 1:
        _draw_state(pen, "?", x, PALE, "drawn once it is accepted")
        _draw_arrow(pen, "unseen")
    else:
        text = "Nothing to decide" if scene.actions else scene.caption[1]
        put_text(pen, text, (_CARD_RIGHT - 180, 230), 360, 20, fill=INK, anchor="mm")


def _draw_state(pen: Any, label: object, x: int, fill: str, note: str) -> None:
    _draw_box(pen, label, (x, 190, x + _STATE_BOX_WIDTH, 270), fill, 22)
    _draw_note(pen, note, (x + _STATE_BOX_WIDTH // 2, 286), _STATE_BOX_WIDTH)


def _draw_arrow(pen: Any, text: str) -> None:
    middle = _CARD_SIZE[0] // 2
    pen.line((middle - 64, 240, middle + 52, 240), INK, 3)
    pen.polygon((middle + 66, 240, middle + 50, 232, middle + 50, 248), INK)
    put_text(pen, text, (middle, 214), 140, 22, fill=INK, anchor="mm")


def _draw_box(
    pen: Any, label: object, corners: tuple[int, int, int, int], fill: str, size: int
) -> None:
    left, top, right, bottom = corners
    centre = (left + right) / 2, (top + bottom) / 2
    ink = INK if fill == PALE else "white"
    pen.rounded_rectangle(corners, 8, fill)
    put_text(pen, printable(label), centre, right - left - 12, size, fill=ink, anchor="mm")


def _draw_note(pen: Any, text: str, centre: tuple[int, int], room: int) -> None:
    put_text(pen, text, centre, room, 14, fill=GREY, anchor="mm")


def _grid_image(grid: Grid, scene: _Scene) -> Array:
    """The caption above the grid, with a disc for the agent and a square where the offer lands."""
    from matplotlib import colormaps
    from PIL import Image, ImageDraw, ImageFont

    cells = grid.cells
    side = max(_IMAGE_SIDE // max(cells.shape), 1)  # of a cell, in pixels
    colours = np.full((*cells.shape, 3), _WALL, np.uint8)
    darkness = scene.rewards[grid.states] / _DARKEST_REWARD
    colours[cells] = colormaps["YlGn"](darkness, bytes=True)[:, :3]
    board = Image.fromarray(colours.repeat(side, axis=0).repeat(side, axis=1))

    width = max(board.width, _IMAGE_SIDE)
    height = board.height + _CAPTION_HEIGHT
    # Video encoders need even sides.
    image = Image.new("RGB", (width + width % 2, height + height % 2), "white")
    left = (image.width - board.width) // 2
    image.paste(board, (left, _CAPTION_HEIGHT))
    pen = ImageDraw.Draw(image)
    for line, text in enumerate(scene.caption):
        put_text(pen, text, (8, 6 + 21 * line), image.width - 16, 15, fill=INK)

    column_and_row = np.argwhere(cells)[:, ::-1]
    centres = (column_and_row + 0.5) * side + (left, _CAPTION_HEIGHT)

    def square_around(state: int, radius: float) -> list[float]:
        centre = centres[state - grid.states.start]
        return [*(centre - radius), *(centre + radius)]

    pen.ellipse(square_around(scene.state, max(0.38 * side, 3)), fill=RED)
    if scene.landing is not None:
        square = square_around(scene.landing, max(0.48 * side, 4))
        pen.rectangle(square, outline=INK, width=max(side // 14, 1))

    if side >= _SMALLEST_LABELLED_CELL:
        font = ImageFont.load_default(min(side // 3 + 1, 28))
        for state, centre in enumerate(centres, grid.states.start):
            colour = "white" if state == scene.state else INK
            pen.text(tuple(centre), f"{scene.rewards[state]:.0f}", colour, font, anchor="mm")
    return np.array(image)


class Window:
    """A Matplotlib window that opens with the first frame."""

    def __init__(self, frames_per_second: float) -> None:
        self._pause = 1 / frames_per_second
        self._picture: Any = None

    @override
    def __reduce__(self) -> tuple[type, tuple[float]]:
        return Window, (1 / self._pause,)  # A copy opens a window of its own.

    def show(self, frame: Array) -> None:
        from matplotlib import pyplot

        if self._picture is None:
            size = (frame.shape[1] / 100, frame.shape[0] / 100)
            axes = pyplot.figure(figsize=size, dpi=100).add_axes((0, 0, 1, 1))
            axes.set_axis_off()
            self._picture = axes.imshow(frame, origin="upper")
        self._picture.set_data(frame)
        if self._picture.figure.canvas.required_interactive_framework is not None:
            pyplot.pause(self._pause)

    def close(self) -> None:
        if self._picture is not None:
            from matplotlib import pyplot

            pyplot.close(self._picture.figure)
            self._picture = None
