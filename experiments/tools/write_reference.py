"""Write the reference results that ship with the package, from results folders.

python -m smdp_experiments.tools.write_reference FOLDER ...
"""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from smdp_gym import InputError
from smdp_gym.support import atomic_write

from ..bench.results.folder import Run, read_results
from ..bench.results.reference import FILE

_FIGURES = "regret", "stderr", "online_regret"
_DIGITS = 6


def write_reference(folders: Sequence[Path], path: Path) -> None:
    """Write the curves of complete folders, which hold only baselines on our own tasks."""
    everything = list(map(read_results, folders))
    libraries = everything[0].settings.libraries
    agents = dict[str, Any]()
    tasks: dict[str, dict[str, Any]] = {}
    for folder, results in zip(folders, everything, strict=True):
        settings = results.settings
        if results.missing or any(run.error for run in results.runs):
            raise InputError(f"{folder} has runs that failed or did not end: finish them first")
        if settings.instance != 0:
            raise InputError(f"{folder} has instance {settings.instance}, and not the reported one")
        if any(task.sha256 for task in settings.tasks.values()) or any(
            own.get("baseline") != name for name, own in settings.agents.items()
        ):
            raise InputError(f"{folder} has other tasks or agents than ours under their own names")
        if settings.libraries != libraries or any(
            agents.setdefault(name, own) != own for name, own in settings.agents.items()
        ):
            raise InputError(f"{folder} was made with other versions or settings than {folders[0]}")
        for name, task in settings.tasks.items():
            curves = {agent: _curves(results.of(name, agent)) for agent in settings.agents}
            record = task.model_dump() | {"states": None, "grid": None}
            tasks[name] = {"task": record, "curves": curves}
            if task.training is not None:
                tasks[name]["training_values"] = {
                    agent: [run.training_value for run in results.of(name, agent)]
                    for agent in settings.agents
                }
    # A line for each task keeps the changes readable.
    head = json.dumps({"libraries": libraries, "agents": agents})[:-1]
    lines = (json.dumps({name: each}, separators=(",", ":"))[1:-1] for name, each in tasks.items())
    with atomic_write(path) as file:
        file.write((head + ', "tasks": {\n' + ",\n".join(lines) + "\n}}\n").encode())


def _curves(runs: Sequence[Run]) -> dict[str, list[list[float]]]:
    found = {
        key: [[getattr(point, key) for point in run.checkpoints] for run in runs]
        for key in _FIGURES
    }
    return {
        key: [[float(f"{each:.{_DIGITS}g}") for each in row] for row in rows]
        for key, rows in found.items()
        if not any(None in row for row in rows)
    }


if __name__ == "__main__":
    write_reference(list(map(Path, sys.argv[1:])), FILE)
