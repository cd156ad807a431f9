"""Histories with episodes, forecasts and outcomes, and the verdict on them."""

import itertools
from contextlib import nullcontext
from functools import cache

import numpy as np
import pandas
import pytest
from hypothesis import given
from reference import seeds
from switches import switch

import planners
from planners.histories.fitting import fit
from planners.histories.rows import checked_history
from planners.histories.verdict import chance_of_no_gain
from smdp_gym import InputError, Notice
from smdp_gym.problems.offers import history_model, level_model
from smdp_gym.problems.parts.dependence import find_doubts

pytestmark = pytest.mark.filterwarnings("ignore:.*(mostly luck|independent draws)")
LENGTH = 4


def random_case(seed):
    """Six episodes, crossing what is known of them with the kinds of problem."""
    generator = np.random.default_rng(seed)
    rewards, forecasts, outcomes = generator.normal(1, 3, (3, 24))
    rewards[0], (kind, known, paid) = 2, generator.integers([4, 3, 2])
    terms = {"capacity": 2, "horizon": LENGTH, "wait": 0, "must_fill": kind == 0}
    terms |= {"capacity": 5, "wait": 1} if kind == 1 else {}
    terms["discount"] = generator.choice([1.0, 0.8])
    columns = {
        "sizes": np.append(1, generator.integers(1, 4, 23)) if kind == 2 else np.ones(24, int),
        "episodes": np.arange(24) // LENGTH if known != 1 else None,
        "forecasts": forecasts if known else None,
        "outcomes": outcomes if paid else None,
    }
    return rewards, terms, columns


def best_rule(expected, errors, capacity, horizon, wait, must_fill, discount):
    """The promise and the choice of the best rule, for (error, size) drawn from `errors`."""

    def worth(epoch, left, reward, size):
        passed = discount * value(epoch + 1, max(left - wait, 0))
        taken = reward + discount * value(epoch + 1, max(left - size - wait, 0))
        takes = size <= left and (taken >= passed or (must_fill and horizon - epoch <= left))
        return (taken if takes else passed), takes

    @cache
    def value(epoch, left):
        if left == 0 or epoch == horizon:
            return 0.0
        return np.mean([worth(epoch, left, expected[epoch] + e, size)[0] for e, size in errors])

    return value(0, capacity), lambda *offer: worth(*offer)[1]


def play(decide, rewards, sizes, paid, capacity, horizon, wait, must_fill, discount):
    left, total = capacity, 0.0
    for epoch, (reward, size) in enumerate(zip(rewards, sizes, strict=True)):
        forced = must_fill and horizon - epoch <= left
        if 0 < size <= left and (forced or decide(epoch, left, reward, size)):
            total, left = total + discount**epoch * paid[epoch], left - size
        left = max(left - wait, 0)
    return total


@given(seeds)
def test_every_result_against_brute_force(seed):
    rewards, terms, columns = random_case(seed)
    result = planners.backtest(rewards, **terms, **columns)
    sizes, forecasts = columns["sizes"], columns["forecasts"]
    paid = rewards if columns["outcomes"] is None else columns["outcomes"]
    choices = [lambda t, *_, c=c: c[t] for c in itertools.product((0, 1), repeat=LENGTH)]

    def earned(decide, row, amounts=paid):
        own = slice(row, row + LENGTH)
        return play(decide, rewards[own], sizes[own], amounts[own], **terms)

    def at(rate):
        return lambda epoch, left, reward, size: reward / size >= rate

    assert result.blocks["first_row"].to_pylist() == [12, 16, 20]
    for block in result.blocks.to_pylist():
        now = block["first_row"]
        means = np.tile(rewards[:now].reshape(-1, LENGTH).mean(axis=0), 6)
        expected = means if forecasts is None else forecasts
        errors = list(zip((rewards - expected)[:now], sizes[:now], strict=True))
        promised, rule = best_rule(expected[now:], errors, **terms)
        rates = [*np.sort((rewards / sizes)[:now][sizes[:now] <= terms["capacity"]]), np.inf]
        past = [sum(earned(at(r), row, rewards) for row in range(0, now, LENGTH)) for r in rates]
        right = {
            "first_row": now,
            "promised": promised,
            "earned": earned(rule, now),
            "accept_all": earned(lambda *_: True, now),
            "fixed_cutoff": earned(at(rates[np.argmax(np.round(past, 10))]), now),
            "hindsight": max(earned(each, now) for each in choices),
        }
        if (sizes == 1).all():
            right["schedule"] = earned(max(choices, key=lambda c: earned(c, now, expected)), now)
        assert block == pytest.approx(right)
    assert (result.schedule is None) == (sizes != 1).any()


