from itertools import pairwise

import gymnasium as gym
import numpy as np
import pytest

import planners
from smdp_experiments import score
from smdp_gym import Distribution, InputError, Notice, Request, ResourceNetwork, admissions

REQUESTS = [
    Request({"A": 1}, 10, np.linspace(0.5, 0.1, 6), "short"),
    Request({"B": 2}, Distribution([5, 20, 45], [0.5, 0.3, 0.2]), 0.25),
    Request({"A": 1, "B": 1}, 30, 0.2),
]
NETWORK = ResourceNetwork({"A": 2, "B": 3}, REQUESTS, 6)
MODEL = NETWORK.to_model()
PICKY = planners.offer_policy(lambda offer: offer.reward > 12 or offer.state[0] + offer.epoch > 4)


@pytest.fixture(scope="module")
def plan():
    return planners.solve_network(NETWORK)


def make(network=NETWORK, **keywords):
    return gym.make("SMDPNetwork-v0", network=network, **keywords)


def exact(policy):
    return planners.evaluate(MODEL, policy).value


def as_rule(plan):
    def accepts(offer):
        left = dict(zip("AB", offer.state, strict=True))
        uses = {key: left[key] - after for key, after in zip("AB", offer.next_state, strict=True)}
        return plan.accepts(left, uses, offer.reward, offer.epoch)

    return planners.offer_policy(accepts)


def assert_near(estimate, value):
    assert abs(estimate.mean - value) < 3.5 * estimate.stderr < 0.08 * abs(value)


@pytest.mark.slow
@pytest.mark.parametrize("stepwise", [False, True])
@pytest.mark.parametrize("reduced", [False, True])
def test_rollouts_agree_with_exact_values(plan, stepwise, reduced):
    coin = planners.offer_policy(lambda offer: 0.7 + 0 * offer.reward, batch=True)
    for policy, rule in ((plan, as_rule(plan)), (PICKY, PICKY), (coin, coin)):
        episodes = 700 if stepwise else 5000
        found = planners.simulate(
            NETWORK, policy, episodes, stepwise=stepwise, variance_reduction=reduced
        )
        assert_near(found, exact(rule))


def test_the_plans_own_value_and_less_noise(plan):
    plain = planners.simulate(NETWORK, plan, 3000)
    reduced = planners.simulate(NETWORK, plan, 3000, variance_reduction=True)
    assert np.array_equal(plain.returns, reduced.returns)
    assert reduced.stderr < plain.stderr / 3
    assert abs(reduced.mean - plan.value) < 3.5 * np.hypot(plan.stderr, reduced.stderr)


def test_every_way_to_give_a_plan_plays_the_same_episodes(plan):
    class Agent:
        def predict(self, observations, deterministic):
            return plan.policy.predict(observations)

    envs = gym.make_vec("SMDPNetwork-v0", 2, network=NETWORK)
    for problem, policy in (
        (make(), Agent()),
        (envs, plan.policy.__call__),
        (NETWORK, as_rule(plan)),
    ):
        assert not planners.simulate(problem, policy, 200, against=plan).returns.any()


def test_a_reward_that_equals_its_cutoff_is_accepted():
    env = make(ResourceNetwork({"A": 1}, [Request({"A": 1}, 0.7, 1), Request({"A": 1}, 9, 0)], 2))
    assert planners.solve_network(env).policy(env.reset()[0]) == 1


def test_the_exact_plan_reads_the_environment_and_plays_the_network():
    env, best = make(), planners.solve(MODEL)
    policy, whole = planners.solve(env).policy, planners.solve_network(NETWORK, 2)
    for other in (best, lambda observations: policy(observations)):
        assert not planners.simulate(env, other, 300, against=whole).returns.any()
    assert_near(planners.simulate(env, best, precision=0.5), best.value)
    assert policy(env.reset(seed=0, options={"state": (0, 0)})[0]) == 1


def test_a_plan_plays_other_demand_and_nothing_else(plan):
    other = ResourceNetwork(
        NETWORK.capacities, [Request({"A": 2, "B": 1}, 500, 0.2), REQUESTS[0]], 6
    )
    value = planners.evaluate(other.to_model(), as_rule(plan)).value
    assert_near(planners.simulate(other, plan, variance_reduction=True), value)
    for problem, policy, message in [
        (ResourceNetwork({"B": 3, "A": 2}, REQUESTS, 6), plan, "another network"),
        (other, planners.solve(MODEL), "not this network's"),
        (NETWORK, planners.solve(admissions()), "not this network's"),
        (MODEL, plan.policy, "not on a Model"),
    ]:
        with pytest.raises(InputError, match=message):
            planners.simulate(problem, policy)
    for observation in ([0, 0, 1, 0], make().reset(seed=0)[0] * 0.9):
        with pytest.raises(InputError, match="observation of this network"):
            plan.policy(observation)


