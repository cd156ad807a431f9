import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import VectorWrapper
from gymnasium_versions import MODES, needs_gymnasium, pool_keywords
from reference import THREE_EXITS, agrees, random_model

import planners
from planners import RecordRegret
from smdp_gym import InputError, Model
from smdp_gym.envs.versions import AutoresetMode

# Time-varying, with ranked outcomes, and with no horizon.
MODELS = [random_model(1), random_model(3), random_model(6, horizon=None)]
# Accepting exit 1 loses 19.3 if it costs 30, and nothing if it costs 10.
EXITS = Model.from_outcomes(THREE_EXITS, 1)


def regret_of_a_coin(model):
    coin = planners.evaluate(model, lambda batch: np.full(len(batch), 0.5))
    return planners.solve(model).value - coin.value


def play(env, policy, episodes):
    env.reset(seed=0)
    regrets = []
    for _ in range(episodes):
        (observation, info), ended = env.reset(), False
        while not ended:
            assert set(info) == {"action_mask"}
            observation, _, ended, _, info = env.step(policy(observation))
        regrets.append(info["regret"])
    return np.array(regrets)


@pytest.mark.parametrize("model", MODELS)
def test_the_mean_is_the_exact_regret(model):
    coin = np.random.default_rng(0)
    regrets = play(RecordRegret(gym.make("SMDP-v0", model=model)), lambda _: coin.integers(2), 1500)
    assert regrets.mean() > 0
    assert agrees(regrets, regret_of_a_coin(model))


@pytest.mark.parametrize("observation", ["indices", "discrete", "features"])
@pytest.mark.parametrize("method", ["threshold", "lp"])
def test_an_optimal_plan_gets_exactly_zero(observation, method):
    env = gym.make("SMDP-v0", model=MODELS[1], observation=observation)
    assert not play(RecordRegret(env), planners.solve(env, method).policy, 50).any()


@pytest.mark.sliced(every=3)
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("model", MODELS)
def test_the_native_vector_environment(model, mode):
    env = RecordRegret(gym.make_vec("SMDP-v0", 2000, model=model, autoreset_mode=mode))
    assert isinstance(env, VectorWrapper)
    env.reset(seed=0)
    coin, regrets, count = np.random.default_rng(0), np.zeros((2, 2000)), np.zeros(2000, int)
    while count.min() < 2:
        _, _, ended, _, info = env.step(coin.integers(2, size=2000))
        assert ("regret" in info) == ended.any()
        if ended.any():
            for place in (info, info.get("final_info", info)):
                assert (place["_regret"] == ended).all()
                assert (place["regret"] == info["regret"] * ended).all()
            kept = ended & (count < 2)
            regrets[count[kept], kept] = info["regret"][kept]
            count += ended
            if mode is AutoresetMode.DISABLED:
                env.reset(options={"reset_mask": ended})
    assert all(agrees(each, regret_of_a_coin(model)) for each in regrets)


@needs_gymnasium(1, 1)
@pytest.mark.parametrize(
    ("kind", "mode"), [*(("sync", mode) for mode in MODES), ("async", "SameStep")]
)
def test_around_gymnasiums_vector_envs_it_is_the_same_as_on_each_copy(kind, mode):
    settings = {"model": MODELS[0], "vector_kwargs": pool_keywords(mode)}
    around = RecordRegret(gym.make_vec("SMDP-v0", 3, kind, **settings))
    within = gym.make_vec("SMDP-v0", 3, "sync", wrappers=[RecordRegret], **settings)
    seen = []
    for env in (around, within):
        env.reset(seed=0)
        seen.append([])
        for step, actions in enumerate(np.random.default_rng(0).integers(2, size=(100, 3))):
            _, _, ended, _, info = env.step(actions)
            seen[-1].append(list(info.get("final_info", info).get("regret", [])))
            chosen = ended * (mode is AutoresetMode.DISABLED) | [step % 7 == 0, False, False]
            if chosen.any():
                env.reset(options={"reset_mask": chosen})
        env.close()
    assert seen[0] == seen[1]
    assert any(map(any, seen[0]))


@pytest.mark.parametrize("order", [1, -1])
def test_infos_as_a_list(order):
    env = gym.make_vec("SMDP-v0", 20, model=EXITS)
    for wrapper in (RecordRegret, gym.wrappers.vector.DictInfoToList)[::order]:
        env = wrapper(env)
    env.reset(seed=0)
    _, rewards, _, _, infos = env.step(np.ones(20, int))
    assert [info["regret"] for info in infos] == pytest.approx(19.3 * (rewards == -30))


def test_wrappers_above_may_change_actions_and_rewards():
    env = RecordRegret(gym.make("SMDP-v0", model=EXITS))
    env = gym.wrappers.TransformAction(env, lambda action: 1 - action, None)
    env = gym.wrappers.TransformReward(env, lambda reward: 0.0)
    assert set(play(env, lambda _: 0, 30).round(9)) == {0, 19.3}


