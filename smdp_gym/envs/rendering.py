"""Frames of an episode, as text for any model and as images for a grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.core import Model, stage_at
from ..support.arrays import Array, Bools, Floats
from ..support.text import number, printable
from .dynamics import OVER, Tables

_AGENT, _OFFER, _INK, _WALL = "#d1342f", "#1b1b1b", "#1b1b1b", (70, 70, 70)
_IMAGE_SIDE, _CAPTION_HEIGHT, _SMALLEST_LABELLED_CELL = 440, 52, 26


@dataclass(frozen=True)
class _Scene:
    state: int
    landing: int | None
    rewards: Floats  # by state; only a grid draws them
    caption: tuple[str, str]


def render(model: Model, tables: Tables, position: Sequence[int], mode: str) -> Any:
    """The frame for `(epoch, state, phase, outcome)`."""
    scene = _scene(model, tables, *position)
    lines = list(scene.caption)
    if model._cells is not None:
        if mode != "ansi":
            return _grid_image(model._cells, scene)
        lines.append(board_text(model._cells, scene.rewards, scene.state, scene.landing))
    return "\n".join(lines) + "\n"


def _scene(
    model: Model, tables: Tables, epoch: int, state: int, phase: int, outcome: int
) -> _Scene:
    here = f"state {printable(model.states[state])}"
    if outcome == OVER:
        caption = f"The end, {here}", f"Terminal reward {number(model.terminal_rewards[state])}"
        return _Scene(state, None, model.terminal_rewards, caption)
    stage = stage_at(model, epoch)
    transitions = stage.transitions
    pair = transitions.first_pair[state] + phase
    action = printable(model.actions[transitions.action[pair]])
    heading = f"Epoch {epoch}, {here}" if model.horizon else f"In {here}"
    if outcome < 0:
        return _Scene(state, None, stage.reward, (heading, f"Only action: {action}, taken unseen"))
    slot = tables.state_base[epoch if tables.n_stages > 1 else 0] + state
    local = outcome - tables.first_outcome[tables.first_pair[slot] + phase]
    local += transitions.first_outcome[pair]
    landing = int(transitions.next_state[local])
    reward = stage.outcome_rewards(slice(local, local + 1))[0]
    offer = (
        f"On offer: {action}, which leads to {printable(model.states[landing])} "
        f"and pays {number(reward)}"
    )
    return _Scene(state, landing, stage.reward, (heading, offer))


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


def _grid_image(cells: Bools, scene: _Scene) -> Array:
    from matplotlib import colormaps
    from PIL import Image, ImageDraw, ImageFont

    height, width = cells.shape
    side = max(_IMAGE_SIDE // max(height, width), 1)
    colours = np.full((height, width, 3), _WALL, np.uint8)
    colours[cells] = colormaps["YlGn"](scene.rewards / 140, bytes=True)[:, :3]
    board = Image.fromarray(colours.repeat(side, axis=0).repeat(side, axis=1))
    image = Image.new(
        "RGB", (max(board.width, _IMAGE_SIDE), board.height + _CAPTION_HEIGHT), "white"
    )
    left = (image.width - board.width) // 2
    image.paste(board, (left, _CAPTION_HEIGHT))
    pen = ImageDraw.Draw(image)
    for line, text in enumerate(scene.caption):
        pen.text((8, 6 + 21 * line), text, _INK, ImageFont.load_default(16))

    centres = (np.argwhere(cells)[:, ::-1] + 0.5) * side + (left, _CAPTION_HEIGHT)

    def box(state: int, reach: float) -> list[float]:
        return [*(centres[state] - reach), *(centres[state] + reach)]

    pen.ellipse(box(scene.state, max(0.38 * side, 3)), _AGENT)
    if scene.landing is not None:
        pen.rectangle(box(scene.landing, max(0.48 * side, 4)), None, _OFFER, max(side // 14, 1))
    if side >= _SMALLEST_LABELLED_CELL:
        font = ImageFont.load_default(min(side // 3 + 1, 28))
        for state, centre in enumerate(centres):
            colour = "white" if state == scene.state else _INK
            pen.text(tuple(centre), f"{scene.rewards[state]:.0f}", colour, font, anchor="mm")
    return np.array(image)


class Window:
    """A Matplotlib window that opens with the first frame."""

    def __init__(self, frames_per_second: float) -> None:
        self._pause = 1 / frames_per_second
        self._picture: Any = None

    def show(self, frame: Array) -> None:
        from matplotlib import pyplot

        if self._picture is None:
            size = (frame.shape[1] / 100, frame.shape[0] / 100)
            axes = pyplot.figure(figsize=size, dpi=100).add_axes((0, 0, 1, 1))
            axes.set_axis_off()
            self._picture = axes.imshow(frame)
        self._picture.set_data(frame)
        if self._picture.figure.canvas.required_interactive_framework is not None:
            pyplot.pause(self._pause)

    def close(self) -> None:
        if self._picture is not None:
            from matplotlib import pyplot

            pyplot.close(self._picture.figure)
            self._picture = None
