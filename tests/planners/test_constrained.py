import re

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from reference import THREE_EXITS, agrees, random_model, roll_out, seeds

import planners
from planners import solve_constrained
from planners.solvers import highs
from smdp_gym import InputError, Model, SolverError, from_gymnasium, grid

SMALL = grid(3, 3, horizon=3)


@pytest.mark.slow
@pytest.mark.parametrize(("cap", "value"), [(0.03, 732.8683658), (0.02, 702.0558762)])
def test_known_capped_values(cap, value):
    plan = solve_constrained(grid(), max_density=cap)
    assert plan.value == pytest.approx(value, rel=1e-9)
    assert plan.density()[1:].max() == pytest.approx(cap, abs=1e-9)


@pytest.mark.slow
def test_a_known_infeasible_cap():
    with pytest.raises(
        InputError, match=r"infeasible.* 0\.009; the lowest that can be met is 0\.01$"
    ):
        solve_constrained(grid(), max_density=0.009)


@given(seeds)
def test_slack_constraints_cost_nothing(seed):
    model = random_model(seed)
    best = planners.solve(model)
    caps = best.density()[1:] + 0.01
    plan = solve_constrained(model, caps, {"moves": (np.ones(model.n_states), 5)})
    assert plan.value == pytest.approx(best.value, abs=1e-9)
    assert plan.budget_prices == {"moves": 0}


def half_way(model):
    """The density and the value of accepting half the time, which bound a feasible request."""
    density, rows = [model.start], []
    for epoch in range(model.horizon):
        moves, reach = np.zeros((model.n_states,) * 2), {}
        rows = list(model.outcomes(epoch))
        for state, action, *_ in rows:
            reach.setdefault(state, {}).setdefault(action, 0.5 ** len(reach[state]))
        for state, action, target, chance, _ in rows:
            last = action == list(reach[state])[-1]
            moves[state, target] += reach[state][action] * chance * (1 if last else 0.5)
        density.append(density[-1] @ moves)
    return np.array(density[1:]), planners.evaluate(model, lambda batch: 0.5).value


@pytest.mark.slow
@given(seeds)
def test_the_exact_density_obeys_the_caps(seed):
    model = random_model(seed)
    density, value = half_way(model)
    plan = solve_constrained(model, density * 1.05)
    assert (plan.density()[1:] <= density * 1.05 + 1e-9).all()
    assert value - 1e-9 <= plan.value <= planners.solve(model).value + 1e-9
    by_observation = planners.evaluate(model, plan.policy.accept_probability)
    assert by_observation.value == pytest.approx(plan.value, abs=1e-9)


@pytest.mark.slow
@given(seeds)
def test_a_shadow_price_lies_between_the_finite_differences(seed):
    model = random_model(seed, states=4, horizon=3)
    caps, step = half_way(model)[0] * 1.1, 1e-6
    plan = solve_constrained(model, caps)
    place = np.unravel_index((plan.density_prices * (caps > 1e-3)).argmax(), caps.shape)
    nudge = np.zeros_like(caps)
    nudge[place] = step * (caps[place] > 1e-3)
    eased, tightened = (solve_constrained(model, caps + each).value for each in (nudge, -nudge))
    price = plan.density_prices[place] * (caps[place] > 1e-3)
    assert (eased - plan.value) / step - 1e-4 <= price <= (plan.value - tightened) / step + 1e-4


def test_a_truth_value_as_a_cost_counts_moves():
    budget = (lambda state, action, next_state: action == "Exit 2", 0.1)
    plan = planners.solve_constrained(
        Model.from_outcomes(THREE_EXITS, 1), budgets={"turns": budget}
    )
    assert plan.budget_totals["turns"] == pytest.approx(0.1)


