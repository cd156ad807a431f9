import itertools

import numpy as np
import pytest
from hypothesis import given
from reference import THREE_EXITS, backward, random_model, seeds

import smdp_gym
from planners import best_order, solve, solve_lookahead
from smdp_gym import InputError, Model, Notice, grid


def in_order(menu):
    rest = -np.inf
    for outcomes in reversed(menu):
        rest = sum(chance * max(worth, rest) for chance, worth in outcomes)
    return rest


def sellers(count, seed=0, horizon=1, discount=1.0):
    generator = np.random.default_rng(seed)
    rows = [
        ("market", f"Seller {seller}", "market", chance, generator.uniform(0, 1 / chance**0.5))
        for seller in range(count)
        for chance in generator.dirichlet(np.ones(3))
    ]
    return Model.from_outcomes(rows, horizon, discount=discount)


def test_known_answers():
    assert solve(best_order(grid())).value == pytest.approx(764.3710553283494, rel=1e-12)
    assert solve(best_order(Model.from_outcomes(THREE_EXITS, 1))).value == pytest.approx(-7.64)


@given(seeds)
def test_it_equals_brute_force_and_lies_between_the_bounds(seed):
    model = random_model(seed, actions=5)
    values = solve(best_order(model)).values[0]
    brute = backward(model, lambda menu: max(map(in_order, itertools.permutations(menu))))
    assert values == pytest.approx(brute, abs=1e-10)
    assert (values >= solve(model).values[0] - 1e-10).all()
    assert (values <= solve_lookahead(model).values[0] + 1e-10).all()


@given(seeds)
def test_only_the_order_changes(seed):
    model = random_model(seed)
    ordered = best_order(model)
    for epoch in range(model.horizon):
        assert sorted(ordered.outcomes(epoch)) == sorted(model.outcomes(epoch))
    assert best_order(ordered) == ordered


@pytest.mark.parametrize("seed", range(8))
def test_pieces_on_threads_give_the_same_model(seed, monkeypatch):
    model = random_model(seed, states=30) if seed else grid(6, 6, horizon=3)
    whole = best_order(model, threads=1)
    monkeypatch.setattr("planners.backups.threads.SMALLEST_PIECE", 1)
    assert best_order(model, threads=7) == whole != model


def test_the_result_goes_through_files(tmp_path):
    ordered = best_order(grid(3, 3, horizon=3))
    ordered.save(tmp_path / "a.smdp")
    ordered.to_table(tmp_path / "a.csv")
    assert smdp_gym.load(tmp_path / "a.smdp") == ordered
    assert solve(smdp_gym.read_table(tmp_path / "a.csv")).value == pytest.approx(
        solve(ordered).value
    )


def test_sixteen_actions_beat_any_shuffle():
    model, generator = sellers(16), np.random.default_rng(0)
    best = solve(best_order(model)).value
    for _ in range(300):
        shuffled = backward(
            model, lambda menu: in_order([menu[k] for k in generator.permutation(16)])
        )
        assert shuffled[0] < best


@pytest.mark.parametrize("settings", [{"horizon": 2}, {"horizon": None, "discount": 0.9}])
def test_beyond_the_limit_a_heuristic_is_offered_and_labelled(settings):
    with pytest.raises(InputError, match="'market' has 17 actions.* at most 16.*heuristic=True"):
        best_order(sellers(17, **settings))
    for seed in range(5):
        model = sellers(30, seed, **settings)
        with pytest.warns(Notice, match="This order is heuristic"):
            once = best_order(model, heuristic=True)
        with pytest.warns(Notice):
            twice = best_order(once, heuristic=True)
        assert solve(model).value < solve(once).value <= solve(twice).value + 1e-12
