"""A time limit is dropped only if no episode can reach it."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from reference import agrees

import planners
from smdp_gym import InputError, Model, Notice

TAKE = planners.offer_policy(lambda offer: True)
# The longest way through the first epoch ends at once; a shorter one leads to a loop.
ROWS = [("s", "stay", "q", 1, 0), *[("s", action, "end", 1, 0) for action in "bcd"]]
ROWS += [("q", "go", "q", 0.99, 1), ("q", "go", "end", 0.01, 1)]


@pytest.mark.sliced(every=4)
@pytest.mark.parametrize(("horizon", "discount"), [(None, 1), (None, 0.9), (50, 1), (50, 0.9)])
@pytest.mark.parametrize("mode", [None, "vector_entry_point", "sync"])
def test_a_loop_behind_a_short_first_epoch(mode, horizon, discount):
    keywords = {"model": Model.from_outcomes(ROWS, horizon, start="s", discount=discount)}
    keywords["max_episode_steps"] = 10
    env = gym.make_vec("SMDP-v0", 2, mode, **keywords) if mode else gym.make("SMDP-v0", **keywords)
    value = sum(discount**epoch * 0.99 ** (epoch - 1) for epoch in range(1, 10))
    assert agrees(planners.simulate(env, TAKE, 150).returns, value)
    assert any(planners.record(env, TAKE, 20)["truncated"].to_pylist())
    with pytest.warns(Notice, match="TimeLimit|max_episode_steps"):
        planners.evaluate(env, TAKE)
    with pytest.raises(InputError, match="time limit"):
        planners.RecordRegret(env)


def longest_episode(menus, state, epochs):
    """The most steps, by trying every choice."""
    steps = [0]
    for phase, targets in enumerate(menus.get(state, []) if epochs else []):
        own = max(min(phase + 1, len(menus[state]) - 1), 1)
        steps += [own + longest_episode(menus, target, epochs - 1) for target in targets]
    return max(steps)


@pytest.mark.sliced(every=4)
@pytest.mark.parametrize("horizon", [None, 3])
@pytest.mark.parametrize("seed", range(12))
def test_the_notice_comes_exactly_when_an_episode_can_be_longer(seed, horizon):
    random = np.random.default_rng(seed)
    menus = {
        state: [
            set(random.integers(state + 1, 7, 2).tolist()) for _ in range(random.integers(1, 5))
        ]
        for state in range(5)
    } | {7: [{7, 6}]}  # No episode comes to this loop.
    rows = [
        (state, action, target, 1 / len(targets), 1)
        for state, menu in menus.items()
        for action, targets in enumerate(menu)
        for target in targets
    ]
    model = Model.from_outcomes(rows, horizon, start=0)
    longest = longest_episode(menus, 0, horizon or 9)
    for limit in range(1, longest + 2):
        with warnings.catch_warnings(record=True, action="always") as notices:
            planners.solve(gym.make("SMDP-v0", model=model, max_episode_steps=limit))
        assert bool(notices) == (limit < longest)


def test_a_limit_in_another_process_around_an_unregistered_environment():
    core = gym.make("SMDP-v0", model=Model.from_outcomes(ROWS, 50, start="s")).unwrapped
    core.spec = None
    env = gym.vector.AsyncVectorEnv([lambda: gym.wrappers.TimeLimit(core, 10)])
    try:
        assert planners.simulate(env, TAKE, 100).returns.max() == 9
    finally:
        env.close()


class Again(gym.Wrapper):
    def step(self, action):
        _, reward, *_ = self.env.step(action)
        self.played = getattr(self, "played", 0) + 1
        return self.env.reset()[0], reward, self.played % 50 == 0, False, {}


def test_a_limit_above_a_wrapper_that_makes_episodes_longer():
    env = gym.make("SMDP-v0", model=Model.from_outcomes([("s", "go", "end", 1, 1)], 1))
    assert planners.simulate(gym.wrappers.TimeLimit(Again(env), 5), TAKE, 3).mean == 5