@given(seeds)
def test_the_fitted_rule_against_its_model(seed):
    rewards, terms, columns = random_case(seed)
    history = checked_history(rewards, tuple(terms.values()), **columns)
    expected, errors = history.expected_and_errors(0, 24)
    rows = errors, history.sizes, history.episode
    one, three = fit(history, 0, 24), fit(history, 0, 24, 3)
    assert one.value == pytest.approx(planners.solve(history_model(*rows, expected)).value)
    model = level_model(*rows, three.levels, expected)
    assert three.value == pytest.approx(planners.solve(model).value)


def days(count=60, seed=0):
    """Prices with a cycle of 6 and a level for each day, and forecasts that know both."""
    generator = np.random.default_rng(seed)
    shape = np.tile([5, 4, 1, 2, 6, 7.0], count) + generator.normal(0, 2, count).repeat(6)
    return shape + generator.normal(0, 0.3, 6 * count), shape, np.arange(6 * count) // 6


@pytest.mark.filterwarnings("ignore:.*than forecast")
@pytest.mark.parametrize("uses_forecasts", [False, True])
def test_no_later_row_and_no_outcome_reaches_a_rule(uses_forecasts):
    rewards, forecasts, day = days()

    def run(rewards, forecasts, outcomes):
        columns = {"forecasts": forecasts if uses_forecasts else None, "outcomes": outcomes}
        return planners.backtest(rewards, 2, episodes=day, levels=3, **columns).blocks.to_pydict()

    # Outcomes that are powers of two spell out which offers were taken.
    marks = np.tile(2.0 ** np.arange(6), 60)
    before, doubled = run(rewards, forecasts, marks), run(rewards, forecasts, -2 * marks)
    after = run(rewards + 9 * (day >= 40), forecasts * np.where(day > 40, -1, 1), marks)
    assert doubled["promised"] == before["promised"] != after["promised"]
    assert after["promised"][:11] == before["promised"][:11]
    for name in ("earned", "fixed_cutoff", "schedule"):
        assert doubled[name] == [-2 * each for each in before[name]]
        assert after[name][:10] == before[name][:10]


def test_the_simplest_that_will_do_is_recommended():
    prices, forecasts, day = days()
    assert planners.backtest(-prices, 2, must_fill=True, episodes=day).recommended == "schedule"
    plain = np.random.default_rng(0).lognormal(size=6000)
    assert planners.backtest(plain[:1000], horizon=10).recommended in ("fixed_cutoff", "rule")
    assert planners.backtest(plain**0.1, 2, 4).recommended == "rule"
    assert planners.backtest(plain, 4, 4).recommended is None
    assert (
        planners.backtest(-prices[:90], 2, 6, must_fill=True, forecasts=-forecasts[:90]).recommended
        is None
    )


@pytest.mark.slow
def test_rare_jumps_seldom_win_a_recommendation():
    generator, results = np.random.default_rng(1), []
    for _ in range(80):
        steps = np.where(generator.random(400) < 0.02, 4.9, -0.1) + generator.normal(0, 0.02, 400)
        results.append(planners.backtest(-100 - steps.cumsum(), horizon=10, must_fill=True))
    assert sum(each.gain_interval[0] > 0 for each in results) > 8
    assert sum(each.recommended is not None for each in results) <= 2


def test_nor_do_outcomes_with_rare_prizes_that_the_offers_do_not_foretell():
    generator, results = np.random.default_rng(0), []
    for _ in range(60):
        outcomes = np.where(generator.random(400) < 0.02, 49, -1)
        results.append(planners.backtest(generator.normal(size=400), 3, 10, outcomes=outcomes))
    assert sum(each.gain_interval[0] > 0 for each in results) > 6
    assert sum(each.recommended is not None for each in results) <= 1
    offers = generator.normal(size=1000)
    assert planners.backtest(offers, 3, 10, outcomes=generator.normal(offers)).recommended


@pytest.mark.parametrize("count", [10, 30, 300])
def test_the_chance_of_no_gain_against_dirichlet_draws(count):
    generator = np.random.default_rng(count)
    gains = np.append(generator.lognormal(size=count), 0)
    gains[-1] = -gains.sum() / 3.5
    drawn = np.mean(generator.dirichlet(np.ones(count + 1), 20_000) @ gains <= 0)
    assert 0.01 < drawn == pytest.approx(chance_of_no_gain(gains), rel=0.15)


def test_adding_rows_moves_no_block():
    prices = days()[0]
    for end in (343, 348, 355):
        rows = planners.backtest(prices[:end], horizon=6).blocks["first_row"].to_numpy()
        assert (rows % 6 == 0).all()
        assert end - 12 < rows[-1] <= end - 6


