"""Frames of an episode, as text and as images."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from typing_extensions import override

from ..model.core import Model
from ..model.data import layout_of, stage_at
from ..support.arrays import Array, Bools, Floats
from ..support.errors import number, printable
from .base_encoding import ModelEncoding
from .dynamics import look_up
from .lettering import BLUE, GREY, INK, PALE, RED, put_text
from .positions import OVER, UNSEEN

_WALL = 70, 70, 70
_IMAGE_SIDE = 440
_CAPTION_HEIGHT = 52
_SMALLEST_LABELLED_CELL = 26
_CARD_SIZE = (640, 320)
_MARGIN = 16
_MOST_TABS = 5

Frame: TypeAlias = Any  # Text or an (height, width, 3) image, as the render mode says.


@dataclass(frozen=True)
class _Scene:
    state: int
    landing: int | None
    rewards: Floats  # by state; only a grid draws them
    caption: tuple[str, str]
    amount: float = 0.0
    actions: Sequence[int] = ()  # in viewing order; none at the end


def render(encoding: ModelEncoding, position: Sequence[int], mode: str) -> Frame:
    """The frame for `(epoch, state, phase, outcome)`."""
    model = encoding.model
    scene = _scene(encoding, *position)
    layout = layout_of(model)
    if mode != "ansi":
        if layout is None:
            return _card_image(model, scene, position[0], position[2])
        return _grid_image(layout, scene)
    lines = list(scene.caption)
    if layout is not None:
        lines.append(board_text(layout, scene.rewards, scene.state, scene.landing))
    return "\n".join(lines) + "\n"


def _scene(encoding: ModelEncoding, epoch: int, state: int, phase: int, outcome: int) -> _Scene:
    model = encoding.model
    here = f"state {printable(model.states[state])}"
    if outcome == OVER:
        caption = f"The end, {here}", f"Terminal reward {number(model.terminal_rewards[state])}"
        return _Scene(state, None, model.terminal_rewards, caption)
    stage = stage_at(model, epoch)
    transitions = stage.transitions
    pair = transitions.first_pair[state] + phase
    action = printable(model.actions[transitions.action[pair]])
    heading = f"Epoch {epoch}, {here}" if model.horizon else f"In {here}"
    actions = transitions.action[transitions.pairs_of(state)].tolist()
    if outcome < 0:
        text = f"Only action: {action}, taken unseen"
        if outcome == UNSEEN:
            text = f"On offer: {action}, unseen until it is accepted"
        return _Scene(state, None, stage.rewards.amount, (heading, text), 0.0, actions)
    _, landing, reward = look_up(*encoding.views, epoch, state, phase, outcome)
    offer = (
        f"On offer: {action}, which leads to {printable(model.states[landing])} "
        f"and pays {number(reward)}"
    )
    return _Scene(state, landing, stage.rewards.amount, (heading, offer), reward, actions)


def board_text(cells: Bools, rewards: Floats, state: int, landing: int | None) -> str:
    """A grid's rewards, with marks for the agent and for where the offer lands."""
    texts = np.full(cells.shape, " ### ", dtype=object)
    labels = [f" {reward:3.0f} " for reward in rewards]
    if landing is not None:
        labels[landing] = f"({labels[landing][1:-1]})"
    marks = "{}" if landing == state else "[]"
    labels[state] = marks[0] + labels[state][1:-1] + marks[1]
    texts[cells] = labels
    legend = "[agent]  (where the offer lands)  {both}"
    return "\n".join([*("".join(row) for row in texts), legend])


