"""Unseen actions in tables and saved models, and the notice about one distribution."""

import io
import warnings
import zipfile
from pathlib import Path

import pyarrow as pa
import pytest

import planners
import smdp_gym
from smdp_gym import Distribution, InputError, Model, Notice, Unseen, load, read_table

FIXTURE = Path(__file__).parents[1] / "fixtures" / "unseen-v3.smdp"
EXITS = ["1,0.5,10", "1,0.5,30", "2,0.7,8", "2,0.3,40", "3,0.6,5", "3,0.4,35"]


def table(tmp_path, *lines):
    (path := tmp_path / "table.csv").write_text("\n".join(lines) + "\n")
    return path


def exits(tmp_path, marks):
    rows = (f"street,home,{row},{mark}" for row, mark in zip(EXITS, marks.split("|"), strict=True))
    return table(tmp_path, "state,to,action,probability,cost,Seen", *rows)


def value(model):
    return pytest.approx(planners.solve(model).value, rel=1e-12)


@pytest.mark.parametrize(
    ("marks", "expected"),
    [
        ("no|no|yes|yes|yes|yes", -10.7),
        ("|||FALSE||", -13.5),
        ("0|-|N||1|1", -17),
        ("|||||", -10.35),
    ],
)
def test_the_column_marks_actions_and_is_written_only_if_needed(marks, expected, tmp_path):
    model = read_table(exits(tmp_path, marks))
    assert value(model) == expected
    model.to_table(copy := tmp_path / "copy.csv")
    assert read_table(copy) == model
    assert ("seen" in copy.read_text()) == (expected != -10.35)


