"""`smdp bench`."""

from pathlib import Path
from typing import Literal

import typer

from ..agents.settings import SETTINGS
from .options import JSON, option


def bench(
    tasks: list[str] | None = option(
        "[NAME=]TASK",
        "quick (the default), all, hard, network, transfer or one of their tasks; or your own, as "
        "a file, an environment id or MODULE:FUNCTION. Repeatable.",
        "--task",
    ),
    agents: list[str] | None = option(
        "[NAME=]AGENT", f"{', '.join(SETTINGS)} or MODULE:FUNCTION. Repeatable.", "--agent"
    ),
    seeds: int = option(None, "Runs for each task and agent.", default=5, min=1, max=1000),
    steps: int | None = option(None, "Replaces every task's budget.", min=1, max=10**12),
    out: Path = option("FOLDER", "Where results go.", default=Path("results")),
    workers: int | None = option(None, "Local processes; by default one a core.", min=1),
    scheduler: str | None = option("ADDRESS", "Run on this Dask cluster."),
    as_json: bool = JSON,
    observation: Literal["indices", "discrete", "features"] = option(
        None, "What the agents see.", default="indices"
    ),
    horizon: int | None = option("N", "The horizon of your own tasks.", min=1),
    instance: int = option(
        "N",
        "Of our tasks: 0 is reported, and the others are for tuning.",
        default=0,
        min=0,
        max=10**9,
    ),
) -> None:
    """Train agents on our tasks or your own, and score them."""
    from ..bench.running.campaign import run_benchmark
    from ..reports.measurements.standings import report_benchmark

    # Each is (name, what it names). Here any name is still part of the text, as NAME=TASK.
    named_tasks = [(None, task) for task in tasks or ["quick"]]
    results = run_benchmark(
        out,
        named_tasks,
        [(None, agent) for agent in agents] if agents else None,
        seeds=seeds,
        steps=steps,
        horizon=horizon,
        observation=observation,
        workers=workers,
        scheduler=scheduler,
        instance=instance,
    )
    report_benchmark(results, out, as_json)
    if any(run.error is not None for run in results.runs):
        raise typer.Exit(1)
