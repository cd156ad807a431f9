"""A network's bound and rule, against the exact solution of its listed model."""

import math
import pickle
from itertools import product

import numpy as np
import pytest
from network_shapes import long_stays, random_network, recursion
from scipy import stats
from switches import SIDES, switch

import planners
from planners.backups.threads import Threads
from planners.networks import selection, solve
from planners.networks.groups import decompose
from planners.networks.paths import Paths
from planners.networks.prices import Prices
from planners.networks.rounds import improved
from smdp_gym import Distribution, InputError, Notice, OutOfMemoryError, Request, ResourceNetwork
from smdp_gym.model.network import demand_of

TWO_LEGS = ResourceNetwork(
    {"A": 3, "B": 2},
    [Request({"A": 1}, 10, 0.4), Request({"B": 1}, 12, 0.3), Request({"A": 1, "B": 1}, 30, 0.2)],
    8,
)


def test_the_known_answer():
    assert planners.solve(TWO_LEGS).value == pytest.approx(59.14147136, abs=1e-8)
    assert planners.solve_network(TWO_LEGS, 2).bound == pytest.approx(59.14147136, abs=1e-8)


@pytest.mark.sliced(every=9)
@pytest.mark.parametrize(("seed", "side"), [*product(range(8), ["large"]), (1, "small")])
def test_the_optimum_lies_between_the_rule_and_the_bound(seed, side, monkeypatch):
    switch(monkeypatch, **SIDES[side] | {"LARGEST_PIECE": 2000})
    if side == "small":  # The interpreter is slow.
        switch(monkeypatch, _WORK_TO_COMPARE=0)
    network, bounds = random_network(seed), []
    optimum = recursion(network)
    assert planners.solve(network.to_model()).value == pytest.approx(optimum, rel=1e-12)
    for size in (1, 2, 3)[: 1 if side == "small" else 3]:
        plan = planners.solve_network(network, size, seed)
        exact = recursion(network, plan.cutoff)
        assert 0.95 * optimum <= exact <= optimum + 1e-11
        assert optimum - 1e-11 <= plan.bound <= 1.15 * optimum
        assert plan.value == pytest.approx(exact, abs=4.5 * plan.stderr + 1e-11)
        bounds.append(plan.bound)
    assert (np.diff(bounds) <= 1e-11).all()
    if side == "large":
        assert [plan.bound, exact, plan.value] == pytest.approx([optimum] * 3, rel=1e-12)


@pytest.mark.sliced(every=3)
@pytest.mark.parametrize(("size", "is_merged"), [(1, True), (2, True), (2, False)])
def test_a_continuous_reward_keeps_the_bound_certain(size, is_merged, monkeypatch):
    if is_merged and size == 2:
        switch(monkeypatch, _MOST_SHARES=0)
    price = Distribution(stats.lognorm(1))
    requests = [Request({"A": 1}, price, 0.4), Request({"A": 1, "B": 1}, 2 * price - 1, 0.3)]
    network = ResourceNetwork({"A": 3, "B": 1}, requests, 8)
    optimum, plan = planners.solve(network).value, planners.solve_network(network, size)
    assert optimum - 1e-11 <= plan.bound <= optimum * (1.03 if is_merged else 1 + 1e-9)
    assert plan.value == pytest.approx(
        recursion(network, plan.cutoff), abs=4.5 * plan.stderr + 1e-8
    )


@pytest.mark.parametrize("scale", [0, 1e-200, 1e-12, 1e12, 1e160])
def test_any_scale(scale):
    requests = [Request(r.uses, scale * r.reward, r.probability) for r in TWO_LEGS.requests]
    plan = planners.solve_network(ResourceNetwork(TWO_LEGS.capacities, requests, 8))
    plain = planners.solve_network(TWO_LEGS)
    assert plan.bound == pytest.approx(scale * plain.bound, rel=1e-4, abs=0)
    assert plan.gap == pytest.approx(plain.gap * (scale > 0), abs=1e-3)
    assert plan.stderr == pytest.approx(scale * plain.stderr, rel=0.2, abs=0)