@pytest.mark.parametrize("kind", [list, pandas.Series, pandas.Categorical])
def test_short_episodes_are_left_out_and_long_ones_cut(kind):
    prices, _, day = days()
    repeats = np.ones(360, int)
    repeats[[0, 1, 2, 200]], repeats[305] = 0, 2
    labels = kind([f"day {each}" for each in day.repeat(repeats)])
    with pytest.warns(Notice, match="60, 2 had fewer and were left out, and 1 had more and was"):
        rough = planners.backtest(prices.repeat(repeats), episodes=labels)
    kept = ~np.isin(day, [0, 33])
    clean = planners.backtest(prices[kept], episodes=day[kept])
    assert (rough.earned, rough.left_out) == (clean.earned, 2)
    assert rough.blocks["first_row"][-1].as_py() == 351


@pytest.mark.parametrize("is_labelled", [False, True])
@pytest.mark.parametrize(("known", "first"), [(354, 354), (348, 348), (357, 354), (360, None)])
def test_rows_without_amounts_are_the_next_episode(known, first, is_labelled):
    prices, forecasts, day = days()
    prices[known:] = np.nan
    labels = day if is_labelled else None
    with pytest.warns(Notice, match="has begun, with 3 amounts") if known % 6 else nullcontext():
        history = checked_history(prices, (2, 6, 0, False, 1), None, labels, forecasts)
    rule = fit(history, 0, len(history.rewards))
    assert history.calendar.upcoming_row == first
    assert rule.expected.tolist() == forecasts[first or 354 :][:6].tolist()
    assert rule.schedule().tolist() == (rule.expected >= np.sort(rule.expected)[-2]).tolist()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"episodes": [1, 1, 2, 1]}, r"episode '1' comes back at episodes\[3\]"),
        ({"episodes": [1, 1, 2]}, "as many labels"),
        ({"episodes": "day"}, "a label for each row"),
        ({"episodes": [1, 1, None, 2]}, r"episodes\[2\] is missing"),
        ({"episodes": np.array([1, 1, np.nan, 2])}, r"episodes\[2\] is missing"),
        ({"episodes": [1, 2, 3, 4]}, "no episode has 2 rows"),
        ({"forecasts": [1, 2]}, "as many forecasts"),
        ({"forecasts": [1, 2, np.nan, 4]}, r"forecasts\[2\] is nan"),
        ({"forecasts": [1, 2, 3, 4], "rewards": [1, np.nan, 3, np.nan]}, r"rewards\[1\] is nan"),
        ({"outcomes": [1, 2, 3, np.inf]}, r"outcomes\[3\] is inf"),
    ],
)
def test_bad_columns(keywords, message):
    with pytest.raises(InputError, match=message):
        planners.backtest(**{"rewards": [1, 2, 3, 4], "horizon": 2, **keywords})


@pytest.mark.parametrize("searched", [1000, 50_000])
@pytest.mark.parametrize("length", [2, 7, 24, 48])
def test_a_cycle_is_named_and_a_wander_is_none(length, searched, monkeypatch):
    switch(monkeypatch, _CYCLE_ROWS=searched)
    noise = np.random.default_rng(length).normal(size=1500)
    wave = 2 * np.cos(2 * np.pi * np.arange(1500) / length)
    assert (
        f"a cycle of {length} rows" in find_doubts(wave + noise + noise.cumsum() / 10)[0].evidence
    )
    assert "cycle" not in [each.kind for each in find_doubts(noise.cumsum())]


@pytest.mark.parametrize(("trend", "effect"), [(1, "did better"), (-1, "did worse")])
def test_a_warning_says_what_became_of_the_promise(trend, effect):
    bids = np.random.default_rng(0).normal(100, 10, 1000) + trend * np.linspace(0, 30, 1000)
    with pytest.warns(Notice, match=f"drift.*{effect} than it promised"):
        planners.backtest(bids, 3, 10)


def test_costly_fits_are_fewer_and_replay_their_fixed_cutoffs(monkeypatch):
    generator = np.random.default_rng(0)
    problem = {"rewards": generator.lognormal(size=4000), "sizes": generator.integers(1, 5, 4000)}
    usual = planners.backtest(**problem, capacity=8, horizon=10, window=1000)
    switch(monkeypatch, _FITTING_WORK=0, _MODEL_WORK=0, _PIECE=100, _REPLAYED_OFFERS=5000)
    costly = planners.backtest(**problem, capacity=8, horizon=10, window=1000)
    assert (usual.fits, costly.fits) == (20, 2)
    assert costly.blocks["promised"][100] == usual.blocks["promised"][100]
    assert costly.hindsight == usual.hindsight
    assert costly.fixed_cutoff == pytest.approx(usual.fixed_cutoff, rel=0.02)
