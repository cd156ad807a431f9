"""A view's depth, and the seeds of many grids, reach all that makes environments."""

from pathlib import Path

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from smdp_experiments import train_ppo


def small_grids(**keywords):
    return gym.make("SMDPGrid-v0", height=2, width=3, reward_seed=range(3), **keywords)


def test_ppo_trains_at_the_depth_of_its_environment():
    env = small_grids(observation="view", view_depth=1)
    assert train_ppo(env, steps=1).observation_space == env.observation_space


def test_a_range_of_seeds_goes_through_json():
    env = small_grids()
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.model == env.unwrapped.model


def test_the_command_takes_a_depth(smdp):
    (width,) = small_grids(observation="view", view_depth=1).observation_space.shape
    source = f"def policy(views):\n    return views[:, 0] * 0 + (views.shape[1] == {width})\n"
    Path("by_width.py").write_text(source)
    command = "simulate SMDPGrid-v0 --set observation=view --policy by_width:policy --json"

    def mean(depth):
        return smdp(*command.split(), "--episodes", 50, "--set", f"view_depth={depth}").json["mean"]

    assert mean(1) != mean(2) == mean(3)
