"""An interval that missed rare outcomes comes with a notice, and a sound one with none."""

import gymnasium as gym
import numpy as np
import pyarrow as pa
import pytest

import planners
from planners.evaluation import coverage
from smdp_gym import Distribution, Model, Notice, grid, offers
from smdp_gym.model.data import expanded
from smdp_gym.model.rewards import Rewards, SharedRewards

NEVER, ALWAYS, COIN = (planners.offer_policy(lambda offer, p=p: p) for p in (0.0, 1.0, 0.5))


def lottery(noise=0.0):
    """Action "a" is worth 3, of which 2 come from a prize that no sample holds; "b" is worth 2."""
    rows = [("s", "a", "e", 0.5 - 1e-6, 1 + each) for each in (-noise, noise)]
    return Model.from_outcomes([*rows, ("s", "a", "e", 2e-6, 1e6), ("s", "b", "e", 1, 2)], 1)


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("route", ["exact", "large", "stepwise"])
@pytest.mark.parametrize(
    ("policy", "keywords"),
    [(ALWAYS, {}), (ALWAYS, {"against": NEVER}), (COIN, {"variance_reduction": True})],
)
def test_a_prize_that_is_never_drawn(policy, keywords, route, noise, monkeypatch):
    if route == "large":
        monkeypatch.setattr(coverage, "_MOST_ASKED", 0)
    with pytest.warns(Notice, match="exact value" if route == "exact" else "too rare"):
        planners.simulate(lottery(noise), policy, 200, stepwise=route == "stepwise", **keywords)


def test_no_loss_is_sampled():
    with pytest.warns(Notice, match="the exact value, 2, lies far outside"):
        planners.simulate(lottery(), NEVER, variance_reduction=True)


def test_a_prize_behind_several_unlikely_moves():
    rows = [(n, "go", to, p, 0) for n in range(4) for to, p in ((n + 1, 0.03), ("e", 0.97))]
    model = Model.from_outcomes([*rows, (4, "go", "e", 1, 1e7)], None, start=0)
    with pytest.warns(Notice, match="the exact value, 8.1,"):
        planners.simulate(model, ALWAYS, precision=0.1)


def test_a_prize_under_a_wrapper():
    env = gym.wrappers.TransformReward(gym.make("SMDP-v0", model=lottery(0.1)), float)
    with pytest.warns(Notice, match="could move the value by 2"):
        planners.simulate(env, ALWAYS, 200)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("stepwise", [False, True])
def test_no_notice_for_a_certain_result(stepwise):
    for model in (lottery(), grid(2, 2, 3), grid(2, 2, None, discount=0.5)):
        plan = planners.solve(model)
        estimate = planners.simulate(model, plan, 50, stepwise=stepwise, variance_reduction=True)
        assert estimate.interval == (plan.value, plan.value)
    certain = Model.from_outcomes([("s", "a", "s", 1, 0.1), ("s", "b", "s", 1, 0.7)], 3)
    assert planners.simulate(certain, NEVER, 50, stepwise=stepwise).mean == pytest.approx(2.1)
    assert planners.simulate(lottery(), NEVER, 50).interval == (2, 2)
    episodes = planners.record(certain, NEVER, 100)
    assert planners.estimate_values(certain, episodes)["stderr"].to_numpy().max() < 1e-12
    assert planners.estimate_off_policy(certain, episodes, NEVER).mean == pytest.approx(2.1)


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("weighted", [False, True])
def test_off_policy(weighted, noise):
    episodes = planners.record(lottery(noise), COIN, 300)
    with pytest.warns(Notice, match="too rare"):
        planners.estimate_off_policy(lottery(noise), episodes, ALWAYS, weighted=weighted)


def test_first_visits():
    table = planners.estimate_values(lottery(), planners.record(lottery(), ALWAYS, 100))
    assert table["stderr"].to_pylist() == [np.inf]
    with pytest.warns(Notice, match="too rare"):
        planners.estimate_values(lottery(0.1), planners.record(lottery(0.1), ALWAYS, 100))


@pytest.mark.filterwarnings("ignore::smdp_gym.Notice")
@pytest.mark.parametrize("count", range(20, 26))
def test_a_held_out_interval_allows_for_a_prize_in_either_half(count):
    trip = {"state": "home", "action": "bus", "to": "work"}
    rows = [{**trip, "reward": 1, "count": count}, {**trip, "reward": 1000, "count": 1}]
    result = planners.held_out(pa.Table.from_pylist(rows))
    assert result.low < (count + 1000) / (count + 1) < result.high


@pytest.mark.parametrize("count", [50, 400, 3000])
def test_shared_distributions_are_judged_as_if_listed_but_without_listing(count, monkeypatch):
    amounts = np.random.default_rng(0).standard_cauchy(300)
    model = offers(Distribution(amounts), 3, 5)
    listed = coverage.RareOutcomes(expanded(model))._rare_effect(count, None)
    monkeypatch.delattr(SharedRewards, "expanded")
    monkeypatch.delattr(Rewards, "expanded")
    assert coverage.RareOutcomes(model)._rare_effect(count, None) == pytest.approx(listed)
    assert (listed > 0) == (count < 3000)
