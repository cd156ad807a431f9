"""The pictures of a benchmark's report."""

from collections.abc import Mapping
from typing import BinaryIO

import numpy as np

from smdp_gym.support import Floats

from ..bench.records import TaskRecord
from ..scoring import Yardstick
from .canvas import COLOURS, canvas, draw_board, short
from .curves import draw_references

_MARKERS = "osD^vPX*"
_MAPS_ACROSS, _MOST_NAMED_STATES = 3, 16


def draw_curves(
    target: BinaryIO, task: TaskRecord, curves: Mapping[str, tuple[Floats, Floats, Floats] | None]
) -> None:
    """Each agent's (lowest, middle, highest) exact value by checkpoint; None keeps its colour."""
    with canvas(target, 9, 4.2) as figure:
        axes = figure.subplots()
        lines, names = [], []
        for index, (agent, curve) in enumerate(curves.items()):
            if curve is not None:
                colour, marker = COLOURS[index % len(COLOURS)], _MARKERS[index % len(_MARKERS)]
                axes.fill_between(task.checkpoints, curve[0], curve[2], color=colour, alpha=0.15)
                lines += axes.plot(task.checkpoints, curve[1], color=colour, marker=marker, ms=4)
                names.append(short(agent))
        draw_references(axes, Yardstick(task.random, task.standard, task.optimal))
        # Matplotlib hides a label that starts with an underscore, so the texts are set afterwards.
        legend = figure.legend(lines, ["agent"] * len(lines), loc="outside right center")
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set_text(name)


def draw_losses(target: BinaryIO, task: TaskRecord, losses: Mapping[str, Floats]) -> None:
    """Each agent's (horizon, n_states) regret: by cell on a grid, else by epoch and state."""
    across = min(len(losses), _MAPS_ACROSS)
    down = -(-len(losses) // across)
    with canvas(target, 3.6 * across + 0.6, 3 * down) as figure:
        panels = figure.subplots(down, across, squeeze=False, sharey=True).ravel()
        for axes in panels[len(losses) :]:
            axes.remove()
        for axes, (agent, loss) in zip(panels, losses.items(), strict=False):
            board = loss.T if task.grid is None else loss.sum(axis=0).reshape(task.grid)
            style = {"aspect": "auto"} if task.grid is None else {}
            image = draw_board(axes, board, "Reds", False, vmin=0, vmax=board.max() or 1, **style)
            figure.colorbar(image)
            axes.set_title(f"{short(agent, 20)}: {np.sum(loss):.3g} in all")
            axes.set_xlabel("Epoch" if task.grid is None else "Column")
            if task.grid is None and len(task.states) <= _MOST_NAMED_STATES:
                axes.set_yticks(range(len(task.states)), [short(each, 14) for each in task.states])
        figure.supylabel("State" if task.grid is None else "Row", fontsize="medium")
