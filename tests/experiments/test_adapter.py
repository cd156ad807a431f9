from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import VectorWrapper
from gymnasium.wrappers import vector as wrappers
from gymnasium_versions import MODES, needs_gymnasium, pool_keywords
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from smdp_experiments import SB3VecEnv
from smdp_gym import InputError
from smdp_gym.envs.versions import AutoresetMode

ID, COPIES = "SMDPRouting-v0", 4
KINDS = ["vector_entry_point", "sync"]


def make(kind, mode=AutoresetMode.NEXT_STEP, **keywords):
    restart = {"autoreset_mode": mode}
    restart = restart if kind == "vector_entry_point" else {"vector_kwargs": pool_keywords(mode)}
    return gym.make_vec(ID, COPIES, kind, **restart, **keywords)


def play(env, steps=40):
    env.seed(3)
    env.reset()
    for actions in np.random.default_rng(0).integers(2, size=(steps, COPIES)):
        yield env.step(actions)


@pytest.mark.sliced(every=6)
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("kind", "observation"),
    [("sync", "indices"), ("sync", "discrete"), ("sync", "features"), ("async", "indices")],
)
def test_it_plays_as_dummy_vec_env_does(kind, observation, mode):
    keywords = {"observation": observation, "max_episode_steps": 4}
    ours = SB3VecEnv(make(kind, mode, **keywords))
    theirs = DummyVecEnv([partial(gym.make, ID, **keywords)] * COPIES)
    for env in (ours, theirs):
        env.set_options([{}, {"state": theirs.envs[0].unwrapped.model.states[2]}, {}, {}])
    assert not ours.has_attr("nothing")
    cut_short = set()
    for mine, other in zip(play(ours), play(theirs), strict=True):
        for info in mine[3]:
            cut_short.add(info.get("TimeLimit.truncated"))
            info.setdefault("TimeLimit.truncated", False)
        np.testing.assert_equal(mine, other)
        np.testing.assert_equal(ours.reset_infos, theirs.reset_infos)
        np.testing.assert_equal(get_action_masks(ours), get_action_masks(theirs))
        assert ours.get_attr("offer") == theirs.get_attr("offer")
    assert cut_short == {None, False, True}
    ours.close()


def test_seeds_and_options_of_the_native_environment():
    env = SB3VecEnv(gym.make_vec("SMDPGrid-v0", 3))
    env.seed(5)
    assert (env.reset() == gym.make_vec("SMDPGrid-v0", 3).reset(seed=5)[0]).all()
    env.seed([9, 4, 9])
    assert (env.reset() == gym.make_vec("SMDPGrid-v0", 3).reset(seed=[9, 4, 9])[0]).all()
    env.set_options([{"state": 7}, {"state": 55}, {"state": 7}])
    assert env.reset()[:, 0].tolist() == [7, 55, 7]
    assert [offer.state for offer in env.get_attr("offer", [1, 2])] == [55, 7]
    assert [info["action_mask"].tolist() for info in env.reset_infos] == [[1, 1]] * 3
    env.set_options([{}])
    with pytest.raises(InputError, match="3 copies need as many options"):
        env.reset()


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("kind", KINDS)
@needs_gymnasium(1, 2)  # Before that, DictInfoToList cannot take episode statistics.
@pytest.mark.parametrize("outermost", [VectorWrapper, wrappers.DictInfoToList])
def test_statistics_and_rewards_pass_through_wrappers(outermost, kind, mode):
    inner = wrappers.TransformReward(make(kind, mode, max_episode_steps=4), lambda paid: 2 * paid)
    env = SB3VecEnv(outermost(wrappers.RecordEpisodeStatistics(inner)))
    plain = SB3VecEnv(make(kind, mode, max_episode_steps=4))
    totals, episodes = np.zeros((COPIES, 2)), 0
    for (_, rewards, ended, infos), bare in zip(play(env), play(plain), strict=True):
        assert (rewards == 2 * bare[1]).all()
        totals += np.column_stack((rewards, np.ones(COPIES)))
        for copy, info in enumerate(infos):
            statistics = info.pop("episode", None)
            np.testing.assert_equal(info, bare[3][copy])
            assert (statistics is not None) == ended[copy]
            if statistics:
                assert [statistics["r"], statistics["l"]] == totals[copy].tolist()
                totals[copy], episodes = 0, episodes + 1
    assert episodes > 20


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("wrapper", [wrappers.FlattenObservation, wrappers.NormalizeObservation])
def test_observation_wrappers_reach_first_and_final_observations(kind, wrapper):
    inner, plain = wrapper(make(kind)), SB3VecEnv(make(kind))
    if wrapper is wrappers.NormalizeObservation:
        episodes = sum(step[2].sum() for step in play(SB3VecEnv(inner)))
        assert inner.obs_rms.count == pytest.approx(41 * COPIES + episodes, abs=0.01)
        inner.update_running_mean = False
    env = SB3VecEnv(wrappers.RecordEpisodeStatistics(inner))
    for mine, bare in zip(play(env), play(plain), strict=True):
        assert (mine[0] == inner.observations(bare[0])).all()
        for copy in np.flatnonzero(bare[2]):
            final = np.tile(bare[3][copy]["terminal_observation"], (COPIES, 1))
            assert (mine[3][copy]["terminal_observation"] == inner.observations(final)[0]).all()


