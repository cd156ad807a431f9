"""Networks in the benchmark, against the exact values of one that is small enough to list."""

from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from network_shapes import SHAPES

import planners
from smdp_experiments import benchmark, report
from smdp_experiments.bench.results.folder import read_results
from smdp_experiments.bench.running import network_values
from smdp_experiments.bench.running.agents import AgentSpec
from smdp_experiments.bench.running.run import Job, perform
from smdp_experiments.bench.tasks.suites import NETWORKS, Task
from smdp_gym import InputError, Notice, Request, ResourceNetwork

USES = {"a": 1}, {"b": 1}, {"c": 1}, {"a": 1, "b": 1}, {"b": 1, "c": 1}
REQUESTS = [
    Request(uses, reward, 0.18) for uses, reward in zip(USES, (2, 3, 6, 12, 7), strict=True)
]
NETWORK = ResourceNetwork({"a": 2, "b": 3, "c": 2}, REQUESTS, 12)
MODEL = NETWORK.to_model()


def exact(least):
    return planners.evaluate(MODEL, planners.offer_policy(lambda o: o.reward >= least)).value


def picky(seen):
    """It accepts from 6 on. The largest reward, 12, is shown as 3."""
    return (np.asarray(seen)[:, 0] > 1.4).astype(int)


class Flipped(gym.Wrapper):
    def step(self, action):
        return self.env.step(1 - action)


class Remembers:
    def learn(self, steps):
        pass

    def predict(self, seen, state=None, episode_start=None, deterministic=True):
        return picky(seen), np.zeros(1) if state is None else state + 1


def agent_on(env, answer):
    predict = lambda seen, deterministic: (answer(seen), None)  # noqa: E731
    return SimpleNamespace(learn=lambda steps: None, predict=predict, get_env=lambda: env)


def negated(env):
    return gym.wrappers.TransformObservation(env, np.negative, env.observation_space)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda arena, seed: agent_on(None, picky),
        lambda arena, seed: agent_on(negated(arena.make_env()), lambda seen: picky(-seen)),
        lambda arena, seed: agent_on(Flipped(arena.make_env()), lambda seen: 1 - picky(seen)),
        lambda arena, seed: Remembers(),
    ],
    ids=["plain", "observation wrapper", "wrapper of its own", "memory"],
)
def test_an_agents_sampled_value_is_its_exact_one(make):
    job = Job("x", AgentSpec("agent", {}, lambda: make), 0, (9,), {}, Task("", lambda: NETWORK, 9))
    run = perform(job)
    (point,) = run.checkpoints or pytest.fail(run.traceback)
    assert abs(point.value - exact(6)) < 4 * point.stderr < 0.02 * point.value
    assert point.online_regret is None


@pytest.mark.slow
@pytest.mark.parametrize("most_paired", [0, 10**6])
def test_the_optimum_lies_between_the_plan_and_its_bound(most_paired, monkeypatch):
    monkeypatch.setattr(network_values, "_MOST_PAIRED", most_paired)
    for cached in (network_values.reference_plan, network_values.network_references):
        monkeypatch.setattr(network_values, cached.__name__, cached.__wrapped__)
    assert len(network_values.reference_plan(NETWORK).policy.prices.members) == (
        2 if most_paired else 3
    )
    references = network_values.network_references(NETWORK)
    assert references.standard == pytest.approx(exact(0), rel=0.01)
    assert references.random == pytest.approx(
        planners.evaluate(MODEL, lambda _: 0.5).value, rel=0.01
    )
    plan, best = network_values.reference_plan(NETWORK), planners.solve(MODEL).value
    assert references.optimal - 4 * plan.stderr < best <= plan.bound


@pytest.mark.slow
def test_a_network_of_ones_own_as_an_object_an_environment_and_a_file(no_workers, tmp_path):
    NETWORK.save(path := tmp_path / "own.smdp")
    tasks = {"a": NETWORK, "b": gym.make("SMDPNetwork-v0", network=NETWORK), "c": path}
    runs = benchmark(tasks, lambda arena, seed: agent_on(None, picky), seeds=1, out=tmp_path / "r")
    records = read_results(tmp_path / "r").settings.tasks.values()
    assert len({each.sha256 for each in records}) == 1
    assert runs["steps"][-1].as_py() == 2000 * 12
    row = report(tmp_path / "r").to_pylist()[0]
    best = planners.solve(MODEL).value
    assert row["regret"] - 0.2 < best - exact(6) < row["regret_to_bound"] + 0.2
    assert row["gain_share"] == pytest.approx((exact(6) - exact(0)) / (best - exact(0)), abs=0.04)
    other = ResourceNetwork({"a": 2, "b": 2, "c": 2}, REQUESTS, 12)
    with pytest.raises(InputError, match="has changed"):
        benchmark({**tasks, "a": other}, "afterstate", seeds=1, out=tmp_path / "r")


@pytest.mark.slow
def test_what_cannot_run_on_a_network_is_refused_before_any_run(no_workers):
    with pytest.raises(InputError, match="'optimistic' keeps a table of states"):
        benchmark(NETWORK, "optimistic")
    with pytest.raises(InputError, match="horizon= cannot change a finished network"):
        benchmark(NETWORK, "afterstate", horizon=5)
    with pytest.raises(InputError, match="does not clearly beat first come"):
        benchmark(SHAPES["cottages to spare"](), "afterstate")
    prize = [*REQUESTS, Request({"a": 1}, 1e6, 1e-6)]
    with pytest.raises(InputError, match="so large and so rare"):
        benchmark(ResourceNetwork(NETWORK.capacities, prize, 12), "afterstate")
    with pytest.warns(Notice, match="but 'features' on"):
        benchmark([NETWORK, MODEL], lambda *_: agent_on(None, picky), seeds=1, steps=1)


@pytest.mark.parametrize("name", NETWORKS)
def test_a_task_has_two_thousand_episodes(name):
    assert NETWORKS[name].steps == 2000 * NETWORKS[name].build().horizon


def test_format_version_4_opens_with_its_bound():
    results = read_results(Path(__file__).parents[1] / "fixtures/results-v4")
    task = results.settings.tasks["airline-4-v0"]
    assert task.standard < task.optimal < task.bound
    assert all(run.sampled == (run.task == "airline-4-v0") for run in results.runs)
