"""Distributions in tables, road networks and saved models."""

import json
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import planners
from smdp_gym import Distribution, InputError, Model, Notice, load, read_table, routing
from smdp_gym.model.diagnostics import notify_identical_actions
from smdp_gym.model.stage import Stage

FIXTURE = Path(__file__).parents[1] / "fixtures" / "distributions-v2.smdp"


class Shop(NamedTuple):
    stock: int
    town: str


def shop():
    prices, full, empty = Distribution([4, 1, 2.5, 4]), Shop(1, "Zürich"), Shop(0, "Zürich")
    rows = [
        (full, "sell", empty, 0.75, 0.5 * prices - 1),
        (full, "sell", full, 0.25, -prices),
        (full, ("keep", 2), full, 1, 0.1),
    ]
    return Model.from_outcomes(rows, 3, terminal_rewards={full: 0.5}, discount=0.9)


def test_version_2_opens_whole_and_saving_lists_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(Stage, "_expanded", property())
    shop().save(tmp_path / "shop.smdp")
    for model in (load(FIXTURE), load(tmp_path / "shop.smdp")):
        assert model == shop()
        assert model.states[0].town == "Zürich"
    with zipfile.ZipFile(FIXTURE) as archive:
        assert json.loads(archive.read("model.json"))["version"] == 2


def test_a_table_lists_each_value(tmp_path):
    shop().to_table(tmp_path / "shop.csv")
    read = read_table(tmp_path / "shop.csv")
    assert [row[3:] for row in read.outcomes()] == [row[3:] for row in shop().outcomes()]


@pytest.mark.parametrize(
    ("member", "data"),
    [
        ("draws/0/support", np.int32([0, 7, -1])),
        ("draws/0/scale", np.float64([1, -1, 0])),
        ("supports/0/values", np.float64([3, 2, 1])),
        ("supports/0/probabilities", np.float64([0.5, 0.5, 0.5])),
    ],
)
def test_damaged_distributions(tmp_path, member, data):
    with zipfile.ZipFile(FIXTURE) as old, zipfile.ZipFile(tmp_path / "bad.smdp", "w") as new:
        for name in old.namelist():
            new.writestr(name, data.tobytes() if name == member else old.read(name))
    with pytest.raises(InputError, match="damaged"):
        load(tmp_path / "bad.smdp")


@pytest.fixture
def value(tmp_path):
    def read(cell, other="0", column="reward"):
        path = tmp_path / "table.csv"
        path.write_text(f'state;action;to;p;{column}\na;x;b;1;"{cell}"\na;y;b;1;{other}\n')
        return planners.solve(read_table(path)).value

    return read


@pytest.mark.parametrize(
    ("cell", "other", "expected"),
    [
        ("uniform(400000, 500000)", "480000", 482_000),
        ("Uniform(400,000.0, 500,000)", "0", 450_000),
        ("uniform(0,5; 1,5)", "1,25", 1.28125),
        ("normal(20,4)", "20.0", 20 + 4 / np.sqrt(2 * np.pi)),
        ("triangular(0, 3, 9)", "0", 4),
        ("poisson(2,5)", "0", 2.5),
        ("binomial(10, 30%)", "0", 3),
        ("RANDBETWEEN(1, 6)", "3.5", 4.25),
        ("-uniform(0, 2)", "-5", -1),
    ],
)
def test_a_cell_that_names_a_distribution(value, cell, other, expected):
    assert value(cell, other) == pytest.approx(expected, rel=1e-8)


def test_costs_and_parameters_that_programs_disagree_on(value):
    assert value("uniform(0, 2)", "1", "cost") == pytest.approx(-0.75)
    with pytest.warns(Notice, match=r"exponential\(mean\), so its mean is 4"):
        assert value("exponential(4)") == pytest.approx(4)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("uniform(5, 1)", r"must be uniform\(low, high\), with low < high"),
        ("normal(1)", "must be normal"),
        ("normal(1+1, 2)", "must be normal"),
        ("exit(1)", "no known distribution"),
        ("uniform(400.000; 500.000)", "decimals or thousands"),
    ],
)
def test_bad_cells(value, cell, message):
    with pytest.raises(InputError, match=f"row 2, column 'reward'.*{message}"):
        value(cell)


def test_roads_with_distributions():
    times = Distribution([10, 30])
    roads = [("a", "x", "b", times), ("a", "y", "b", [(times / 2, 0.5), (40, 0.5)])]
    assert planners.solve(routing(roads)).value == pytest.approx(-(10 + 25) / 2)


def test_the_default_horizon_of_roads_allows_for_their_distributions():
    loop = [("a", "round", "b", 1), ("b", "back", "a", 1)]
    shared, listed = (
        routing([("a", "exit", "end", times), *loop], "end", start="a")
        for times in (Distribution([1, 1, 100]), [(1, 2 / 3), (100, 1 / 3)])
    )
    assert shared.horizon == listed.horizon > 4


def test_actions_are_identical_only_if_their_distributions_are():
    def review(other):
        rows = [(0, 0, 1, 1, Distribution([1, 3])), (0, 1, 1, 1, Distribution(other))]
        notify_identical_actions(Model.from_outcomes(rows, 1))

    review([0, 4])
    with pytest.warns(Notice, match="identical"):
        review([3, 1])
