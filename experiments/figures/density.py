"""Where a swarm crowds, with and without a cap."""

from typing import Any

import numpy as np

from planners import Plan
from smdp_gym.internal import layout_of, stage_at

from .canvas import COLOURS, GREY, draw_cells, short

_MOST_BARS = 12


def draw_crowding(uncapped: Plan, figure: Any, capped: Plan) -> None:
    """Both densities: on a grid in the most crowded epoch, otherwise each state's highest."""
    model = capped.model
    free, held = uncapped.density()[1:], capped.density()[1:]
    if layout_of(model) is not None:
        row = int(free.max(axis=1).argmax())
        panels = figure.subplots(1, 2)
        for axes, density, words in zip(panels, (free, held), ("Without", "With"), strict=True):
            image = draw_cells(axes, layout_of(model), density[row], vmin=0, vmax=free[row].max())
            axes.set_title(f"{words} the cap: at most {density[row].max():.3g} in a cell")
        figure.colorbar(image, ax=panels, label=f"Share of the swarm in epoch {row + 1}")
        return
    axes = figure.subplots()
    ends = stage_at(model, len(free)).transitions.n_available == 0
    shown = np.sort(np.lexsort((-free.max(axis=0), ends))[:_MOST_BARS])
    rows = np.arange(len(shown))
    axes.barh(rows - 0.2, held.max(axis=0)[shown], 0.4, color=COLOURS[0], label="With the cap")
    axes.barh(rows + 0.2, free.max(axis=0)[shown], 0.4, color=GREY, label="Without")
    axes.set_yticks(rows, [short(model.states[state]) for state in shown.tolist()])
    axes.set(ylim=(len(shown) - 0.4, -0.6), title="The highest density in any epoch")
    figure.legend(loc="outside right center")
