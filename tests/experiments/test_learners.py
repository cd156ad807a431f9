import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv

import planners
import smdp_gym
from smdp_experiments import Arena, score
from smdp_experiments.agents.settings import SETTINGS
from smdp_experiments.bench.running.agents import make_baseline, open_arena
from smdp_experiments.bench.running.meter import Meter
from smdp_experiments.bench.tasks.suites import GROUPS, TASKS
from smdp_experiments.scoring import ReferenceValues
from smdp_gym.envs.versions import AutoresetMode


def unlimited(model):
    return open_arena(model, 0, Meter(model, lambda steps: None, alarm=None))


class ThreeExits(gym.Env):
    """The three-exit street, written out with nothing but the Gymnasium interface."""

    observation_space = gym.spaces.MultiDiscrete([2, 2, 3, 2, 2])
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self._show(0), {}

    def _show(self, phase):
        self._phase, self._clear = phase, int(self.np_random.random() < (0.5, 0.7, 0.6)[phase])
        return np.array([0, phase, 1, 0, self._clear])

    def step(self, action):
        if not action:
            observation = self._show(self._phase + 1)
            if self._phase == 1:
                return observation, 0.0, False, False, {}
        cost = ((30, 10), (40, 8), (35, 5))[self._phase][self._clear]
        return np.array([1, 0, 2, 1, 0]), -float(cost), True, False, {}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SETTINGS if "observation" not in SETTINGS[name]])
def test_a_baseline_learns_on_a_stand_in_that_has_no_model(name):
    model = smdp_gym.routing("three-exits")
    stand_in = Arena(
        ThreeExits.observation_space,
        ThreeExits.action_space,
        ThreeExits,
        lambda count: SyncVectorEnv([ThreeExits] * count),
    )
    agent = make_baseline(name, stand_in, 0)
    agent.learn({"a2c": 80_000, "dqn": 40_000}.get(name, 25_000))
    # The two best rules differ in one close call, and score 1 and 0.95.
    assert score(model, agent) > 0.94


def test_no_attribute_leads_from_an_arena_to_the_model():
    arena = unlimited(smdp_gym.grid(3, 3))
    env, vector = arena.make_env(), arena.make_vec(2)
    handed = [arena, env, vector, env.reset(), env.step(1), vector.reset(), vector.step([0, 1])]
    seen = {}
    while handed:
        if id(thing := handed.pop()) not in seen:
            seen[id(thing)] = thing
            handed += getattr(thing, "__dict__", {}).values()
            handed += thing.values() if isinstance(thing, dict) else ()
            handed += thing if isinstance(thing, list | tuple) else ()
    assert len(seen) > 20
    kinds = {type(thing) for thing in seen.values()} - {AutoresetMode}  # Ours, under Gymnasium 1.0.
    homes = {kind.__module__.partition(".")[0] for kind in kinds}
    assert not homes & {"smdp_gym", "planners"}
    assert env.unwrapped is env
    with pytest.raises(smdp_gym.InputError, match="no reset options"):
        env.reset(options={"state": 0})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "steps", "least"),
    [("grid-v0", 100_000, 0.99), ("admissions-v0", 20_000, 0.98), ("frozen-lake-v0", 30_000, 0.9)],
)
def test_the_model_based_learner_needs_few_steps(task, steps, least):
    model = TASKS[task].build()
    agent = make_baseline("model-based", unlimited(model), 0)
    agent.learn(steps)
    assert score(model, agent) > least


def test_looking_is_worth_nothing_in_the_control_alone():
    for name, task in TASKS.items():
        references = ReferenceValues.of(task.build())
        assert (references.score(references.standard) > 1 - 1e-9) == (name == "certain-grid-v0")


def test_the_grid_task_is_the_registered_grid():
    assert planners.solve(TASKS["grid-v0"].build()).value == pytest.approx(748.7955348034587)
    assert set(GROUPS["quick"]) < set(GROUPS["all"]) == set(TASKS)
