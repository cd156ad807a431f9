"""Values and gains by state."""

from pathlib import Path

from smdp_gym import Model
from smdp_gym.support.arrays import Floats

from .canvas import canvas, draw_cells


def draw_figure_2(path: Path, model: Model, gain: Floats) -> None:
    """The paper's Figure 2: the gain by start cell."""
    assert model._cells is not None
    with canvas(path, 5.6, 4.6) as figure:
        axes = figure.subplots()
        image = draw_cells(axes, model._cells, gain)
        figure.colorbar(image, label="Sequential minus standard value")
        axes.set_title("What looking is worth, by start cell")