def test_threads_change_nothing_and_a_plan_can_be_pickled(monkeypatch):
    switch(monkeypatch, SMALLEST_PIECE=1, INTERPRETED_WORK=-1)
    one, three = (planners.solve_network(random_network(1), threads=each) for each in (1, 3))
    three = pickle.loads(pickle.dumps(three))
    assert (one.bound, one.value, one.network) == (three.bound, three.value, three.network)
    assert one.cutoff({"x": 1}, {"y": 2}, 3) == three.cutoff({"x": 1}, {"y": 2}, 3)


def test_cutoffs_are_the_exact_ones_for_one_group():
    plan, exact = planners.solve_network(TWO_LEGS, 2), planners.solve(TWO_LEGS)
    expected = exact.cutoff((2, 1), "accept", (1, 0), 3)
    assert plan.cutoff({"A": 2, "B": 1}, {"A": 1, "B": 1}, 3) == pytest.approx(expected)
    assert plan.cutoff({"B": 0}, {"A": 1, "B": 1}) == math.inf
    assert plan.accepts({"A": 2, "B": 1}, {"A": 1, "B": 1}, expected + 1e-6, 3)
    assert not plan.accepts({"A": 2, "B": 1}, {"A": 1, "B": 1}, expected - 1e-6, 3)
    for arguments, words in [
        (({"C": 1}, {"A": 1}), "left: unknown resource 'C'"),
        (({"A": 4}, {"A": 1}), "capacity of 3, so 4 cannot be left"),
        (({}, {"A": -1}), "uses: the units of 'A' must be a whole number"),
        (({}, {"A": 1}, 8), "epoch must be from 0 to 7"),
    ]:
        with pytest.raises(InputError, match=words):
            plan.cutoff(*arguments)


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        (Request({"C": 1}, 1, 0.1, "odd"), "request 'odd': unknown resource 'C'"),
        (Request({"A": -1}, 1, 0.1), "request 3: the units of 'A' must be a whole number"),
        (Request({"A": 0.5}, 1, 0.1), "request 3: the units of 'A' must be a whole number"),
        (Request({}, 1, 0.1), "request 3 uses no resource"),
        (Request({"A": 1}, math.nan, 0.1), "request 3: the reward must be a finite"),
        (Request({"A": 1}, 1, [0.1] * 7), "request 3: .* each of the 8 epochs"),
        (Request({"A": 1}, 1, [0] * 7 + [-1]), "request 3: the probability in epoch 7"),
        (
            Request({"A": 1}, 1, [0] * 7 + [0.5], "late"),
            "epoch 7 .* sum to 1.4, of which request 'late'",
        ),
        (({"A": 1}, 1, 0.1), "request 3 must be a Request"),
    ],
)
def test_bad_requests(request_, words):
    with pytest.raises(InputError, match=words):
        ResourceNetwork(TWO_LEGS.capacities, [*TWO_LEGS.requests, request_], 8)


def test_what_is_too_large_is_refused_at_once():
    legs = dict.fromkeys(range(12), 50)
    network = ResourceNetwork(legs, [Request(dict.fromkeys(legs, 1), 5, 0.5)], 200)
    with pytest.raises(InputError, match=r"about 10\^20 states.*solve_network"):
        planners.solve(network)
    with pytest.raises(OutOfMemoryError, match="smaller group_size"):
        planners.solve_network(network, 12)
    with pytest.raises(OutOfMemoryError, match="epochs"):
        ResourceNetwork(legs, network.requests, 10**12)


def test_a_request_that_never_fits_leaves_the_bound_alone():
    requests = [Request({"a": 1}, 10, 0.3), Request({"a": 2, "b": 1}, 50, 0.2)]
    network = ResourceNetwork(
        {"a": 3, "b": 2},
        [*requests, Request({"a": 1, "b": 3}, 1e3, 0.1), Request({"b": 3}, 1e3, 0.1)],
        12,
    )
    best = planners.solve(network.to_model()).value
    assert best - 1e-9 <= planners.solve_network(network).bound < 1.01 * best


