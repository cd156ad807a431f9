"""The switches on size that no cell of the conformance suite reaches, each on both sides."""

import numpy as np
import pytest
from axes import Kind, build
from scipy import sparse
from switches import switch

import planners
import smdp_gym
from smdp_gym import Model, Notice


def test_a_chain_longer_than_a_piece_of_work():
    length = 700_000
    rows = np.arange(2 * length)
    shape = 2 * length + 2, length + 1
    moves = sparse.csr_array((np.ones(2 * length), (rows, rows // 2 + 1)), shape=shape)
    model = Model.from_arrays(moves, -np.ones((length + 1, 2)), None, start=0)
    for solve in (planners.solve, planners.solve_lookahead):
        assert solve(model).value == -length


def test_a_grid_in_blocks(monkeypatch):
    switch(monkeypatch, _CELLS_PER_BLOCK=7)
    assert planners.solve(smdp_gym.grid()).value == pytest.approx(748.7955348034587, rel=1e-13)


@pytest.mark.parametrize("horizon", ["finite", "discounted", "until the end"])
def test_the_heuristic_order_lies_between_the_given_and_the_best(horizon, monkeypatch):
    model = build(Kind(horizon, "shared", False))
    given, best = planners.solve(model).values, planners.solve(planners.best_order(model)).values
    switch(monkeypatch, INTERPRETED_WORK=np.inf, MOST_ACTIONS=2)
    with pytest.warns(Notice, match="heuristic"):
        found = planners.solve(planners.best_order(model, heuristic=True)).values
    assert (given - 1e-12 <= found).all()
    assert (found <= best + 1e-12).all()
    assert (found > given + 1e-6).any()


@pytest.mark.parametrize("stepwise", [False, True])
def test_batches_and_threads_change_no_return(stepwise, monkeypatch):
    model = build(Kind("finite discounted", "shared", True))
    policy = planners.offer_policy(lambda offer: offer.reward > 0)
    expected = planners.simulate(model, policy, 50, stepwise=stepwise).returns
    switch(monkeypatch, _BATCH=7, SMALLEST_PIECE=1)
    found = planners.simulate(model, policy, 50, stepwise=stepwise, threads=3).returns
    assert found.tolist() == expected.tolist()


def test_a_precision_is_reached_in_rounds(monkeypatch):
    model, half = smdp_gym.routing("three-exits"), planners.offer_policy(lambda offer: 0.5)
    switch(monkeypatch, _FIRST_SAMPLE=100)
    found = planners.simulate(model, half, precision=0.5)
    assert 100 < len(found.returns) < 10_000
    assert (
        found.returns.tolist()
        == planners.simulate(model, half, len(found.returns)).returns.tolist()
    )
    assert found.mean == pytest.approx(-20 / 2 - 17.6 / 4 - 17 / 4, abs=1)


def test_a_coarse_search_for_the_fixed_cutoff_ends_near_the_full_one(monkeypatch):
    rewards = np.random.default_rng(0).lognormal(size=600)
    full = planners.backtest(rewards, 2, 10)
    switch(monkeypatch, _SEARCH_WORK=0)
    coarse = planners.backtest(rewards, 2, 10)
    assert coarse.earned == full.earned
    assert coarse.fixed_cutoff == pytest.approx(full.fixed_cutoff, rel=0.02)
