"""Environments play a model with distributions as its expanded twin, and never expand it."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from reference import agrees

import planners
from planners.evaluation.advantages import Advantages
from smdp_gym import Distribution, InputError, Model
from smdp_gym.envs.encodings import ENCODINGS, encoding_for
from smdp_gym.model.data import expanded, stage_at, stages_of, with_stages
from smdp_gym.model.stage import Stage

pytestmark = pytest.mark.filterwarnings("ignore:.* use one Distribution")

KINDS = ["finite", "varying", "endless"]


@pytest.fixture
def forbid_expanding(monkeypatch):
    return lambda: monkeypatch.setattr(Stage, "_expanded", property())


def random_shared(generator, kind, seed):
    prices = [Distribution(generator.normal(0, 3, size).round(seed % 2)) for size in (1, 4, 30)]
    prices[1] = Distribution([1, 1 + 1e-9, 2]) if seed % 3 == 0 else prices[1]
    rows = [(0, 0, state, 0.0, 0.0) for state in range(5)]
    for state, action in np.ndindex(4, 3):
        if (state, action) in ((0, 0), (0, 2)) or generator.random() < 0.7:
            for share in generator.dirichlet(np.ones(generator.integers(1, 4)) * 2):
                reward = generator.choice([-2, 0.5, 1]) * prices[generator.integers(3)] + action
                reward = reward if generator.random() < 0.7 else generator.integers(-3, 4)
                rows.append((state, action, generator.integers(5), share, reward))
    ends = generator.normal(0, 3, 5)
    horizon = None if kind == "endless" else 4
    return Model.from_outcomes(rows, horizon, discount=0.9, start=0, terminal_rewards=ends)


def twins(seed, kind):
    generator = np.random.default_rng(seed)
    shared = random_shared(generator, kind, seed)
    if kind == "varying":  # The same transitions with and without draws, others, and a repeat.
        first, other = stage_at(shared, 0), stage_at(random_shared(generator, kind, seed), 0)
        plain = first.averaged().coarsened()
        shared = with_stages(shared, [first, other, plain, first])
    return shared, with_stages(shared, stages_of(expanded(pickle.loads(pickle.dumps(shared)))))


def play(model, observation, copies, steps=40):
    """Everything that a seeded run shows: exact things, and then the regrets."""
    keywords = {"model": model, "observation": observation, "render_mode": "ansi"}
    env = gym.make_vec("SMDP-v0", copies, **keywords) if copies else gym.make("SMDP-v0", **keywords)
    env, coins = planners.RecordRegret(env), np.random.default_rng(0)
    policy, seen = planners.solve(env).policy, env.reset(seed=1)[0]
    shown, regrets = [env.observation_space], []
    for step in range(steps):
        if step == steps // 2:
            env = pickle.loads(pickle.dumps(env))
        core = env.unwrapped
        indices, offer = core.indices(), core.offer
        assert np.array_equal(core.encoding.decode(seen), indices)
        assert np.array_equal(core.encoding.encode(indices).ravel(), np.ravel(seen))
        if np.all(core.action_masks()[..., 1]):
            core.place_at(indices)
        assert core.offer == offer
        shown += [np.asarray(seen).tolist(), offer, env.render(), np.ravel(policy(seen)).tolist()]
        seen, reward, ended, _, info = env.step(coins.integers(2, size=copies or None))
        shown.append(np.ravel(reward).tolist())
        regrets += np.ravel(info.get("regret", [])).tolist()
        if not copies and ended:
            seen = env.reset(options={"state": 0})[0]
    return shown, regrets


@pytest.mark.sliced(every=6)
@pytest.mark.parametrize("copies", [0, 3])
@pytest.mark.parametrize("observation", ENCODINGS)
@pytest.mark.parametrize("kind", KINDS)
def test_seeded_runs_equal_the_twins(forbid_expanding, kind, observation, copies):
    models = [twins(seed + copies + 2 * ENCODINGS.index(observation), kind) for seed in range(2)]
    forbid_expanding()
    for shared, twin in models:
        (ours, regrets), (theirs, expected) = (
            play(model, observation, copies, 24) for model in (shared, twin)
        )
        assert ours == theirs
        assert regrets == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_records_and_gaps_equal_the_twins(forbid_expanding, kind):
    shared, twin = twins(1, kind)
    forbid_expanding()
    ours, theirs = (planners.record(m, planners.solve(m), 20) for m in (shared, twin))
    assert ours.equals(theirs)
    ours, theirs = (
        planners.simulate(m, planners.solve_standard(m), 80, stepwise=True, variance_reduction=True)
        for m in (shared, twin)
    )
    assert np.array_equal(ours.returns, theirs.returns)
    assert ours.mean == pytest.approx(theirs.mean)


def selling(prices, stock, horizon, **settings):
    rows = []
    for left in range(1, stock + 1):
        rows += [(left, "sell", left - 1, 1, prices - left / 7), (left, "keep", left, 1, -0.01)]
    return Model.from_outcomes(rows, horizon, start=stock, **settings)


def regrets_of_the_optimum(model, observation="indices", steps=60):
    envs = planners.RecordRegret(gym.make_vec("SMDP-v0", 200, model=model, observation=observation))
    policy, seen, regrets = planners.solve(envs).policy, envs.reset(seed=0)[0], []
    for _ in range(steps):
        seen, _, ended, _, info = envs.step(policy(seen))
        regrets += info["regret"][ended].tolist() if ended.any() else []
    return set(regrets)


@pytest.mark.parametrize("observation", ENCODINGS)
def test_billions_of_offers(forbid_expanding, observation):
    forbid_expanding()
    model = selling(Distribution(np.linspace(0, 100, 300_000)), 10_000, 3)
    assert regrets_of_the_optimum(model, observation, 8) == {0}
    env = gym.make("SMDP-v0", model=model, observation=observation, render_mode="rgb_array")
    env.reset(seed=0)
    assert env.render().ndim == 3
    assert env.unwrapped.offer.reward == env.step(1)[1]


def free_loops(seed, drawn):
    """No horizon and no discount. Every state can wander for nothing, so ties abound."""
    generator = np.random.default_rng(seed)
    price = Distribution(generator.normal(0, 3, 5)) if drawn else 0.7
    rows = []
    for state in range(6):
        near = generator.choice(6, 3, replace=False)
        moves = [
            [(there, 1 / 3, 0) for there in near],
            [(6, 0.3, price * generator.choice([1, 0.1])), (near[0], 0.7, -generator.integers(2))],
            [(near[1], 1, 0)],
        ]
        for action, outcomes in enumerate(generator.permutation(3)):
            rows += [(state, action, *outcome) for outcome in moves[outcomes]]
    return Model.from_outcomes(rows, None, discount=1)


@pytest.mark.parametrize("drawn", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_with_no_discount_the_optimum_has_no_regret(forbid_expanding, seed, drawn):
    forbid_expanding()
    assert regrets_of_the_optimum(free_loops(seed, drawn)) == {0}


@pytest.mark.parametrize("copies", [0, 3])
def test_with_no_discount_runs_equal_the_twins(forbid_expanding, copies):
    shared = free_loops(0, drawn=True)
    twin = with_stages(shared, stages_of(expanded(shared)))
    forbid_expanding()
    (ours, regrets), (theirs, expected) = (play(m, "indices", copies) for m in (shared, twin))
    assert ours == theirs
    assert regrets == pytest.approx(expected, abs=1e-9)


def test_with_no_discount_gaps_sum_to_the_regret():
    model = selling(Distribution([1, 2, 6]), 2, None, discount=1)
    envs = planners.RecordRegret(gym.make_vec("SMDP-v0", 4000, model=model))
    envs.reset(seed=0)
    _, (*_, ended, _, info) = (envs.step(np.ones(4000, int)) for _ in range(2))
    assert ended.all()
    assert agrees(info["regret"], 2 * (6 - 0.02 - 3))  # Waiting for a 6 costs 0.02 on average.


def test_a_rejected_penalty_hides_no_gap():
    model = selling(Distribution([-1e18, 1, 2]), 1, 2)
    gaps, state, sold = Advantages(model), model.state_index(1), model.state_index(0)
    waiting = -0.01 + (1 + 2 - 2 / 7 - 0.01) / 3
    seen = np.array([[state, 0, sold, 0, 2]])
    assert gaps.gaps(seen, [0]) == pytest.approx([2 - 1 / 7 - waiting])


def test_ranks_beyond_a_distribution_are_refused():
    rows = [(0, "a", 1, 1, Distribution([1, 2])), (0, "b", 1, 1, Distribution([1, 2, 3]))]
    encoding = encoding_for(Model.from_outcomes(rows, 1), "features")
    with pytest.raises(InputError, match="no observation of this model"):
        encoding.encode([0, 0, 1, 0, 2])


def test_too_many_discrete_numbers_are_refused(monkeypatch):
    model = selling(Distribution(np.arange(10**5)), 1000, 1)
    monkeypatch.setitem(vars(model), "horizon", 10**11)  # Too long for most machines' memory.
    with pytest.raises(InputError, match="not fit in 64 bits"):
        gym.make("SMDP-v0", model=model, observation="discrete")


@pytest.mark.parametrize("seed", [6, 14, 33])
def test_with_no_discount_the_rule_is_right_in_phases_that_it_never_reaches(seed):
    plan = planners.solve(model := free_loops(seed, drawn=False))
    for state, action, target, _, reward in model.outcomes():
        margin = (
            reward + plan.values[0, target] - np.append(plan.thresholds()[state], -np.inf)[action]
        )
        assert abs(margin) < 1e-9 or plan.accepts(state, action, target, reward) == (margin > 0)
