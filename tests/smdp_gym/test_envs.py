import pickle
import warnings
from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from gymnasium_versions import MODES, needs_gymnasium, pool_keywords
from reference import THREE_EXITS

import planners
from smdp_gym import InputError, Model, grid
from smdp_gym.envs.encodings import ENCODINGS
from smdp_gym.envs.registry import ENV_IDS, NETWORK_ID, PROBLEMS
from smdp_gym.envs.versions import AutoresetMode

EXITS = Model.from_outcomes(THREE_EXITS, 1)
# No chance anywhere: two phases in state 0, and a single action in state 1.
CERTAIN = Model.from_outcomes(
    [(0, 0, 0, 1, 1), (0, 1, 0, 1, 2), (0, 2, 1, 1, 4), (1, 0, 2, 1, 8)],
    horizon=3,
    start=0,
    terminal_rewards=[16, 32, 64],
    discount=0.5,
)


def make(env_id, **keywords):
    return gym.make(env_id, **({"model": EXITS} if env_id == "SMDP-v0" else {}), **keywords)


@pytest.mark.parametrize(
    ("env_id", "observation"), [*product(PROBLEMS, ENCODINGS), (NETWORK_ID, "features")]
)
def test_both_checkers_pass_without_a_warning(env_id, observation, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        env = make(env_id, observation=observation)
        check_env(env.unwrapped, skip_render_check=observation != "indices" and env_id in PROBLEMS)
        pytest.importorskip("stable_baselines3.common.env_checker").check_env(env)


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_steps_give_fresh_plain_objects_inside_the_space(env_id):
    env = make(env_id)
    (before, earlier), ended = env.reset(seed=0), False
    while not ended:
        observation, reward, ended, truncated, info = env.step(np.array(0))
        assert observation in env.observation_space
        assert (type(reward), type(ended), truncated) == (float, bool, False)
        assert not np.shares_memory(observation, before)
        assert not np.shares_memory(info["action_mask"], earlier["action_mask"])
        before, earlier = observation, info


def test_an_episode_step_by_step():
    env = gym.make("SMDP-v0", model=CERTAIN)
    assert env.reset()[0].tolist() == [0, 0, 0, 0]
    steps = [env.step(action) for action in (0, 0, 0)]
    assert [(o.tolist(), r, end, i["action_mask"].tolist()) for o, r, end, _, i in steps] == [
        ([0, 1, 0, 0], 0, False, [1, 1]),
        ([1, 0, 3, 1], 4, False, [0, 1]),
        ([2, 0, 3, 2], 0.5 * 8 + 0.25 * 64, True, [0, 0]),
    ]
    with pytest.raises(InputError, match="call reset"):
        env.step(1)


def test_the_rank_tells_rewards_apart():
    env = gym.make("SMDP-v0", model=EXITS)
    paid = {(env.reset(seed=seed)[0][4], env.step(1)[1]) for seed in range(20)}
    assert paid == {(0, -30), (1, -10)}


@pytest.mark.parametrize("action", [2, -1, 0.5, "1", None, np.array([0, 1]), np.nan])
def test_bad_actions(action):
    env = gym.make("SMDPGrid-v0").unwrapped
    env.reset()
    with pytest.raises(InputError, match="action must be 0"):
        env.step(action)


def test_the_start_option():
    assert gym.make("SMDPGrid-v0").reset(options={"state": "55"})[0][0] == 55
    assert set(gym.make_vec("SMDPGrid-v0", 5).reset(options={"state": 55})[0][:, 0]) == {55}
    for options, message in [({"state": "home"}, "terminal"), ({"stat": 0}, "no option 'stat'")]:
        with pytest.raises(InputError, match=message):
            make("SMDP-v0").reset(options=options)


@pytest.mark.parametrize("num_envs", [None, 3])
def test_pickling_resumes_an_episode(num_envs):
    env = gym.make_vec("SMDPGrid-v0", num_envs) if num_envs else gym.make("SMDPGrid-v0")
    reject = np.zeros(num_envs, int) if num_envs else 0
    env.reset(seed=3)
    env.step(reject)
    twin = pickle.loads(pickle.dumps(env))
    for _ in range(18):
        np.testing.assert_equal(twin.step(reject), env.step(reject))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("observation", "limit"), [("indices", None), ("indices", 1), ("discrete", 3), ("features", 4)]
)
def test_the_vector_environment_resets_as_gymnasiums_own_does(mode, observation, limit):
    keywords = {"model": CERTAIN, "observation": observation, "max_episode_steps": limit}
    ours = gym.make_vec("SMDP-v0", 4, autoreset_mode=mode, **keywords)
    theirs = gym.make_vec("SMDP-v0", 4, "sync", pool_keywords(mode), **keywords)
    for turn, actions in enumerate(np.random.default_rng(0).integers(0, 2, (60, 4))):
        if turn % 17 == 0:
            np.testing.assert_equal(ours.reset(), theirs.reset())
        step, expected = ours.step(actions), theirs.step(actions)
        ended = step[2] | step[3]
        if "final_obs" in expected[4]:
            final = np.stack(expected[4].pop("final_obs")[ended])
            np.testing.assert_equal(step[4].pop("final_obs")[ended], final)
        np.testing.assert_equal(step, expected)
        if mode is AutoresetMode.DISABLED and ended.any():
            with pytest.raises(InputError, match="has ended"):
                ours.step(actions)
            np.testing.assert_equal(
                ours.reset(options={"reset_mask": ended})[0],
                theirs.reset(options={"reset_mask": ended})[0],
            )


