"""The report: a leaderboard with bootstrap intervals, as a table and one self-contained page."""

import base64
import io
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import jinja2
import numpy as np

from planners.internal import pays
from smdp_gym.internal import write_rows
from smdp_gym.support import Floats, atomic_write, number, printable, track

from ..figures.canvas import COLOURS, canvas, draw_board, short
from ..figures.measurements import draw_references
from ..scoring import ReferenceValues
from .results import Losses, MistakeRecord, Results, Run, TaskRecord

OVERALL = "all"
RESAMPLES = 2000


class Standing(NamedTuple):
    """One agent's final policies on one task, or on all. None stands for too few runs."""

    task: str
    agent: str
    runs: int  # that finished
    failed: int
    steps: int | None = None
    score: float | None = None
    score_low: float | None = None
    score_high: float | None = None
    median_score: float | None = None
    value: float | None = None
    regret: float | None = None


def interquartile_mean(samples: Any) -> Any:
    """The mean of the last axis without its lowest and highest quarter, rounded down."""
    from scipy.stats import trim_mean

    return trim_mean(samples, 0.25, axis=-1)


def bootstrap_interval(groups: Sequence[Floats]) -> tuple[float, float]:
    """A 95% interval for the groups' joint interquartile mean. Each is resampled apart."""
    generator = np.random.default_rng(0)
    resampled = [generator.choice(group, (RESAMPLES, len(group))) for group in groups]
    low, high = np.quantile(interquartile_mean(np.hstack(resampled)), (0.025, 0.975))
    return float(low), float(high)


def standings(results: Results, task: str) -> list[Standing]:
    """Every agent on `task`, or on all tasks together, best first."""
    rows = [_standing(results, task, agent) for agent in results.settings.agents]
    return sorted(rows, key=lambda row: np.inf if row.score is None else -row.score)


def all_standings(results: Results) -> list[Standing]:
    return [row for task in (*results.settings.tasks, OVERALL) for row in standings(results, task)]


def write_standings(path: Path, results: Results) -> None:
    labels = (*results.settings.tasks, *results.settings.agents)
    write_rows(path, Standing._fields, all_standings(results), labels)


def _standing(results: Results, task: str, agent: str) -> Standing:
    tasks = list(results.settings.tasks) if task == OVERALL else [task]
    finals = [[run.checkpoints[-1] for run in results.of(each, agent)] for each in tasks]
    failed = sum(len(results.of(each, agent, failed=True)) for each in tasks)
    row = Standing(task, agent, sum(map(len, finals)), failed)
    # An agent that crashes on the hard tasks must not lead by its scores on the easy ones.
    if not all(finals):
        return row
    scores = [np.array([final.score for final in group]) for group in finals]
    joined = np.concatenate(scores)
    row = row._replace(
        score=float(interquartile_mean(joined)), median_score=float(np.median(joined))
    )
    if min(map(len, scores)) > 1:
        low, high = bootstrap_interval(scores)
        row = row._replace(score_low=low, score_high=high)
    if task == OVERALL:
        return row
    value, regret = interquartile_mean(
        np.array([(each.value, each.regret) for each in finals[0]]).T
    )
    return row._replace(steps=finals[0][0].steps, value=float(value), regret=float(regret))


_MISTAKES_SHOWN = 3
_MARKERS = "osD^vPX*"
_MAPS_ACROSS, _MOST_NAMED_STATES = 3, 16


def write_page(path: Path, results: Results) -> None:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, finalize=_plain
    )
    environment.filters.update(number=number, pays=pays)
    template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    settings = results.settings
    text = environment.from_string(template).render(
        settings=settings,
        resamples=RESAMPLES,
        overall=standings(results, OVERALL),
        tasks=[_section(results, task) for task in track(list(settings.tasks), "Drawing")],
        failures=[run for run in results.runs if run.error is not None],
        missing=len(settings.tasks) * len(settings.agents) * settings.seeds - len(results.runs),
    )
    with atomic_write(path) as file:
        file.write(text.encode())


def _plain(value: Any) -> Any:
    """Spell out control codes in users' text. Markup that the template made is no plain `str`."""
    return printable(value) if type(value) is str else value