def test_a_truncated_episode_reports_nothing_and_leaves_nothing_behind():
    env = gym.wrappers.TimeLimit(inner := RecordRegret(gym.make("SMDPGrid-v0")), 5)
    env.reset(seed=0)
    steps = [env.step(0) for _ in range(5)]
    assert steps[-1][3]
    assert "regret" not in steps[-1][4]
    assert not play(inner, planners.solve(inner).policy, 1).any()


def test_a_limit_that_bites_only_from_a_chosen_start_gives_nan():
    model = Model.from_outcomes([(1, 0, 0, 1, 1), (2, 0, 1, 1, 1)], 2, start=1)
    single = RecordRegret(gym.make("SMDP-v0", model=model, max_episode_steps=1))
    vector = RecordRegret(gym.make_vec("SMDP-v0", 1, model=model, max_episode_steps=1))
    for env, action in ((single, 1), (vector, [1])):
        env.reset(options={"state": 2})
        assert np.isnan(env.step(action)[4]["regret"])
        env.reset()
        assert env.step(action)[4]["regret"] == 0


def test_the_monitor_of_stable_baselines():
    monitor = pytest.importorskip("stable_baselines3.common.monitor")
    env = RecordRegret(gym.make("SMDP-v0", model=EXITS))
    env = monitor.Monitor(env, info_keywords=("regret",))
    for seed in range(8):
        env.reset(seed=seed)
        episode = env.step(np.array(1))[4]["episode"]
        assert episode["regret"] == pytest.approx(19.3 * (episode["r"] == -30))


@pytest.mark.parametrize("copies", [None, 3])
def test_pickling_resumes_an_episode(copies):
    env = RecordRegret(gym.make_vec("SMDPGrid-v0", copies) if copies else gym.make("SMDPGrid-v0"))
    action = np.ones(copies, int) if copies else 1
    env.reset(seed=0)
    for _ in range(4):
        env.step(action)
    ends = []
    for each in (pickle.loads(pickle.dumps(env)), env):
        while "regret" not in (info := each.step(action)[4]):
            pass
        ends.append(info["regret"])
    assert np.all(ends[0] == ends[1])
    assert np.all(ends[0] > 0)


def test_the_spec_makes_it_again():
    spec = RecordRegret(gym.make("SMDPGrid-v0")).spec
    assert isinstance(
        gym.make(gym.envs.registration.EnvSpec.from_json(spec.to_json())), RecordRegret
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gym.make("SMDPGrid-v0", max_episode_steps=5), "TimeLimit"),
        (lambda: gym.make_vec("SMDPGrid-v0", 2, max_episode_steps=5), "time limit"),
        (lambda: gym.make_vec("SMDPGrid-v0", 2, "sync", max_episode_steps=5), "TimeLimit"),
        (lambda: gym.wrappers.StickyAction(gym.make("SMDPGrid-v0"), 0.2), "StickyAction"),
        (lambda: gym.make("CartPole-v1"), "needs an smdp-gym environment"),
        (lambda: EXITS, "needs an smdp-gym environment"),
        (lambda: gym.make_vec("CartPole-v1", 2), "wrap each copy"),
        (
            lambda: gym.vector.SyncVectorEnv(
                [lambda seed=seed: gym.make("SMDPGrid-v0", reward_seed=seed) for seed in (1, 2)]
            ),
            "another problem",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        RecordRegret(make())


def test_an_episode_that_began_before_the_wrapper_is_refused():
    for env, action in ((gym.make("SMDPGrid-v0"), 1), (gym.make_vec("SMDPGrid-v0", 2), [1, 1])):
        env.reset(seed=0)
        with pytest.raises(InputError, match="call reset first"):
            RecordRegret(env).step(action)


def test_every_step_gives_the_regret_so_far():
    running, final = (
        RecordRegret(gym.make("SMDPGrid-v0"), every_step=every) for every in (True, False)
    )
    running = gym.make(running.spec)
    for seed in range(3):
        so_far, last = [running.reset(seed=seed)[1]["regret"]], final.reset(seed=seed)[1]
        while "regret" not in last:
            so_far.append(running.step(0)[4]["regret"])
            last = final.step(0)[4]
        assert so_far == sorted(so_far)
        assert 0 == so_far[0] < so_far[-2] <= so_far[-1] == last["regret"]
        assert set(map(type, so_far)) == {np.float64}


@pytest.mark.parametrize("listed", [False, True])
def test_every_step_around_copies_is_the_same_as_on_each(listed):
    wrap, inner = partial(RecordRegret, every_step=True), gym.make_vec("SMDPGrid-v0", 3, "sync")
    as_list = gym.wrappers.vector.DictInfoToList if listed else lambda env: env
    pair = wrap(as_list(inner)), as_list(gym.make_vec("SMDPGrid-v0", 3, "sync", wrappers=[wrap]))
    np.testing.assert_equal(*(env.reset(seed=0) for env in pair))
    for actions in np.random.default_rng(0).integers(2, size=(60, 3)):
        np.testing.assert_equal(*(env.step(actions) for env in pair))
