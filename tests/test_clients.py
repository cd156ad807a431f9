"""What `make clients` checks, without its libraries."""

import ast
import re

import gymnasium as gym
import numpy as np
import pytest
from clients import SCRIPTS, check
from manual import ROOT

import planners


def test_make_clients_runs_every_recipe():
    targets = re.search(r"^CLIENTS := (.*)", (ROOT / "Makefile").read_text(), re.MULTILINE)[1]
    assert [f"train_{name}.py" for name in re.findall(r"client-(\w+)", targets)] == list(SCRIPTS)
    for script in SCRIPTS.values():
        ast.parse(script)


def test_a_wrong_value_and_a_poor_agent_both_fail():
    env = gym.make("SMDPRouting-v0", roads="three-exits")
    plan = planners.solve(env)

    def best(observations):
        return plan.policy.predict(observations)[0]

    assert check(env, best, plan.value, rounds=2).endswith("score 1.000")
    with pytest.raises(SystemExit, match="The rollout contradicts"):
        check(env, best, plan.value + 5, rounds=2)

    def always(observations):
        return np.ones(len(observations), int)

    with pytest.raises(SystemExit, match="The agent scores below"):
        check(env, always, planners.evaluate(env, always).value, rounds=2)
