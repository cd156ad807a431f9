from fractions import Fraction

import gymnasium as gym
import numpy as np
import pytest
import quantecon
from hypothesis import given
from reference import agrees, random_model, roll_out, roll_out_vector, seeds
from scipy import sparse, stats

import planners
from smdp_gym import InputError, Model, grid

PLANNERS = {
    "threshold": planners.solve,
    "standard": planners.solve_standard,
    "lookahead": planners.solve_lookahead,
    "coin": lambda model: planners.evaluate(model, lambda batch: 0.5),
    "best order": lambda model: planners.solve(planners.best_order(model)),
}


@pytest.mark.parametrize("method", ["threshold", "lp"])
@pytest.mark.parametrize(
    ("benefit", "discount", "wage"), [(25, 0.99, 47.316499766546215), (10, 0.9, 40.39579058732559)]
)
def test_mccalls_reservation_wage(method, benefit, discount, wage):
    chances = stats.betabinom(50, 200, 100).pmf(np.arange(51))
    rows = [("search", 1, "work", p, (10 + n) / (1 - discount)) for n, p in enumerate(chances)]
    model = Model.from_outcomes(
        [*rows, ("search", 2, "search", 1, benefit)], None, discount=discount
    )
    threshold = planners.solve(model, method).thresholds()[0, 0]
    assert (1 - discount) * threshold == pytest.approx(wage, rel=1e-11)


@pytest.mark.sliced(every=5)
@pytest.mark.parametrize("name", PLANNERS)
@given(seeds)
def test_it_is_the_limit_of_long_horizons(name, seed):
    model = random_model(seed, horizon=None)
    result = PLANNERS[name](model)
    assert result.values.shape == (1, model.n_states)
    assert result.error_bound < 1e-10
    limit = PLANNERS[name](model.replace(horizon=300 if model.discount > 0.5 else 50))
    assert result.values[0] == pytest.approx(limit.values[0], abs=1e-10)


@given(seeds)
def test_both_planners_agree_at_a_discount_close_to_one(seed):
    model = random_model(seed, horizon=None).replace(discount=0.9999)
    plan, by_lp = planners.solve(model), planners.solve(model, "lp")
    assert max(plan.error_bound, by_lp.error_bound) < 1e-4
    assert plan.values == pytest.approx(by_lp.values, abs=plan.error_bound + by_lp.error_bound)
    followed = planners.evaluate(model, plan.policy)
    assert followed.values == pytest.approx(
        plan.values, abs=plan.error_bound + followed.error_bound
    )


@pytest.mark.parametrize("discount", [0, 0.3, 0.9999, 1 - 1e-8])
def test_the_bound_holds_against_exact_fractions(discount):
    rewards = [3.3, -1.7, 0.9]
    rows = [(state, 0, (state + 1) % 3, 1, reward) for state, reward in enumerate(rewards)]
    plan, rate = (
        planners.solve(Model.from_outcomes(rows, None, discount=discount)),
        Fraction(discount),
    )
    exact = sum(Fraction(reward) * rate**t for t, reward in enumerate(rewards)) / (1 - rate**3)
    assert (
        abs(Fraction(plan.values[0, 0]) - exact) <= plan.error_bound <= 1e-14 * exact / (1 - rate)
    )


def scattered(states, ring):
    """Links too far-flung to factorise, and with `ring` a cycle that defeats Krylov methods too."""
    generator = np.random.default_rng(0)
    halves = generator.integers(0, states // 2, (2 * states, 4))
    targets = halves + np.repeat([0, states // 2], states)[:, None]
    if ring:
        targets[:800] = (np.arange(800)[:, None] // 2 + 1) % 400
    rows = np.repeat(np.arange(2 * states), 4)
    matrix = sparse.csr_array(
        (np.full(len(rows), 0.25), (rows, targets.ravel())), (2 * states, states)
    )
    return matrix, generator.random((states, 2)) + np.linspace(0, 1, states)[:, None]


@pytest.mark.slow
@pytest.mark.parametrize("ring", [False, True])
def test_far_flung_links_against_quantecon(ring):
    matrix, rewards = scattered(8000, ring)
    plan = planners.solve_standard(Model.from_arrays(matrix, rewards, None, discount=0.995))
    pairs = np.divmod(np.arange(rewards.size), 2)
    problem = quantecon.markov.DiscreteDP(rewards.ravel(), matrix, 0.995, *pairs)
    theirs = problem.solve("mpi", epsilon=1e-9, max_iter=10_000).v
    assert plan.error_bound < 1e-8
    assert plan.values[0] == pytest.approx(theirs, abs=1e-8)


def test_a_large_grid_is_a_fixed_point():
    model = grid(40, 40, None, discount=0.9999)
    plan = planners.solve(model)
    again = planners.solve(model.replace(horizon=1, terminal_rewards=plan.values[0]))
    assert again.values[0] == pytest.approx(plan.values[0], rel=1e-13)
    assert plan.error_bound < 1e-9 * plan.value


@pytest.mark.sliced(every=4)
@pytest.mark.parametrize("seed", range(4))
def test_plain_sums_of_rewards_estimate_the_value(seed):
    model = random_model(seed, horizon=None)
    plan = planners.solve(model)
    assert agrees(roll_out(gym.make("SMDP-v0", model=model), plan.policy, 3000), plan.value)
    assert agrees(
        roll_out_vector(gym.make_vec("SMDP-v0", 20_000, model=model), plan.policy), plan.value
    )
    assert agrees(planners.simulate(model, plan.policy).returns, plan.value)


def test_zero_and_huge_rewards():
    rows = [(0, 0, 0, 1, 0.0)]
    assert planners.solve(Model.from_outcomes(rows, None, discount=0.9)).value == 0
    with pytest.raises(InputError, match="overflow"):
        planners.solve(Model.from_outcomes([(0, 0, 0, 1, 1e308)], None, discount=0.9))


def test_what_is_not_defined_says_so():
    with pytest.raises(InputError, match="earn for ever"):
        planners.solve(grid(horizon=None))
    with pytest.raises(InputError, match="varies in time"):
        grid().replace(horizon=None, discount=0.9)
    with pytest.raises(InputError, match="no last epoch"):
        planners.solve(grid(2, 2, None, discount=0.9)).density()
