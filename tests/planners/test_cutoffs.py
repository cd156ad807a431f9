import numpy as np
import pytest

import planners
from smdp_gym import Distribution, InputError, Model, admissions, grid, routing
from smdp_gym.model.stage import Stage

PRICES = np.random.default_rng(0).lognormal(4, 0.3, 50)


def selling(listed=False, discount=0.97):
    def actions(stock):
        offers = [(1 / 50, each) for each in PRICES] if listed else [(1, Distribution(PRICES))]
        sell = [(stock - 1, *offer) for offer in offers]
        return {"sell": sell, "keep": [(stock, 1, 0)]} if stock else {}

    return Model.from_function(actions, horizon=6, start=3, discount=discount)


@pytest.mark.parametrize("listed", [False, True])
def test_cutoffs_are_the_marginal_values_of_stock(listed, monkeypatch):
    values, expected = np.zeros(4), {}
    for epoch in reversed(range(6)):
        marginal = 0.97 * np.diff(values)
        expected |= {(epoch, stock + 1): each for stock, each in enumerate(marginal)}
        values = 0.97 * values + np.append(0, np.maximum(PRICES - marginal[:, None], 0).mean(1))
    monkeypatch.setattr(Stage, "_expanded", None)
    plan = planners.solve(selling(listed))
    rows = plan.cutoffs().to_pylist()
    assert len(rows) == 18
    assert {(r["epoch"], r["state"]): r["cutoff"] for r in rows} == pytest.approx(expected)
    for epoch, state, action, next_state, cutoff in map(dict.values, rows):
        assert plan.cutoff(state, action, next_state, epoch) == cutoff
        assert plan.accepts(state, action, next_state, cutoff, epoch)
        assert not plan.accepts(state, action, next_state, cutoff - 1e-9, epoch)
    assert f"pays {expected[0, 2]:.6g} or more" in plan.explain(2)[1]


@pytest.mark.sliced(every=3)
@pytest.mark.parametrize("solver", [planners.solve, planners.solve_standard])
@pytest.mark.parametrize("model", [admissions(), routing(), grid(height=3, width=3, horizon=3)])
def test_following_accepts_earns_the_plans_value(model, solver):
    plan = solver(model)
    rule = planners.offer_policy(lambda offer: plan.accepts(*offer))
    assert planners.evaluate(model, rule).value == pytest.approx(plan.value, rel=1e-12)
    assert np.isinf(plan.cutoffs()["cutoff"]).all() == (solver is planners.solve_standard)


def test_a_tie_that_would_never_end_is_rejected():
    plan = planners.solve(
        Model.from_outcomes([("a", "stay", "a", 1, 0), ("a", "go", "end", 1, 5)], None)
    )
    assert not plan.accepts("a", "stay", "a", 0)
    assert 0 < plan.cutoff("a", "stay", "a") < 1e-6
    assert plan.accepts("a", "stay", "a", 1e-3)
    assert "reject it" in plan.explain("a")[1]
    assert plan.accepts("a", "go", "end", -100)


def test_bad_questions_are_refused():
    plan = planners.solve(selling())
    for arguments, message in [
        ((2, "sell", 0, 1.0), "never leads to 0, but to 1"),
        ((2, "lend", 1, 1.0), "its actions are 'sell', 'keep'"),
        ((0, "sell", 0, 1.0), "it is terminal"),
        ((2, "sell", 1, np.nan), "reward must be a finite number"),
        ((2, "sell", 1, 1.0, 6), "epoch must be from 0 to 5"),
    ]:
        with pytest.raises(InputError, match=message):
            plan.accepts(*arguments)
    with pytest.raises(InputError, match="no cut-offs.*constrained plan"):
        planners.solve_constrained(routing("three-exits"), 1).cutoffs()