def test_a_budget_by_hand():
    # Exit 1 is a toll road. Each turn into it when it is clear saves 10.7 - 10.
    def toll(state, action, next_state):
        return 2.0 * (action == "Exit 1")

    plan = solve_constrained(Model.from_outcomes(THREE_EXITS, 1), budgets={"toll": (toll, 0.4)})
    assert plan.value == pytest.approx(-10.7 + 0.2 * 0.7)
    assert plan.budget_prices == {"toll": pytest.approx(0.35)}
    assert plan.budget_totals == {"toll": pytest.approx(0.4)}
    assert plan.policy.accept_probability([[0, 0, 1, 0, 1], [0, 0, 1, 0, 0]]) == pytest.approx(
        [0.4, 0]
    )


def test_budgets_are_not_discounted_and_their_price_is_the_slope():
    model, fuel = SMALL.replace(discount=0.5), np.tile([1.0, 1, 1, 1, 0], (9, 1))
    low, high = (solve_constrained(model, budgets={"fuel": (fuel, x)}) for x in (1.5, 1.500001))
    assert low.budget_totals["fuel"] == pytest.approx(1.5)
    assert low.budget_prices["fuel"] == pytest.approx((high.value - low.value) / 1e-6, rel=1e-4)
    steps = solve_constrained(model, budgets={"steps": (np.ones(9), 9)}).budget_totals
    assert steps == {"steps": pytest.approx(3)}


def test_the_policy_plays_with_its_own_seed():
    plan, twin, other = (solve_constrained(SMALL, 0.13, seed=seed) for seed in (1, 1, 2))
    env = gym.make("SMDP-v0", model=SMALL)
    returns = roll_out(env, plan.policy, 3000)
    assert agrees(returns, plan.value)
    assert np.array_equal(returns[:300], roll_out(env, twin.policy, 300))
    assert not np.array_equal(returns[:300], roll_out(env, other.policy, 300))
    assert agrees(planners.simulate(SMALL, plan.policy).returns, plan.value)
    assert not agrees(returns, planners.solve(SMALL).value)


def test_the_policy_is_sensible_where_the_program_never_comes():
    model = grid(5, 5, horizon=2, start=0)
    plan = solve_constrained(model, 0.99)
    assert plan.values == pytest.approx(planners.solve(model).values)


def test_terminal_states_count_on_arrival_and_only_if_named():
    rows = [("a", "go", "b", 1, 0), ("a", "quit", "end", 1, 1), ("b", "quit", "end", 1, 0)]
    model = Model.from_outcomes(rows, 2, start="a")
    assert solve_constrained(model, 0.0).value == pytest.approx(1)
    plan = solve_constrained(model, {"end": 0.6})
    assert plan.density()[:, model.state_index("end")] == pytest.approx([0, 0.6, 0.4])


def test_the_lowest_cap_that_an_error_names_is_the_lowest():
    model = SMALL.replace(start=0)
    with pytest.raises(InputError, match="small cap, or make it an obstacle") as error:
        solve_constrained(model, 0)
    lowest = float(re.search(r"can be met is ([\d.]*\d)", str(error.value))[1])
    assert solve_constrained(model, lowest).density()[1:].max() <= lowest + 1e-9
    with pytest.raises(InputError, match="infeasible"):
        solve_constrained(model, lowest - 1e-5)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_rewards_does_not_matter(scale):
    rows = list(grid(3, 3, horizon=1).outcomes())
    plain, scaled = (
        solve_constrained(Model.from_outcomes([(*row[:4], row[4] * k) for row in rows], 4), 0.15)
        for k in (1, scale)
    )
    assert scaled.value == pytest.approx(plain.value * scale, rel=1e-9)


@pytest.mark.slow
def test_a_long_horizon_with_tiny_densities():
    model = from_gymnasium(gym.make("FrozenLake-v1"), 60)
    plan = solve_constrained(model, {5: 0.5})
    assert plan.value == pytest.approx(planners.solve(model).value, rel=1e-8)


def test_a_degenerate_program_on_which_a_method_stalls(monkeypatch):
    model = from_gymnasium(gym.make("FrozenLake-v1"), 40)
    plan = solve_constrained(model, {14: 0.1})
    assert plan.density()[:, 14].max() == pytest.approx(0.1)
    stalls = {**highs.LARGE[0], "ipm_iteration_limit": 1}
    monkeypatch.setattr(highs, "LARGE", (stalls, *highs.LARGE[1:]))
    assert solve_constrained(model, {14: 0.1}).value == pytest.approx(plan.value, rel=1e-9)


