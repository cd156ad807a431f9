"""What `smdp solve` advises, it then accepts."""

import json

import pytest

import smdp_gym
from smdp_gym import Model, Request, ResourceNetwork

SLOW_WALK = [("a", "go", "a", 0.9, -1), ("a", "go", "home", 0.1, -1)]


@pytest.mark.parametrize(
    ("model", "takes_longer"),
    [
        (Model.from_outcomes(SLOW_WALK, horizon=3), True),
        (smdp_gym.admissions(30, (2, 3)), False),
        (smdp_gym.investment(), False),
    ],
)
def test_a_longer_horizon_is_advised_only_if_it_is_taken(smdp, model, takes_longer):
    model.save("saved.smdp")
    note = smdp("solve", "saved.smdp").err
    assert "does not reach a terminal state" in note
    assert ("longer --horizon" in note) == takes_longer
    assert ("build the problem with more epochs" in note) != takes_longer
    followed = smdp("solve", "saved.smdp", "--horizon", 100)
    assert (followed.status == 0) == takes_longer
    assert "does not reach a terminal state" not in followed.err


@pytest.mark.sliced(every=2)
@pytest.mark.parametrize("caps", [[], ["--max-density", 1]])
def test_cutoffs_are_advised_only_if_the_plan_has_them(smdp, caps):
    rewards = f"rewards={json.dumps(list(range(1, 1001)))}"
    line = ["solve", "SMDPOffers-v0", "--set", rewards, "--set", "capacity=1", "--horizon", 2]
    written = smdp(*line, *caps, "--rule", "rule.csv")
    assert written.status == 0
    followed = smdp(*line, *caps, "--cutoffs", "cutoffs.csv")
    assert ("--cutoffs is far shorter" in written.err) == (followed.status == 0) == (not caps)


def test_advice_on_a_saved_network(smdp, refused):
    ResourceNetwork({"seat": 2}, [Request({"seat": 1}, 5, 0.5)], 4).save("saved.smdp")
    assert refused("solve", "saved.smdp", "--horizon", "inf").endswith("leave it out")
    assert "--rule" not in refused("solve", "saved.smdp", "--max-density", 1, "--cutoffs", "c.csv")
    assert smdp("solve", "saved.smdp", "--cutoffs", "c.csv").status == 0
