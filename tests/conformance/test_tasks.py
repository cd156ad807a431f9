"""Every task of the benchmark as an environment: single and vector, by instance and by split."""

import re
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import planners
import smdp_gym
from planners.networks.solve import deterministic_bound
from smdp_experiments.bench.tasks.own import find_tasks
from smdp_experiments.bench.tasks.suites import NAMED, NETWORKS, TASKS, TRANSFER, our_task
from smdp_experiments.scoring import constant_value
from smdp_gym import InputError, Model

RELEASED = (Path(__file__).parents[1] / "fixtures/interface-1.2.0.txt").read_text("utf-8")
FIXED = [name for name in TASKS if "grid" not in name]
HELD_OUT = [name for name in NAMED if "markets" in name]


def problem_of(name, **keywords):
    env = gym.make(f"SMDP/{name}", **keywords).unwrapped
    return env.network if name in NETWORKS else env.model


def fingerprint(problem):
    return find_tasks([("x", problem)], None, "indices")["x"].sha256


def test_the_ids_are_the_tasks():
    assert [each.id for each in gym.registry.values() if each.namespace == "SMDP"] == [
        f"SMDP/{name}" for name in NAMED
    ]


@pytest.mark.sliced(every=6)
@pytest.mark.parametrize("name", NAMED)
def test_the_checker_passes_without_a_warning(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(f"SMDP/{name}").unwrapped, skip_render_check=True)


@pytest.mark.sliced(every=6)
@pytest.mark.parametrize("name", NAMED)
def test_the_native_vector_environment_pays_what_accepting_all_is_worth(name):
    envs = gym.make_vec(f"SMDP/{name}", 400)
    assert type(envs).__module__.startswith("smdp_gym.")

    envs.reset(seed=0)
    returns = np.zeros(400)
    is_playing = np.ones(400, bool)
    while is_playing.any():
        observations, rewards, ended, _, _ = envs.step(np.ones(400, int))
        returns += rewards * is_playing
        is_playing &= ~ended
    assert observations in envs.observation_space

    problem = NAMED[name].build()
    if isinstance(problem, Model):
        expected = constant_value(problem, 1.0)
    else:
        expected = planners.simulate(problem, lambda seen: np.ones(len(seen)), 4000, seed=1).mean
    # The last term is for a reward that is too rare to come up in these episodes.
    assert abs(returns.mean() - expected) <= 4 * returns.std() / 20 + 0.02 * max(abs(expected), 1)


@pytest.mark.sliced(every=6)
@pytest.mark.parametrize("name", [name for name in NAMED if name not in TRANSFER])
def test_instance_0_is_the_released_task(name):
    problem = problem_of(name, instance=0, split="test" if name in HELD_OUT else "train")
    is_model = isinstance(problem, Model)
    found = planners.solve(problem).value if is_model else deterministic_bound(problem)
    released = re.search(rf"^task {name}: .* (\S+)$", RELEASED, re.MULTILINE)[1]
    assert found == pytest.approx(float(released), rel=1e-8 if is_model else 1e-6)


@pytest.mark.sliced(every=6)
@pytest.mark.parametrize("name", [name for name in NAMED if name not in FIXED])
def test_another_instance_has_other_numbers_and_is_what_the_benchmark_trains_on(name):
    reported = problem_of(name)
    other = problem_of(name, instance=1)
    assert other.horizon == reported.horizon
    assert fingerprint(other) != fingerprint(reported)
    assert fingerprint(other) == fingerprint(our_task(name, 1).build())


def test_an_instance_is_the_seed_of_its_family():
    hotel = smdp_gym.hotel(4, 30, load=1.15, seed=3)
    assert fingerprint(problem_of("hotel-4-v0", instance=3)) == fingerprint(hotel)
    grid = smdp_gym.grid(reward_seed=3)
    assert fingerprint(gym.make_vec("SMDP/grid-v0", 2, instance=3).model) == fingerprint(grid)


def test_no_other_instance_of_a_short_chain_is_the_reported_one():
    reported, *others = (fingerprint(problem_of("chain-5-v0", instance=n)) for n in range(40))
    assert reported not in others


def test_the_test_split_starts_in_other_markets_with_the_same_observations():
    train = gym.make("SMDP/markets-16-v0", instance=2, observation="features")
    test = gym.make("SMDP/markets-16-v0", instance=2, observation="features", split="test")
    assert train.observation_space == test.observation_space
    assert not np.any(train.unwrapped.model.start * test.unwrapped.model.start)
    scored_on = our_task("markets-16-v0", 2).models()[1]
    assert fingerprint(test.unwrapped.model) == fingerprint(scored_on)


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize(
    ("name", "keywords", "words"),
    [
        *((name, {"instance": 1}, "has nothing to vary") for name in FIXED),
        ("grid-v0", {"split": "test"}, "has no held-out part"),
        ("cargo-1-v0", {"split": "test"}, "has no held-out part"),
        ("markets-1-v0", {"split": "dev"}, "split must be 'train' or 'test'"),
        ("rare-10-v0", {"instance": -1}, "instance must be a whole number"),
        ("cargo-1-v0", {"instance": True}, "instance must be a whole number"),
        ("grid-v0", {"height": 3}, "it takes instance, split"),
        ("cargo-1-v0", {"network": "other.smdp"}, "it takes instance, split"),
    ],
)
def test_what_a_task_does_not_have_is_refused(make, name, keywords, words):
    with pytest.raises((InputError, TypeError), match=words):
        make(f"SMDP/{name}", **keywords)


@pytest.mark.slow
def test_registering_builds_no_task(python):
    code = "import sys, smdp_gym; print('gymnasium.envs.toy_text' in sys.modules)"
    assert python(code) == "False"
