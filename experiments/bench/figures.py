"""The report's figures, for the page and for a paper alike."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import BinaryIO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, Formatter, LogLocator, NullFormatter, PercentFormatter

from smdp_gym.support import Floats

from ..canvas import COLOURS, GREY, canvas, draw_board, short
from .curves import Curve, learning_curve, performance_profile, probability_of_improvement
from .results import Results, TaskRecord
from .standings import OVERALL, Measure, Statistic, finals, footnotes, marks, standings, unmeasured

_MARKERS = "osD^vPX*"
_MAPS_ACROSS, _MOST_NAMED_STATES, _MOST_COMPARED = 3, 16, 10
_LOWEST_SHOWN = -1.0  # Where the gain is small, an untrained agent's share of it is far below 0.
_BANDS = "Lines are interquartile means, and bands are 95% intervals."
_RELATIVE: dict[Measure, tuple[str, str]] = {
    "score": ("Score", "random"),
    "gain_share": ("Share of the gain from looking", "standard"),
}


@dataclass(frozen=True)
class Chart:
    """One figure. `curves` has the numbers behind its lines, by agent."""

    kind: str
    title: str
    caption: str
    size: tuple[float, float]
    paint: Callable[[Figure], None]
    agents: list[str]
    curves: Mapping[str, Curve] = field(default_factory=dict)

    def save(self, target: Path | BinaryIO, results: Results, task: str) -> None:
        rows = [unmeasured(results, task, agent) for agent in self.agents]
        notes = footnotes([row._replace(agent=short(row.agent, 20)) for row in rows])
        width, height = self.size
        with canvas(target, max(width, 6.5) if notes else width, height) as figure:
            self.paint(figure)
            if notes:  # A figure travels without its page.
                figure.supxlabel("\n".join(notes), x=0.01, ha="left", size=8, color=GREY)


def charts(results: Results, task: str) -> list[Chart]:
    """The figures of one task, or those over all tasks. One with nothing to show is left out."""
    names = {
        agent: short(agent, 20) + marks(unmeasured(results, task, agent))
        for agent in results.settings.agents
    }
    found = _overall(results, names) if task == OVERALL else _of_task(results, task, names)
    return [chart for chart in found if chart.agents]


def _overall(results: Results, names: Mapping[str, str]) -> Iterator[Chart]:
    for measure, (label, zero) in _RELATIVE.items():
        kind = measure.replace("_", "-")
        curve = partial(learning_curve, results, OVERALL, measure=measure)
        caption = f"{_BANDS} Early points below {_LOWEST_SHOWN:g} may be cut off."
        finish = partial(_budget_axes, label, zero)
        yield _lines(names, kind, f"{label} over all tasks", caption, curve, finish)
        curve = partial(performance_profile, results, measure=measure)
        title = f"Performance profiles: {label.lower()}"
        caption = "The share of runs that end at each level or above, with 95% intervals."
        yield _lines(names, f"{kind}-profile", title, caption, curve, partial(_profile_axes, label))
    ranked = [row.agent for row in standings(results, OVERALL) if row.score is not None]
    scores = {agent: finals(results, OVERALL, agent, "score") for agent in ranked[:_MOST_COMPARED]}
    pairs = [
        (f"{names[one]} beats {names[other]}", probability_of_improvement(ours, theirs))
        for (one, ours), (other, theirs) in combinations(scores.items(), 2)
    ]
    caption = "The chance that a run of one agent outscores a run of the other on a task drawn at "
    caption += "random, with 95% intervals. A tie counts half."
    caption += f" These are the best {_MOST_COMPARED} agents." * (len(ranked) > _MOST_COMPARED)
    if pairs:
        size, paint = (9, 1.3 + 0.28 * len(pairs)), partial(_draw_pairs, pairs)
        yield Chart("improvement", "Which agent beats which", caption, size, paint, list(scores))


def _of_task(results: Results, name: str, names: Mapping[str, str]) -> Iterator[Chart]:
    task = results.settings.tasks[name]
    curve = partial(learning_curve, results, name, measure="value")
    yield _lines(names, "value", "Learning curves", _BANDS, curve, partial(_value_axes, task))
    curve = partial(curve, measure="online_regret")
    caption = f"The sum of the gaps of all training steps so far. {_BANDS}"
    yield _lines(names, "online-regret", "Online regret", caption, curve, _regret_axes)
    maps = {
        agent: np.mean([each.by_epoch_and_state for each in losses], axis=0)
        for agent, losses in results.losses(name).items()
    }
    if maps:
        across = min(len(maps), _MAPS_ACROSS)
        down = -(-len(maps) // across)
        caption = "The final policy's regret, as a mean over seeds. A sampled run has no map."
        size = 3.2 * across + 1.4, 3 * down + 0.2
        paint = partial(_draw_losses, task, maps, names, (down, across))
        yield Chart("losses", "Where each agent loses", caption, size, paint, list(maps))


def _lines(
    names: Mapping[str, str],
    kind: str,
    title: str,
    caption: str,
    curve_of: Callable[[str], Curve],
    finish: Callable[[Axes], object],
) -> Chart:
    """`finish` scales and labels the axes. An agent has the same colour in every figure."""
    shown = {agent: curve for agent in names if (curve := curve_of(agent))}

    def paint(figure: Figure) -> None:
        axes, lines = figure.subplots(), []
        for index, agent in enumerate(names):
            if curve := shown.get(agent):
                colour, marker = COLOURS[index % len(COLOURS)], _MARKERS[index % len(_MARKERS)]
                x, (middle, low, high) = list(curve), np.array(list(curve.values()), float).T
                axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
                every = 10 if kind.endswith("-profile") else 1
                lines += axes.plot(x, middle, c=colour, marker=marker, ms=4, markevery=every)
        finish(axes)
        # Matplotlib hides a label that starts with an underscore, so the texts are set afterwards.
        legend = figure.legend(lines, ["agent"] * len(lines), loc="outside right center")
        for text, agent in zip(legend.get_texts(), shown, strict=True):
            text.set_text(names[agent])

    return Chart(kind, title, caption, (9, 4.2), paint, list(shown), shown)


def _logarithmic(axis: XAxis | YAxis, formatter: Formatter | str) -> None:
    """Matplotlib's own labels for this scale are mathtext, which the canvas turns off."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    low, high = axis.get_view_interval()
    if high < 100 * low:  # Powers of ten alone could leave a single label.
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(formatter)
    axis.set_minor_formatter(formatter if high < 10 * low else NullFormatter())


