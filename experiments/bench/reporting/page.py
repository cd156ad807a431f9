"""The report as one self-contained page."""

import base64
import io
from collections import defaultdict
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import jinja2

from smdp_gym.support import atomic_write, printable, track
from smdp_gym.support.messages import option

from ...support.output_files import prepare
from ..results.folder import Losses, MistakeRecord, Results
from .amounts import amount
from .figures import Chart, charts
from .paper import write_paper
from .standings import (
    NO_INTERVAL,
    OVERALL,
    Standing,
    footnotes,
    has_gain,
    marks,
    own_agents,
    standings,
    write_standings,
)

_MISTAKES_SHOWN = 3
_HEAD_BYTES = 4096


def write_report(results: Results, folder: Path, out: Path | None, paper: Path | None) -> Path:
    """Write the page, which is returned, its table beside it, and any files for a paper."""
    page = folder / "report.html" if out is None else out
    prepare(page, (".html",), option("out"), named=out is not None, is_ours=_is_report)
    table = page.with_suffix(".csv")
    prepare(table, (".csv",), option("out"), named=False, is_ours=_is_report)
    if paper is not None:
        prepare(paper / "table.tex", (".tex",), option("paper"))

    write_page(page, results)
    write_standings(table, results)
    if paper is not None:
        write_paper(paper, results)
    return page


def _is_report(path: Path) -> bool:
    """Whether this file is a page or a table that we wrote, and so may be replaced."""
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES).decode("utf-8-sig", "replace")
    if path.suffix == ".html":
        return "<title>smdp-gym benchmark</title>" in head
    # Earlier releases wrote fewer of the columns.
    header = tuple(head.partition("\n")[0].rstrip().split(","))
    return "regret" in header and header == Standing._fields[: len(header)]


def write_page(path: Path, results: Results) -> None:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, finalize=_plain
    )
    environment.filters.update(amount=amount, marks=marks, footnotes=footnotes)
    template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    settings = results.settings
    text = environment.from_string(template).render(
        settings=settings,
        own=own_agents(results),
        no_interval=NO_INTERVAL,
        overall=standings(results, OVERALL),
        figures=_figures(results, OVERALL),
        tasks=[_section(results, task) for task in track(list(settings.tasks), "Drawing")],
        failures=[run for run in results.runs if run.error is not None],
        missing=results.missing,
    )
    with atomic_write(path) as file:
        file.write(text.encode())


def _plain(value: object) -> object:
    """Spell out control codes in users' text. Markup that the template made is no plain `str`."""
    return printable(value) if type(value) is str else value


def _section(results: Results, name: str) -> dict[str, object]:
    """What the template shows of one task."""
    task = results.settings.tasks[name]
    losses = results.losses(name)
    return {
        "name": name,
        "record": task,
        "has_gain": has_gain(task),
        "standings": standings(results, name),
        "figures": _figures(results, name),
        "accept_share": {agent: _accept_share(each) for agent, each in losses.items()},
        "mistakes": {agent: _costliest(each) for agent, each in losses.items()},
    }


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
            # The same mistake costs a different amount in each run.
            without_cost = mistake.model_copy(update={"regret": 0.0})
            costs[without_cost].append(mistake.regret)
    return sorted(costs.items(), key=lambda item: -sum(item[1]))[:_MISTAKES_SHOWN]


def _figures(results: Results, task: str) -> list[tuple[Chart, str]]:
    """Each figure, with its picture as a data URL."""
    figures = []
    for chart in charts(results, task):
        buffer = io.BytesIO()
        chart.save(buffer)
        data = base64.b64encode(buffer.getvalue()).decode()
        figures.append((chart, f"data:image/png;base64,{data}"))
    return figures