ONES = np.ones(9)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"max_density": np.ones(4)}, r"shape \(4,\), but must be one number"),
        ({"max_density": np.ones((4, 9))}, r"epochs 1 to 3 and each state \(3, 9\)"),
        ({"max_density": -0.1}, "cannot be negative or NaN, but is -0.1$"),
        ({"max_density": {4: -1}}, "but is -1.0 for state 4$"),
        ({"max_density": np.full((3, 9), np.nan)}, "nan for state 0 in epoch 1"),
        ({"max_density": {"x": 1}}, "unknown state 'x'"),
        ({"max_density": {4: 0}}, "infeasible.* 0 for state 4 in epoch .*an obstacle"),
        ({"budgets": [ONES]}, "budgets must map names"),
        ({"budgets": {"a": ONES}}, r"budget 'a' must be \(costs, limit\)"),
        ({"budgets": {"a": (ONES[1:], 1)}}, r"budget 'a' has shape \(8,\)"),
        ({"budgets": {"a": (ONES * np.inf, 1)}}, "state 0: a cost of budget 'a' must be finite"),
        ({"budgets": {"a": (ONES, 2)}}, "infeasible: budget 'a' is 2, and the lowest .* is 3$"),
        (
            {"budgets": {"a": (np.arange(9), 10), "b": (-np.arange(9), -11)}},
            "each budget can be met, but not all",
        ),
    ],
)
def test_bad_requests(keywords, message):
    with pytest.raises(InputError, match=message):
        solve_constrained(SMALL, **keywords)


def test_no_constraints_without_a_horizon():
    with pytest.raises(InputError, match="not defined for an infinite horizon"):
        solve_constrained(grid(2, 2, None, discount=0.9), 0.5)


def one_choice(rewards, costs, limit):
    model = Model.from_outcomes([("s", k, "e", 1, paid) for k, paid in enumerate(rewards)], 1)
    return solve_constrained(model, budgets={"x": (lambda s, action, n: costs[action], limit)})


@pytest.mark.parametrize("span", [1e6, 1e9, 1e12, 1e15])
def test_a_budget_holds_in_its_own_units(span):
    for rewards, costs, limit, value in [
        ((10, 1, 0), (1, span, 0), 0.5, 5),
        ((10, 1, 0), (1, span, 0), 0, 0),
        ((10, 1, 0), (1 / span, 1, 0), 0.5 / span, 5),
        ((10 * span, 1, 0), (span, 1, 0), 0.5, 5),
        ((10, 20, 0), (-1, span, -2), -1.5, 5),
    ]:
        plan = one_choice(rewards, costs, limit)
        assert plan.value == pytest.approx(value, rel=1e-6)
        assert plan.budget_totals["x"] <= limit + 1e-7 * abs(limit)
    with pytest.raises(InputError, match="the lowest that can be met is 1$"):
        one_choice((10, 1, 0), (1, span, 2), 0.5)


@pytest.mark.parametrize("chance", [1e-6, 1e-9, 1e-12])
def test_a_tiny_cap_holds_in_its_own_units(chance):
    rows = [("s", "b", "end", 1, 0), ("s", "a", "crash", chance, 0)]
    model = Model.from_outcomes([*rows, ("s", "a", "end", 1 - chance, 10)], 1, start="s")
    for share in (0, 0.5):
        plan = solve_constrained(model, {"crash": share * chance})
        assert plan.value == pytest.approx(10 * share, rel=1e-5)


def test_the_plain_program_does_not_excuse_an_error_by_a_rare_huge_amount():
    rows = [("s", "a", "e", 0.5, -1e15), ("s", "a", "f", 0.5, 0)]
    model = Model.from_outcomes([*rows, ("s", "b", "e", 1e-12, -1e12), ("s", "b", "f", 1, 0)], 1)
    assert planners.solve(model).value == pytest.approx(-0.5)
    with pytest.raises(SolverError, match="orders of magnitude"):
        planners.solve(model, "lp")
