"""What users wait for around `solve`, beside `solve` itself or the bare work."""

import json
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import planners
from smdp_gym import Model, grid
from smdp_gym.envs.observations import NEXT_STATE, STATE
from smdp_gym.model.data import stage_at, total_outcomes, with_stages
from smdp_gym.model.rewards import Rewards
from smdp_gym.model.stage import Stage
from smdp_gym.support import Bools, Ints

from . import reference
from .reference import obeys
from .timing import Comparison, close

HORIZON = 20


def moves_on(observations: Ints) -> Bools:
    """A one-line policy: accept any offer that leaves the state."""
    return observations[:, NEXT_STATE] != observations[:, STATE]  # type: ignore[no-any-return]


def beside_solve(
    work: Callable[[], object], model: Model, check: Callable[..., bool]
) -> Comparison:
    """`work` beside solving `model`."""
    return Comparison(work, partial(planners.solve, model), check)


def looking_ahead(model: Model, by_outcome: bool = False) -> Comparison:
    """With `by_outcome`, each outcome gets a random reward of its own, the same in every epoch."""
    if by_outcome:
        transitions = stage_at(model, 0).expanded().transitions
        rewards = np.random.default_rng(0).uniform(0, 100, transitions.n_outcomes)
        model = with_stages(model, [Stage(transitions, Rewards(rewards))])
    work = partial(planners.solve_lookahead, model)
    return beside_solve(work, model, lambda ours, _: obeys(ours, model, reference.lookahead))


def building(side: int) -> Comparison:
    build = partial(grid, side, side, HORIZON)

    def check(built: Model, plan: planners.Plan) -> bool:
        """From the middle cell, "up" goes there 6 times in 10, or else to each other neighbour."""
        moves = stage_at(built, 0).expanded().transitions
        cell = side // 2 * (side + 1)
        up = moves.outcomes_of(moves.first_pair[cell])
        return (
            (moves.next_state[up] - cell).tolist() == [-side, -1, 0, 1, side]
            and close(moves.probability[up], [0.6, 0.1, 0.1, 0.1, 0.1])
            and obeys(plan, built)
        )

    return beside_solve(build, build(), check)


def evaluating(model: Model) -> Comparison:
    work = partial(planners.evaluate, model, planners.solve(model).policy)
    return beside_solve(work, model, lambda ours, plan: close(ours.values, plan.values))


def evaluating_a_function(model: Model) -> Comparison:
    work = partial(planners.evaluate, model, moves_on)
    return beside_solve(work, model, lambda ours, _: obeys(ours, model, reference.always_moving))


def tracing_regret(model: Model) -> Comparison:
    """The parts are summed forwards from gaps, and the total comes from two backward passes."""

    def check(ours: planners.Regret, plan: planners.Plan) -> bool:
        parts = ours.wrong_accepts.sum() + ours.wrong_rejects.sum()
        return close([ours.total, parts], plan.value - value)

    value = planners.evaluate(model, moves_on).value
    return beside_solve(partial(planners.regret, model, moves_on), model, check)


def ordering(model: Model) -> Comparison:
    return beside_solve(
        partial(planners.best_order, model),
        model,
        lambda ordered, _: obeys(planners.solve(ordered), model, reference.best_of_all_orders),
    )


def whole_command(side: int) -> Comparison:
    """Two new processes, which both find their kernels compiled."""

    def run(*arguments: str) -> object:
        return json.loads(subprocess.check_output([sys.executable, *arguments]))

    def check(summary: dict[str, float], value: float) -> bool:
        model = grid(side, side, HORIZON)
        plan = planners.solve(model)
        ahead = planners.solve_lookahead(model)
        printed = summary["value"], summary["lookahead_value"], value
        return (
            close(printed, (plan.value, ahead.value, plan.value))
            and obeys(plan, model)
            and obeys(ahead, model, reference.lookahead)
        )

    options = f"SMDPGrid-v0 --set height={side} --set width={side} --horizon {HORIZON} --json"
    script = f"print(planners.solve(smdp_gym.grid({side}, {side}, {HORIZON})).value)"
    return Comparison(
        partial(run, "-m", "smdp_experiments", "solve", *options.split()),
        partial(run, "-c", f"import planners, smdp_gym; {script}"),
        check,
    )


def writing_the_rule(model: Model, scratch: Path) -> Comparison:
    from pyarrow import csv

    plan = planners.solve(model)
    path = scratch / "rule.csv"

    def write() -> Path:
        plan.write_rule(path)
        return path

    def check(written: Path, _: None) -> bool:
        """The rows of a state's first action give that state's value."""
        rows = csv.read_csv(written)
        column = {name: rows[name].to_numpy() for name in rows.column_names}
        is_accepted = column["accept_probability"] == 1
        chosen = np.where(is_accepted, column["value_if_accepted"], column["value_if_rejected"])
        parts = np.where(column["phase"] == 0, column["probability"] * chosen, 0)
        values = np.bincount(column["epoch"] * model.n_states + column["state"], parts)
        return len(rows) == total_outcomes(model) and close(values, plan.values[:-1].ravel())

    table = csv.read_csv(write())
    return Comparison(write, partial(csv.write_csv, table, scratch / "arrow.csv"), check)


def many_grids(n_grids: int) -> Comparison:
    """Build and solve them, beside one grid of as many cells. Each must have its own values."""
    side = round(10 * n_grids**0.5)

    def check(plan: planners.Plan, _: planners.Plan) -> bool:
        seeds = [0, n_grids // 2, n_grids - 1]
        alone = [planners.solve(grid(reward_seed=seed)).values[0] for seed in seeds]
        return close(plan.values[0].reshape(n_grids, -1)[seeds], alone)

    return Comparison(
        lambda: planners.solve(grid(reward_seed=range(n_grids))),
        lambda: planners.solve(grid(side, side)),
        check,
    )


def growing(side: int) -> Comparison:
    """Build and solve a grid with ten times the states of this one."""

    def work(side: int) -> planners.Plan:
        return planners.solve(grid(side, side, HORIZON))

    return Comparison(
        partial(work, round(side * 10**0.5)),
        partial(work, side),
        lambda *plans: all(obeys(plan, plan.model) for plan in plans),
    )
