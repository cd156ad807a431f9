"""The suite transfer in the benchmark: what agents see, who may run, and the two shares."""

import csv
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import planners
from smdp_experiments import benchmark
from smdp_experiments.bench.reporting.standings import standings
from smdp_experiments.bench.results import reference
from smdp_experiments.bench.results.folder import read_results
from smdp_experiments.bench.tasks.suites import GROUPS, family_and_size, our_task
from smdp_experiments.tools import yardsticks
from smdp_experiments.tools.write_reference import write_reference
from smdp_gym import InputError, Notice, grid
from smdp_gym.tasks.definitions import DEFINITIONS

TASK = "transfer-4-v0"
VIEW_WIDTH = 111
OFFERED_REWARD = 68  # It follows windows of 5, 13, 25 and 25 cells.
TRAINING_SEEDS = [1, 2]
TEST_SEEDS = [3, 4]


def small_grids(instance=0, unseen=False):
    return grid(3, 3, horizon=3, reward_seed=TEST_SEEDS if unseen else TRAINING_SEEDS)


@pytest.fixture
def small_task(monkeypatch, no_workers):
    small = replace(DEFINITIONS[TASK], build=small_grids, training_sample=small_grids, steps=2)
    monkeypatch.setitem(DEFINITIONS, TASK, small)


class Threshold:
    """On views it accepts a cell whose next reward is at least 60, and elsewhere all."""

    def __init__(self, arena, seed):
        self.env = arena.make_env()

    def learn(self, steps):
        assert self.env.reset()[0] in self.env.observation_space

    def predict(self, seen, deterministic=True):
        if self.env.observation_space.shape != (VIEW_WIDTH,):
            return np.ones(len(seen), int)
        return (seen[:, OFFERED_REWARD] >= 60 / 50 - 1).astype(int)


def threshold_share(model, least=60):
    """The share of the gain of that rule, from the model's rows and without a view."""
    pays = [{row[0]: row[4] for row in model.outcomes(epoch)} for epoch in range(1, model.horizon)]
    pays = np.array([*(list(each.values()) for each in pays), model.terminal_rewards])
    value = planners.evaluate(model, lambda rows: pays[rows[:, 3], rows[:, 2]] >= least).value
    standard = planners.solve_standard(model).value
    return (value - standard) / (planners.solve(model).value - standard)


def seeds_of(model):
    return list(dict.fromkeys(seed for seed, _ in model.states))


@pytest.mark.parametrize("size", [4, 32, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("instance", "first"), [(0, 10_000), (2, 30_000)])
def test_the_seeds_of_each_split(size, instance, first):
    name = f"transfer-{size}-v0"
    assert name in GROUPS["transfer"]
    assert family_and_size(name) == ("transfer", size)

    task = our_task(name, instance)
    trained_on, scored_on = task.models()
    training_seeds = list(range(first + 50, first + 50 + size))
    assert scored_on == grid(reward_seed=range(first, first + 50))
    assert seeds_of(trained_on) == training_seeds
    assert seeds_of(task.training_sample()) == training_seeds[:50]


def test_the_environment_shows_the_view_unless_asked_otherwise():
    assert gym.make(f"SMDP/{TASK}").observation_space.shape == (VIEW_WIDTH,)
    assert gym.make_vec(f"SMDP/{TASK}", 2).observation_space.shape == (2, VIEW_WIDTH)
    assert gym.make(f"SMDP/{TASK}", observation="indices").observation_space.shape == (4,)


@pytest.mark.parametrize("observation", ["indices", "features"])
def test_an_agent_sees_views_and_gets_a_share_on_both_sets(observation, small_task, tmp_path):
    benchmark(TASK, Threshold, seeds=1, out=tmp_path, observation=observation)
    (row,) = standings(read_results(tmp_path), TASK)
    assert row.gain_share == pytest.approx(threshold_share(small_grids(unseen=True)))
    assert row.training_gain_share == pytest.approx(threshold_share(small_grids()))
    assert row.training_gain_share != pytest.approx(row.gain_share)
    assert read_results(tmp_path).runs[0].losses is None


@pytest.mark.slow
def test_a_mixed_run_has_a_notice_and_a_share_only_for_transfer(small_task, tmp_path, smdp):
    with pytest.warns(Notice, match=f"sees 'view' on {TASK}"):
        benchmark([TASK, "routing-v0"], Threshold, seeds=1, steps=2, out=tmp_path)
    share = threshold_share(small_grids())

    assert "On training grids" in smdp("report", tmp_path).out
    page = (tmp_path / "report.html").read_text()
    assert page.count("Share on training grids") == 1
    assert f">{share:.4f}<" in page
    with open(tmp_path / "report.csv", encoding="utf-8-sig") as file:
        cells = {row["task"]: row["training_gain_share"] for row in csv.DictReader(file)}
    assert float(cells[TASK]) == pytest.approx(share)
    assert cells["routing-v0"] == cells["all"] == ""


@pytest.mark.slow
def test_the_default_agent_keeps_both_shares_as_a_reference(small_task, tmp_path, monkeypatch):
    benchmark(TASK, seeds=2, out=tmp_path / "results")
    monkeypatch.setattr(reference, "FILE", tmp_path / "reference.json")
    write_reference([tmp_path / "results"], reference.FILE)

    results = reference.with_reference(read_results(tmp_path / "results"))
    shares = {row.agent: row.training_gain_share for row in standings(results, TASK)}
    assert shares["ppo-view"] is not None
    assert shares == dict.fromkeys(["ppo-view", "ppo-view (ref)"], shares["ppo-view"])


@pytest.mark.parametrize(
    ("tasks", "agent", "words"),
    [
        ([TASK], "q-learning", "made for 'indices'"),
        ([TASK], "afterstate", "made for 'features'"),
        ([TASK], "mine=ppo-features", "'mine' is made for 'features'"),
        (["routing-v0"], "ppo-view", "'routing-v0' is not in it"),
        ([TASK, "certain-grid-v0"], "ppo-view", "'certain-grid-v0' is not in it"),
        ([TASK, "routing-v0"], None, "no default agent takes both"),
    ],
)
def test_what_does_not_go_together_is_refused_at_once(tasks, agent, words, small_task, tmp_path):
    with pytest.raises(InputError, match=words):
        benchmark(tasks, agent, out=tmp_path / "results")
    assert not (tmp_path / "results" / "runs").exists()


@pytest.mark.slow
def test_the_yardsticks_on_small_grids():
    model = small_grids()
    best = max(threshold_share(model, least) for least in range(0, 101, 10))
    assert best - 1e-9 <= yardsticks.view_threshold_share(model) < 1
    assert yardsticks.view_planner_share(model, 1) < 0.99
    assert yardsticks.view_planner_share(model, 3) == pytest.approx(1)
