"""The ways that large work takes, against the plain ones."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest

import planners
from planners.evaluation.agents import batches
from smdp_experiments.speed.solvers import random_model
from smdp_gym import Model, grid
from smdp_gym.support import columns


@pytest.mark.parametrize(("actions", "outcomes"), [(4, 3), (2, 16), (3, 11), (2, 40)])
@pytest.mark.parametrize("by_outcome", [False, True])
@pytest.mark.parametrize("levels", [3, 1000], ids=["ties", "distinct"])
def test_the_lookahead_against_every_joint_draw(actions, outcomes, by_outcome, levels):
    generator = np.random.default_rng(0)
    shares = generator.dirichlet(np.ones(outcomes), actions)
    ends = generator.integers(levels, size=outcomes)
    rewards = generator.integers(levels, size=shares.shape) * by_outcome - 1
    rows = [("here", a, o, shares[a, o], rewards[a, o]) for a, o in np.ndindex(shares.shape)]
    model = Model.from_outcomes(rows, 1, terminal_rewards=dict(enumerate(ends)))
    own, worth = np.arange(actions), rewards + ends
    expected = sum(
        shares[own, drawn].prod() * worth[own, drawn].max()
        for drawn in product(range(outcomes), repeat=actions)
    )
    assert planners.solve_lookahead(model).value == pytest.approx(expected, rel=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("solve", [planners.solve, planners.solve_standard])
def test_following_one_rule_ends_where_a_long_horizon_does(solve):
    model = random_model(3000, 30, 5, horizon=None, discount=0.9)
    plan = solve(model, threads=1)
    expected = solve(model.replace(horizon=400)).values[0]
    assert np.abs(plan.values[0] - expected).max() < plan.error_bound < 1e-11
    assert np.array_equal(solve(model, threads=3).values, plan.values)


@pytest.mark.parametrize(("seconds", "largest"), [(1e-4, 2**14), (1e-2, 64)])
def test_only_a_quick_function_gets_larger_batches(seconds, largest, monkeypatch):
    sizes = []

    def policy(observations):
        sizes.append(len(observations))
        return observations[:, 2] != observations[:, 0]

    monkeypatch.setattr(batches, "_ONE_HOT_ENTRIES", 1)
    monkeypatch.setattr(batches, "time", SimpleNamespace(perf_counter=lambda: seconds * len(sizes)))
    model, moves = grid(40, 40, 2), planners.offer_policy(lambda o: o.next_state != o.state)
    assert planners.evaluate(model, policy).value == planners.evaluate(model, moves).value
    assert max(size for size in sizes if size != 500) == largest  # 500 replay real episodes.


def test_a_function_that_is_quick_in_one_epoch_starts_small_in_the_next(monkeypatch):
    clock, slow = [0.0], []

    def policy(observations):
        if observations[0, 3] == 1:
            clock[0] += 0.01
            slow.append(len(observations))
        return 1

    monkeypatch.setattr(batches, "_ONE_HOT_ENTRIES", 1)
    monkeypatch.setattr(batches, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    planners.evaluate(grid(40, 40, 3), policy)
    assert max(slow) == 64


@pytest.mark.parametrize("suffix", ["csv", "tsv"])
def test_a_long_rule_has_the_bytes_of_a_short_one(suffix, tmp_path, monkeypatch):
    generator = np.random.default_rng(0)
    amounts = [0, 1, -1e-4, 1e-5, 1e9, 1e16, 1e22, 123456789.125, 5e-324, 0.1 + 0.2]
    amounts += (generator.normal(size=300) * 10.0 ** generator.integers(-9, 19, 300)).tolist()
    labels = ["=1+1", "a,b", 'say "hi"', "two\nlines", "tab\t", "é東", "\ud800", "", (1, "x"), -3]
    rows = [
        (state, action, labels[place % 10], 1 / len(amounts), amount)
        for state, action in product(labels, ("@first", "last"))
        for place, amount in enumerate(amounts)
    ]
    plan, path = planners.solve(Model.from_outcomes(rows, 2)), tmp_path / f"rule.{suffix}"
    plan.write_rule(path)
    short = path.read_bytes()
    monkeypatch.setattr(columns, "_FEWEST_FOR_ARROW", 0)
    monkeypatch.setattr(columns, "_ROWS_AT_ONCE", 1000)
    plan.write_rule(path)
    assert path.read_bytes() == short


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one_can_solve(python):
    printed = python("""
        import threading, planners, smdp_gym
        model = smdp_gym.grid(150, 150, 2)
        expected = planners.solve(model, threads=1).value
        def late():
            threading.main_thread().join()
            print(planners.solve(model, threads=2).value == expected)
        threading.Thread(target=late).start()
    """)
    assert printed.strip() == "True"
