"""Classic problems at full precision. The cookbook's own examples run with the manual."""

import itertools

import numpy as np
import pytest
from manual import ROOT, blocks
from scipy import optimize, stats

import planners
from smdp_gym import Distribution, Model, Unseen


def recipe(name):
    """The names that the cookbook's example with this function defines."""
    names = {"planners": planners, "stats": stats, "Distribution": Distribution, "Model": Model}
    names["Unseen"] = Unseen
    exec(
        next(b.text for b in blocks(ROOT / "docs/guides/cookbook.md") if f"def {name}(" in b.text),
        names,
    )
    return names


def test_the_secretarys_chance_of_the_best():
    assert recipe("secretary")["plan"].value == pytest.approx(459 / 1120, rel=1e-12)


def test_the_secretarys_least_expected_rank():
    def actions(state, epoch):
        hire = {"hire": [("hired", 1, -Distribution(range(1, epoch + 2)) * 11 / (epoch + 2))]}
        return {} if state == "hired" else hire | ({"pass": [(state, 1, 0)]} if epoch < 9 else {})

    model = Model.from_function(actions, 10, start="looking", time_varying=True)
    assert planners.solve(model).value == pytest.approx(-3223 / 1260, rel=1e-12)


def test_seats_on_a_flight_request_by_request():
    fares, beyond = (
        (15, 35, 40, 60, 100),
        stats.poisson.sf(range(-1, 201), np.c_[[120, 55, 50, 40, 15]]),
    )
    comes = (beyond[:, 1:] / beyond[:, :-1]).tolist()

    def actions(state):
        group, seats, sold = state
        if group == 5 or seats == 0:
            return {}
        onward, again = (group + 1, seats, 0), comes[group][sold]
        sell = [((group, seats - 1, sold + 1), again, fares[group]), (onward, 1 - again, 0)]
        return {"sell": sell, "close": [(onward, 1, 0)]}

    starts = {(0, seats, 0): 0.25 for seats in (50, 100, 150, 200)}
    plan = planners.solve(Model.from_function(actions, None, start=starts))
    values = [plan.values[0, plan.model.state_index(state)] for state in starts]
    assert values == pytest.approx([3426.834349, 5441.302484, 7188.735847, 8159.135882], rel=1e-9)

    def sells(group, seats):
        return plan.accepts((group, seats, 0), "sell", (group, seats - 1, 1), fares[group])

    levels = [
        max(seats for seats in range(1, 201) if not sells(group, seats)) for group in (3, 2, 1)
    ]
    assert levels == [14, 54, 101]
    worth = [plan.values[0, plan.model.state_index((1, seats, 0))] for seats in (168, 169, 170)]
    assert np.diff(worth)[0] > fares[0] > np.diff(worth)[1]


def test_seats_on_a_flight_by_unseen_limits():
    names, levels = recipe("flight"), (169, 101, 54, 14, 0)
    assert names["plan"].value == pytest.approx(3426.834349, rel=1e-9)

    def near_the_best(state):  # With every limit, 200 seats have 7 million outcomes.
        group, seats = state
        limits = [min(max(levels[group] + step, 0), seats) for step in (-1, 0, 1) if group < 5]
        return {n: Unseen(names["sales"](group, seats, n)) for n in limits}

    starts = {(0, seats): 0.25 for seats in (50, 100, 150, 200)}
    plan = planners.solve(Model.from_function(near_the_best, 5, start=starts))
    values = [plan.values[0, plan.model.state_index(state)] for state in starts]
    assert values == pytest.approx([3426.834349, 5441.302484, 7188.735847, 8159.135882], rel=1e-9)
    for group, level in enumerate(levels[:4]):
        for n in (level - 1, level):
            assert plan.accepts((group, (200, *levels)[group]), n, (group + 1, n), 0, group) == (
                n == level
            )


def test_storage_at_one_price_against_a_plain_recursion():
    names, worth = recipe("battery"), [0, 30, 60]

    def best(held, price):
        return max(worth[new] - (new - held) * price for new in range(3) if abs(new - held) <= 1)

    for hours in range(1, 25):
        worth = [sum(p * best(held, x) for x, p in names["PRICES"].items()) for held in range(3)]
        if hours in (1, 24):
            plan = planners.solve(names["model"].replace(horizon=hours))
            assert plan.value == pytest.approx(worth[1], rel=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_pandoras_boxes_against_weitzmans_index(seed):
    names, generator = recipe("pandora"), np.random.default_rng(seed)
    boxes = names["BOXES"]
    for box in boxes:
        prizes = zip(generator.uniform(0, 100, 3), generator.dirichlet(np.ones(3)), strict=True)
        boxes[box] = generator.uniform(1, 15), dict(prizes)

    def index(cost, prizes):
        return optimize.brentq(
            lambda z: sum(p * max(x - z, 0) for x, p in prizes.items()) - cost, -99, 100
        )

    order, expected = sorted(boxes, key=lambda box: -index(*boxes[box])), 0.0
    for draws in itertools.product(*(boxes[box][1].items() for box in order)):
        best = paid = 0.0
        for box, (prize, _) in zip(order, draws, strict=True):
            if best < index(*boxes[box]):
                best, paid = max(best, prize), paid + boxes[box][0]
        expected += np.prod([p for _, p in draws]) * (best - paid)
    model = Model.from_function(names["pandora"], None, start=("ABC", 0))
    assert planners.solve(model).value == pytest.approx(expected, rel=1e-9)
