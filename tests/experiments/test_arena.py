"""What a run records, whatever the agent does with its environments."""

import os
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3 import PPO
from stable_baselines3.common import vec_env
from switches import switch

import planners
import smdp_gym
from smdp_experiments.bench.results.folder import read_results
from smdp_experiments.bench.running.agents import AgentSpec
from smdp_experiments.bench.running.meter import FREE_RESETS
from smdp_experiments.bench.running.run import Job, perform

MODEL = smdp_gym.routing()
PLAN = planners.solve(MODEL)
SPACE = gym.make("SMDPRouting-v0").observation_space
FIXTURES = Path(__file__).parents[1] / "fixtures"
NEEDS_FORK = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


def once(make_agent, steps=(50, 200)):
    agent = AgentSpec("agent", {}, lambda: make_agent)
    return perform(Job("routing-v0", agent, 0, steps, {}))


def best(observations):
    return np.round(PLAN.policy(np.asarray(observations).round().astype(int))).astype(int)


def unflatten(batch):
    return np.array([gym.spaces.unflatten(SPACE, each) for each in batch])


class Fixed:
    """Plays `rule`, and answers `predict` with `answer`."""

    def __init__(self, env, rule, answer=None):
        self.env, self.rule, self.answer = env, rule, answer or rule

    def learn(self, steps):
        seen = self.env.reset()[0]
        while hasattr(self.env, "num_envs"):
            seen = self.env.step(self.rule(seen))[0]
        while True:
            seen, _, ended, cut, _ = self.env.step(int(self.rule(seen[None])[0]))
            seen = self.env.reset()[0] if ended or cut else seen

    def predict(self, observations, deterministic=True):
        return self.answer(observations), None


@pytest.mark.slow
@pytest.mark.parametrize("copies", [None, 50])
@pytest.mark.parametrize("action", [0, 1])
def test_a_fixed_policy_loses_its_exact_regret_in_each_episode(copies, action):
    def make(arena, seed):
        env = arena.make_vec(copies) if copies else arena.make_env()
        return Fixed(env, lambda seen: np.full(len(seen), action))

    first, last = once(make, (1000, 30_000)).checkpoints
    assert last.online_regret == pytest.approx(last.regret * last.episodes, rel=0.04)
    assert last.training_return == pytest.approx(last.value, rel=0.02)
    assert (last.stderr, first.seconds < last.seconds) == (None, True)


@pytest.mark.slow
def test_the_optimal_policy_has_no_online_regret_and_is_told_none():
    def make(arena, seed):
        env = arena.make_env()
        assert set(env.step(int(best(env.reset()[0][None])[0]))[4]) == {"action_mask"}
        return Fixed(arena.make_vec(5), best)

    assert [each.online_regret for each in once(make, (50, 2000)).checkpoints] == [0, 0]


def shifted(env):
    space = gym.spaces.Box(-100, 100, SPACE.shape, np.float64)
    return wrappers.TransformObservation(env, lambda seen: seen + 1.0, space)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wrap", "undo"),
    [
        (lambda arena: wrappers.FlattenObservation(arena.make_env()), unflatten),
        (lambda arena: wrappers.ClipReward(shifted(arena.make_env()), -1, 1), lambda s: s - 1),
        (
            lambda arena: gym.vector.SyncVectorEnv([lambda: shifted(arena.make_env())] * 2),
            lambda seen: seen - 1,
        ),
    ],
)
def test_an_agent_is_scored_through_its_wrappers(wrap, undo):
    run = once(lambda arena, seed: Fixed(wrap(arena), lambda seen: best(undo(seen))))
    assert run.error is None, run.traceback
    assert [each.score for each in run.checkpoints] == pytest.approx([1, 1])
    assert run.checkpoints[-1].online_regret == 0


@pytest.mark.slow
def test_wrappers_are_found_where_only_learn_holds_them():
    def make(arena, seed):
        def learn(steps):
            Fixed(shifted(arena.make_env()), lambda seen: best(seen - 1)).learn(steps)

        return SimpleNamespace(learn=learn, predict=lambda seen, **_: (best(seen - 1), None))

    assert once(make).checkpoints[-1].score == pytest.approx(1)


@pytest.mark.slow
def test_an_agent_whose_predict_takes_the_arenas_observations_is_not_misread():
    def make(arena, seed, declares=False):
        def answer(seen):
            return best(seen) if seen.dtype.kind == "i" else np.ones(len(seen), int)

        agent = Fixed(shifted(arena.make_env()), lambda seen: best(seen - 1), answer)
        if declares:
            agent.get_env = lambda: None
        return agent

    for run, reading in ((once(make), []), (once(partial(make, declares=True)), None)):
        assert (run.checkpoints[-1].score, run.reading) == (pytest.approx(1), reading)


