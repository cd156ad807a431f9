"""How much of a task's gain one threshold gets, and how much a learner that knows its form.

`python -m smdp_experiments.tools.yardsticks [TASK ...]` prints both, by default for the hard,
network and transfer suites. On a transfer task, two planners on views stand in for the learner.
"""

import sys
from collections.abc import Callable
from functools import cache, partial

import gymnasium as gym
import numpy as np

import planners
from planners.wrappers.chain import WrapperChain
from planners.wrappers.layers import Env
from smdp_gym import Model, SolverError
from smdp_gym.envs.features import AMOUNT
from smdp_gym.envs.view import DEFAULT_DEPTH
from smdp_gym.model.core import model_of
from smdp_gym.support import Array, Floats

from ..bench.reporting.intervals import interquartile_mean
from ..bench.running.agents import AgentSpec, Arena, encoder_for, real_environment
from ..bench.running.judging import judge, references_of
from ..bench.running.run import Job, perform
from ..bench.tasks.suites import HARD, NAMED, NETWORKS, TRANSFER, Task, TaskProblem, family_and_size
from .informed import Informed, ManyMarketsLearner, MarketsLearner, NetworkLearner
from .view_planner import planning_on_views

# The other families have just the form that `afterstate` assumes.
_INFORMED: dict[str, type[Informed]] = {
    "markets": MarketsLearner,
    "many-markets": ManyMarketsLearner,
    **dict.fromkeys(("airline", "hotel", "cargo"), NetworkLearner),
}
_COPIES = 50
# With more amounts than the first, a grid closes in on the best.
_ALL_TRIED = 150
_GRID = 9
_FINEST = 1500  # The amounts tried last are no closer than one part in this many of them all.
_OFFERED_REWARD = 10  # In a view of depth 1, it follows two windows of five cells.
_VIEW_AMOUNTS = np.linspace(-1, 1, 201)  # A view shows rewards on this scale.


def threshold_share(problem: TaskProblem) -> float:
    """The share of the gain of the best rule that accepts whatever pays more than one amount."""
    chain = WrapperChain(encoder_for(problem, "features"))
    amounts = _amounts(problem)

    def value(index: int) -> float:
        def rule(observations: Array) -> Array:
            return np.asarray(observations[:, AMOUNT] > amounts[index])

        return judge(chain, rule, [], 0, is_final=False).values[()].value

    return references_of(problem).gain_share(_best_value(value, len(amounts)))


def _best_value(value_at: Callable[[int], float], n_amounts: int) -> float:
    """The largest value that a search finds among the thresholds 0 to `n_amounts` - 1."""
    value = cache(value_at)
    low = 0
    high = n_amounts - 1
    while n_amounts > _ALL_TRIED and high - low > max(_GRID, 3 * n_amounts // _FINEST):
        grid = np.linspace(low, high, _GRID).round().astype(int).tolist()
        best = max(range(_GRID), key=lambda place: value(grid[place]))
        low = grid[max(best - 1, 0)]
        high = grid[min(best + 1, _GRID - 1)]
    stride = max(n_amounts // _FINEST, 1)
    return max(map(value, range(low, high + 1, stride)))


def _viewing(grids: Model, depth: int) -> Env:
    return gym.make("SMDP-v0", model=grids, observation="view", view_depth=depth)


def view_threshold_share(grids: Model) -> float:
    """The share of the best rule that accepts a cell whose next reward is above one amount."""
    env = _viewing(grids, 1)

    def value(index: int) -> float:
        def rule(views: Array) -> Array:
            return np.asarray(views[:, _OFFERED_REWARD] > _VIEW_AMOUNTS[index])

        return planners.evaluate(env, rule).value

    return references_of(grids).gain_share(_best_value(value, len(_VIEW_AMOUNTS)))


def view_planner_share(grids: Model, depth: int) -> float:
    """The share of the gain of planning `depth` epochs ahead, on views alone."""
    env = _viewing(grids, depth)
    value = planners.evaluate(env, planning_on_views(depth)).value
    return references_of(grids).gain_share(value)


def _amounts(problem: TaskProblem) -> Floats:
    """Those that come up when nearly all are rejected, in order, after -inf."""
    env = real_environment(problem, _COPIES, 0, "features")
    coins = np.random.default_rng(0)
    horizon = problem.horizon or 1
    accepts = coins.random((max(horizon, 1000), _COPIES)) < 1 / (horizon + 1)
    seen = [env.step(each.astype(int))[0][:, AMOUNT] for each in accepts]
    return np.append(-np.inf, np.unique(seen))


def informed_share(task: Task, family: str, seeds: int = 5) -> float:
    """The interquartile mean of the final share of a learner that knows the family's form."""
    agent = AgentSpec("informed", {"observation": "features"}, partial(_maker, family))
    values = []
    for seed in range(seeds):
        job = Job(family, agent, seed, checkpoints=(task.steps,), libraries={}, own=task)
        run = perform(job)
        if run.error:
            raise SolverError(run.traceback)
        values.append(run.checkpoints[-1].value)
    return references_of(task.models()[1]).gain_share(interquartile_mean(np.array(values)))


def _maker(family: str) -> Callable[[Arena, int], object]:
    return lambda arena, seed: _INFORMED[family](arena.make_vec(_COPIES), seed)


def _yardsticks(name: str) -> str:
    """Those of the task with this name, in words."""
    task = NAMED[name]
    _, scored_on = task.models()
    if name in TRANSFER:
        grids = model_of(scored_on)
        return (
            f"one threshold {view_threshold_share(grids):z.4f}, "
            f"planning one epoch ahead {view_planner_share(grids, 1):z.4f}, "
            f"planning on the whole view {view_planner_share(grids, DEFAULT_DEPTH):z.4f}"
        )

    family, _ = family_and_size(name) or ("", 0)
    informed = f"{informed_share(task, family):z.4f}" if family in _INFORMED else "as afterstate"
    return f"one threshold {threshold_share(scored_on):z.4f}, informed {informed}"


if __name__ == "__main__":
    for name in sys.argv[1:] or [*HARD, *NETWORKS, *TRANSFER]:
        print(f"{name}: {_yardsticks(name)}", flush=True)
