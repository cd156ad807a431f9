from functools import partial

import gymnasium as gym
import numpy as np
import pyarrow.parquet
import pytest
from gymnasium_versions import MODES

import planners
import smdp_gym

ID = "SMDPRouting-v0"
COIN = planners.offer_policy(lambda offer: 0.5)


def replayed(env, table):
    """Both columns by a plain loop. `env` must leave nothing to chance."""
    before, after, ended = [], [], True
    for accepted in table["accepted"].to_pylist():
        before.append(env.reset()[0] if ended else after[-1])
        observation, _, terminated, truncated, _ = env.step(accepted)
        after.append(observation)
        ended = terminated or truncated
    return np.array(before), np.array(after)


def columns(table):
    return tuple(np.stack(table[name].to_numpy()) for name in ("observation", "next_observation"))


CERTAIN = smdp_gym.Model.from_outcomes(
    [(0, 0, 0, 1, 1), (0, 1, 3, 1, 2), (0, 2, 1, 1, 4), (1, 0, 2, 1, 8), (3, 0, 0, 1, 5)],
    3,
    start=0,
)
NETWORK = smdp_gym.ResourceNetwork({"A": 2}, [smdp_gym.Request({"A": 1}, 3, 1)], 4)
PROBLEMS = [
    *(
        ("SMDP-v0", {"model": CERTAIN, "observation": o})
        for o in ("indices", "discrete", "features")
    ),
    ("SMDPNetwork-v0", {"network": NETWORK}),
]


def toss(seen):
    return np.full(len(seen), 0.5)


@pytest.mark.sliced(every=4)
@pytest.mark.parametrize("policy", [COIN, toss])
@pytest.mark.parametrize("limit", [None, 2])
@pytest.mark.parametrize(("name", "keywords"), PROBLEMS)
def test_they_are_those_of_a_plain_loop(name, keywords, limit, policy):
    single = gym.make(name, max_episode_steps=limit, **keywords)
    vector = partial(gym.make_vec, name, 2, max_episode_steps=limit, **keywords)
    for env in (single, vector("sync"), *(vector(autoreset_mode=mode) for mode in MODES)):
        table = planners.record(env, policy, 12)
        assert table.column_names[-2:] == ["observation", "next_observation"]
        for ours, theirs in zip(columns(table), replayed(single, table), strict=True):
            np.testing.assert_array_equal(ours, theirs, strict=True)
        assert planners.record(env, policy, 12, observations=False) == table.drop_columns(
            table.column_names[-2:]
        )


@pytest.mark.parametrize("wrapped", [True, False])
def test_wrappers_count_if_the_policy_sees_through_them(wrapped):
    from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

    plain = partial(gym.make, "SMDP-v0", model=CERTAIN, observation="features")
    stacked = gym.wrappers.FrameStackObservation(plain(), 2, padding_type="zero")
    flat = gym.wrappers.FlattenObservation(stacked)
    for env in (flat, VecFrameStack(DummyVecEnv([plain] * 2), 2)):
        table = planners.record(env, toss, 12, wrapped=wrapped)
        np.testing.assert_equal(columns(table), replayed(flat if wrapped else plain(), table))
    table = planners.record(stacked, COIN, 12)
    assert table["next_observation"].to_pylist() == replayed(stacked, table)[1].tolist()


def test_a_dictionary_is_a_struct():
    env = gym.make("SMDP-v0", model=CERTAIN, max_episode_steps=9)
    table = planners.record(gym.wrappers.TimeAwareObservation(env, flatten=False), COIN, 1)
    assert table["observation"][0].as_py() == {"obs": [0, 0, 0, 0], "time": [0]}


def test_a_table_in_a_file_gives_the_same_estimate(tmp_path):
    table = planners.record(gym.make(ID, observation="features"), COIN, 50)
    pyarrow.parquet.write_table(table, tmp_path / "steps.parquet")
    read = pyarrow.parquet.read_table(tmp_path / "steps.parquet")
    np.testing.assert_equal(columns(read), columns(table))
    ours, theirs = (planners.estimate_values(gym.make(ID), t) for t in (read.to_pandas(), table))
    assert ours == theirs
