"""Small work runs a kernel in the interpreter and large work compiles it. Both must agree."""

import gymnasium as gym
import numpy as np
import pytest
from reference import random_model

import planners
from smdp_gym import grid, routing
from smdp_gym.support import compiled, draw


def everything(model):
    """Results that between them need every kernel."""
    plan, half = planners.solve(model), lambda batch: np.full(len(batch), 0.5)
    envs = gym.make_vec("SMDP-v0", 8, model=model)
    steps = [envs.reset(seed=0)[0]]
    steps += [envs.step(each)[:3] for each in np.random.default_rng(0).integers(2, size=(30, 8))]
    return [
        plan.values,
        plan.thresholds(),
        plan.density(1),
        planners.solve_standard(model).thresholds(),
        planners.solve_lookahead(model).values,
        planners.evaluate(model, plan.policy).values,
        planners.evaluate(model, half).values,
        planners.simulate(model, half, 50).returns,
        list(planners.best_order(model).outcomes()),
        steps,
    ]


@pytest.mark.parametrize(
    "model",
    [grid(3, 4, horizon=3), routing(), random_model(1), random_model(2, outcomes=9, horizon=None)],
    ids=["grid", "routing", "time-varying", "no horizon"],
)
def test_both_ways_give_the_same_bits(model, monkeypatch):
    monkeypatch.setattr(compiled, "INTERPRETED_WORK", -1)
    expected = everything(model)
    monkeypatch.setattr(compiled, "INTERPRETED_WORK", np.inf)
    monkeypatch.setattr(compiled, "_compile", None)
    np.testing.assert_equal(everything(model), expected)


@pytest.mark.parametrize("work", [0, 10**9], ids=["interpreted", "compiled"])
def test_a_draw_above_a_rounded_sum_stays_in_its_row(work, monkeypatch):
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])

    @compiled.Kernel
    def pick(cumulative, luck, first, last):
        return draw(cumulative, luck, first, last)

    call = pick.for_work(work)
    for size in range(1, 40):
        row = np.arange(1, size + 1) / size * (1 - 1e-15)
        cumulative = np.array([1.0, *row, 0.5, 1.0])
        for luck in (0.0, *row, *(row - 1e-9), 1 - 2**-53):
            assert call(cumulative, luck, 1, size) == min(1 + (row <= luck).sum(), size)


@pytest.mark.slow
def test_a_small_problem_never_loads_the_compiler(python):
    printed = python("""
        import sys
        from smdp_experiments.cli import main
        main(["--help"])
        print("numpy" in sys.modules)
        main(["solve", "SMDPGrid-v0"])
        print("numba" in sys.modules)
    """)
    assert [line for line in printed.splitlines() if line in ("True", "False")] == ["False"] * 2
