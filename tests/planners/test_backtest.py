"""Histories of offers: the model, the backtest and the check of independence."""

import itertools
from functools import cache

import numpy as np
import pandas
import pytest
from hypothesis import given
from reference import seeds

import planners
from planners.histories.fitting import fit
from planners.histories.rows import History
from smdp_gym import Distribution, InputError, Notice, offers
from smdp_gym.problems.offers import checked_rows, checked_settings, level_model
from smdp_gym.problems.parts.dependence import find_doubts

pytestmark = pytest.mark.filterwarnings("ignore:.*(mostly luck|independent draws)")


def random_case(seed):
    generator = np.random.default_rng(seed)
    terms = {"capacity": int(generator.integers(2, 5)), "horizon": 4, "wait": 0, "must_fill": False}
    terms["discount"] = [1.0, 0.8][seed % 2]
    rewards, sizes = generator.normal(1, 3, 24).round(1), generator.integers(0, 6, 24)
    rewards[0], sizes[0] = 2, 1
    if seed % 3 == 0:
        return rewards, np.ones(24, int), terms | {"must_fill": True}
    return (
        rewards,
        sizes,
        terms | ({"wait": 1, "horizon": [None, 2, 9][seed % 5 % 3]} if seed % 3 == 1 else {}),
    )


def by_recursion(rows, capacity, horizon, wait, must_fill, discount, takes=None):
    """value(epoch, left), and the best choice, for independent draws from `rows`."""

    def options(epoch, left, reward, size):
        passed = discount * value(epoch + 1, max(left - wait, 0))
        if size > left:
            return passed, passed, False
        taken = reward + discount * value(epoch + 1, max(left - size - wait, 0))
        forced = must_fill and horizon - epoch <= left
        return taken, passed, forced or (takes(reward, size) if takes else taken >= passed - 1e-12)

    @cache
    def value(epoch, left):
        if left == 0 or epoch == horizon:
            return 0.0
        return np.mean(
            [a if take else b for a, b, take in (options(epoch, left, *row) for row in rows)]
        )

    return value(0, capacity), lambda *offer: options(*offer)[2]


def play(block, decide, capacity, horizon, wait, must_fill, discount):
    left, total = capacity, 0.0
    for epoch, (reward, size) in enumerate(block):
        if left > 0:
            forced = must_fill and horizon - epoch <= left
            take = size <= left and (forced or decide(epoch, left, reward, size))
            total, left = total + take * reward * discount**epoch, max(left - take * size - wait, 0)
    return total


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*have size 0")
@given(seeds)
def test_every_result_against_brute_force(seed):
    rewards, sizes, terms = random_case(seed)
    rows, result = (
        list(zip(rewards, sizes, strict=True)),
        planners.backtest(rewards, sizes=sizes, **terms),
    )
    length = min(terms["horizon"] or 99, terms["capacity"] if terms["wait"] else 99)
    assert result.blocks["first_row"].to_pylist() == list(range(12, 25 - length, length))
    for block in result.blocks.to_pylist():
        now = block["first_row"]
        past, future = rows[:now], rows[now : now + length]
        promised, best = by_recursion(past, **terms)

        def at(rate):
            return lambda reward, size: reward / size >= rate if size else reward >= 0

        rates = [*sorted({r / s for r, s in past if 0 < s <= terms["capacity"]}), np.inf]
        fixed = at(max(rates, key=lambda c: round(by_recursion(past, **terms, takes=at(c))[0], 10)))
        choices = itertools.product((0, 1), repeat=length)
        assert block == pytest.approx(
            {
                "first_row": now,
                "promised": promised,
                "earned": play(future, best, **terms),
                "accept_all": play(future, lambda *_: True, **terms),
                "fixed_cutoff": play(
                    future, lambda t, left, r, s, fixed=fixed: fixed(r, s), **terms
                ),
                "hindsight": max(play(future, lambda t, *_, c=c: c[t], **terms) for c in choices),
            }
        )
    assert planners.solve(offers(rewards, sizes=sizes, **terms)).value == pytest.approx(
        by_recursion(rows, **terms)[0]
    )


@pytest.mark.filterwarnings("ignore:.*have size 0")
@given(seeds)
def test_levels_against_the_model_with_two_epochs_an_offer(seed):
    rewards, sizes, settings = random_case(seed)
    terms = checked_settings(**settings)
    rewards, sizes = checked_rows(rewards, sizes, terms)
    rule = fit(History(rewards, sizes, terms), 0, len(rewards), 3)
    assert rule.value == pytest.approx(
        planners.solve(level_model(rewards, sizes, terms, rule.levels)).value
    )


def test_a_known_value_and_every_kind_of_rewards():
    model = offers([12, 30, 7, 18, 45], 20, sizes=[2, 5, 1, 4, 9], wait=1)
    assert planners.solve(model).value == pytest.approx(81.63320737906687, rel=1e-12)
    die = [1, 2, 3, 4, 5, 6]
    for rewards in (
        die,
        pandas.Series(die, index=list("abcdef")),
        Distribution(die),
        [Distribution(die)] * 2,
    ):
        assert planners.solve(offers(rewards, 2, 5)).value == pytest.approx(679 / 72)
    seasons = offers([Distribution([1, 9]), Distribution([4])])
    assert (seasons.horizon, planners.solve(seasons).value) == (2, 6.5)
    with pytest.raises(InputError, match="another horizon"):
        offers([-1, -2], 1, 1, must_fill=True).replace(horizon=3)


