"""Which figures the report has, for the page and for a paper alike.

The *share of the gain* is 0 for the best policy that does not look, and 1 for the optimum. A step's
*gap* is what its choice loses against the better one.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from matplotlib.figure import Figure

from ...support.canvas import canvas, short
from ..results.folder import Results, TaskRecord
from ..tasks.suites import family_and_size
from . import drawing
from .amounts import amount
from .curves import LOWEST_SHOWN, Curve, learning_curve, performance_profile, profile_axis
from .drawing import POINTS, Look, Panel
from .intervals import FEWEST_SEEDS, estimate, probability_of_improvement
from .standings import (
    NO_INTERVAL,
    OVERALL,
    Measure,
    finals,
    has_gain,
    marks,
    own_agents,
    scale_of,
    standing_without_scores,
    standings,
)

_MOST_COMPARED = 10
_BANDS = f"Lines are interquartile means, and bands are 95% intervals. {NO_INTERVAL}"
_WITH_INTERVALS = f"with 95% intervals where each task has {FEWEST_SEEDS} finished seeds"
_CUT = f"Early points below {LOWEST_SHOWN:g} may be cut off."
_SHARE = "Share of the gain"
_RELATIVE: dict[Measure, str] = {"score": "Score", "gain_share": _SHARE}
_FOR_THE_PAGE: dict[str, Any] = {"lines.markersize": 4}
_FOR_A_PAPER: dict[str, Any] = {
    "font.size": POINTS,
    "axes.titlesize": POINTS,
    "lines.markersize": 2.5,
    "lines.linewidth": 1,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
}


@dataclass(frozen=True)
class Chart:
    """One figure. `panels` have the numbers behind its lines."""

    kind: str  # its part of a file's name
    title: str
    caption: str
    paint: Callable[[Figure, bool], None]  # `paint(figure, is_narrow)` also sets the size.
    agents: list[str]
    panels: Sequence[Panel] = ()

    def subject(self, task: str) -> str:
        """What the figure is of, if it is among those of `task`."""
        name = self.panels[0].subject if len(self.panels) == 1 else task
        return "All tasks" if name == OVERALL else name

    def save(self, target: Path | BinaryIO, task: str | None = None) -> None:
        """Draw it for the page or, given the `task` to name in its title, for a paper."""
        for_a_paper = task is not None
        style = _FOR_A_PAPER if for_a_paper else _FOR_THE_PAGE
        # The size is a placeholder: `paint` sets the real one.
        with canvas(target, width=1, height=1, style=style) as figure:
            self.paint(figure, for_a_paper)
            if task is not None and len(self.panels) <= 1:
                drawing.name_subject(figure, self.subject(task))


def charts(results: Results, task: str) -> list[Chart]:
    """The figures of one task, or those over all tasks. One with nothing to show is left out."""
    looks = {}
    own = own_agents(results)
    for index, agent in enumerate(results.settings.agents):
        row = standing_without_scores(results, task, agent)
        footnote_marks = marks(row)
        label = short(agent, 20) + footnote_marks
        looks[agent] = drawing.look(label, index, bool(row.reference), agent in own)
    found = _overall(results, looks) if task == OVERALL else _of_task(results, task, looks)
    return [chart for chart in found if chart.agents]


def _overall(results: Results, looks: Mapping[str, Look]) -> Iterator[Chart]:
    tasks = results.settings.tasks
    caption = f"The final share in each family of tasks. {_BANDS}"
    yield _line_chart(looks, "families", f"{_SHARE} by size", caption, _families(results))

    if len(tasks) > 1:
        shown: Measure = "gain_share" if all(map(has_gain, tasks.values())) else "score"
        label = _RELATIVE[shown]
        finish = partial(drawing.relative_axes, label)
        panels = [
            Panel(name, _curves(results, name, learning_curve, shown), finish) for name in tasks
        ]
        yield _line_chart(looks, "tasks", f"{label} by task", f"{_BANDS} {_CUT}", panels)

    for measure, label in _RELATIVE.items():
        kind = measure.replace("_", "-")
        curves = _curves(results, OVERALL, learning_curve, measure)
        panel = Panel(OVERALL, curves, partial(drawing.budget_axes, label))
        yield _line_chart(looks, kind, f"{label} over all tasks", f"{_BANDS} {_CUT}", [panel])

        profiles = _curves(results, OVERALL, performance_profile, measure)
        axis = profile_axis(results, OVERALL, measure)
        panel = Panel(OVERALL, profiles, partial(drawing.profile_axes, label, axis))
        caption = f"The share of runs that end at each level or above, {_WITH_INTERVALS}."
        title = f"Performance profiles: {label.lower()}"
        yield _line_chart(looks, f"{kind}-profile", title, caption, [panel])

    yield from _head_to_head(results, looks)


def _head_to_head(results: Results, looks: Mapping[str, Look]) -> Iterator[Chart]:
    """The figure that compares each pair of agents, if there is a pair."""
    ranked = [row.agent for row in standings(results, OVERALL) if row.score is not None]
    compared = ranked[:_MOST_COMPARED]
    if len(compared) < 2:
        return

    scores = {agent: finals(results, OVERALL, agent, "score") for agent in compared}
    pairs = []
    for one, other in combinations(compared, 2):
        chance = probability_of_improvement(scores[one], scores[other])
        pairs.append((looks[one].name, looks[other].name, chance))

    caption = (
        "The chance that a run of one agent outscores a run of the other on a task drawn at "
        f"random, {_WITH_INTERVALS}. A tie counts half."
    )
    if len(ranked) > _MOST_COMPARED:
        caption += f" These are the best {_MOST_COMPARED} agents."
    paint = partial(drawing.draw_pairs, pairs)
    yield Chart("improvement", "Which agent beats which", caption, paint, compared)


def _families(results: Results) -> Iterator[Panel]:
    """For each family that was run in several sizes, the final share against the size."""
    members: dict[str, dict[int, str]] = defaultdict(dict)
    for name, task in results.settings.tasks.items():
        found = family_and_size(name)
        is_built_in = task.sha256 is None  # Only a user's own task has a hash.
        if found is not None and is_built_in:
            family, size = found
            members[family][size] = name

    for family, names_by_size in members.items():
        if len(names_by_size) < 2:
            continue
        curves: dict[str, Curve] = defaultdict(dict)
        for agent in results.settings.agents:
            for size, name in sorted(names_by_size.items()):
                if shares := finals(results, name, agent, "gain_share"):
                    curves[agent][size] = estimate(shares, scale_of(results, name, "gain_share"))
        yield Panel(family, curves, partial(drawing.size_axes, _SHARE, sorted(names_by_size)))


def _of_task(results: Results, name: str, looks: Mapping[str, Look]) -> Iterator[Chart]:
    task = results.settings.tasks[name]
    curves = _curves(results, name, learning_curve, "value")
    near, far = _references(task, curves)
    caption = _BANDS
    if far:
        caption += f" Off the scale: {', '.join(far)}."
    panel = Panel(name, curves, partial(drawing.value_axes, near))
    yield _line_chart(looks, "value", "Learning curves", caption, [panel])

    curves = _curves(results, name, learning_curve, "online_regret")
    panel = Panel(name, curves, drawing.regret_axes)
    caption = f"The sum of the gaps of all training steps so far. {_BANDS}"
    yield _line_chart(looks, "online-regret", "Online regret", caption, [panel])

    losses = results.losses(name)
    maps = [
        (looks[agent].name, np.mean([each.by_epoch_and_state for each in runs], axis=0))
        for agent, runs in losses.items()
    ]
    caption = "The final policy's regret, as a mean over seeds. A sampled run has no map."
    paint = partial(drawing.draw_losses, task, maps)
    yield Chart("losses", "Where each agent loses", caption, paint, list(losses))


def _references(
    task: TaskRecord, curves: Mapping[str, Curve]
) -> tuple[dict[str, float], list[str]]:
    """The reference values to draw, and in words those so far off as to squeeze the curves."""
    # A network of resources has no known optimum. Its `optimal` is our plan's value, which an agent
    # may beat, and its `standard` is first come, first served.
    is_network = task.bound is not None
    values = {
        "plan" if is_network else "optimal": task.optimal,
        "bound": task.bound,
        "first come" if is_network else "standard": task.standard,
        "random": task.random,
        "accept all": task.accept_all,
        "reject all": task.reject_all,
    }

    must_show = [task.optimal]
    for curve in curves.values():
        must_show += [point.middle for point in curve.values() if point.middle is not None]
    span = max(must_show) - min(must_show)
    margin = span / 2 if span else np.inf

    near = {}
    far = []
    for name, value in values.items():
        if value is None:
            continue
        if min(must_show) - margin <= value <= max(must_show) + margin:
            near[name] = value
        else:
            far.append(f"{name} ({amount(value)})")
    return near, far


def _curves(
    results: Results,
    task: str,
    curve_of: Callable[[Results, str, str, Measure], Curve],
    measure: Measure,
) -> dict[str, Curve]:
    """By agent, for those that have such a curve."""
    curves = {agent: curve_of(results, task, agent, measure) for agent in results.settings.agents}
    return {agent: curve for agent, curve in curves.items() if curve}


def _line_chart(
    looks: Mapping[str, Look], kind: str, title: str, caption: str, panels: Iterable[Panel]
) -> Chart:
    shown = [panel for panel in panels if panel.curves]
    agents = [agent for agent in looks if any(agent in panel.curves for panel in shown)]
    return Chart(kind, title, caption, partial(drawing.draw_panels, shown, looks), agents, shown)
