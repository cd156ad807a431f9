"""Print all that a release promises, one fact a line, as tests/fixtures/interface.txt holds it."""

import ast
import contextlib
import dataclasses
import inspect
import io
import json
import re
import shutil
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import typer

import planners
import smdp_experiments
import smdp_gym
from planners.networks.solve import deterministic_bound
from smdp_experiments.agents.settings import SETTINGS
from smdp_experiments.bench.tasks.suites import NAMED
from smdp_experiments.cli.app import app, main
from smdp_gym.envs.registry import TASK_IDS

PACKAGES = smdp_gym, planners, smdp_experiments
# Users get instances of every other class from a function.
_CALLED_CLASSES = "RecordRegret", "RegretCallback", "SB3VecEnv"


def _signature(function):
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([each.replace(annotation=each.empty) for each in parameters])


def _members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith(("smdp_", "planners"))]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    for name in sorted(name for name in names if name[0] != "_" or name == "__call__"):
        member = getattr(kind, name, None)
        yield f"{name}{_signature(member) if inspect.isfunction(member) else ''}"


def _names():
    for package in PACKAGES:
        for name in package.__all__:
            thing, path = getattr(package, name), f"{package.__name__}.{name}"
            is_called = not inspect.isclass(thing) or name in _CALLED_CLASSES
            yield f"{path}{_signature(thing) if is_called else ''}"
            if inspect.isclass(thing):
                yield from (f"{path}.{member}" for member in _members(thing))


def _flags():
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        for option in command.params:
            default = "" if option.default in (None, False) else f" = {option.default}"
            yield " ".join(f"smdp {name} {option.opts[0]}{default}".split())


def _outputs():
    """The keys and columns that scripts read."""
    exits = "SMDPRouting-v0 --set roads=three-exits"
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        shutil.copytree(Path(__file__).parents[1] / "fixtures/results-v1", "results")
        for command in (
            f"solve {exits} --horizon inf --discount 0.5",
            f"solve {exits} --best-order --max-density 1 --rule rule.csv",
            f"explain {exits}",
            f"simulate {exits}",
            f"compare {exits} --steps 1",
            "paper",
            "report",
        ):
            with contextlib.redirect_stdout(io.StringIO()) as output:
                main([*command.split(), "--json"])
            yield f"smdp {command} --json: {' '.join(json.loads(output.getvalue()))}"
        for name in ("rule.csv", "results/report.csv"):
            yield f"{name}: {Path(name).read_text().splitlines()[0]}"


def _trajectories():
    for env_id in sorted(name for name in gym.registry if name.startswith("SMDP")):
        keywords = {"model": smdp_gym.routing("three-exits")} if env_id == "SMDP-v0" else {}
        for env in (gym.make(env_id, **keywords), gym.make_vec(env_id, 1, **keywords)):
            shape = env.action_space.shape
            steps, ended = [np.ravel(env.reset(seed=0)[0]).tolist()], False
            while not ended and len(steps) < 12:
                observation, reward, ended, *_ = env.step(np.full(shape, len(steps) % 3 // 2))
                steps.append([*np.ravel(observation).tolist(), round(float(np.sum(reward)), 8)])
            if env_id in TASK_IDS:  # There are many, so their lines are kept short.
                steps = [[round(each, 4) for each in step] for step in steps[:5]]
            yield f"{env_id} {'make_vec' if shape else 'make'} {steps}"


def _benchmark():
    for name, task in NAMED.items():
        if isinstance(problem := task.models()[1], smdp_gym.Model):
            yield f"task {name}: {task.steps} steps, optimum {planners.solve(problem).value:.9g}"
        else:
            yield f"task {name}: {task.steps} steps, LP bound {deterministic_bound(problem):.7g}"
    yield from (f"agent {name}" for name in SETTINGS)


def describe():
    return [*_names(), *_flags(), *_outputs(), *_trajectories(), *_benchmark()]


def broken(released, current):
    """The lines of a release that no line of `current` keeps."""
    return [old for old in released if not any(_keeps(old, new) for new in current)]


def _keeps(old, new):
    if old == new:
        return True
    if call := re.fullmatch(r"([\w.]+)(\(.*\))", old):
        return new.startswith(f"{call[1]}(") and _takes(call[2], new.removeprefix(call[1]))
    if " --json: " in old:
        return new.startswith(f"{old} ")
    if re.match(r"\S+\.csv: ", old):
        return new.startswith(f"{old},")
    return False


def _takes(old, new):
    """Whether the signature `new` is `old` with at most more optional keyword-only parameters."""
    (before, old_keywords), (after, new_keywords) = _parameters(old), _parameters(new)
    added = [default for name, default in new_keywords.items() if name not in old_keywords]
    return before == after and old_keywords.items() <= new_keywords.items() and None not in added


def _parameters(signature):
    """All but the keyword-only parameters as text, and those with their defaults."""
    parameters = ast.parse(f"def f{signature}: pass").body[0].args
    keywords = {
        each.arg: default and ast.unparse(default)
        for each, default in zip(parameters.kwonlyargs, parameters.kw_defaults, strict=True)
    }
    parameters.kwonlyargs, parameters.kw_defaults = [], []
    return ast.unparse(parameters), keywords


if __name__ == "__main__":
    print(*describe(), sep="\n")
