"""How much of a task's gain one threshold gets, and how much a learner that knows its form.

`python -m smdp_experiments.tools.yardsticks [TASK ...]` prints both, by default for the hard and
network suites.
"""

import sys
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from planners.wrappers.chain import WrapperChain
from smdp_gym import SolverError
from smdp_gym.envs.features import AMOUNT
from smdp_gym.support import Array, Floats

from ..bench.reporting.intervals import interquartile_mean
from ..bench.running.agents import AgentSpec, Arena, encoder_for, real_environment
from ..bench.running.judging import judge, references_of
from ..bench.running.run import Job, perform
from ..bench.tasks.suites import HARD, NAMED, NETWORKS, Task, TaskProblem, family_and_size
from .informed import Informed, ManyMarketsLearner, MarketsLearner, NetworkLearner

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


def threshold_share(problem: TaskProblem) -> float:
    """The share of the gain of the best rule that accepts whatever pays more than one amount."""
    chain = WrapperChain(encoder_for(problem, "features"))
    amounts = _amounts(problem)

    @cache
    def value(index: int) -> float:
        def rule(observations: Array) -> Array:
            return np.asarray(observations[:, AMOUNT] > amounts[index])

        return judge(chain, rule, [], 0, is_final=False).values[()].value

    low, high = 0, len(amounts) - 1
    while len(amounts) > _ALL_TRIED and high - low > max(_GRID, 3 * len(amounts) // _FINEST):
        grid = np.linspace(low, high, _GRID).round().astype(int).tolist()
        best = max(range(_GRID), key=lambda place: value(grid[place]))
        low = grid[max(best - 1, 0)]
        high = grid[min(best + 1, _GRID - 1)]
    stride = max(len(amounts) // _FINEST, 1)
    return references_of(problem).gain_share(max(map(value, range(low, high + 1, stride))))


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


if __name__ == "__main__":
    for name in sys.argv[1:] or [*HARD, *NETWORKS]:
        task = NAMED[name]
        family, _ = family_and_size(name) or ("", 0)
        informed = (
            f"{informed_share(task, family):z.4f}" if family in _INFORMED else "as afterstate"
        )
        threshold = threshold_share(task.models()[1])
        print(f"{name}: one threshold {threshold:z.4f}, informed {informed}", flush=True)