@needs_gymnasium(1, 2)  # Before that, these two wrappers of Gymnasium's do not go together.
@pytest.mark.parametrize("mode", MODES[:2])
def test_vector_wrappers_work(mode):
    env = gym.make_vec("SMDP-v0", 2, model=CERTAIN, autoreset_mode=mode)
    env = gym.wrappers.vector.DictInfoToList(gym.wrappers.vector.RecordEpisodeStatistics(env))
    env.reset(seed=[1, 2])
    infos = [env.step([1, 1])[4] for _ in range(3)][-1]
    assert [info["episode"]["r"] for info in infos] == [1 + 0.5 + 0.25 + 2] * 2


@pytest.mark.parametrize("mode", MODES[:2])
def test_a_copys_stream_depends_on_its_own_seed_alone(mode):
    def play(seed, disturb=None):
        env = gym.make_vec("SMDPGrid-v0", len(seed), autoreset_mode=mode)
        seen = [env.reset(seed=seed)[0]]
        for turn in range(60):
            if disturb and turn % 7 == 0:
                env.reset(**disturb, options={"reset_mask": np.arange(len(seed)) == 0})
            seen.append(env.step([turn % 2] * len(seed))[0])
        return np.stack(seen, axis=1).tolist()

    (seven,) = play([7])
    assert play([7, 7, 7]) == [seven] * 3
    assert [copy == seven for copy in play([None, 8, 7])] == [False, False, True]
    for seed in (None, 1, [1, 2]):
        assert play([3, 7], {"seed": seed})[1] == seven
    with pytest.raises(InputError, match="must list 2 seeds"):
        gym.make_vec("SMDPGrid-v0", 2).reset(seed=[1])


def test_a_list_of_seeds_gives_independent_episodes():
    plan = planners.solve(model := grid(3, 3, horizon=3))
    env = gym.make_vec("SMDP-v0", 4000, model=model)
    observations, returns, live = env.reset(seed=list(range(4000)))[0], np.zeros(4000), True
    while np.any(live):
        observations, rewards, ended, _, _ = env.step(plan.policy(observations))
        returns, live = returns + rewards * live, live & ~ended
    assert abs(returns.mean() - plan.value) < 4 * returns.std() / 4000**0.5


@pytest.mark.parametrize("num_envs", [None, 3])
def test_a_borrowed_environment_is_put_back(num_envs):
    env = gym.make_vec("SMDPGrid-v0", num_envs) if num_envs else gym.make("SMDPGrid-v0").unwrapped
    reject = np.zeros(num_envs, int) if num_envs else 0
    env.reset(seed=3)
    twin, indices, offer = pickle.loads(pickle.dumps(env)), env.indices(), env.offer
    with env.borrowed():
        env.step(reject)
        env.reset(seed=4)
        assert env.offer != offer
        env.place_at(indices)
        assert env.offer == offer
    for _ in range(3):
        for _ in range(25):
            np.testing.assert_equal(twin.step(reject), env.step(reject))
        np.testing.assert_equal(twin.reset(), env.reset())


