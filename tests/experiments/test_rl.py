import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium_versions import MODES
from reference import THREE_EXITS, agrees, roll_out_vector
from stable_baselines3 import DQN, PPO

import planners
from smdp_experiments import RegretCallback, SB3VecEnv, load_agent, score, train_ppo
from smdp_experiments.agents.settings import SETTINGS
from smdp_experiments.scoring import ReferenceValues
from smdp_gym import InputError, Model, grid

SMALL = grid(3, 3, horizon=3)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_stock_agents_train_unwrapped_and_are_evaluated_exactly(algorithm, tmp_path):
    env = gym.make("SMDPGrid-v0")
    keywords = {"n_steps": 128} if algorithm is PPO else {"exploration_final_eps": 0.4}
    agent = algorithm("MlpPolicy", env, seed=0, **keywords).learn(256)
    assert env.unwrapped.step(agent.predict(env.reset()[0])[0])[0] in env.observation_space
    for greedy in (True, False):
        # An exploring DQN tosses one coin for a whole batch, so it needs many small batches.
        copies, batches = (1, 150) if algorithm is DQN and not greedy else (600, 1)
        envs = gym.make_vec("SMDPGrid-v0", copies)
        value = planners.evaluate(env, agent, deterministic=greedy).value
        returns = [
            roll_out_vector(envs, lambda o, g=greedy: agent.predict(o, deterministic=g)[0], seed)
            for seed in range(batches)
        ]
        assert agrees(np.concatenate(returns), value)
        assert agrees(planners.simulate(env, agent, deterministic=greedy).returns, value)
    assert value != planners.evaluate(env, agent).value
    agent.save(tmp_path / "agent.zip")
    assert type(load_agent(tmp_path / "agent.zip")) is algorithm
    with pytest.raises(InputError, match="another problem"):
        planners.evaluate(SMALL, agent)


@pytest.mark.parametrize("mode", MODES)
def test_the_adapter_resets_in_the_same_step(mode):
    env = SB3VecEnv(gym.make_vec("SMDPGrid-v0", 3, horizon=2, autoreset_mode=mode))
    env.reset()
    for _ in range(2):
        assert not env.step(np.ones(3))[2].any()
        observations, _, ended, infos = env.step(np.ones(3))
        assert ended.all()
        assert observations[:, 3].tolist() == [0, 0, 0]
        assert [info["terminal_observation"][2:].tolist() for info in infos] == [[100, 2]] * 3


def test_ppo_learns_and_keeps_its_value_through_a_file(tmp_path):
    threads, callback = torch.get_num_threads(), RegretCallback(SMALL, 30_000)
    agent = train_ppo(SMALL, 65_536, callback=callback)
    assert torch.get_num_threads() == threads
    assert agent.gamma == 1
    assert score(SMALL, agent) > 0.85
    assert [point["steps"] for point in callback.history] == [0, 30_208, 60_160, 65_536]
    agent.save(tmp_path / "agent.zip")
    value = planners.evaluate(SMALL, load_agent(tmp_path / "agent.zip")).value
    assert callback.history[-1]["value"] == value
    assert callback.history[-1]["regret"] == planners.solve(SMALL).value - value


def test_scores():
    exits = Model.from_outcomes(THREE_EXITS, 1)
    assert score(grid(), planners.solve_standard(grid())) == pytest.approx(0.63, abs=0.005)
    assert score(exits, lambda batch: batch[:, 4] == 0) < 0
    assert score(Model.from_outcomes([(*row[:4], 0) for row in THREE_EXITS], 1), lambda _: 1) == 1


def test_a_negative_regret_is_not_clamped():
    measures = ReferenceValues(random=0, standard=1, optimal=2).measures(3)
    assert (measures["regret"], measures["score"]) == (-1, 1.5)


def test_no_baseline_discounts_a_rejection():
    assert {each["gamma"] for each in SETTINGS.values() if "algorithm" in each} == {1}
