"""Copies of an environment, as a tree search makes them."""

import pickle
from copy import deepcopy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import saved_objects

import planners
from smdp_experiments.bench.tasks.own import find_tasks
from smdp_gym import Distribution, Model, admissions, grid


def set_state(env, source):
    env.np_random.bit_generator.state = source.state


RESEED = {
    "core": lambda env, n: setattr(env.unwrapped, "np_random", np.random.default_rng(n)),
    "wrapper": lambda env, n: setattr(env, "np_random", np.random.default_rng(n)),
    "private": lambda env, n: setattr(env.unwrapped, "_np_random", np.random.default_rng(n)),
    "in place": lambda env, n: set_state(env, np.random.PCG64(n)),
    "jumped": lambda env, n: set_state(env, env.np_random.bit_generator.jumped(n)),
}


def started(kind):
    if kind == "single":
        env = gym.make("SMDPGrid-v0")
    else:
        env = gym.vector.VectorWrapper(gym.make_vec("SMDPGrid-v0", 2))
    env.reset(seed=[0, 1] if kind == "streams" else 0)
    return env


def future(env, steps=12):
    reject = np.zeros(env.action_space.shape, int)
    return str([np.asarray(env.step(reject)[0]).tolist() for _ in range(steps)])


@pytest.mark.parametrize("kind", ["single", "vector", "streams"])
@pytest.mark.parametrize("how", RESEED)
def test_a_reseeded_copy_has_a_future_of_its_own(kind, how):
    env, futures = started(kind), []
    _ = env.np_random  # Listed seeds need no generator, so each copy would make its own.
    for seed in (1, 1, 2, 3, 4):
        RESEED[how](twin := deepcopy(env), seed)
        futures.append(future(twin))
    assert futures[0] == futures[1]
    real = future(env)
    assert len({*futures, real}) == 5
    assert real == future(started(kind))


def test_another_kind_of_generator_is_reseeded_in_place():
    env = gym.make("SMDPGrid-v0")
    env.np_random = np.random.Generator(np.random.MT19937(0))
    env.reset()
    looked_at, reseeded = deepcopy(env), deepcopy(env)
    set_state(looked_at, env.np_random.bit_generator)
    set_state(reseeded, np.random.MT19937(1))
    assert future(looked_at) == future(env) != future(reseeded)


@pytest.mark.parametrize("kind", ["single", "streams"])
@pytest.mark.parametrize("draws", [0, 1, 1000])
def test_a_wrapper_that_draws_from_the_generator_leaves_the_episode_alone(kind, draws):
    env = started(kind)
    assert env.np_random_seed >= 0
    env.np_random = env.np_random
    env.np_random.random(draws)
    assert future(env) == future(started(kind))


def test_a_search_on_reseeded_copies_does_not_beat_the_optimum():
    rows = [("s", "safe", "end", 1, 0), *[("s", "bet", "end", 0.5, win) for win in (-1, 1)]]
    env = gym.make("SMDP-v0", model=Model.from_outcomes(rows, 1)).unwrapped
    random, returns = np.random.default_rng(0), []

    def rollout(action):
        twin = deepcopy(env)
        twin.np_random = random.spawn(1)[0]
        return twin.step(action)[1]

    for seed in range(200):
        env.reset(seed=seed)
        returns.append(env.step(max((0, 1), key=rollout))[1])
    # A search that saw the bet's result would earn 0.5.
    assert np.mean(returns) < planners.solve(env).value + 0.2 < 0.25


def test_a_copy_shares_what_never_changes():
    env = planners.RecordRegret(gym.make("SMDPOffers-v0", rewards=[1.0, 2.0, 3.0], horizon=2))
    env.reset(seed=0)
    spec, twin = env.spec, deepcopy(env)
    assert twin.unwrapped.model is env.unwrapped.model
    assert twin.unwrapped.encoding is env.unwrapped.encoding
    assert twin.spec.kwargs["rewards"] is spec.kwargs["rewards"]
    assert twin.observation_space is not env.observation_space
    many = gym.make_vec("SMDPGrid-v0", 2)
    assert deepcopy(many).encoding is many.encoding