def test_no_rule_sees_its_own_block_or_a_later_one():
    rewards = np.random.default_rng(0).lognormal(size=1200)
    keywords = {"capacity": 2, "horizon": 10, "levels": 3}
    before = planners.backtest(rewards, **keywords).blocks.to_pydict()
    assert len(set(before["promised"])) == 20
    for block in (0, 7, 30):
        changed = rewards.copy()
        changed[600 + 10 * block :] *= 5
        after = planners.backtest(changed, **keywords).blocks.to_pydict()
        assert after["promised"][: block + 1] == before["promised"][: block + 1]
        assert after["earned"][:block] == before["earned"][:block]
    recent = planners.backtest(rewards, horizon=10, window=50).blocks["promised"][0].as_py()
    assert recent == pytest.approx(planners.solve(offers(rewards[550:600], horizon=10)).value)


@pytest.mark.slow
def test_the_interval_covers_the_exact_gain_of_the_rules_used():
    faces, covered = np.arange(1.0, 21), []
    for seed in range(150):
        rewards = np.random.default_rng(seed).choice(faces, 320)
        result, gains = planners.backtest(rewards, horizon=4), []
        for now in result.blocks["first_row"].to_pylist()[::2]:
            promised = earned = 0.0
            for _ in range(4):
                earned = np.where(faces >= promised, faces, earned).mean()
                promised = np.maximum(rewards[:now], promised).mean()
            gains.append(earned - faces.mean())
        covered.append(result.gain_interval[0] < np.mean(gains) < result.gain_interval[1])
    assert 0.9 < np.mean(covered) < 0.995


def reverting(count, seed=0):
    noise = np.random.default_rng(seed).normal(size=count)
    return np.array(list(itertools.accumulate(noise, lambda x, step: 0.9 * x + step)))


def test_levels_help_on_a_series_that_reverts_to_its_mean():
    one, many = (
        planners.backtest(reverting(20_000), horizon=20, must_fill=True, levels=n) for n in (1, 20)
    )
    assert many.earned > one.earned
    assert abs(many.promised - many.earned) < abs(one.promised - one.earned) / 3


@pytest.mark.parametrize(
    ("rewards", "evidence"),
    [
        (reverting(500), r"depends on the one before \(rank correlation 0.[89].*levels="),
        (np.random.default_rng(0).normal(size=900) + (np.arange(900) > 600) / 2, "drift.*window="),
        (
            np.random.default_rng(0).normal(size=900) + (np.arange(900) % 7 == 0) * 3,
            "a cycle of 7 rows.*episodes=",
        ),
    ],
)
def test_offers_that_are_not_independent_get_a_notice(rewards, evidence):
    for function in (offers, planners.backtest):
        with pytest.warns(Notice, match=evidence):
            function(rewards, horizon=5)


def test_independent_offers_seldom_do():
    generator = np.random.default_rng(0)
    draws = [
        generator.standard_cauchy,
        generator.random,
        lambda n: 1.0 * (generator.random(n) < 0.02),
    ]
    flagged = [bool(find_doubts(draw(n))) for draw in draws for n in (30, 400) for _ in range(150)]
    assert np.mean(flagged) <= 0.01


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "no end"),
        ({"horizon": 2, "capacity": 3, "must_fill": True}, "cannot fill a capacity of 3"),
        ({"horizon": 2, "sizes": [1, -1]}, r"sizes\[1\] is -1"),
        ({"horizon": 2, "sizes": [1]}, "as many sizes"),
        ({"horizon": 2, "sizes": [2, 3]}, "no offer fits"),
        ({"horizon": 2, "sizes": [1, 2], "must_fill": True}, "sizes of 1"),
        ({"horizon": 2, "rewards": [-1, 0]}, "must_fill=True"),
        ({"horizon": 2, "rewards": [1, np.nan]}, r"rewards\[1\] is nan"),
        ({"horizon": 2, "rewards": Distribution([1]), "sizes": [1]}, "not a Distribution"),
    ],
)
def test_bad_problems(keywords, message):
    for function in (offers, planners.backtest):
        with pytest.raises(InputError, match=message):
            function(**{"rewards": [1, 2], **keywords})


def test_sizes_are_rounded_up_and_short_histories_are_named():
    with pytest.warns(Notice, match="1 of 2 sizes are not whole"):
        assert offers([1, 2], 9, 2, sizes=[0.1 * 30, 1.5]) == offers([1, 2], 9, 2, sizes=[3, 2])
    with pytest.raises(InputError, match=r"0 blocks of 5"):
        planners.backtest([1, 2, 3], horizon=5)
    with pytest.warns(Notice, match="mostly luck"):
        planners.backtest([1, 2, 3, 4], horizon=2)
