"""The observation "request" on each shape of network, against "features" and plain recursion."""

import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from network_shapes import SHAPES, recursion

import planners
from smdp_experiments.bench.tasks.own import _load_problem
from smdp_gym import InputError, Notice, Request, ResourceNetwork

ID = "SMDPNetwork-v0"
# Every epoch has a request, and half of each stock is a whole number, as an entry of 0 would say.
CARGO = ResourceNetwork(
    {"weight": 8, "volume": 4},
    [Request({"weight": 1}, 5, 0.5), Request({"weight": 4, "volume": 2}, 9, 0.5)],
    horizon=6,
)


def last_entries(network, offer):
    """What the manual says of them, from an offer's labels."""
    uses = np.zeros(len(network.capacities))
    if offer is not None:
        uses = np.subtract(offer.state, offer.next_state)
    stock = network.capacities
    listed = [request.uses for request in network.requests]
    fitting = [each for each in listed if all(each[name] <= stock[name] for name in each)]
    largest = [max(each.get(resource, 0) for each in fitting) for resource in stock]
    return [1 + use / most if use else 0 for use, most in zip(uses, largest, strict=True)]


@pytest.mark.sliced(every=5)
@pytest.mark.parametrize("shape", SHAPES)
def test_both_observations_show_one_episode_to_one_policy(shape):
    network = SHAPES[shape]()
    n_resources = len(network.capacities)
    plain = gym.make_vec(ID, 8, network=network)
    envs = gym.make_vec(ID, 8, network=network, observation="request")
    policy = pickle.loads(pickle.dumps(planners.solve_network(envs).policy))
    features, _ = plain.reset(seed=0)
    seen, _ = envs.reset(seed=0)

    for _ in range(network.horizon + 1):
        assert seen in envs.observation_space
        assert np.array_equal(seen[:, :-n_resources], features[:, :-n_resources])
        expected = [last_entries(network, offer) for offer in envs.call("offer")]
        np.testing.assert_allclose(seen[:, -n_resources:], expected, rtol=1e-6)

        actions = policy(features)
        assert policy(seen).tolist() == actions.tolist() == [policy(row) for row in seen]
        features, *_ = plain.step(actions)
        seen, *_ = envs.step(actions)


@pytest.mark.sliced(every=10)
@pytest.mark.parametrize("shape", SHAPES)
def test_the_exact_plan_plays_a_single_environment(shape):
    network = SHAPES[shape]()
    env = gym.make(ID, network=network, observation="request")
    plan = pickle.loads(pickle.dumps(planners.solve(env)))
    assert plan.value == pytest.approx(recursion(network))

    plain = gym.make(ID, network=network)
    plain_policy = planners.solve(plain).policy
    for seed in range(3):
        features, _ = plain.reset(seed=seed)
        seen, _ = env.reset(seed=seed)
        for _ in range(network.horizon):
            expected = last_entries(network, env.unwrapped.offer)
            assert seen[-len(expected) :] == pytest.approx(expected)
            action = plain_policy(features)
            assert plan.policy(seen) == action
            features, *_ = plain.step(action)
            seen, *_ = env.step(action)


def test_the_environment_passes_the_checker_and_a_copy_keeps_its_observation():
    env = gym.make(ID, network=CARGO, observation="request").unwrapped
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    copy = pickle.loads(pickle.dumps(env))
    assert np.array_equal(copy.step(1)[0], env.step(1)[0])


@pytest.mark.parametrize(("solved", "played"), [("features", "request"), ("request", "features")])
def test_an_exact_plan_refuses_the_other_observation(solved, played):
    plan = planners.solve(gym.make(ID, network=CARGO, observation=solved))
    env = gym.make(ID, network=CARGO, observation=played)
    for seed in range(4):
        with pytest.raises(InputError, match=f"no observation of this network with .*{solved}"):
            plan.policy(env.reset(seed=seed)[0])

    found = planners.simulate(env, plan, 50)
    assert found.mean == planners.simulate(CARGO, plan, 50).mean


def takes_no_volume(observations):
    return observations[:, -1] == 0


class Agent:
    def __init__(self, env):
        self.observation_space = env.observation_space

    def predict(self, observations, **_):
        return takes_no_volume(observations), None


class TrainedAgent(Agent):
    def __init__(self, env):
        super().__init__(env)
        self.get_env = lambda: env


def test_evaluators_show_it_to_functions_and_to_agents_that_learned_on_it():
    env = gym.make(ID, network=CARGO, observation="request")
    envs = gym.make_vec(ID, 2, network=CARGO, observation="request")
    cells = [
        (env, takes_no_volume),
        (envs, takes_no_volume),
        (gym.wrappers.FlattenObservation(env), Agent(env)),
        (gym.wrappers.TransformReward(env, float), Agent(env)),
        (CARGO, Agent(env)),
        (CARGO, TrainedAgent(env)),
        (gym.make(ID, network=CARGO), TrainedAgent(env)),
    ]
    for problem, policy in cells:
        found = planners.simulate(problem, policy, 100)
        assert found.mean == pytest.approx(6 * 0.5 * 5, abs=4 * found.stderr)
        steps = planners.record(problem, policy, 3).to_pydict()
        assert steps["accepted"] == [amount == 5 for amount in steps["offered"]]

    steps = planners.record(env, planners.solve_network(env), 1, observations=True).to_pylist()
    assert steps[0]["observation"][-2:] == {5: [1.25, 0], 9: [2, 2]}[steps[0]["offered"]]


def test_uses_that_float32_would_merge_are_refused():
    def make(units):
        network = ResourceNetwork({"bytes": units}, [Request({"bytes": units}, 1, 1)], 1)
        return gym.make(ID, network=network, observation="request")

    assert make(2**23).reset()[0][-1] == 2
    with pytest.raises(InputError, match="count in larger units"):
        make(2**23 + 1)


def test_the_command_shows_it_to_a_policy(smdp):
    CARGO.save("cargo.smdp")
    Path("light.py").write_text("def policy(seen):\n    return seen[:, -1] == 0\n")
    problem = "cargo.smdp", "--set", "observation=request"
    options = "--episodes", 100, "--json"
    found = json.loads(smdp("simulate", *problem, "--policy", "light:policy", *options).out)
    assert found["mean"] == pytest.approx(6 * 0.5 * 5, abs=4 * found["stderr"])
    assert smdp("simulate", *problem, *options).out == smdp("simulate", "cargo.smdp", *options).out


def test_the_benchmark_says_that_its_agents_will_not_see_it():
    _load_problem(gym.make(ID, network=CARGO), None, "indices")
    with pytest.warns(Notice, match="network alone: agents see 'features' and put"):
        _load_problem(gym.make(ID, network=CARGO, observation="request"), None, "indices")
