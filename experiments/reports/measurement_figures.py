"""Pictures of what was measured: learning curves, regret, returns, time and memory."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, PercentFormatter

from smdp_gym.support import Floats, number

from ..scoring import ReferenceValues
from ..support.canvas import COLOURS, GREY, canvas, short

_MOST_BARS = 60


def draw_references(axes: Axes, references: ReferenceValues) -> None:
    """The random, standard and optimal lines, named in the right margin."""
    names: dict[float, list[str]] = {}
    for name, value in vars(references).items():
        near = [
            each for each in names if abs(references.score(each) - references.score(value)) < 0.03
        ]
        names.setdefault(near[0] if near else value, []).append(name)
        axes.axhline(value, color=GREY, linewidth=1, linestyle="-" if name == "optimal" else "--")
    for value, together in names.items():
        margin = axes.get_yaxis_transform()
        axes.text(1.01, value, "\n".join(together), transform=margin, va="center", color=GREY)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set(xlabel="Steps", ylabel="Exact value")


def draw_learning_curve(
    path: Path, title: str, history: list[dict[str, float]], references: ReferenceValues
) -> None:
    """One agent's exact value during training."""
    with canvas(path, 6.2, 4.6) as figure:
        axes = figure.subplots()
        steps, values = ([point[key] for point in history] for key in ("steps", "value"))
        axes.plot(steps, values, marker="o", markersize=3, color=COLOURS[0])
        draw_references(axes, references)
        axes.set_title(f"{short(title, 45)}: score {history[-1]['score']:.3f}")


def draw_returns(
    path: Path, title: str, label: str, returns: Floats, mean: float, quantiles: dict[str, float]
) -> None:
    """A histogram of `returns`, with lines at their quantiles and at the estimated mean."""
    with canvas(path, 6.8, 4.6) as figure:
        axes = figure.subplots()
        centres, counts, width = _bars(returns)
        axes.bar(centres, counts / len(returns), width, color=COLOURS[5])
        for (name, value), style in zip(quantiles.items(), (":", "--", "-."), strict=True):
            axes.axvline(value, color=GREY, linestyle=style, label=f"{name}: {number(value)}")
        axes.axvline(mean, color=COLOURS[1], label=f"Mean: {number(mean)}")
        if len(centres) == 1:
            axes.set_xlim(centres[0] - 10 * width, centres[0] + 10 * width)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set(title=title, xlabel=label, ylabel=f"Share of {len(returns):,} episodes")
        figure.legend(loc="outside lower center", ncols=4, columnspacing=1.2)


def _bars(returns: Floats) -> tuple[Floats, Floats, float]:
    """Centres, counts and width. A few distinct returns get a bar each."""
    size = float(np.abs(returns).max()) or 1.0
    # Sums of the same rewards in another order differ in their last digits.
    values, counts = np.unique(np.round(returns / size, 11) * size, return_counts=True)
    if len(values) == 1:
        return values, counts.astype(float), size / 20
    span = values[-1] - values[0]
    gap = np.diff(values).min()
    if len(values) <= _MOST_BARS and gap >= span / (2 * _MOST_BARS):
        return values, counts.astype(float), min(0.8 * gap, span / 20)
    width = span / min(_MOST_BARS, np.ceil(2 * np.sqrt(len(returns))))
    low = values[0]
    if gap >= width / 20:  # Each bar must span equally many of evenly spaced returns.
        width = gap * np.ceil(width / gap)
        low = low - gap / 2
    heights = np.bincount(((values - low) / width * (1 - 1e-12)).astype(int), counts)
    return low + width * (np.arange(len(heights)) + 0.5), heights.astype(float), width


def draw_scaling(path: Path, points: list[dict[str, float]]) -> None:
    """Log-log axes, each with a line of slope 1 through the largest size."""
    series = {key: np.array([point[key] for point in points]) for key in points[0]}
    outcomes = series["outcomes"]
    panels = (
        ("Time", "s", {"solve_seconds": "Solve", "build_seconds": "Build"}),
        (
            "Peak memory",
            "B",
            {"allocated_bytes": "Model and solve", "process_bytes": "Whole process"},
        ),
    )
    with canvas(path, 10, 4.2) as figure:
        figure.suptitle(f"Grids of {series['states'][0]:,} to {series['states'][-1]:,} states")
        for axes, (title, unit, lines) in zip(figure.subplots(1, 2), panels, strict=True):
            for colour, marker, (key, label) in zip(COLOURS, "os", lines.items(), strict=False):
                axes.loglog(outcomes, series[key], color=colour, marker=marker, label=label)
            linear = series[next(iter(lines))][-1] * outcomes / outcomes[-1]
            axes.loglog(outcomes, linear, "--", color=GREY, label="In step with the outcomes")
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))
            axes.yaxis.set_major_formatter(EngFormatter(unit))
            axes.set(title=title, xlabel="Outcomes in an epoch")
            axes.legend()