def test_the_offer_and_the_masks():
    one, many = gym.make("SMDP-v0", model=CERTAIN), gym.make_vec("SMDP-v0", 2, model=CERTAIN)
    assert (one.unwrapped.offer, many.offer) == (None, (None, None))
    one.reset(), many.reset()
    for action, offer, mask in [
        (1, (0, 0, 0, 1, 1), [True, True]),
        (0, (0, 1, 0, 2, 1), [True, True]),
        (0, None, [False, True]),
        (1, None, [False, False]),
    ]:
        one.step(action), many.step([action] * 2)
        assert (one.unwrapped.offer, many.offer) == (offer, (offer, offer))
        assert one.unwrapped.action_masks().tolist() == mask
        assert many.action_masks().tolist() == [mask, mask]


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_stable_baselines3_makes_every_id_and_frames_keep_an_even_size(env_id):
    make_vec_env = pytest.importorskip("stable_baselines3.common.env_util").make_vec_env
    env = make_vec_env(env_id, env_kwargs={"model": CERTAIN} if env_id == "SMDP-v0" else {})
    env = env.envs[0]
    env.reset(seed=0)
    frames = [env.render()]
    while not env.step(1)[2]:
        pass
    frames.append(env.render())
    assert frames[0].shape == frames[1].shape
    assert (frames[0].shape[0] % 2, frames[0].shape[1] % 2, frames[0].dtype) == (0, 0, np.uint8)
    assert (frames[0] != frames[1]).any()


@pytest.mark.parametrize("label", ["x" * 5000, "東京" * 40, "$\\frac$\n\x1b\ud800", ("a", 1.5)])
def test_any_label_stays_inside_the_frame(label):
    model = Model.from_outcomes([(label, label, label, 1, 3), (label, "cab", "b", 1, 0)], 1)
    env = gym.make("SMDP-v0", model=model, render_mode="rgb_array")
    env.reset()
    frame = env.render()
    assert (frame[:, :16] == 255).all()
    # White letters would hide on the margin, so look at the rim of the state's box.
    assert (frame[205:255, 17:20] == (0xD1, 0x34, 0x2F)).all()
    assert (frame[205:255, 20:240] > 160).all(axis=2).any()  # Thin strokes are not pure white.


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_an_unknown_keyword_is_a_type_error_in_pythons_words(env_id):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as caught:
        make(env_id, frameskip=1)
    assert isinstance(caught.value, InputError)


def test_a_spec_survives_json_or_says_how(tmp_path):
    with pytest.raises(TypeError, match=r"model\.save"):
        make("SMDP-v0").spec.to_json()
    EXITS.save(tmp_path / "exits.smdp")
    spec = gym.make("SMDP-v0", model=tmp_path / "exits.smdp", observation="features").spec
    env = gym.make(EnvSpec.from_json(spec.to_json())).unwrapped
    assert (env.model, env.encoding.name) == (EXITS, "features")


def test_bad_vector_actions():
    env = gym.make_vec("SMDPGrid-v0", 2)
    env.reset()
    for actions, message in [([0, 2], "copy 1 must be 0"), ([0], r"shape \(2,\)")]:
        with pytest.raises(InputError, match=message):
            env.step(actions)


def test_a_text_frame_shows_rewards_agent_and_offer():
    env = gym.make("SMDPGrid-v0", height=2, width=2, success=1.0, render_mode="ansi")
    env.reset(options={"state": 0})
    rewards = np.random.default_rng(0).uniform(0, 100, (10, 4))
    lines = env.render().splitlines()
    assert lines[0] == f"Epoch 0, state 0: being here pays {rewards[0, 0]:.6g}"
    assert lines[1] == "On offer: down, which leads to 2"
    assert lines[2:4] == [
        "[{:3.0f}] {:3.0f} ".format(*rewards[0]),
        "({:3.0f}) {:3.0f} ".format(*rewards[0, 2:]),
    ]
    env.step(1)
    assert f"[{rewards[1, 2]:3.0f}]" in env.render()


