"""Values and gains by state."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from planners import Plan
from smdp_gym import Model
from smdp_gym.internal import layout_of, stage_at
from smdp_gym.support import Floats

from .canvas import COLOURS, GREY, canvas, draw_cells, short

Panel = Callable[[Any, Plan], None]
_MOST_BARS = 20


def draw_figure_2(path: Path, model: Model, gain: Floats) -> None:
    """The paper's Figure 2: the gain by start cell."""
    assert layout_of(model) is not None
    with canvas(path, 5.6, 4.6) as figure:
        axes = figure.subplots()
        image = draw_cells(axes, layout_of(model), gain)
        figure.colorbar(image, label="Sequential minus standard value")
        axes.set_title("What looking is worth, by start cell")


def draw_values(
    path: Path, title: str, plan: Plan, standard: Plan, extra_panel: Panel | None = None
) -> None:
    """Value and gain by start state: maps for a grid, bars otherwise. `extra_panel` goes below."""
    model, gain = plan.model, plan.values[0] - standard.values[0]
    shown = _states_to_show(model, gain)
    height = 4.4 if layout_of(model) is not None else 1.5 + 0.26 * len(shown)
    with canvas(path, 10, height + 4.2 * (extra_panel is not None)) as figure:
        figure.suptitle(short(title, 90))
        if extra_panel is None:
            top = figure.subfigures()
        else:
            top, bottom = figure.subfigures(2, height_ratios=(height, 4.2))
            extra_panel(bottom, plan)
        left, right = top.subplots(1, 2, sharey=layout_of(model) is None)
        if layout_of(model) is not None:
            top.colorbar(draw_cells(left, layout_of(model), plan.values[0]))
            top.colorbar(draw_cells(right, layout_of(model), gain))
        else:
            rows = np.arange(len(shown))
            left.barh(rows - 0.2, plan.values[0, shown], 0.4, color=COLOURS[0], label="This rule")
            left.barh(
                rows + 0.2, standard.values[0, shown], 0.4, color=GREY, label="Without looking"
            )
            left.set_yticks(rows, [short(model.states[state]) for state in shown])
            left.set_ylim(len(shown) - 0.4, -0.6)
            right.barh(rows, gain[shown], 0.6, color=COLOURS[2])
            top.legend(loc="outside lower left", ncols=2)
            if len(shown) == _MOST_BARS:
                right.set_xlabel(f"The {_MOST_BARS} states that gain most")
        left.set_title("Value, by start state")
        right.set_title("Gain over the standard plan")


def _states_to_show(model: Model, gain: Floats) -> list[int]:
    active = np.flatnonzero(stage_at(model, 0).transitions.n_available)
    return sorted(active[np.argsort(-gain[active], kind="stable")[:_MOST_BARS]].tolist())