def _section(results: Results, name: str) -> dict[str, Any]:
    task = results.settings.tasks[name]
    runs = {agent: results.of(name, agent) for agent in results.settings.agents}
    losses = {
        agent: [run.losses for run in its_runs if run.losses is not None]
        for agent, its_runs in runs.items()
        if its_runs
    }
    maps = {
        agent: np.mean([each.by_epoch_and_state for each in its_losses], axis=0)
        for agent, its_losses in losses.items()
    }
    curves = {agent: _curve(its_runs) if its_runs else None for agent, its_runs in runs.items()}
    return {
        "name": name,
        "record": task,
        "standings": standings(results, name),
        "curves": losses and _embedded(draw_curves, task, curves),
        "maps": losses and _embedded(draw_losses, task, maps),
        "accept_share": {agent: _accept_share(each) for agent, each in losses.items()},
        "mistakes": {agent: _costliest(each) for agent, each in losses.items()},
    }


def _curve(runs: Sequence[Run]) -> tuple[Floats, Floats, Floats]:
    values = np.array([[point.value for point in run.checkpoints] for run in runs]).T
    return values.min(axis=1), interquartile_mean(values), values.max(axis=1)


def _accept_share(losses: Sequence[Losses]) -> float | None:
    """The part of the regret that comes from wrong accepts."""
    accepts = sum(sum(each.wrong_accepts_by_phase) for each in losses)
    total = accepts + sum(sum(each.wrong_rejects_by_phase) for each in losses)
    return accepts / total if total else None


def _costliest(losses: Sequence[Losses]) -> list[tuple[MistakeRecord, list[float]]]:
    """The mistakes that cost most over all seeds, each with its cost in the runs that list it."""
    costs = defaultdict(list)
    for each in losses:
        for mistake in each.mistakes:
            costs[mistake.model_copy(update={"regret": 0.0})].append(mistake.regret)
    return sorted(costs.items(), key=lambda item: -sum(item[1]))[:_MISTAKES_SHOWN]


def _embedded(draw: Callable[..., None], *arguments: Any) -> str:
    buffer = io.BytesIO()
    draw(buffer, *arguments)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def draw_curves(
    target: BinaryIO, task: TaskRecord, curves: Mapping[str, tuple[Floats, Floats, Floats] | None]
) -> None:
    """Each agent's (lowest, middle, highest) exact value by checkpoint; None keeps its colour."""
    with canvas(target, 9, 4.2) as figure:
        axes = figure.subplots()
        lines, names = [], []
        for index, (agent, curve) in enumerate(curves.items()):
            if curve is not None:
                colour, marker = COLOURS[index % len(COLOURS)], _MARKERS[index % len(_MARKERS)]
                axes.fill_between(task.checkpoints, curve[0], curve[2], color=colour, alpha=0.15)
                lines += axes.plot(task.checkpoints, curve[1], color=colour, marker=marker, ms=4)
                names.append(short(agent))
        draw_references(axes, ReferenceValues(task.random, task.standard, task.optimal))
        # Matplotlib hides a label that starts with an underscore, so the texts are set afterwards.
        legend = figure.legend(lines, ["agent"] * len(lines), loc="outside right center")
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set_text(name)


def draw_losses(target: BinaryIO, task: TaskRecord, losses: Mapping[str, Floats]) -> None:
    """Each agent's (horizon, n_states) regret: by cell on a grid, else by epoch and state."""
    across = min(len(losses), _MAPS_ACROSS)
    down = -(-len(losses) // across)
    with canvas(target, 3.6 * across + 0.6, 3 * down) as figure:
        panels = figure.subplots(down, across, squeeze=False, sharey=True).ravel()
        for axes in panels[len(losses) :]:
            axes.remove()
        for axes, (agent, loss) in zip(panels, losses.items(), strict=False):
            board = loss.T if task.grid is None else loss.sum(axis=0).reshape(task.grid)
            style = {"aspect": "auto"} if task.grid is None else {}
            image = draw_board(axes, board, "Reds", False, vmin=0, vmax=board.max() or 1, **style)
            figure.colorbar(image)
            axes.set_title(f"{short(agent, 20)}: {np.sum(loss):.3g} in all")
            axes.set_xlabel("Epoch" if task.grid is None else "Column")
            if task.grid is None and len(task.states) <= _MOST_NAMED_STATES:
                axes.set_yticks(range(len(task.states)), [short(each, 14) for each in task.states])
        figure.supylabel("State" if task.grid is None else "Row", fontsize="medium")
