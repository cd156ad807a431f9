"""Time and memory against size."""

from pathlib import Path

import numpy as np
from matplotlib.ticker import EngFormatter

from .canvas import COLOURS, GREY, canvas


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
