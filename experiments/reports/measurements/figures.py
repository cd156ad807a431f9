"""Pictures of what was measured: learning curves, regret, returns, time and memory."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, PercentFormatter

from smdp_gym.support import Floats, number

from ...scoring import ReferenceValues
from ...support.canvas import COLOURS, GREY, canvas, short

_MOST_BARS = 60
_CLOSE_SCORES = 0.03


def draw_references(axes: Axes, references: ReferenceValues) -> None:
    """The random, standard and optimal lines, named in the right margin."""
    # Lines that lie close together share one label, so that their names do not overlap.
    names_at: dict[float, list[str]] = {}
    for name, value in vars(references).items():
        score = references.score(value)
        near = [each for each in names_at if abs(references.score(each) - score) < _CLOSE_SCORES]
        height = near[0] if near else value
        names_at.setdefault(height, []).append(name)
        axes.axhline(value, color=GREY, linewidth=1, linestyle="-" if name == "optimal" else "--")

    margin = axes.get_yaxis_transform()
    for height, names in names_at.items():
        axes.text(1.01, height, "\n".join(names), transform=margin, va="center", color=GREY)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set(xlabel="Steps", ylabel="Exact value")


def draw_learning_curve(
    path: Path, title: str, history: list[dict[str, float]], references: ReferenceValues
) -> None:
    """One agent's exact value during training."""
    with canvas(path, 6.2, 4.6) as figure:
        axes = figure.subplots()
        steps = [point["steps"] for point in history]
        values = [point["value"] for point in history]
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
    """The bars' centres and counts, and their width. A few distinct returns get a bar each."""
    largest = float(np.abs(returns).max())
    scale = 1.0 if largest == 0 else largest
    # Sums of the same rewards in another order differ in their last digits.
    rounded = np.round(returns / scale, 11) * scale
    values, counts = np.unique(rounded, return_counts=True)
    if len(values) == 1:
        return values, counts.astype(float), scale / 20

    span = values[-1] - values[0]
    least_gap = np.diff(values).min()
    if len(values) <= _MOST_BARS and least_gap >= span / (2 * _MOST_BARS):
        return values, counts.astype(float), min(0.8 * least_gap, span / 20)

    n_bars = min(_MOST_BARS, np.ceil(2 * np.sqrt(len(returns))))
    width = span / n_bars
    low = values[0]
    if least_gap >= width / 20:  # Each bar must span equally many of evenly spaced returns.
        width = least_gap * np.ceil(width / least_gap)
        low = low - least_gap / 2

    # The factor keeps the highest return in the last bar, where it would begin another.
    bar_of_value = ((values - low) / width * (1 - 1e-12)).astype(int)
    heights = np.bincount(bar_of_value, weights=counts)
    centres = low + width * (np.arange(len(heights)) + 0.5)
    return centres, heights.astype(float), width


def draw_scaling(path: Path, points: list[dict[str, float]]) -> None:
    """Time and memory against the size of a grid."""
    series = {key: np.array([point[key] for point in points]) for key in points[0]}
    times = {"Solve": series["solve_seconds"], "Build": series["build_seconds"]}
    memory = {
        "Model and solve": series["allocated_bytes"],
        "Whole process": series["process_bytes"],
    }

    with canvas(path, 10, 4.2) as figure:
        figure.suptitle(f"Grids of {series['states'][0]:,} to {series['states'][-1]:,} states")
        left, right = figure.subplots(1, 2)
        _draw_log_log(left, "Time", "s", series["outcomes"], times)
        _draw_log_log(right, "Peak memory", "B", series["outcomes"], memory)


def _draw_log_log(
    axes: Axes, title: str, unit: str, outcomes: Floats, lines: dict[str, Floats]
) -> None:
    """Two lines, by label, and one of slope 1 through the end of the first."""
    for colour, marker, (label, line) in zip(COLOURS, "os", lines.items(), strict=False):
        axes.loglog(outcomes, line, color=colour, marker=marker, label=label)

    first_line = next(iter(lines.values()))
    linear = first_line[-1] * outcomes / outcomes[-1]
    axes.loglog(outcomes, linear, "--", color=GREY, label="In step with the outcomes")

    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.yaxis.set_major_formatter(EngFormatter(unit))
    axes.set(title=title, xlabel="Outcomes in an epoch")
    axes.legend()
