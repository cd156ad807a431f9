"""One HTML page that needs no other file, no script and no network."""

import base64
import io
from collections import defaultdict
from collections.abc import Callable, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from planners.internal import pays
from smdp_gym.support import Floats, atomic_write, number, printable, track

from ..bench.folder import Results
from ..bench.records import Losses, MistakeRecord, Run
from ..figures.benchmark import draw_curves, draw_losses
from .standings import OVERALL, RESAMPLES, interquartile_mean, standings

_MISTAKES_SHOWN = 3


def write_page(path: Path, results: Results) -> None:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, finalize=_plain
    )
    environment.filters.update(number=number, pays=pays)
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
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
