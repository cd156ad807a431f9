"""Blind phases in the environments, and in what plays them."""

import copy
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import planners
import smdp_gym
from smdp_gym import Distribution, Model, Unseen

ENCODINGS = "indices", "discrete", "features"


def mixed(horizon=3, discount=0.9):
    """Blind phases first, later and in a row, among shown ones; a horizon makes them vary."""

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


def test_a_blind_phase_is_a_choice_that_shows_nothing():
    env = make(model := mixed())
    observation, info = env.reset(seed=0)
    for phase, action in enumerate(["bet", "look", "leap", "hop"]):
        blind = action != "look"
        assert observation[1] == phase
        assert (observation[2] == model.n_states) == blind
        assert info["action_mask"].tolist() == env.action_masks().tolist() == [1, 1]
        assert env.offer.action == action
        assert (env.offer.next_state is None) == math.isnan(env.offer.reward) == blind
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


def test_a_shown_phase_cannot_be_placed_as_blind():
    env = make(model := mixed())
    with pytest.raises(smdp_gym.InputError, match="no observation of this model"):
        env.place_at([0, 1, model.n_states, 0, 0])


@pytest.mark.parametrize("name", ENCODINGS)
def test_the_checkers_pass(name):
    check_env(make(mixed(), observation=name), skip_render_check=True)


@MODELS
def test_rollouts_and_regret_match_exact_values(horizon):
    plan = planners.solve(model := mixed(horizon, 0.7))
    envs = planners.RecordRegret(gym.make_vec("SMDP-v0", 600, model=model))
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


def test_a_frame_names_the_blind_action():
    env = make(mixed(), render_mode="ansi")
    env.reset(seed=0)
    assert "On offer: bet, unseen until it is accepted" in env.render()
