"""A model with distributions equals its twin, which lists their values one by one."""

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from reference import agrees, seeds
from scipy import stats

import planners
from smdp_gym import Distribution, InputError, Model, Notice
from smdp_gym.model.stage import Stage

pytestmark = pytest.mark.filterwarnings("ignore:.* use one Distribution")


def twins(seed, horizon=3):
    generator = np.random.default_rng(seed)
    laws = [Distribution(generator.normal(0, 3, size).round(seed % 2)) for size in (1, 4, 9)]
    stored = [(0, 0, state, 0.0, 0.0) for state in range(5)]
    for state, action in np.ndindex(4, 3):
        if (state, action) == (0, 0) or generator.random() < 0.7:
            for share in generator.dirichlet(np.ones(generator.integers(1, 4)) * 2):
                reward = generator.choice([-2, 0, 0.5, 1]) * laws[generator.integers(3)] + action
                reward = reward if generator.random() < 0.7 else generator.integers(-3, 4)
                stored.append((state, action, generator.integers(5), share, reward))
    listed = [
        (*row[:3], row[3] * share, value)
        for row in stored
        for law in [row[4] if isinstance(row[4], Distribution) else Distribution([row[4]])]
        for value, share in zip(law.values, law.probabilities, strict=True)
    ]
    discount = generator.choice([1, 0.9] if horizon else [0.9, 0.5])
    settings = {"terminal_rewards": generator.normal(0, 3, 5), "discount": discount}
    return [Model.from_outcomes(rows, horizon, **settings) for rows in (stored, listed)]


def close(expected):
    return pytest.approx(expected, rel=1e-9, abs=1e-9, nan_ok=True)


def whimsical(observations):
    return (observations @ np.arange(1, observations.shape[1] + 1) % 5) / 4


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [3, None])
@settings(max_examples=10)
@given(seed=seeds)
def test_every_planner_and_evaluator(horizon, seed):
    stored, listed = twins(seed, horizon)
    for ours, theirs in zip(stored.outcomes(), listed.outcomes(), strict=True):
        assert ours == close(theirs)
    for solve in (planners.solve, planners.solve_standard):
        ours, theirs = solve(stored), solve(listed)
        assert ours.values == close(theirs.values)
        assert ours.thresholds() == close(theirs.thresholds())
        assert ours.density(2) == close(theirs.density(2))
        assert planners.evaluate(stored, ours).values == close(theirs.values)
        assert planners.evaluate(listed, ours.policy.accept_probability).value == close(ours.value)
        assert planners.evaluate(listed, ours).value == close(ours.value)
        returns = planners.simulate(stored, ours, 200, seed).returns
        assert returns == close(planners.simulate(listed, theirs, 200, seed).returns)
    for value in (
        lambda model: planners.solve(model, "lp").value,
        lambda model: planners.solve_lookahead(model).value,
        lambda model: planners.solve(planners.best_order(model)).value,
        lambda model: planners.evaluate(model, whimsical).value,
        lambda model: planners.simulate(model, whimsical, 100).mean,
        lambda model: planners.regret(model, whimsical).total if horizon else 0,
        lambda model: planners.solve_constrained(model).value if horizon else 0,
    ):
        assert value(stored) == close(value(listed))


def keep_one(law, draws):
    rows = [("looking", "keep", "done", 1, law), ("looking", "go on", "looking", 1, 0)]
    return Model.from_outcomes(rows, draws - 1, terminal_rewards={"looking": law.mean})


@pytest.mark.parametrize("horizon", [20, None])
def test_plans_list_nothing(monkeypatch, horizon):
    monkeypatch.setattr(Stage, "_expanded", property())
    model = keep_one(Distribution(range(1000)), 2).replace(horizon=horizon, discount=0.9)
    for plan in (planners.solve(model), planners.solve_standard(model)):
        assert planners.evaluate(model, plan).value == close(plan.value)
        assert agrees(planners.simulate(model, plan, 5000).returns, plan.value)
        assert plan.thresholds()[0, 0] <= plan.value


