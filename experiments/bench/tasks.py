"""The suite. A task never changes: a different problem or budget gets the next version."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import gymnasium as gym

from smdp_gym import InputError, Model, admissions, from_gymnasium, grid, investment, routing
from smdp_gym.support import quote


@dataclass(frozen=True)
class Task:
    """A problem and a budget of steps, where a step is one phase."""

    probes: str
    build: Callable[[], Model]
    steps: int
    quick: bool = False


def _toy_text(env_id: str, horizon: int) -> Model:
    return from_gymnasium(gym.make(env_id), horizon)


def _long_street() -> Model:
    """Three junctions in a row, each with twelve exits of four equally likely costs."""
    roads = [
        (f"Junction {here}", f"Exit {turn + 1}", f"Junction {here + 1}", dict.fromkeys(costs, 0.25))
        for here in range(3)
        for turn in range(12)
        for costs in [[2 + 9 * level + (5 * turn + 3 * here + 4 * level) % 9 for level in range(4)]]
    ]
    return routing(roads)


TASKS = {
    "grid-v0": Task("the paper's experiment, SMDPGrid-v0", grid, 3_000_000),
    "noisy-grid-v0": Task(
        "noise: a move succeeds 3 times in 10", partial(grid, 6, 6, success=0.3), 300_000
    ),
    "long-grid-v0": Task("a long horizon: 50 epochs", partial(grid, 4, 4, horizon=50), 300_000),
    "large-grid-v0": Task("size: 400 states", partial(grid, 20, 20), 600_000),
    "certain-grid-v0": Task(
        "a control: no move slips, so looking is worth nothing",
        partial(grid, 5, 5, success=1.0),
        200_000,
        quick=True,
    ),
    "routing-v0": Task("costs that only the rank reveals", routing, 100_000, quick=True),
    "long-street-v0": Task("many phases: 12 exits at a junction", _long_street, 200_000),
    "admissions-v0": Task("offers whose quality varies in time", admissions, 200_000, quick=True),
    "investment-v0": Task("saving a budget for a better season", investment, 300_000),
    "frozen-lake-v0": Task("sparse reward", partial(_toy_text, "FrozenLake-v1", 20), 300_000),
    "slippery-cliff-v0": Task(
        "large penalties, and a distant goal",
        partial(_toy_text, "CliffWalkingSlippery-v1", 40),
        300_000,
    ),
}


def select(names: Iterable[str]) -> list[str]:
    """Task names, with `all` and `quick` spelled out."""
    chosen = []
    for name in names:
        if name in ("all", "quick"):
            chosen += [each for each, task in TASKS.items() if task.quick or name == "all"]
        elif name in TASKS:
            chosen.append(name)
        else:
            raise InputError(f"unknown task {quote(name)}; choose quick, all, {', '.join(TASKS)}")
    return [name for name in TASKS if name in chosen]
