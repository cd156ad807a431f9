"""Agents of other libraries under wrappers, against plain rollouts."""

import os
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from reference import agrees, roll_out, roll_out_vector
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

import planners
from smdp_gym import InputError, Notice, admissions, routing

TOWN = routing()
BEST = planners.solve(TOWN)
SHORT = {"n_steps": 64, "batch_size": 64, "gamma": 1, "seed": 0, "learning_rate": 0.01}


def make(observation="indices", **keywords):
    return gym.make("SMDP-v0", model=TOWN, observation=observation, **keywords)


def alike(estimate, returns):
    error = np.hypot(estimate.stderr, returns.std() / np.sqrt(len(returns)))
    return abs(estimate.mean - returns.mean()) < 4 * error


class Sharp:
    """An agent whose choices hang on every digit of what it sees."""

    def predict(self, observations, deterministic=True):
        numbers = observations["x"] if isinstance(observations, dict) else observations
        return np.sin(37 * numbers @ np.arange(1, numbers.shape[-1] + 1)) > 0, None


def acting(agent, view=lambda observation: observation):
    return lambda observation: agent.predict(view(observation), deterministic=True)[0]


class ShowsTheAmount(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Dict(x=gym.spaces.Box(-99, 99, (1,), np.float64))

    def observation(self, observation):
        return {"x": np.array([self.unwrapped.offer.reward if self.unwrapped.offer else 0.0])}


def test_a_wrapper_that_reads_the_offer():
    env = ShowsTheAmount(make())
    rule = planners.offer_policy(lambda offer: np.sin(37 * offer.reward) > 0)
    assert planners.evaluate(env, Sharp()).value == planners.evaluate(TOWN, rule).value


@pytest.mark.slow
@pytest.mark.parametrize("vector", [False, True])
def test_normalisers_are_applied_and_nothing_is_disturbed(vector):
    if vector:
        env = gym.make_vec("SMDPRouting-v0", 500, observation="features")
        env = wrappers.vector.NormalizeObservation(env)
        roll_out_vector(env, lambda batch: np.ones(len(batch)))
    else:
        env = wrappers.NormalizeObservation(make("features"))
        roll_out(env, lambda _: 1, 20)
    env.reset()
    before = pickle.dumps((env.obs_rms, env.np_random, env.unwrapped.offer))
    value = planners.evaluate(env, Sharp()).value
    assert agrees(planners.simulate(env, Sharp(), 300, stepwise=True).returns, value)
    assert before == pickle.dumps((env.obs_rms, env.np_random, env.unwrapped.offer))
    assert env.update_running_mean
    env.update_running_mean = False
    act = acting(Sharp())
    assert agrees(roll_out_vector(env, act) if vector else roll_out(env, act, 1000), value)
    stats = env.obs_rms

    def by_hand(batch):
        return act(np.float32((batch - stats.mean) / np.sqrt(stats.var + 1e-8)))

    assert value == planners.evaluate(make("features"), by_hand).value


@pytest.mark.slow
def test_a_flattened_agent():
    env = wrappers.FlattenObservation(make())
    agent = PPO("MlpPolicy", env, **SHORT).learn(128)
    value = planners.evaluate(env, agent).value
    assert agrees(roll_out(env, acting(agent), 400), value)
    assert planners.evaluate(TOWN, agent).value == value
    agent.env = None
    with pytest.raises(InputError, match="wrappers that it was trained on"):
        planners.evaluate(TOWN, agent)


@pytest.mark.slow
def test_an_agent_under_vecnormalize(tmp_path):
    scaled = VecNormalize(DummyVecEnv([lambda: make("features")] * 2))
    agent = PPO("MlpPolicy", scaled, **SHORT).learn(256)
    count = scaled.obs_rms.count
    value = planners.evaluate(make("features"), acting(agent, scaled.normalize_obs)).value
    for problem in (scaled, make("features"), TOWN):
        assert planners.evaluate(problem, agent).value == value
        assert planners.regret(problem, agent).total == BEST.value - value
    assert agrees(planners.simulate(scaled, agent, 200, stepwise=True).returns, value)
    assert agrees(roll_out(make("features"), acting(agent, scaled.normalize_obs), 300), value)
    assert scaled.obs_rms.count == count
    with pytest.warns(Notice, match="other statistics"):
        planners.evaluate(VecNormalize(scaled.venv), agent)
    agent.save(tmp_path / "agent.zip")
    loaded = PPO.load(tmp_path / "agent.zip")
    assert planners.evaluate(scaled, loaded).value == value
    with pytest.raises(InputError, match="VecNormalize.load"):
        planners.evaluate(make("features"), loaded)


@pytest.mark.slow
def test_maskable_ppo():
    env = make()
    agent = MaskablePPO("MlpPolicy", env, **SHORT).learn(64)
    for greedy in (True, False):

        def act(observation, greedy=greedy):
            masks = env.unwrapped.action_masks()
            return agent.predict(observation, deterministic=greedy, action_masks=masks)[0]

        value = planners.evaluate(env, agent, deterministic=greedy).value
        assert agrees(roll_out(env, act, 200), value)
    eager = ActionMasker(make(), lambda env: np.array([False, True]))
    assert planners.evaluate(eager, agent).value == planners.evaluate(TOWN, lambda _: 1).value


@pytest.mark.slow
def test_recurrent_ppo():
    env = gym.make("SMDP-v0", model=admissions(1, (5,), 4), observation="features")
    keywords = {"policy_kwargs": {"lstm_hidden_size": 8, "net_arch": []}, "n_epochs": 1}
    agent = RecurrentPPO("MlpLstmPolicy", env, **SHORT, **keywords).learn(64)
    with pytest.raises(InputError, match="returns a state"):
        planners.evaluate(env, agent)
    steps = planners.record(env, agent, 50).to_pylist()
    for step in steps:
        state = None if step["epoch"] == 0 else state  # noqa: F821
        indices = np.array([[1, 0, 0, step["epoch"], int(step["offered"])]])
        observation = env.unwrapped.encoding.encode(indices)[0]
        action, state = agent.predict(observation, state, deterministic=True)
        assert action == step["accepted"]
    state = None

    def act(observation):
        nonlocal state
        action, state = agent.predict(
            observation, state, np.array([env.unwrapped.offer.epoch == 0])
        )
        return action

    sampled = planners.simulate(env, agent, 200, deterministic=False)
    assert alike(sampled, roll_out(env, act, 200))


@pytest.mark.slow
def test_a_single_file_script_with_a_network_of_its_own():
    def thunk():
        env = wrappers.FlattenObservation(wrappers.RecordEpisodeStatistics(make()))
        return wrappers.DtypeObservation(env, np.float32)

    envs = gym.vector.SyncVectorEnv([thunk] * 64)
    torch.manual_seed(0)
    actor = torch.nn.Linear(envs.single_observation_space.shape[0], 2)
    optimiser = torch.optim.Adam(actor.parameters(), 0.1)
    logs = []

    def sample(observations):
        choices = torch.distributions.Categorical(logits=actor(torch.tensor(observations)))
        logs.append(choices.log_prob(actions := choices.sample()))
        return actions.numpy()

    for seed in range(3):
        returns = torch.tensor(roll_out_vector(envs, sample, 64 * seed))
        (-(returns - returns.mean()) * sum(logs)).mean().backward()
        optimiser.step()
        logs.clear()

    def policy(observations):
        return actor(torch.tensor(observations)).softmax(1)[:, 1]

    returns = np.concatenate([roll_out_vector(envs, sample, 64 * seed) for seed in range(10)])
    assert agrees(returns, planners.evaluate(envs, policy, wrapped=True).value)
    with pytest.warns(Notice, match="beneath FlattenObservation, DtypeObservation.*wrapped=True"):
        assert planners.evaluate(envs, BEST.policy.accept_probability).value == pytest.approx(
            BEST.value
        )


def test_textbook_q_learning():
    env, generator = make("discrete"), np.random.default_rng(0)
    q = np.zeros((env.observation_space.n, 2))
    state, _ = env.reset(seed=0)
    for _ in range(20_000):
        action = generator.integers(2) if generator.random() < 0.3 else q[state].argmax()
        after, reward, ended, _, _ = env.step(action)
        q[state, action] += 0.05 * (reward + (not ended) * q[after].max() - q[state, action])
        state = env.reset()[0] if ended else after
    value = planners.evaluate(env, lambda states: q[states].argmax(axis=1)).value
    assert agrees(roll_out(env, lambda state: q[state].argmax(), 2000), value)
    assert value > planners.solve_standard(env).value


class Bonus(Monitor):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward + 5, *rest


CHANGED = {
    "TimeLimit": lambda: make(max_episode_steps=3),
    "StickyAction": lambda: wrappers.StickyAction(make(), 0.4),
    "TransformReward": lambda: wrappers.TransformReward(make(), lambda reward: reward / 10),
    "Bonus": lambda: Bonus(make()),
}


@pytest.mark.sliced(every=4)
@pytest.mark.parametrize("name", CHANGED)
def test_wrappers_that_change_play(name):
    env, returns = CHANGED[name](), np.zeros(1000)
    for episode in range(len(returns)):
        (observation, _), over = env.reset(seed=episode), False
        while not over:
            observation, reward, ended, cut, _ = env.step(BEST.policy(observation))
            returns[episode], over = returns[episode] + reward, ended or cut
    assert not agrees(returns, BEST.value)
    for problem in (env, DummyVecEnv([CHANGED[name]] * 2)):
        assert alike(planners.simulate(problem, BEST, 500), returns)
        with pytest.warns(Notice, match=f"ignores {name}"):
            assert planners.evaluate(problem, BEST).value == pytest.approx(BEST.value)
    with pytest.warns(Notice, match=name):
        planners.solve(env)
    with pytest.raises(InputError, match=name):
        planners.simulate(env, BEST, variance_reduction=True)


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_vector_wrappers_that_change_play(mode):
    env = wrappers.vector.TransformReward(gym.make_vec("SMDPRouting-v0", 3, mode), lambda r: 2 * r)
    assert agrees(planners.simulate(env, BEST, 300).returns, 2 * BEST.value)
    cut = gym.make_vec("SMDPRouting-v0", 3, mode, max_episode_steps=1)
    with pytest.warns(Notice, match="no width"):
        assert set(planners.simulate(cut, lambda _: 0, 20).returns) == {0}


def test_a_limit_is_silent_if_no_episode_is_longer():
    longest = planners.record(TOWN, lambda _: 0.5, 500).to_pandas().episode.value_counts().max()
    env = Monitor(wrappers.RecordEpisodeStatistics(make(max_episode_steps=int(longest))))
    assert planners.evaluate(env, BEST).value == pytest.approx(BEST.value)
    with pytest.warns(Notice, match="TimeLimit"):
        planners.evaluate(make(max_episode_steps=int(longest) - 1), BEST)


@pytest.mark.slow
def test_observations_with_a_past_or_with_noise():
    stacked = VecFrameStack(DummyVecEnv([lambda: make("features")] * 2), 2)
    single = wrappers.FrameStackObservation(make("features"), 2, padding_type="zero")
    single = wrappers.FlattenObservation(single)
    returns = roll_out(single, acting(Sharp()), 500)
    for env in (stacked, single):
        with pytest.raises(InputError, match="FrameStack.* is not the offer alone"):
            planners.evaluate(env, Sharp())
        assert alike(planners.simulate(env, Sharp(), 500), returns)
        assert planners.evaluate(env, BEST).value == pytest.approx(BEST.value)
    noise = np.random.default_rng(0).normal
    noisy = wrappers.TransformObservation(make("features"), lambda each: each + noise(), None)
    with pytest.raises(InputError, match="no exact value"):
        planners.evaluate(noisy, Sharp())


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_copies_in_other_processes():
    remote = SubprocVecEnv([lambda: wrappers.FlattenObservation(Monitor(make()))], "fork")
    sticky = gym.vector.AsyncVectorEnv([CHANGED["StickyAction"]], context="fork")
    try:
        local = planners.evaluate(wrappers.FlattenObservation(make()), Sharp()).value
        assert planners.evaluate(remote, Sharp()).value == local
        with pytest.raises(InputError, match="StickyAction cannot be applied here"):
            planners.simulate(sticky, BEST)
    finally:
        remote.close()
        sticky.close()


def test_copies_that_differ():
    grids = [lambda seed=seed: gym.make("SMDPGrid-v0", reward_seed=seed) for seed in (0, 1)]
    with pytest.raises(InputError, match="copy 1"):
        planners.solve(DummyVecEnv(grids))


PICKY = planners.offer_policy(lambda offer: offer.reward >= -8)


def test_a_function_that_reads_the_environment():
    env = make()

    def reads(observations):
        return PICKY(env.unwrapped.offer)

    with pytest.raises(InputError, match="reads the environment"):
        planners.evaluate(env, reads)
    assert agrees(planners.simulate(env, reads, 500).returns, planners.evaluate(env, PICKY).value)


class Counts(wrappers.TransformReward):
    def __init__(self, env):
        super().__init__(env, lambda reward: self.steps)
        self.steps = 0

    def step(self, action):
        self.steps += 1
        return super().step(action)


def test_a_closure_sees_the_wrapper_that_is_played():
    env = Counts(gym.make("SMDPGrid-v0", horizon=2))
    assert planners.simulate(env, lambda _: 1, 2).returns.tolist() == [1 + 2, 3 + 4]
    assert env.steps == 0


@pytest.mark.filterwarnings("ignore:all 200 episodes gave the same result")
def test_subclasses_that_step_or_reset_in_their_own_way():
    class Late(gym.ObservationWrapper):
        def observation(self, observation):
            return observation

        def reset(self, *, seed=None, options=None):
            return super().reset(seed=seed, options={"state": "Harbour"})

    class Free(type(make().unwrapped)):
        def step(self, action):
            observation, _, *rest = super().step(action)
            return observation, 0.0, *rest

    class Same(VecNormalize):
        pass

    late = BEST.values[0, TOWN.state_index("Harbour")]
    for env, value in [(Late(make()), late), (Free(model=TOWN), 0)]:
        assert agrees(planners.simulate(env, BEST, 200).returns, value)
        with pytest.warns(Notice, match=type(env).__name__):
            planners.evaluate(env, BEST)
    scaled = Same(DummyVecEnv([lambda: make("features")]))
    assert planners.evaluate(scaled, BEST).value == pytest.approx(BEST.value)
    with pytest.raises(InputError, match="copy 1"):
        planners.simulate(
            DummyVecEnv([lambda k=k: make(max_episode_steps=k) for k in (1, 2)]), BEST
        )