def _card_image(model: Model, scene: _Scene, epoch: int, phase: int) -> Array:
    """The time gone, the actions in viewing order, and an arrow for the offer."""
    from PIL import Image, ImageDraw

    image = Image.new("RGB", _CARD_SIZE, "white")
    pen = ImageDraw.Draw(image)
    left = _MARGIN
    right = image.width - _MARGIN
    middle = image.width // 2

    def box(
        label: object, corners: tuple[int, int, int, int], fill: str, ink: str, size: int
    ) -> None:
        x0, y0, x1, y1 = corners
        pen.rounded_rectangle(corners, 8, fill)
        centre = (x0 + x1) / 2, (y0 + y1) / 2
        put_text(pen, printable(label), centre, x1 - x0 - 12, size, fill=ink, anchor="mm")

    def note(text: str, place: tuple[int, int], room: int, size: int = 14) -> None:
        put_text(pen, text, place, room, size, fill=GREY if size == 14 else INK, anchor="mm")

    def arrow(text: str) -> None:
        pen.line((middle - 64, 240, middle + 52, 240), INK, 3)
        pen.polygon((middle + 66, 240, middle + 50, 232, middle + 50, 248), INK)
        note(text, (middle, 214), 140, 22)

    heading = f"Epoch {epoch:,} of {model.horizon:,}" if model.horizon else "No horizon"
    put_text(pen, heading if scene.actions else "The end", (left, 12), right - left, 20, fill=INK)
    if model.horizon:
        pen.rectangle((left, 44, right, 50), PALE)
        pen.rectangle((left, 44, left + (right - left) * epoch // model.horizon, 50), GREY)

    first = phase - phase % _MOST_TABS
    count = len(scene.actions)
    tabs = scene.actions[first : first + _MOST_TABS]
    width = (right - left + 8) // min(max(count, 1), _MOST_TABS)
    for index, action in enumerate(tabs, first):
        x = left + (index - first) * width
        colours = (BLUE, "white") if index == phase else (PALE, INK)
        box(model.actions[action], (x, 72, x + width - 8, 108), *colours, 16)
        status = "rejected" if index < phase else "on offer" if index == phase else "later"
        status = "last, unseen" if index == count - 1 else status
        status += f", {index + 1}/{count}" if count > _MOST_TABS and index < count - 1 else ""
        note(status, (x + width // 2 - 4, 122), width - 8)

    box(model.states[scene.state], (left, 190, left + 230, 270), RED, "white", 22)
    note("state", (left + 115, 286), 230)
    if scene.landing is not None:
        box(model.states[scene.landing], (right - 230, 190, right, 270), BLUE, "white", 22)
        note("next state, if accepted", (right - 115, 286), 230)
        arrow(f"pays {number(scene.amount)}")
    elif count > 1:
        box("?", (right - 230, 190, right, 270), PALE, INK, 22)
        note("drawn once it is accepted", (right - 115, 286), 230)
        arrow("unseen")
    else:
        text = "Nothing to decide" if scene.actions else scene.caption[1]
        note(text, (right - 180, 230), 360, 20)
    return np.array(image)


def _grid_image(cells: Bools, scene: _Scene) -> Array:
    from matplotlib import colormaps
    from PIL import Image, ImageDraw, ImageFont

    height, width = cells.shape
    side = max(_IMAGE_SIDE // max(height, width), 1)
    colours = np.full((height, width, 3), _WALL, np.uint8)
    colours[cells] = colormaps["YlGn"](scene.rewards / 140, bytes=True)[:, :3]
    board = Image.fromarray(colours.repeat(side, axis=0).repeat(side, axis=1))
    size = max(board.width, _IMAGE_SIDE), board.height + _CAPTION_HEIGHT
    # Video encoders need even sides.
    image = Image.new("RGB", (size[0] + size[0] % 2, size[1] + size[1] % 2), "white")
    left = (image.width - board.width) // 2
    image.paste(board, (left, _CAPTION_HEIGHT))
    pen = ImageDraw.Draw(image)
    for line, text in enumerate(scene.caption):
        put_text(pen, text, (8, 6 + 21 * line), image.width - 16, 15, fill=INK)

    centres = (np.argwhere(cells)[:, ::-1] + 0.5) * side + (left, _CAPTION_HEIGHT)

    def box(state: int, reach: float) -> list[float]:
        return [*(centres[state] - reach), *(centres[state] + reach)]

    pen.ellipse(box(scene.state, max(0.38 * side, 3)), RED)
    if scene.landing is not None:
        pen.rectangle(box(scene.landing, max(0.48 * side, 4)), None, INK, max(side // 14, 1))
    if side >= _SMALLEST_LABELLED_CELL:
        font = ImageFont.load_default(min(side // 3 + 1, 28))
        for state, centre in enumerate(centres):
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
