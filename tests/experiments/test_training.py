import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from reference import agrees
from sb3_contrib import ARS, QRDQN, TRPO, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.callbacks import CallbackList, EvalCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import planners
from smdp_experiments import RegretCallback, SB3VecEnv, load_agent, score, train_ppo
from smdp_gym import InputError, Notice, grid

ID = "SMDPAdmissions-v0"
BRIEF = {"n_steps": 32, "batch_size": 32, "n_epochs": 1, "seed": 0, "gamma": 1}


def features():
    return gym.make(ID, observation="features")


def test_one_rollout_learns_with_any_callbacks_and_true_returns():
    model, calls = grid(3, 3, horizon=3), []
    judge = EvalCallback(Monitor(gym.make("SMDP-v0", model=model)), eval_freq=16, verbose=0)
    curve, before = RegretCallback(model), judge.eval_env
    callbacks = [CallbackList([judge]), curve, lambda *_: calls.append(1) is None]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        agent = train_ppo(model, 8192, callback=callbacks)
        returns, _ = evaluate_policy(agent, agent.get_env(), 2048, return_episode_rewards=True)
    assert (len(calls), judge.eval_env) == (32, before)
    assert judge.best_mean_reward > 50
    assert curve.history[-1]["score"] > curve.history[0]["score"]
    assert agrees(np.array(returns), curve.history[-1]["value"])
    with pytest.raises(InputError, match="callback must be"):
        train_ppo(model, 1, callback="eval")


@pytest.mark.parametrize("observation", ["features", "discrete"])
def test_training_keeps_the_encoding_and_names_dropped_wrappers(observation):
    env = gym.make("SMDPRouting-v0", roads="three-exits", observation=observation)
    with pytest.warns(Notice, match="trains without TransformReward"):
        agent = train_ppo(gym.wrappers.TransformReward(env, abs), 1)
    assert agent.observation_space == env.observation_space
    assert score(env, agent) > 0


@pytest.mark.slow
def test_the_callback_leaves_training_alone_and_uses_the_agents_statistics():
    def train(problem):
        env = VecNormalize(SB3VecEnv(gym.make_vec(ID, 2, observation="features")))
        callback = problem and RegretCallback(problem(env), 50)
        agent = PPO("MlpPolicy", env, **BRIEF).learn(128, callback)
        return agent, torch.nn.utils.parameters_to_vector(agent.policy.parameters()), callback

    agent, weights, _ = train(None)
    other = VecNormalize(DummyVecEnv([features]))
    other.obs_rms.mean += 5
    for problem in (lambda env: env, lambda _: other):
        _, watched, callback = train(problem)
        assert torch.equal(watched, weights)
        assert callback.history[-1]["score"] == score(agent.get_env(), agent)
    assert (other.obs_rms.mean == 5).all()


def test_a_wrapper_gets_one_notice():
    env = gym.wrappers.TransformReward(gym.make(ID), abs)
    with pytest.warns(Notice, match="TransformReward") as said:
        agent = PPO("MlpPolicy", env, **BRIEF).learn(64, RegretCallback(env, 16))
    with pytest.warns(Notice, match="TransformReward") as said_by_score:
        score(env, agent)
    assert len(said) == len(said_by_score) == 1


def test_score_can_give_a_function_wrapped_observations():
    env = gym.make(ID)
    turned = gym.wrappers.TransformObservation(env, np.flip, None)
    expected = score(env, lambda batch: batch[:, -1] > 5)
    assert score(turned, lambda batch: batch[:, 0] > 5, wrapped=True) == expected


def test_the_callback_refuses_memory_before_the_first_step():
    agent = RecurrentPPO("MlpLstmPolicy", features(), **BRIEF)
    with pytest.raises(InputError, match="RecordRegret"):
        agent.learn(32, RegretCallback(features()))
    assert agent.num_timesteps == 0
    with pytest.raises(InputError):
        planners.evaluate(features(), agent)


@pytest.mark.parametrize(
    ("algorithm", "policy"), [(MaskablePPO, "MlpPolicy"), (RecurrentPPO, "MlpLstmPolicy")]
)
def test_agents_of_sb3_contrib_load_as_what_they_are(algorithm, policy, tmp_path, monkeypatch):
    algorithm(policy, features(), **BRIEF).save(tmp_path / "agent.zip")
    assert type(load_agent(tmp_path / "agent.zip")) is algorithm
    for name in [name for name in sys.modules if name.startswith("sb3_contrib")]:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(InputError, match="pip install sb3-contrib"):
        load_agent(tmp_path / "agent.zip")


@pytest.mark.parametrize("is_subclassed", [False, True])
@pytest.mark.parametrize("algorithm", [A2C, DQN, PPO, QRDQN, TRPO, MaskablePPO, RecurrentPPO])
def test_an_agent_loads_as_its_own_algorithm(algorithm, is_subclassed, tmp_path):
    stock = algorithm.policy_aliases["MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy"]

    class Own(stock):
        pass

    keywords = {"buffer_size": 10} if algorithm in (DQN, QRDQN) else {}
    agent = algorithm(Own if is_subclassed else stock, features(), **keywords)
    agent.save(tmp_path / "agent.zip")
    loaded = load_agent(tmp_path / "agent.zip")
    assert type(loaded) is algorithm
    assert np.array_equal(loaded.policy.parameters_to_vector(), agent.policy.parameters_to_vector())


def test_an_agent_of_another_algorithm_is_refused(tmp_path):
    ARS("MlpPolicy", features()).save(tmp_path / "agent.zip")
    with pytest.raises(InputError, match="whose policy is ARSPolicy, is none of TRPO, PPO"):
        load_agent(tmp_path / "agent.zip")