def _value_axes(task: TaskRecord, axes: Axes) -> None:
    _logarithmic(axes.xaxis, EngFormatter(sep=""))
    axes.set(xlabel="Steps", ylabel="Value")
    names = "optimal", "standard", "random", "accept all", "reject all"
    _draw_references(axes, {name: getattr(task, name.replace(" ", "_")) for name in names})


def _regret_axes(axes: Axes) -> None:
    _logarithmic(axes.xaxis, EngFormatter(sep=""))
    axes.set(xlabel="Steps", ylabel="Online regret")
    # With both axes logarithmic, regret that grows as fast as the steps is a line of slope 1.
    if all(np.asarray(line.get_ydata())[-1] > 0 for line in axes.lines):
        _logarithmic(axes.yaxis, "{x:,.10g}")


def _budget_axes(label: str, zero: str, axes: Axes) -> None:
    _logarithmic(axes.xaxis, PercentFormatter(1, decimals=0))
    axes.set(xlabel="Steps, as a share of each task's budget", ylabel=label)
    _draw_references(axes, {"optimal": 1.0, zero: 0.0})
    # No agent's final result is cut off.
    lowest = min(_LOWEST_SHOWN, *(1.1 * np.asarray(line.get_ydata())[-1] for line in axes.lines))
    if axes.get_ylim()[0] < lowest:
        axes.set_ylim(lowest, 1 + 0.05 * (1 - lowest))


def _profile_axes(label: str, axes: Axes) -> None:
    axes.set(xlabel=label, ylabel="Share of runs at or above", ylim=(-0.03, 1.03))


def _draw_references(axes: Axes, references: Mapping[str, float | None]) -> None:
    """Level lines, named in the right margin. Names that would overlap share a label."""
    known = {name: value for name, value in references.items() if value is not None}
    for name, value in known.items():
        style = "-" if name == "optimal" else ":" if name.endswith(" all") else "--"
        axes.axhline(value, color=GREY, linewidth=1, linestyle=style)
    line_height = 0.045 * np.ptp(axes.get_ylim())
    groups: list[list[str]] = []
    for name in sorted(known, key=lambda name: -known[name]):
        if groups and known[groups[-1][0]] - known[name] < line_height * len(groups[-1]):
            groups[-1].append(name)
        else:
            groups.append([name])
    for group in groups:
        top, margin = known[group[0]] + line_height / 2, axes.get_yaxis_transform()
        axes.text(1.01, top, "\n".join(group), transform=margin, va="top", color=GREY)


def _draw_pairs(pairs: list[tuple[str, Statistic]], figure: Figure) -> None:
    axes, rows = figure.subplots(), range(len(pairs))
    middle, low, high = np.array([chance for _, chance in pairs], float).T
    axes.axvline(0.5, color=GREY, linewidth=1, linestyle="--")
    axes.hlines(rows, low, high, color=COLOURS[0], linewidth=5, alpha=0.3)
    axes.plot(middle, rows, "o", color=COLOURS[0])
    axes.set_yticks(rows, [label for label, _ in pairs])
    axes.set(xlabel="Probability", xlim=(-0.02, 1.02), ylim=(len(pairs) - 0.5, -0.5))


def _draw_losses(
    task: TaskRecord,
    losses: Mapping[str, Floats],
    names: Mapping[str, str],
    shape: tuple[int, int],
    figure: Figure,
) -> None:
    """Each agent's (horizon, n_states) regret: by cell on a grid, else by epoch and state."""
    panels = figure.subplots(*shape, squeeze=False, sharey=True).ravel()
    for axes in panels[len(losses) :]:
        axes.remove()
    boards = {
        agent: loss.T if task.grid is None else loss.sum(axis=0).reshape(task.grid)
        for agent, loss in losses.items()
    }
    most = max(board.max() for board in boards.values())
    style = {"vmin": 0, "vmax": most if most > 0 else 1, "aspect": "equal" if task.grid else "auto"}
    for axes, (agent, board) in zip(panels, boards.items(), strict=False):
        image = draw_board(axes, board, "Reds", False, **style)
        axes.set_title(f"{names[agent]}: {np.sum(board):.3g} in all")
        axes.set_xlabel("Epoch" if task.grid is None else "Column")
        if task.grid is None and task.states and len(task.states) <= _MOST_NAMED_STATES:
            axes.set_yticks(range(len(task.states)), [short(each, 14) for each in task.states])
    figure.colorbar(image, ax=list(panels[: len(losses)]), label="Regret")
    figure.supylabel("State" if task.grid is None else "Row", fontsize="medium")