@pytest.mark.parametrize("count", [2, 5])
def test_resources_that_always_go_together_do_not_overprice_each_other(count):
    units = dict.fromkeys(range(count), 1)
    plan = planners.solve_network(ResourceNetwork(units, [Request(units, 10, 0.5)], 10), seed=1)
    assert sum(plan.accepts({}, units, 10, epoch) for epoch in range(10)) >= 8
    assert plan.value <= plan.bound == pytest.approx(10, rel=0.01)


def test_a_cottage_is_let_to_the_only_request_there_is():
    week = dict.fromkeys(range(7), 1)
    plan = planners.solve_network(ResourceNetwork(week, [Request(week, 700, 0.2)], 10))
    assert plan.value == pytest.approx(700 * (1 - 0.8**10))
    assert all(plan.accepts({}, week, 700, epoch) for epoch in range(10))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_cutoffs_hold_when_bookings_run_ahead_of_the_forecast(seed):
    stay = dict.fromkeys("abc", 1)
    requests = [Request(stay, Distribution(stats.uniform(240, 240)), 0.15)]
    requests += [Request({night: 1}, Distribution(stats.uniform(80, 80)), 0.02) for night in stay]
    plan = planners.solve_network(ResourceNetwork(dict.fromkeys(stay, 24), requests, 200), 1, seed)
    # From the exact recursion over all 25 ** 3 states. The forecast has about 22 left by then.
    exact = {22: 288.8, 16: 337.2, 10: 383.5, 5: 424.1}
    found = {left: plan.cutoff(dict.fromkeys(stay, left), stay, epoch=20) for left in exact}
    assert found == pytest.approx(exact, rel=0.06)


@pytest.mark.parametrize("size", [1, 2])
def test_a_round_changes_no_price_that_its_paths_did_not_meet(size):
    stay = dict.fromkeys("abcd", 1)
    requests = [Request(stay, 400, 0.1), Request({"a": 1, "b": 1}, 100, 0.3)]
    network = ResourceNetwork(dict.fromkeys(stay, 6), requests, 40)
    before = planners.solve_network(network, size).policy.prices
    demand = demand_of(network)
    paths = Paths(decompose(demand, before.members), demand, Threads())
    values = improved(paths, before.values, np.arange(64, dtype=np.uint64) << 40, rate=1.0)
    after = Prices(network, before.members, values)

    def change(epoch, left):
        arguments = epoch, np.full((1, 4), left), np.ones((1, 4), int)
        return abs(after.cutoffs(*arguments) - before.cutoffs(*arguments))[0]

    assert change(epoch=2, left=6) > 1
    assert max(change(epoch=2, left=left) for left in (1, 2, 3)) < 1e-9


def test_first_come_is_kept_if_no_prices_match_it(monkeypatch):
    """The bound's prices are made so high that they reject all."""
    least_bound = solve._least_bound

    def overpriced(*arguments):
        bound, values = least_bound(*arguments)
        return bound, 1e6 * values

    monkeypatch.setattr(solve, "_least_bound", overpriced)
    monkeypatch.setattr(selection, "improved", lambda paths, values, keys, rate: values)
    monkeypatch.setattr(Paths, "estimates", with_no_control(Paths.estimates))
    with pytest.warns(Notice, match="accepts whatever fits.*group_size"):
        plan = planners.solve_network(TWO_LEGS)
    assert recursion(TWO_LEGS, plan.cutoff) == recursion(TWO_LEGS, lambda *_: 0)


def with_no_control(estimates):
    return lambda paths, values, control, keys: estimates(paths, values, 0 * control, keys)


@pytest.mark.slow
def test_one_price_for_each_night_cannot_always_reach_97_per_cent():
    """The last room of night 0 is worth 100 once the other nights are sold, and 1,000 before.

    The gap shows the loss, and larger groups mend it.
    """
    network = long_stays(0)
    optimum = recursion(network)
    singles = planners.solve_network(network)
    assert recursion(network, singles.cutoff) > 0.955 * optimum
    assert singles.gap > 0.04
    assert recursion(network, planners.solve_network(network, 2).cutoff) > 0.99 * optimum
