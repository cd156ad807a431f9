import io
import re
import sys

import numpy as np
import pytest
from reference import agrees

import planners
from smdp_experiments.workflows.game import Game
from smdp_gym import Model, grid


@pytest.fixture
def game(smdp, monkeypatch):
    def run(typed, *problem):
        monkeypatch.setattr(sys, "stdin", io.StringIO(typed))
        result = smdp("play", *problem)
        assert result.status == 0
        return result.out

    return run


def test_each_choice_at_the_three_exits_is_priced(game):
    # Past Exit 1 the rest costs 10.7, and past Exit 2 it costs 17.
    losses = {"10": 0.7, "30": 0, "8": 9, "40": 0}
    for seed in range(6):
        out = game(
            "what?\nN\n no \n", "SMDPRouting-v0", "--set", "roads=three-exits", "--seed", seed
        )
        seen = re.findall(r"On offer is Exit \d: to destination, costs (\d+)", out)
        assert len(seen) == 2
        assert f"Your choices cost {sum(map(losses.get, seen)):g} in expectation" in out
        assert "Exit 3, taken unseen, leads to destination" in out


def test_the_costs_of_choices_add_up_to_the_regret():
    model = grid(2, 2, horizon=3, discount=0.8)
    plan = planners.solve(model)
    costs = np.zeros(300)
    for seed in range(len(costs)):
        game = Game(model, seed)
        while not game.ended:
            costs[seed] += game.judge(True)[1] if game.outcome >= 0 else 0
            game.step(True)
    assert agrees(costs, plan.value - planners.evaluate(model, lambda batch: 1).value)


@pytest.mark.parametrize("typed", ["y\nq\n", "y\n"])
def test_stopping_early_still_reviews_the_choices(game, typed):
    out = game(typed, "SMDPGrid-v0", "--seed", 0)
    assert "Your choices against the optimal rule" in out
    assert "You earned" not in out


def test_the_printed_seed_plays_the_same_game(game):
    problem = "SMDPGrid-v0", "--horizon", "inf", "--discount", 0.5
    first = game("y\n" * 100, *problem)
    assert game("y\n" * 100, *problem, "--seed", re.search(r"--seed (\d+)", first)[1]) == first


def test_labels_stay_text(game):
    rows = [("[red]a\x1b[2J", "[b]bus", "b", 1, 3), ("[red]a\x1b[2J", "cab", "b", 1, 0)]
    Model.from_outcomes(rows, 1).save("odd.smdp")
    out = game("y\n", "odd.smdp")
    assert "\x1b" not in out
    assert re.search(r"0 +\[red\]a\\x1b\[2J +\[b\]bus: to b, pays 3 +accept +accept +0", out)


def test_a_reward_by_state_is_not_shown_as_the_offers(game):
    rows = [("a", "bus", "b", 1, 3), ("a", "cab", "c", 1, 3)]
    Model.from_outcomes(rows, 1).save("stay.smdp")
    out = game("y\n", "stay.smdp")
    assert "Being here pays 3, whatever you choose.\nOn offer is bus: to b.\n" in out
    assert "That leads to b, and this step pays 3 for having been in a." in out


def test_a_grid_says_which_cell_paid(game):
    out = game("y\n" * 2, "SMDPGrid-v0", "--horizon", 2, "--seed", 0)
    first, second = re.findall(r"state (\d+);.*\nBeing here pays ([\d.]+),", out)
    assert f"this step pays {first[1]} for having been in {first[0]}." in out
    assert f"for having been in {second[0]} and for ending in" in out
