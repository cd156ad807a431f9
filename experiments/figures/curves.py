"""Learning curves against the exact reference values."""

from pathlib import Path
from typing import Any

from matplotlib.ticker import EngFormatter

from ..scoring import Yardstick
from .canvas import COLOURS, GREY, canvas, short


def draw_references(axes: Any, yardstick: Yardstick) -> None:
    """The random, standard and optimal lines, named in the right margin."""
    names: dict[float, list[str]] = {}
    for name, value in vars(yardstick).items():
        near = [
            each for each in names if abs(yardstick.score(each) - yardstick.score(value)) < 0.03
        ]
        names.setdefault(near[0] if near else value, []).append(name)
        axes.axhline(value, color=GREY, linewidth=1, linestyle="-" if name == "optimal" else "--")
    for value, together in names.items():
        margin = axes.get_yaxis_transform()
        axes.text(1.01, value, "\n".join(together), transform=margin, va="center", color=GREY)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set(xlabel="Steps", ylabel="Exact value")


def draw_learning_curve(
    path: Path, title: str, history: list[dict[str, float]], yardstick: Yardstick
) -> None:
    """One agent's exact value during training."""
    with canvas(path, 6.2, 4.6) as figure:
        axes = figure.subplots()
        steps, values = ([point[key] for point in history] for key in ("steps", "value"))
        axes.plot(steps, values, marker="o", markersize=3, color=COLOURS[0])
        draw_references(axes, yardstick)
        axes.set_title(f"{short(title, 45)}: score {history[-1]['score']:.3f}")
