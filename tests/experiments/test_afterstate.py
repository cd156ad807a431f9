"""The learner that uses the structure, against exact optima."""

import gymnasium as gym
import numpy as np
import pytest
from axes import KINDS, build

import planners
import smdp_gym
from smdp_experiments import Arena, score
from smdp_experiments.agents.afterstate import additive
from smdp_experiments.agents.afterstate.pooling import differ
from smdp_experiments.agents.afterstate.rewards import fit_pay
from smdp_experiments.bench.running.agents import make_baseline
from smdp_gym import Distribution, InputError, Request, ResourceNetwork
from smdp_gym.tasks import hard

pytestmark = pytest.mark.filterwarnings("ignore::smdp_gym.Notice")


def trained(name, steps, **keywords):
    """The agent, and an environment like its own."""
    env = gym.make(name, observation="features", **keywords)
    envs = lambda count: gym.make_vec(name, count, observation="features", **keywords)  # noqa: E731
    agent = make_baseline("afterstate", Arena(None, None, None, envs), 0)
    agent.learn(steps)
    return agent, env


def share(model, steps, scored_on=None):
    agent, env = trained("SMDP-v0", steps, model=model)
    env = env if scored_on is None else gym.make("SMDP-v0", model=scored_on, observation="features")
    standard = planners.solve_standard(env).value
    return (planners.evaluate(env, agent).value - standard) / (planners.solve(env).value - standard)


@pytest.mark.sliced(every=9)
@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_it_learns_every_kind_of_problem_that_has_a_horizon(kind):
    model = build(kind)
    if model.horizon is None:
        with pytest.raises(InputError, match="needs a horizon"):
            trained("SMDP-v0", 4000, model=model)
    else:
        agent, env = trained("SMDP-v0", 15_000, model=model)
        assert score(env, agent) > 0.97


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "steps"),
    [
        (hard.chain(25, seed=2), 25_000),
        (hard.prices(500, 10, seed=2), 6_000),
        (hard.rare_offer(100, seed=2), 10_000),
        (hard.seasons(48, 6, seed=2), 40_000),
        (smdp_gym.grid(4, 4, reward_seed=2), 30_000),
        (smdp_gym.offers([1, 2, 5, 9], 3, 30, discount=0.8), 6_000),
        (smdp_gym.offers([-1, -2, -5, -9], 3, 8, must_fill=True), 10_000),
    ],
    ids=["chain", "prices", "rare", "seasons", "grid", "discount", "must fill"],
)
def test_it_gets_nearly_all_of_the_gain_in_few_steps(model, steps):
    assert share(model, steps) > 0.97


def test_in_a_state_that_it_never_saw_it_has_the_mean_cutoff():
    assert 0.2 < share(hard.markets(4), 10_000, hard.markets(4, unseen=True)) < 0.8


def test_asking_it_does_not_change_what_it_learns():
    answers = []
    for asks in (False, True):
        agent, env = trained("SMDP-v0", 3000, model=smdp_gym.grid(3, 3))
        if asks:
            planners.evaluate(env, agent)
        agent.learn(3000)
        answers.append(planners.evaluate(env, agent).value)
    assert answers[0] == answers[1]


@pytest.mark.slow
@pytest.mark.parametrize("most_offers", [400, 40])
def test_on_a_small_network_it_comes_close_to_the_exact_optimum(most_offers, monkeypatch):
    monkeypatch.setattr(additive, "_OFFERS", most_offers)
    requests = [
        Request({"a": 1}, Distribution(np.linspace(1, 9, 50)), 0.3),
        Request({"b": 2}, 5, np.linspace(0.4, 0, 24)),
        Request({"a": 1, "b": 1}, 14, np.linspace(0, 0.3, 24)),
    ]
    network = ResourceNetwork({"a": 5, "b": 7}, requests, 24)
    agent, env = trained("SMDPNetwork-v0", 20_000, network=network)
    best = planners.solve(network)
    own, first_come = (
        -planners.simulate(env, each, 4000, against=best).mean
        for each in (agent, lambda seen: np.ones(len(seen)))
    )
    assert own < 0.1 * first_come


def test_groups_differ_only_beyond_chance():
    generator = np.random.default_rng(0)
    groups, ones = generator.integers(200, size=5000), np.ones(5000)
    skewed = generator.lognormal(0, 3, (50, 5000))
    assert not any(differ(each, ones, 0 * groups, groups) for each in skewed)
    assert differ(skewed[0] * np.exp(3 * (groups % 2)), ones, 0 * groups, groups)
    assert not differ(skewed[0] * np.exp(3 * (groups % 2)), ones, groups % 2, groups)


@pytest.mark.parametrize("count", [60, 6000])
def test_the_discount_is_found_from_all_steps_or_from_some(count):
    generator = np.random.default_rng(0)
    epoch, amount = generator.integers(20, size=count), generator.random(count)
    kind, paid = np.zeros(count, int), 0.9**epoch * (3 * amount + 2)
    pay = fit_pay(epoch, amount, kind, kind - 1, paid, np.ones(count), 1)
    assert pay[:3] == pytest.approx((0.9, 3, 2), rel=1e-6)
