import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium_versions import MODES, pool_keywords

import planners
from smdp_gym import Distribution, InputError, Request, ResourceNetwork
from smdp_gym.envs.versions import AutoresetMode

ID = "SMDPNetwork-v0"
# No chance anywhere: a pair, nothing, a pair that fits only if the first was rejected, a single.
CERTAIN = ResourceNetwork(
    {"A": 2, "B": 1, "shut": 0},
    [Request({"A": 1, "B": 1}, 30, [1, 0, 1, 0], "pair"), Request({"A": 1}, 10, [0, 0, 0, 1])],
    4,
)


def test_an_episode_step_by_step():
    env = gym.make(ID, network=CERTAIN, render_mode="ansi")
    assert env.reset()[0].tolist() == [3, 1, 1, 1, 1, -1, 0, -1, -1]
    assert env.unwrapped.offer == ((2, 1, 0), "accept", (1, 0, 0), 30, 0)
    assert env.render().splitlines()[1:3] == [
        "On offer: request 'pair', which pays 30",
        "A: 2 of 2 left, takes 1",
    ]
    steps = [env.step(1) for _ in range(4)]
    assert [(o.tolist(), r, end, i["action_mask"].tolist()) for o, r, end, _, i in steps] == [
        ([0, 0.5, 0, 0, -1, -1, 0, -1, -1], 30, False, [0, 1]),
        ([0, 0, 0, 0, -1, -1, 0, -1, -1], 0, False, [0, 1]),
        ([1, -0.5, 1, 0, -1, -1, -1, -1, -1], 0, False, [1, 1]),
        ([0, -1, 0, -1, -1, -1, -1, -1, -1], 10, True, [0, 0]),
    ]
    assert env.unwrapped.offer is None
    with pytest.raises(InputError, match="call reset"):
        env.step(1)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("limit", [None, 3])
def test_the_vector_environment_steps_as_gymnasiums_own(mode, limit):
    given = {"network": CERTAIN, "max_episode_steps": limit}
    pair = (
        gym.make_vec(ID, 3, autoreset_mode=mode, **given),
        gym.make_vec(ID, 3, "sync", pool_keywords(mode), **given),
    )
    np.testing.assert_equal(*(env.reset(seed=0) for env in pair))
    for actions in np.random.default_rng(0).integers(2, size=(12, 3)):
        ours, theirs = (env.step(actions) for env in pair)
        np.testing.assert_equal(*((*each[:4], each[4]["action_mask"]) for each in (ours, theirs)))
        if mode is AutoresetMode.DISABLED and (done := ours[2] | ours[3]).any():
            np.testing.assert_equal(*(env.reset(options={"reset_mask": done})[0] for env in pair))


@pytest.mark.parametrize("copies", [None, 2])
def test_all_policies_meet_the_same_requests(copies):
    fares = Request({"A": 1}, Distribution([1, 2, 3, 4], [0.25] * 4), 0.3)
    network = ResourceNetwork({"A": 99, "B": 1}, [fares, Request({"B": 1}, 0, 0.4)], 80)
    env = gym.make_vec(ID, copies, network=network) if copies else gym.make(ID, network=network)

    def amounts(action):
        env.reset(seed=1)
        return [env.step(np.full(copies or (), action))[0][..., 0].tolist() for _ in range(80)]

    assert amounts(0) == amounts(1)
    assert len(np.unique(amounts(0))) == 5


def test_a_copy_resumes_exactly_until_it_gets_a_generator():
    def future(env):
        return [env.step(1)[1] for _ in range(20)]

    env = gym.make(ID)
    env.reset(seed=0)
    thawed, twin, reseeded = pickle.loads(pickle.dumps(env)), *map(copy.deepcopy, (env, env))
    assert twin.unwrapped.network is env.unwrapped.network
    twin.np_random = np.random.default_rng(1)
    reseeded.np_random.bit_generator.state = np.random.default_rng(1).bit_generator.state
    assert future(env) == future(thawed) != future(twin) == future(reseeded)


@pytest.mark.parametrize("capacity", [7, 2**24 - 1, 2**24])
def test_observations_give_back_the_units_exactly_and_small_amounts_beside_huge_ones(capacity):
    requests = [Request({"A": 1}, 0.013, 1), Request({"A": 3}, 1e12, 0)]
    env = gym.make(ID, network=ResourceNetwork({"A": capacity}, requests, 3)).unwrapped
    for left in (1, 2, capacity // 3, capacity - 1, capacity):
        epoch, stock, uses, amount = env.encoding.decode(env.reset(options={"state": (left,)})[0])
        assert (epoch.item(), stock.item(), uses.item()) == (0, left, 1)
        assert amount == pytest.approx(0.013, rel=2e-7)


def test_a_file_and_its_spec(tmp_path):
    with pytest.raises(TypeError, match=r"network\.save"):
        gym.make(ID, network=CERTAIN).spec.to_json()
    CERTAIN.save(tmp_path / "net.smdp")
    spec = gym.make(ID, network=tmp_path / "net.smdp").spec
    assert gym.make(EnvSpec.from_json(spec.to_json())).unwrapped.network == CERTAIN


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: gym.make(ID, observation="indices"), "must be 'features'"),
        (lambda: gym.make(ID, network=CERTAIN.to_model()), "expected a ResourceNetwork"),
        (lambda: gym.make(ID, network=CERTAIN, horizon=2), "'horizon'"),
        (lambda: gym.make(ID, network=CERTAIN).reset(options={"state": {"B": 2}}), "capacity of 1"),
        (lambda: gym.make(ID, network=CERTAIN).reset(options={"state": (1, 1)}), "state"),
        (lambda: gym.make("SMDP-v0", model=CERTAIN), "SMDPNetwork-v0"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


def test_a_frame_of_many_resources_shows_those_that_the_request_takes():
    network = ResourceNetwork(dict.fromkeys(range(100), 2), [Request({99: 1}, 1, 1)], 2)
    envs = gym.make_vec(ID, 2, network=network, render_mode="rgb_array")
    envs.reset()
    frame = envs.render()[1]
    assert len(frame) < 720
    assert (frame[:, 400] == (0xD1, 0x34, 0x2F)).all(axis=1).any()


def test_stable_baselines3_trains_through_the_adapter():
    sb3 = pytest.importorskip("stable_baselines3")
    from smdp_experiments import SB3VecEnv

    envs = SB3VecEnv(gym.make_vec(ID, 4, network=CERTAIN))
    agent = sb3.PPO("MlpPolicy", envs, n_steps=8, batch_size=32, n_epochs=1, seed=0).learn(32)
    expected = planners.record(envs, agent, 1)["reward"].to_numpy().sum()
    assert planners.simulate(CERTAIN, agent, 5).mean == expected


def test_nothing_is_on_offer_before_the_first_reset():
    assert gym.make(ID, network=CERTAIN).unwrapped.offer is None
    assert gym.make_vec(ID, 2, network=CERTAIN).offer == (None, None)