def test_a_reward_by_state_is_not_shown_as_the_offers():
    model = Model.from_outcomes([("a", "bus", "b", 1, 3), ("a", "cab", "c", 1, 3)], 1)
    env = gym.make("SMDP-v0", model=model, render_mode="ansi")
    env.reset()
    assert env.render() == "Epoch 0, state a: being here pays 3\nOn offer: bus, which leads to b\n"


def test_other_models_render_their_labels_as_plain_text():
    model = Model.from_outcomes([("a\x1b[2J", "bus", "b", 1, 3), ("a\x1b[2J", "cab", "b", 1, 0)], 1)
    env = gym.make("SMDP-v0", model=model, render_mode="ansi")
    env.reset()
    assert env.render() == "Epoch 0, state a\\x1b[2J\nOn offer: bus, which leads to b and pays 3\n"
    with pytest.raises(InputError, match="render_mode must be 'ansi' or 'rgb_array', not"):
        gym.make_vec("SMDP-v0", model=model, render_mode="human")


def test_an_image_puts_the_agent_in_its_cell():
    env = gym.make_vec("SMDP-v0", 1, model=grid(), render_mode="rgb_array")
    env.reset(seed=0, options={"state": 27})
    (frame,) = env.render()
    row, column = np.argwhere((frame == (0xD1, 0x34, 0x2F)).all(axis=2)).mean(axis=0)
    assert ((row - (len(frame) - 440)) // 44, column // 44) == (2, 7)


def test_the_package_registers_itself_and_loads_nothing_heavy(python):
    printed = python("""
        import sys, gymnasium as gym
        if __name__ == "__main__":
            env = gym.make("smdp_gym:SMDPGrid-v0")
            env.reset(); env.step(1)
            print(sorted({"numba", "torch", "scipy", "matplotlib"} & set(sys.modules)))
            envs = gym.make_vec("smdp_gym:SMDPGrid-v0", 2, "async", {"context": "spawn"})
            print(envs.reset()[0].shape)
            envs.close()
    """)
    assert printed == "[]\n(2, 4)"


def test_the_vector_environment_answers_for_its_copies_as_gymnasiums_own_does():
    ours, theirs = (
        gym.make_vec("SMDP-v0", 2, kind, model=CERTAIN) for kind in ("vector_entry_point", "sync")
    )
    for env in (ours, theirs):
        env.reset(seed=0)
        env.step([0, 0])
        env.step([0, 1])
    assert ours.call("render") == (None, None)
    ours.set_attr("render_mode", ["ansi", "ansi"])
    for copy in theirs.envs:
        copy.unwrapped.render_mode = "ansi"
    for name in ("offer", "render", "model", "render_mode", "action_space", "observation_space"):
        assert ours.get_attr(name) == theirs.get_attr(name)
    np.testing.assert_equal(ours.call("action_masks"), theirs.call("action_masks"))
    assert len(gym.make_vec(NETWORK_ID, 3).get_attr("network")) == 3


def test_what_the_copies_cannot_answer_or_take_is_refused():
    env = gym.make_vec("SMDPGrid-v0", 2)
    for name in ("reset", "np_random", "network", "nothing"):
        with pytest.raises(AttributeError, match=f"but no '{name}'"):
            env.call(name)
    with pytest.raises(InputError, match="only render_mode, not 'model'"):
        env.set_attr("model", CERTAIN)
    for values in ("human", ["ansi", None], ["ansi"]):
        with pytest.raises(InputError, match="share one render_mode"):
            env.set_attr("render_mode", values)


@pytest.mark.parametrize("env_id", ["SMDPGrid-v0", NETWORK_ID])
@pytest.mark.parametrize("mode", ["SameStep", "Disabled"])
def test_a_mode_that_gymnasium_lacks_is_refused(env_id, mode, monkeypatch):
    monkeypatch.setattr("smdp_gym.envs.versions.HAS_AUTORESET_MODES", False)
    with pytest.raises(InputError, match=f'"{mode}" needs Gymnasium 1.1'):
        gym.make_vec(env_id, 2, autoreset_mode=mode)
