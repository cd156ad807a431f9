"""Models whose epochs carry a meaning answer in the user's terms, or refuse."""

import csv
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import planners
from smdp_gym import Distribution, InputError, Model, Notice, load, offers

FIXTURES = Path(__file__).parents[1] / "fixtures"
COSTS = -Distribution([1, 9])
HISTORY = "offers", "h.csv", "--reward", "fare"
BUY = {"capacity": 1, "must_fill": True}


def write_history(rows=60):
    fares = 50 + np.random.default_rng(0).normal(size=rows).cumsum()
    np.savetxt("h.csv", fares, header="fare", comments="")


@pytest.mark.parametrize("build", [offers, planners.backtest])
def test_must_fill_refuses_a_wait(build):
    with pytest.raises(InputError, match="must_fill=True cannot be combined with wait="):
        build([-1, -9] * 200, 2, 5, wait=1, must_fill=True)
    with pytest.raises(InputError, match="wait= is too large"):
        build([1, 9], 2, wait=10**30)


@pytest.mark.parametrize("horizon", [3, 7, None])
def test_a_deadline_stays_where_it_is(horizon, tmp_path):
    model = offers(COSTS, 2, 5, must_fill=True)
    model.save(path := tmp_path / "m.smdp")
    old = load(FIXTURES / "must-fill-v2.smdp")
    assert old == model
    kind, fields = model.__reduce__()  # Pickles from 1.1.0 have the first nine.
    copies = (
        kind(*fields[:9]),
        load(path),
        pickle.loads(pickle.dumps(model)),
        planners.best_order(model),
    )
    for each in (model, old, model.replace(discount=0.9), *copies):
        with pytest.raises(InputError, match="must fill .* another horizon=: build it again"):
            each.replace(horizon=horizon)
    with pytest.raises(InputError, match="another horizon="):
        gym.make("SMDP-v0", model=path, horizon=horizon)


def test_a_deadline_allows_the_other_settings(smdp, refused):
    model = offers(COSTS, 2, 3, must_fill=True)
    assert planners.solve(model.replace(horizon=3, start=1)).value == -2
    assert planners.solve(gym.make("SMDPOffers-v0", rewards=COSTS, horizon=3, **BUY)).value == -2
    model.save("m.smdp")
    assert smdp("solve", "m.smdp", "--start", 1, "--json").json["value"] == -2
    assert "another --horizon" in refused("solve", "m.smdp", "--horizon", 2)
    with pytest.warns(Notice, match="A table does not record"):
        model.to_table("m.csv")


def test_a_new_file_is_not_taken_for_an_old_model_of_offers(tmp_path):
    def actions(left, epoch):
        return {"take": [(0, 1, 1)], **({} if epoch else {"pass": [(1, 1, 0)]})} if left else {}

    Model.from_function(actions, 2, start=1, time_varying=True).save(tmp_path / "m.smdp")
    assert load(tmp_path / "m.smdp").replace(horizon=1).horizon == 1


@pytest.mark.parametrize("terms", ["--horizon 4", "--horizon 4 --must-fill", "--wait 1"])
def test_a_model_with_levels_has_the_cut_offs_of_its_history(smdp, terms):
    write_history()
    flags = f"{terms} --capacity 3 --levels 3 --discount 0.9 --save m.smdp --cutoffs c.csv --json"
    value = smdp(*HISTORY, *flags.split()).json["value"]
    with pytest.warns(Notice, match="two epochs for each offer"):
        plan = planners.solve(load("m.smdp"))
    assert plan.value == pytest.approx(value)
    rows = list(csv.DictReader(Path("c.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert rows
    for row in rows:
        left, after, level = (int(row[name]) for name in ("state", "next_state", "level"))
        move = (left, "at", level), "take", (after, "after", level), 2 * int(row["epoch"] or 0)
        assert plan.cutoff(*move) == pytest.approx(float(row["cutoff"]), abs=1e-7)
    for flag, setting in (("--horizon", 8), ("--discount", 1)):
        assert f"another {flag}" in smdp("solve", "m.smdp", flag, setting).err
    result = smdp("explain", "m.smdp")
    assert result.status
    assert "--cutoffs" in result.err


def test_old_files_open_and_say_what_is_amiss():
    with pytest.warns(Notice, match="waiting uses the capacity up"):
        load(FIXTURES / "must-fill-wait-v2.smdp")
    with pytest.warns(Notice, match="two epochs"), pytest.warns(Notice, match="divided by 0.9;"):
        model = load(FIXTURES / "levels-v2.smdp")
    assert planners.solve(model).value == pytest.approx(6.595246875)
    for settings in ({"horizon": 6}, {"discount": 1}, {"terminal_rewards": 1}):
        with pytest.raises(InputError, match="save it again"):
            model.replace(**settings)


def test_a_long_fit_is_announced_before_it_starts(smdp, monkeypatch):
    def stop(*arguments):
        raise InputError("the fit began")

    write_history(2000)
    monkeypatch.setattr("planners.histories.backtest.fit", stop)
    flags = "--capacity", 50, "--horizon", 60, "--levels"
    assert "will take" not in smdp(*HISTORY, *flags, 3).err
    note, error = smdp(*HISTORY, *flags, 1000).err.splitlines()
    assert "will take roughly" in note
    assert "fewer --levels" in note
    assert "the fit began" in error
