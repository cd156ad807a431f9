"""Copies of an environment, as a tree search makes them."""

import pickle
from copy import deepcopy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import planners
from smdp_gym import Model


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
    return str([env.step(reject)[0].tolist() for _ in range(steps)])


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
    assert deepcopy(many).tables is many.tables


def test_pickles_of_release_1_1_resume_in_mid_episode():
    saved = pickle.loads((Path(__file__).parents[1] / "fixtures/envs-1.1.0.pickle").read_bytes())
    assert len(saved) == 3
    for env, expected in saved:
        assert env.spec.id == "SMDPGrid-v0"
        assert future(env, 30) == expected