def test_one_restart_leaves_the_other_copies_running_returns():
    inner = wrappers.NormalizeReward(make("sync"), gamma=1)
    totals = np.zeros(COPIES)
    for _, bare in zip(play(SB3VecEnv(inner)), play(SB3VecEnv(make("sync"))), strict=True):
        totals = (totals + bare[1]) * ~bare[2]
        assert (inner.accumulated_reward == totals).all()


def test_what_cannot_work_is_refused():
    class Halved(VectorWrapper):
        def step(self, actions):
            observation, *rest = self.env.step(actions)
            return observation[:, :2], *rest

    with pytest.raises(InputError, match="NextStep"):
        list(play(SB3VecEnv(Halved(make("sync", AutoresetMode.SAME_STEP)))))
    timed = partial(gym.wrappers.TimeAwareObservation, flatten=False)
    with pytest.raises(InputError, match="FlattenObservation"):
        SB3VecEnv(make("sync", max_episode_steps=4, wrappers=[timed]))


def test_separate_copies_keep_their_own_attributes_and_wrappers():
    env = SB3VecEnv(make("sync", wrappers=[Monitor]))
    env.set_attr("tag", 0)
    env.set_attr("tag", 1, 2)
    assert env.get_attr("tag") == [0, 0, 1, 0]
    assert env.env_is_wrapped(Monitor) == [True] * COPIES


@pytest.mark.slow
def test_maskable_ppo_gets_one_mask_a_copy():
    env = SB3VecEnv(wrappers.FlattenObservation(make("vector_entry_point")))
    for _, _, ended, infos in play(env):
        shown = [env.reset_infos[copy] if ended[copy] else infos[copy] for copy in range(COPIES)]
        assert (get_action_masks(env) == [info["action_mask"] for info in shown]).all()
    assert MaskablePPO("MlpPolicy", env, n_steps=16, n_epochs=1).learn(64).num_timesteps == 64


@pytest.mark.sliced(every=2)
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("limit", [None, 3])
@pytest.mark.parametrize("name", [ID, "SMDPNetwork-v0"])
def test_a_bare_environment_plays_as_a_wrapped_one(name, limit, mode):
    made = partial(gym.make_vec, name, COPIES, autoreset_mode=mode, max_episode_steps=limit)
    bare, wrapped = SB3VecEnv(made()), SB3VecEnv(VectorWrapper(made()))
    for ours, theirs in zip(play(bare), play(wrapped), strict=True):
        np.testing.assert_equal((ours, bare.reset_infos), (theirs, wrapped.reset_infos))


def test_what_an_old_gymnasium_cannot_restart_is_refused(monkeypatch):
    monkeypatch.setattr("smdp_gym.envs.versions.HAS_AUTORESET_MODES", False)
    for env in (make("sync"), wrappers.RecordEpisodeStatistics(make("vector_entry_point"))):
        with pytest.raises(InputError, match="needs Gymnasium 1.1"):
            list(play(SB3VecEnv(env)))
