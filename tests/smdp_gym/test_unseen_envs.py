"""Unseen phases in the environments, and in what plays them."""

import copy
import io
import math
import pickle
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common import env_checker

import planners
import smdp_gym
from smdp_experiments import Arena, SB3VecEnv
from smdp_experiments.bench.running.agents import make_baseline, open_arena
from smdp_experiments.bench.running.meter import Meter
from smdp_experiments.bench.tasks.hardness import hardness
from smdp_gym import Distribution, Model, Unseen

pytestmark = pytest.mark.filterwarnings("ignore:.*use one Distribution")
ENCODINGS = "indices", "discrete", "features"


def mixed(horizon=3, discount=0.9):
    """Unseen phases first, later and in a row, among shown ones; a horizon makes them vary."""

    def actions(state, epoch=0):
        price = Distribution([1, 4, 9], [0.3, 0.4, 0.3])
        bet = [("a", 0.3, 8), ("b", 0.5, price), ("c", 0.2, -2)]
        return {
            "a": {
                "bet": bet if epoch == 1 else Unseen(bet),
                "look": [("a", 0.5, price), ("b", 0.5, 2)],
                "leap": Unseen([("b", 0.6, 7), ("end", 0.4, 0)]),
                "hop": Unseen([("c", 1, price)]),
                "rest": [("a", 1, 1)],
            },
            "b": {
                "look": [("a", 0.5, 0), ("c", 0.5, 6)],
                "bet": Unseen(bet),
                "rest": [("b", 1, 0)],
            },
            "c": {"hop": Unseen([("a", 0.5, 3), ("b", 0.5, 0)])},
            "end": {},
        }[state]

    function = actions if horizon else lambda state: actions(state)
    return Model.from_function(
        function, horizon, start="a", discount=discount, time_varying=bool(horizon)
    )


MODELS = pytest.mark.parametrize("horizon", [3, None])


def make(model, **options):
    return gym.make("SMDP-v0", model=model, **options).unwrapped


def first_episodes(envs, policy):
    """Each copy's first return, and its regret if that is recorded."""
    observations, _ = envs.reset(seed=0)
    returns, regrets = np.zeros((2, envs.num_envs))
    playing = np.ones(envs.num_envs, bool)
    while playing.any():
        observations, rewards, ended, _, info = envs.step(policy(observations))
        returns += rewards * playing
        regrets += info.get("regret", 0) * playing
        playing &= ~ended
    return returns, regrets


def assert_mean(samples, expected):
    assert abs(np.mean(samples) - expected) < 4 * np.std(samples) / math.sqrt(len(samples))


def test_an_unseen_phase_is_a_choice_that_shows_nothing():
    env = make(model := mixed())
    observation, info = env.reset(seed=0)
    for phase, action in enumerate(["bet", "look", "leap", "hop"]):
        unseen = action != "look"
        assert observation[1] == phase
        assert (observation[2] == model.n_states) == unseen
        assert info["action_mask"].tolist() == env.action_masks().tolist() == [1, 1]
        assert env.offer.action == action
        assert (env.offer.next_state is None) == math.isnan(env.offer.reward) == unseen
        twin = pickle.loads(pickle.dumps(copy.deepcopy(env)))
        observation, reward, _, _, info = env.step(0)
    assert (model.states[observation[0]], reward) == ("a", 1)
    observation, reward, _, _, info = twin.step(1)
    assert model.states[observation[0]] == "c"
    assert reward in (1, 4, 9)
    assert (info["action_mask"].tolist(), twin.offer) == ([0, 1], None)


@MODELS
@pytest.mark.parametrize("name", ENCODINGS)
def test_encodings_round_trip_and_agree_in_both_environments(name, horizon):
    env = make(model := mixed(horizon), observation=name)
    rng, met, indices, masks = np.random.default_rng(0), [], [], []
    for seed in range(60):
        (observation, _), ended = env.reset(seed=seed), False
        while True:
            assert env.observation_space.contains(observation)
            met.append(observation), indices.append(env.indices()[0])
            masks.append(env.action_masks())
            if ended:
                break
            observation, _, ended, _, _ = env.step(int(rng.random() < 0.3))
    met, indices, masks = map(np.array, (met, indices, masks))
    assert np.array_equal(env.encoding.decode(met), indices)
    assert np.array_equal(env.encoding.encode(indices), met)
    assert set(indices[indices[:, 2] == model.n_states, 1]) == {0, 1, 2, 3}

    playing = masks[:, 1]
    envs = gym.make_vec("SMDP-v0", int(playing.sum()), model=model, observation=name)
    envs.place_at(indices[playing])
    assert np.array_equal(envs.action_masks(), masks[playing])
    assert [offer is not None for offer in envs.offer] == masks[playing, 0].tolist()
    observations, *_, info = envs.step(np.zeros(envs.num_envs, int))
    assert np.array_equal(envs.encoding.decode(observations), envs.indices())
    assert info["action_mask"][envs.indices()[:, 1] > 0].all()
    for row, mask in list(zip(indices[playing], masks[playing], strict=True))[:30]:
        env.place_at(row)
        assert np.array_equal(env.action_masks(), mask)