@pytest.mark.parametrize(
    ("marks", "message"),
    [
        ("||no|yes||", "row 5.*'yes', but row 4 says 'no'"),
        ("yes|noo||||", "row 3.*'noo' is neither"),
    ],
)
def test_contradictions_and_slips_are_refused(marks, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_table(exits(tmp_path, marks))


@pytest.mark.parametrize("marks", ["0|1|12|3|0|0", "2024-01-05|no||||", "Ann|Bob||||", "x|x||||"])
def test_a_column_that_marks_nothing_gets_a_notice(marks, tmp_path):
    with pytest.warns(Notice, match="every action is shown"):
        assert value(read_table(exits(tmp_path, marks))) == -10.35


def test_two_columns_under_that_heading_are_not_used(tmp_path):
    path = table(
        tmp_path, "state,action,to,p,reward,Seen (first),Seen (last)", "s,a,e,1,3,May,June"
    )
    with pytest.warns(Notice) as notices:
        assert value(read_table(path)) == 3
    assert any("could both be the seen" in str(each.message) for each in notices)


def test_an_epochs_blank_cell_follows_the_undated_rows(tmp_path):
    rows = ["s,keep,s,1,4,,", "s,bet,s,0.5,0,,no", "s,bet,s,0.5,10,,"]
    rows += ["s,bet,s,0.5,0,1,", "s,bet,s,0.5,20,1,", "s,bet,s,0.5,0,2,yes", "s,bet,s,0.5,30,2,"]
    path = table(tmp_path, "state,action,to,p,reward,epoch,seen", *rows[1:], rows[0])
    assert value(read_table(path, 3)) == 5 + 10 + 17


@pytest.mark.parametrize("own_rows", [[], ["seen,stay,0,1,0"]])
def test_a_next_state_may_be_called_seen(own_rows, tmp_path):
    path = table(tmp_path, "state,action,new,seen,reward", "new,wait,0.75,0.25,8", *own_rows)
    with warnings.catch_warnings(action="ignore", category=Notice):
        assert value(read_table(path, 2, start="new")) == 14


def test_a_held_out_value_keeps_the_marks():
    rows = [("bet", 0, False), ("bet", 10, False), ("keep", 4, True)]
    common = {"state": "s", "to": "end", "count": 10**5}
    log = [common | dict(zip(("action", "reward", "seen"), row, strict=True)) for row in rows]
    with pytest.warns(Notice, match="read as a log"):
        result = planners.held_out(pa.Table.from_pylist(log))
    assert [result.value, result.fitted_value] == pytest.approx([5, 5], abs=0.1)
    assert result.high - result.low == pytest.approx(2 * 1.96 * 5 / 10**2.5, rel=0.05)


def market():
    """The model in the fixture."""
    offer, auction = Distribution([10, 50]), Distribution([0, 60])

    def actions(state, epoch):
        bids = [("sold", 1, auction + epoch)]
        choices = {"auction": Unseen(bids) if epoch else bids, "dealer": [("sold", 1, offer)]}
        return {} if state == "sold" else choices | {"keep": [(state, 1, 0)]}

    return Model.from_function(actions, 2, start="for sale", time_varying=True)


def test_version_3_opens():
    assert load(FIXTURE) == market()
    # The last epoch is worth max(31, 30); then the dealer's phase (31 + 50) / 2.
    assert value(load(FIXTURE)) == (40.5 + 60) / 2


@pytest.mark.parametrize("damage", [None, b"", b"\1\0\0\0", bytes(12)])
def test_a_damaged_mark_is_refused(damage, tmp_path):
    with zipfile.ZipFile(FIXTURE) as old, zipfile.ZipFile(data := io.BytesIO(), "w") as new:
        for name in old.namelist():
            if (content := damage if name.endswith("unseen") else old.read(name)) is not None:
                new.writestr(name, content)
    (path := tmp_path / "damaged.smdp").write_bytes(data.getvalue())
    with pytest.raises(InputError, match=r"unseen|mark"):
        load(path)


def test_a_model_without_marks_is_saved_as_version_2(tmp_path):
    load(FIXTURE).replace(unseen=()).save(path := tmp_path / "shown.smdp")
    for file, version in ((path, b"2"), (FIXTURE, b"3")):
        with zipfile.ZipFile(file) as archive:
            assert b'"version": ' + version in archive.read("model.json")


def battery(buy, sell, wrap=list):
    def actions(held, epoch):
        trades = {"buy": wrap([(2, 1, buy)]), "sell": wrap([(0, 1, sell)])}
        return trades | {"idle": [(1, 1, epoch)]}

    return Model.from_function(actions, 2, start=1, time_varying=True)


def test_two_actions_with_one_distribution_get_one_notice():
    price = Distribution([10, 50])
    rows = [("s", "buy", "s", 1, -price), ("s", "sell", "s", 1, price)]
    for build in (lambda: battery(-price, 0.9 * price - 1), lambda: Model.from_outcomes(rows, 1)):
        with pytest.warns(Notice, match="'buy' and 'sell'.*own value.*Storage at one price") as got:
            build()
        assert len(got) == 1


def test_draws_that_are_plainly_independent_get_none(tmp_path):
    price = Distribution([10, 50])
    named = (f's,{action},end,1,"uniform(0, 1)"' for action in "ab")
    with warnings.catch_warnings(record=True, action="always") as got:
        battery(-price, Distribution([10, 50]))
        battery(-price, price, Unseen)
        smdp_gym.routing([("a", road, "b", price) for road in ("high", "low", "old")])
        smdp_gym.offers(price, 2, 4)
        read_table(table(tmp_path, "state,action,to,p,reward", *named))
    assert not got


@pytest.mark.parametrize("heading", ["unseen", "Blind", "is_seen", "preview"])
def test_a_column_that_sounds_like_the_marks_gets_a_notice(heading, tmp_path):
    rows = [f"street,{exit.replace(',', ',home,', 1)},yes" for exit in EXITS]
    path = table(tmp_path, f"state,action,next_state,probability,cost,{heading}", *rows)
    with pytest.warns(Notice, match="not used, so every action is shown"):
        read_table(path, 1)