@pytest.mark.slow
def test_a_normalising_agent_has_the_value_that_it_has_outside_the_benchmark():
    made = []

    def make(arena, seed):
        envs = vec_env.DummyVecEnv([lambda: shifted(arena.make_env())] * 2)
        made.append(PPO("MlpPolicy", vec_env.VecNormalize(envs), n_steps=64, gamma=1, seed=0))
        return made[0]

    run = once(make, (100, 300))
    assert run.error is None, run.traceback
    normalise = made[0].get_env().normalize_obs
    value = planners.evaluate(
        MODEL, lambda seen: made[0].predict(normalise(seen + 1.0), deterministic=True)[0]
    ).value
    assert run.checkpoints[-1].value == pytest.approx(value)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::smdp_gym.Notice")  # An optimal agent loses nothing to sample.
def test_wrappers_that_step_are_played_through():
    class Own(gym.Wrapper):
        def step(self, action):
            return self.env.step(action)

    def flipped(arena, seed):
        env = wrappers.TransformAction(arena.make_env(), lambda action: 1 - action, None)
        return Fixed(env, lambda seen: 1 - best(seen))

    run = once(flipped)
    assert (run.checkpoints[-1].score, run.reading) == (pytest.approx(1), ["TransformAction"])
    passive = once(lambda arena, seed: Fixed(Own(arena.make_env()), best))
    assert (passive.sampled, passive.checkpoints[-1].score) == (False, pytest.approx(1))


class Counting(gym.Wrapper):
    """Shows the steps so far in place of the state, swaps the actions, and doubles the rewards."""

    longest = 99

    def reset(self, **options):
        self.count = 0
        return np.zeros(SPACE.shape, int), self.env.reset(**options)[1]

    def step(self, action):
        _, reward, ended, _, info = self.env.step(1 - action)
        self.count += 1
        return np.full(SPACE.shape, self.count), 2 * reward, ended, self.count >= self.longest, info


@pytest.mark.slow
def test_an_agent_is_played_through_wrappers_of_its_own():
    def make(arena, seed, longest=99):
        agent = Fixed(env := Counting(arena.make_env()), lambda seen: (seen[:, 0] == 0).astype(int))
        agent.get_env, env.longest = lambda: env, longest
        return agent

    final = once(make).checkpoints[-1]
    exact = planners.evaluate(MODEL, lambda seen: seen[:, 1] + seen[:, 3] > 0).value
    assert abs(final.value - exact) < 4 * final.stderr < 0.1 * abs(exact)
    assert "Counting changes both when episodes end" in once(partial(make, longest=1)).error


def test_a_large_task_is_sampled_and_judged_in_batches_to_the_same_figures(monkeypatch):
    def make_agent(arena, seed):
        return Fixed(arena.make_env(), lambda seen: np.ones(len(seen), int))

    small = once(make_agent)
    switch(monkeypatch, MOST_EXACT=0, _LARGEST_MAP=0, _BATCH=7)
    large = once(make_agent)
    assert (small.sampled, large.sampled, large.losses) == (False, True, None)
    exact, sampled = small.checkpoints[-1], large.checkpoints[-1]
    assert sampled.value == pytest.approx(exact.value, abs=4 * sampled.stderr)
    assert sampled.online_regret == pytest.approx(exact.online_regret)


@pytest.mark.slow
def test_an_agent_with_memory_is_sampled():
    def rule(frames):
        return (frames[:, -1, 1] > 0).astype(int)

    run = once(lambda arena, seed: Fixed(wrappers.FrameStackObservation(arena.make_env(), 2), rule))
    assert run.error is None, run.traceback
    final, exact = run.checkpoints[-1], planners.evaluate(MODEL, lambda seen: seen[:, 1] > 0).value
    assert (run.sampled, run.losses) == (True, None)
    assert abs(final.value - exact) < 4 * final.stderr < 0.1 * abs(exact)


def test_resets_beyond_the_allowance_cost_steps():
    resets = []

    def make(arena, seed):
        agent = Fixed(env := arena.make_env(), best)
        agent.learn = lambda steps: [resets.append(env.reset()) for _ in range(10**5)]
        return agent

    assert once(make).error is None
    assert len(resets) == FREE_RESETS + 200


@pytest.mark.sliced(every=3)
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "vector",
    [
        pytest.param(partial(gym.vector.AsyncVectorEnv, context="fork"), marks=NEEDS_FORK),
        partial(gym.vector.AsyncVectorEnv, context="spawn"),
        pytest.param(partial(vec_env.SubprocVecEnv, start_method="fork"), marks=NEEDS_FORK),
    ],
)
def test_steps_in_another_process_are_refused(vector):
    def make(arena, seed):
        def learn(steps):
            envs = vector([arena.make_env])
            envs.reset()
            envs.step(np.ones(1, int))

        return SimpleNamespace(learn=learn, predict=lambda seen, **_: (best(seen), None))

    assert "in another process, where their steps cannot be counted" in once(make).error


def test_each_format_version_opens():
    marks = {
        run.agent: (run.unapplied, run.reading)
        for run in read_results(FIXTURES / "results-v3").runs
    }
    assert marks == {"foreign": (["Shifting"], None), "own": ([], [])}
    old, new = (read_results(FIXTURES / f"results-v{version}") for version in (1, 2))
    assert {point.online_regret for run in old.runs for point in run.checkpoints} == {None}
    assert all(run.checkpoints[-1].online_regret > 0 for run in new.runs)
    assert {run.agent: run.sampled for run in new.runs} == {"q-learning": False, "memory": True}
