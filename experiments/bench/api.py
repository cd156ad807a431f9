"""`smdp bench` and `smdp report`, from Python."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, get_args, get_type_hints

from smdp_gym import InputError
from smdp_gym.support import PathLike, notify, whole_number
from smdp_gym.support.messages import argument

from .reporting.standings import Standing, all_standings, has_gain, standing_without_scores
from .results.folder import LAST_INSTANCE, MOST_SEEDS, Checkpoint, Results, read_results
from .results.reference import with_reference
from .running.campaign import run_benchmark
from .tasks.own import Request

if TYPE_CHECKING:
    import pyarrow as pa


def benchmark(
    tasks: object = "quick",
    agents: object = None,
    *,
    seeds: int = 5,
    steps: int | None = None,
    horizon: int | None = None,
    observation: str = "indices",
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    instance: int = 0,
) -> "pa.Table":
    """Train agents on tasks, each run in another process, and score them as they learn.

    Args:
        tasks: One task, a list, or a dictionary by name. A task is what `--task` takes, a `Model`,
            a `ResourceNetwork` or an environment.
        agents: One agent, a list, or a dictionary by name. An agent is what `--agent` takes, or a
            function `make_agent(arena, seed)`. By default, the baselines.
        seeds: The number of runs for each task and agent.
        steps: Replaces every task's budget.
        horizon: Replaces the horizon of your own tasks.
        observation: The encoding that agents see: "indices", "discrete" or "features". A
            network is always shown as the last, and a transfer task as "view".
        out: The results folder, which a later call resumes. By default nothing is kept.
        workers: Local processes; by default one a core.
        scheduler: The address of a Dask cluster to run on instead.
        instance: Which instance of our tasks. 0 is the reported one, and the others have other
            random numbers, for tuning.

    Returns:
        A row for each checkpoint of each run: `task`, `agent`, `seed`, the keys of a checkpoint,
        `gain_share`, `error`, and the report's `note`. A run that failed has one row with its
        `error`, and gives a `Notice`.

    Raises:
        InputError: If a task or an agent cannot be loaded, a task has no such instance, an agent
            cannot take a task, or `out` holds other results or is in use by another benchmark.

    Example:
        >>> import smdp_experiments, smdp_gym
        >>> tasks = {"exits": smdp_gym.routing("three-exits")}
        >>> runs = smdp_experiments.benchmark(tasks, "optimistic", seeds=1, steps=6000)
        >>> runs["steps"][-1].as_py(), runs["score"][-1].as_py() > 0.9
        (6000, True)
    """
    seeds = whole_number("seeds", seeds, 1)
    if seeds > MOST_SEEDS:
        raise InputError(argument("seeds") + f" must be at most {MOST_SEEDS}, not {seeds}")
    instance = whole_number("instance", instance)
    if instance > LAST_INSTANCE:
        raise InputError(argument("instance") + f" must be at most {LAST_INSTANCE}, not {instance}")

    with ExitStack() as exits:
        if out is None:
            out = exits.enter_context(TemporaryDirectory())
        results = run_benchmark(
            Path(out),
            _named(tasks),
            None if agents is None else _named(agents),
            seeds=seeds,
            steps=None if steps is None else whole_number("steps", steps, 1),
            horizon=horizon,
            observation=observation,
            workers=None if workers is None else whole_number("workers", workers, 1),
            scheduler=scheduler,
            instance=instance,
        )

    failed = [run for run in results.runs if run.error is not None]
    if failed:
        cause = failed[0].traceback if failed[0].traceback else failed[0].error
        notify(f"{len(failed)} of {len(results.runs)} runs failed, the first with: {cause}")
    return _checkpoint_table(results)


def report(
    folder: PathLike,
    *,
    out: PathLike | None = None,
    paper: PathLike | None = None,
    reference: bool = False,
) -> "pa.Table":
    """Write a results folder's page and table, as `smdp report` does.

    Args:
        folder: What `benchmark(out=...)` or `smdp bench` wrote.
        out: The page, by default `report.html` in `folder`. Its table goes beside it, as CSV.
        paper: A folder for the figures as PDF and SVG, the curves as CSV and the table as LaTeX.
        reference: Add the baselines' results that ship with the package. A `Notice` names the
            tasks that have none for their budget.

    Returns:
        The table: a row for each task and agent, and for each agent on all tasks.

    Raises:
        InputError: If `folder` holds no results, or they are damaged.

    Example:
        >>> import smdp_experiments
        >>> _ = smdp_experiments.benchmark("routing-v0", "q-learning", steps=99, out="runs")
        >>> smdp_experiments.report("runs")["task"].to_pylist()
        ['routing-v0', 'all']
    """
    from .reporting.page import write_report

    results = read_results(Path(folder))
    if reference:
        results = with_reference(results)

    page = Path(out) if out else None
    paper_folder = Path(paper) if paper else None
    write_report(results, Path(folder), page, paper_folder)

    rows = [row._asdict() for row in all_standings(results)]
    return _table(rows, get_type_hints(Standing))


def _named(given: object) -> list[Request]:
    """One item, a list or a dictionary, as (name, item) pairs. Only a dictionary has names."""
    if isinstance(given, Mapping):
        return [(str(name), each) for name, each in given.items()]
    if isinstance(given, list | tuple):
        return [(None, each) for each in given]
    return [(None, given)]


def _checkpoint_table(results: Results) -> "pa.Table":
    """What `benchmark` returns: a row for each checkpoint, and one for each run that failed."""
    rows = []
    for name, task in results.settings.tasks.items():
        for agent in results.settings.agents:
            note = standing_without_scores(results, name, agent).note
            runs = results.of(name, agent) + results.of(name, agent, failed=True)
            for run in runs:
                about = {"task": name, "agent": agent, "seed": run.seed}
                about |= {"error": run.error, "note": note}
                if not run.checkpoints:
                    rows.append(about)
                for point in run.checkpoints:
                    share = task.references.gain_share(point.value) if has_gain(task) else None
                    rows.append({**about, **vars(point), "gain_share": share})

    hints = get_type_hints(Checkpoint)
    columns = {
        "task": str,
        "agent": str,
        "seed": int,
        **{name: hints[name] for name in Checkpoint.model_fields},
        "gain_share": float,
        "error": str,
        "note": str,
    }
    return _table(rows, columns)


def _table(rows: Sequence[Mapping[str, object]], columns: dict[str, type]) -> "pa.Table":
    """`columns` has each column's type hint, so that one with nothing but None keeps its type."""
    import pyarrow as pa

    arrow_types = {str: pa.string(), int: pa.int64(), float: pa.float64()}
    schema = []
    for name, hint in columns.items():
        alternatives = get_args(hint)  # `float | None` gives float and None.
        kind = alternatives[0] if alternatives else hint
        schema.append((name, arrow_types[kind]))
    return pa.Table.from_pylist(rows, pa.schema(schema))