def test_pickles_of_release_1_1_resume_in_mid_episode():
    saved = pickle.loads((Path(__file__).parents[1] / "fixtures/envs-1.1.0.pickle").read_bytes())
    assert len(saved) == 3
    for env, expected in saved:
        assert env.spec.id == "SMDPGrid-v0"
        assert future(env, 30) == expected


def shop(price):
    rows = [(2, "sell", 1, 0.75, price * 0.5 - 1), (2, "sell", 2, 0.25, -price)]
    rows += [(2, "keep", 2, 1, 0.1), (1, "sell", 0, 1, price), (1, "keep", 1, 1, 0)]
    return Model.from_outcomes(rows, 40, discount=0.9, start=2)


PRICES = {"1.0.0": 3.0, "1.1.0": Distribution([4, 1, 2.5, 4])}


@pytest.mark.parametrize("release", PRICES)
def test_pickled_models_specs_and_environments_open(release):
    """Those of 1.1.0 have distributions, each encoding, and `RecordRegret` around them."""
    path = Path(__file__).parents[1] / f"fixtures/pickles-{release}.pickle"
    model, value, spec, envs = pickle.loads(path.read_bytes())
    assert model == shop(PRICES[release]) == gym.make(spec).unwrapped.model
    assert planners.solve(model).value == pytest.approx(value, rel=1e-14)
    assert len(envs) == (2 if release == "1.0.0" else 6)
    for env, expected in envs:
        assert future(env, 30) == expected


def test_a_task_keeps_the_fingerprint_that_release_1_1_gave_it():
    models = {"shop": shop(PRICES["1.1.0"]), "small": grid(2, 3), "college": admissions()}
    assert [task.sha256 for task in find_tasks(models.items(), None, "indices").values()] == [
        "b7975d242390fd91bf84e429f9dcb8e69df38d07913bf83bfc355339a9281fd2",
        "08b62acd0f0792188e606debccb672d6b0d64853a5a13518a1e99c0371bbddcf",
        "c50333ae2a52b480cdf0b4e600b619d429e2985292ff76ff7c18ac59b700e683",
    ]


PLANS = Path(__file__).parents[1] / "fixtures/plans-1.1.0.pickle"


@pytest.mark.parametrize("release", PRICES)
def test_pickled_plans_and_policies_open(release):
    """There is one of each kind, with the value that its own release gave it."""
    plans, policies, results = pickle.loads(PLANS.with_stem(f"plans-{release}").read_bytes())
    assert len(policies) == (11 if release == "1.0.0" else 16)
    for problem, policy, value in pickle.loads(pickle.dumps(policies)):
        assert planners.evaluate(problem, policy).value == pytest.approx(value, rel=1e-12)
    for plan in plans:
        assert planners.evaluate(plan.model, plan).value == pytest.approx(plan.value, rel=1e-6)
        assert plan.explain(plan.model.states[plan.model.start.argmax()])
    assert plans[6].cutoffs()["cutoff"].to_pylist() == pytest.approx([-10.7, -17])
    assert plans[-1].budget_totals == pytest.approx({"b": 0.9})
    assert [repr(result) for result, _ in results] == [text for _, text in results]


@pytest.mark.slow
def test_a_pickled_plan_opens_before_anything_is_imported(python):
    printed = python(f"import pickle; print(pickle.load(open({str(PLANS)!r}, 'rb'))[0][6].value)")
    assert float(printed) == pytest.approx(-10.35)


def test_all_that_release_1_2_pickled_gives_what_it_gave():
    things, results = pickle.loads(PLANS.with_stem("objects-1.2.0").read_bytes())
    assert len(things) == 41
    for thing, expected in zip(things, results, strict=True):
        assert saved_objects.used(thing) == pytest.approx(expected, rel=1e-9), thing
