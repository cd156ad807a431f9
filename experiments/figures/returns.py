"""How the returns of simulated episodes spread."""

from pathlib import Path

import numpy as np
from matplotlib.ticker import PercentFormatter

from smdp_gym.support import Floats, number

from .canvas import COLOURS, GREY, canvas

_MOST_BARS = 60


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
    span, gap = values[-1] - values[0], np.diff(values).min()
    if len(values) <= _MOST_BARS and gap >= span / (2 * _MOST_BARS):
        return values, counts.astype(float), min(0.8 * gap, span / 20)
    width, low = span / min(_MOST_BARS, np.ceil(2 * np.sqrt(len(returns)))), values[0]
    if gap >= width / 20:  # Each bar must span equally many of evenly spaced returns.
        width, low = gap * np.ceil(width / gap), low - gap / 2
    heights = np.bincount(((values - low) / width * (1 - 1e-12)).astype(int), counts)
    return low + width * (np.arange(len(heights)) + 0.5), heights.astype(float), width