@pytest.mark.slow
def test_what_cannot_be_listed_is_refused():
    prices = Distribution(np.arange(10**6))
    model = Model.from_outcomes([(s, "sell", s, 1, prices) for s in range(10**4)], 1)
    assert planners.solve(model).value == close(prices.mean)
    with pytest.raises(InputError, match="listing each distribution in each state"):
        planners.solve_lookahead(model)


def test_the_problem_of_cayley_and_moser():
    law, value = Distribution(stats.uniform()), 0.5
    for draws in range(2, 30):
        value = (1 + value**2) / 2
        assert planners.solve(keep_one(law, draws)).value == pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize(
    ("draws", "value"), [(2, 0.3989422804), (10, 1.2762116238), (1000, 3.0662565618)]
)
def test_the_same_from_a_normal(draws, value):
    assert planners.solve(keep_one(Distribution(stats.norm()), draws)).value == pytest.approx(
        value, 1e-6
    )


@pytest.mark.parametrize(
    "law",
    [
        *(stats.lognorm(2, scale=100), stats.pareto(1.5), stats.t(3), stats.beta(0.5, 0.5)),
        *(stats.gamma(0.3), stats.Normal(mu=1e6, sigma=2), stats.poisson(120), stats.geom(1e-3)),
        *(stats.binom(10, 0.3, loc=-2), stats.rv_discrete(values=([0.5, 7], [0.25, 0.75]))),
    ],
)
def test_scipys_distributions(law):
    ours = Distribution(law)
    assert ours.mean == pytest.approx(law.mean(), rel=1e-7)
    point = ours.values[np.searchsorted(np.cumsum(ours.probabilities), 0.7)]
    assert ours.probabilities[ours.values <= point].sum() == pytest.approx(law.cdf(point), abs=1e-4)


def test_arithmetic_makes_no_copy():
    prices = Distribution([3, 1, 3, 5])
    net = 2 - np.float64(0.5) * prices / 2
    assert net._support is prices._support
    assert (net.values.tolist(), net.probabilities.tolist()) == (
        [0.75, 1.25, 1.75],
        [0.25, 0.5, 0.25],
    )
    assert Distribution({1: 0.5, 3: 0.5}).mean == Distribution(([1, 3], [0.5, 0.5])).mean == 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Distribution([]), "one or more values"),
        (lambda: Distribution([1, np.nan]), "value 1 is nan"),
        (lambda: Distribution([1, 2], [0.5, 0.4]), "sum to 0.9"),
        (lambda: Distribution([1, 2], [1.5, -0.5]), "negative"),
        (lambda: Distribution(stats.cauchy()), "no finite mean"),
        (lambda: Distribution(stats.pareto(1)), "no finite mean"),
        (lambda: Distribution(stats.lognorm), "all its parameters"),
        (lambda: Distribution([1]) * Distribution([2]), "by a number"),
        (lambda: Distribution([1]) / 0, "finite"),
        (lambda: max(Distribution([1]), 2), "for a floor or a cap"),
        (lambda: Distribution(((10, 0.9), (50, 0.1))), r"dict\(pairs\)"),
        (lambda: Distribution(np.ma.array([1, -999], mask=[0, 1])), "value 1 is nan"),
        (lambda: Distribution(pandas.Series([1, 1, 9]).value_counts()), "table of frequencies"),
    ],
)
def test_bad_distributions(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_density_with_gaps():
    law = stats.rv_histogram(np.histogram([1, 1, 1, 3], bins=3), density=False)
    assert Distribution(law).mean == pytest.approx(5 / 3, rel=1e-7)


@pytest.mark.parametrize(("law", "cost"), [(stats.norm(100, 10), 0), (stats.pareto(1.5), 1e-5)])
def test_a_rule_that_waits_for_the_far_tail_gets_a_notice(law, cost):
    rows = [("s", "sell", "sold", 1, Distribution(law)), ("s", "wait", "s", 1, -cost)]
    with pytest.warns(Notice, match="state 's' the rule waits.*no limit"):
        planners.solve(Model.from_outcomes(rows, None))