def test_a_memory_is_found_and_played_in_order():
    class Once:
        def reset(self):
            self.seen = 0

        def __call__(self, offer):
            self.seen += 1
            return self.seen == 1

    once = Once()
    once.reset()
    rule = planners.offer_policy(once)
    table = planners.record(NETWORK, rule, 40)
    rewards = table["reward"].to_numpy().reshape(40, 6)
    assert np.count_nonzero(rewards, axis=1).tolist() == [1] * 40
    assert np.array_equal(planners.simulate(NETWORK, rule, 40).returns, rewards.sum(axis=1))


def test_wrappers_are_played_and_the_environment_is_left_as_it_was(plan):
    returns = planners.simulate(NETWORK, plan, 30, stepwise=True).returns
    env = gym.wrappers.TransformReward(make(), lambda reward: 2 * reward)
    env.reset(seed=3)
    before = env.unwrapped.offer, env.np_random.bit_generator.state
    assert np.array_equal(planners.simulate(env, plan, 30).returns, 2 * returns)
    assert (env.unwrapped.offer, env.np_random.bit_generator.state) == before
    assert len(planners.record(make(max_episode_steps=2), plan, 5)) == 10
    assert planners.simulate(make(max_episode_steps=1), plan, 30).returns.max() <= 45
    flipped = gym.wrappers.TransformObservation(make(), np.negative, None)
    found = planners.simulate(
        flipped, lambda seen: plan.policy(-seen), 30, against=plan, wrapped=True
    )
    assert not found.returns.any()


def test_a_record_names_the_requests(plan):
    rows = planners.record(NETWORK, plan, 20).to_pylist()
    assert (rows[0]["state"], {row["request"] for row in rows}) == (
        "(2, 3)",
        {"short", "1", "2", None},
    )
    for row, following in pairwise(rows):
        sold = row["accepted"] and row["offered"] is not None
        assert row["reward"] == (row["offered"] if sold else 0)
        assert row["terminated"] or following["state"] == row["next_state" if sold else "state"]


def test_a_prize_too_rare_for_the_sample_gives_a_notice():
    network = ResourceNetwork(
        {"A": 9}, [Request({"A": 1}, 1, 0.5), Request({"A": 1}, 1e9, 1e-8)], 4
    )
    with pytest.warns(Notice, match="too rare.*by 40"):
        planners.simulate(network, lambda observations: 1, 200)


@pytest.mark.parametrize(
    "attempt",
    [
        planners.solve_standard,
        planners.solve_lookahead,
        planners.best_order,
        planners.RecordRegret,
        lambda problem: planners.evaluate(problem, PICKY),
        lambda problem: planners.regret(problem, PICKY),
        lambda problem: score(problem, PICKY),
        lambda problem: planners.solve_constrained(problem, []),
        lambda problem: planners.estimate_values(problem, planners.record(MODEL, PICKY, 2)),
        lambda problem: planners.estimate_off_policy(problem, None, PICKY),
        lambda problem: planners.solve(MODEL).policy_for(problem),
    ],
)
def test_what_needs_listed_states_says_what_to_use(attempt):
    problems = [
        make(),
        gym.make_vec("SMDPNetwork-v0", 2),
        gym.make_vec("SMDPNetwork-v0", 2, "sync"),
    ]
    for problem in problems + [NETWORK] * (attempt is not planners.RecordRegret):
        with pytest.raises(InputError, match=r"listed states.*planners\.simulate"):
            attempt(problem)


def test_the_command(smdp, refused, plan):
    NETWORK.save("net.smdp")
    run = ("simulate", "net.smdp", "--episodes", "2000", "--json")
    result = smdp(*run).json
    assert (result["policy"], result["value"]) == ("plan", None)
    assert result["mean"] == planners.simulate(NETWORK, plan, 2000).mean
    lead = smdp(*run, "--policy", "optimal", "--against", "first-come").json
    value = planners.solve(MODEL).value - exact(lambda observations: 1)
    assert abs(lead["mean"] - value) < 3.5 * lead["stderr"]
    assert "too many states" in refused("simulate", "SMDPNetwork-v0", "--policy", "optimal")
    assert "plan, first-come" in refused("simulate", "net.smdp", "--policy", "standard")
    assert "smdp solve" in refused("compare", "net.smdp")