def test_a_shown_phase_cannot_be_placed_as_unseen():
    env = make(model := mixed())
    with pytest.raises(smdp_gym.InputError, match="no observation of this model"):
        env.place_at([0, 1, model.n_states, 0, 0])


@pytest.mark.parametrize("name", ENCODINGS)
def test_the_checkers_pass(name):
    check_env(make(mixed(), observation=name), skip_render_check=True)
    env_checker.check_env(make(mixed(), observation=name))


@MODELS
def test_rollouts_and_regret_match_exact_values(horizon):
    plan = planners.solve(model := mixed(horizon, 0.7))
    envs = planners.RecordRegret(gym.make_vec("SMDP-v0", 300, model=model))
    returns, regrets = first_episodes(envs, plan.policy)
    assert_mean(returns, plan.value)
    assert not regrets.any()

    def third(observation):
        return (np.asarray(observation)[..., 1] == 2).astype(int)

    value = planners.evaluate(model, third).value
    returns, regrets = first_episodes(envs, third)
    assert_mean(returns, value)
    assert_mean(regrets, plan.value - value)

    env, regrets = planners.RecordRegret(gym.make("SMDP-v0", model=model)), []
    for seed in range(300):
        observation, info = env.reset(seed=seed)
        while "regret" not in info:
            observation, *_, info = env.step(third(observation))
        regrets.append(info["regret"])
    assert_mean(regrets, plan.value - value)


def test_with_every_action_unseen_the_grid_is_the_ordinary_mdp():
    model = smdp_gym.grid()
    plan = planners.solve(model := model.replace(unseen=model.actions))
    assert plan.value == pytest.approx(663.9734180285565, rel=1e-12)
    returns, _ = first_episodes(gym.make_vec("SMDP-v0", 200, model=model), plan.policy)
    assert_mean(returns, 663.9734180285565)


def test_a_frame_names_the_unseen_action():
    env = make(mixed(), render_mode="ansi")
    env.reset(seed=0)
    assert "On offer: bet, unseen until it is accepted" in env.render()


def exits(*unseen):
    return smdp_gym.routing("three-exits").replace(unseen=[f"Exit {each}" for each in unseen])


def test_features_say_which_unseen_action_is_on_offer():
    env = make(exits(1, 2), observation="features")
    assert env.reset(seed=0)[0][-2:].tolist() == [1, -1]
    assert env.step(0)[0][-2:].tolist() == [1, 0]
    assert env.step(0)[0][-2:].tolist() == [0, 0]


def test_the_adapter_hands_on_the_masks_of_unseen_phases():
    envs = SB3VecEnv(gym.make_vec("SMDP-v0", 2, model=exits(1, 2)))
    envs.reset()
    envs.step(np.array([0, 1]))
    assert np.array_equal(envs.env_method("action_masks"), np.ones((2, 2)))


def test_the_meter_and_hardness_count_unseen_decisions():
    # Exit 2 costs 17.6 on average, and Exit 3 costs 17.
    model = exits(2)
    meter = Meter(model, lambda steps: None, alarm=None)
    env = open_arena(model, 0, meter).make_env()
    env.reset()
    env.step(0)
    before = meter.reading()["online_regret"]
    env.step(1)
    assert meter.reading()["online_regret"] - before == pytest.approx(0.6)
    found = hardness(model)
    assert (found.decisions, found.smallest_gap) == (3, pytest.approx(0.6))


def test_play_prices_an_unseen_choice(smdp, monkeypatch):
    exits(1, 2).save("exits.smdp")
    monkeypatch.setattr(sys, "stdin", io.StringIO("n\ny\n"))
    out = smdp("play", "exits.smdp").out
    assert "On offer is Exit 1: unseen, costs 20 on average." in out
    assert "Exit 2 (unseen, costs 17.6 on average)" in out
    assert "Your choices cost 0.6 in expectation" in out


@pytest.mark.parametrize("name", ["model-based", "q-learning", "optimistic"])
def test_a_tabular_baseline_takes_good_bets_and_passes_bad_ones(name):
    def actions(state):
        def bet(prize):
            return Unseen([("end", 0.5, prize), ("end", 0.5, 0)])

        return {
            "start": {"go": [("first", 0.3, 0), ("later", 0.3, 0), ("never", 0.4, 0)]},
            "first": {"bet": bet(10), "keep": [("end", 1, 2)]},
            "later": {"bad": bet(2), "look": bet(8).outcomes, "bet": bet(10), "keep": bet(2)},
            "never": {"bet": bet(2), "keep": [("end", 1, 4)]},
            "end": {},
        }[state]

    model = Model.from_function(actions, 2, start="start")
    env = make(model)
    makers = lambda: make(model), lambda count: gym.make_vec("SMDP-v0", count, model=model)
    agent = make_baseline(name, Arena(env.observation_space, env.action_space, *makers), 0)
    agent.learn(6000)
    assert planners.evaluate(model, agent).value == pytest.approx(0.3 * 5 + 0.3 * 6.5 + 0.4 * 4)
