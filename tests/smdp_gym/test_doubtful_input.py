"""Input that can be read in two ways: thousands marks, totals, order in time, frequencies."""

import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import planners
import smdp_gym
from smdp_gym import Distribution, InputError, Notice, read_table
from smdp_gym.files.tables.history import read_history

pytestmark = pytest.mark.filterwarnings("error::smdp_gym.Notice")
FARES = np.random.default_rng(0).uniform(3, 25, 200)
SHOWN = [float(f"{fare:.2f}") for fare in FARES]


@pytest.fixture
def file(tmp_path):
    def file(text, name="table.csv"):
        (path := tmp_path / name).write_bytes(text.encode())
        return path

    return file


@pytest.fixture
def read(file):
    """The rewards, the count of skipped rows, and all notices as one text."""

    def read(text, **options):
        with warnings.catch_warnings(record=True, action="always") as notices:
            rows = read_history(file(text), reward="fare", **options)
        return rows.rewards.tolist(), rows.skipped, "\n".join(str(n.message) for n in notices)

    return read


def test_points_that_mark_thousands(read):
    text = "fare\n893 €\n1.701 €\n2.250 €\n640 €\n"
    with pytest.raises(InputError, match=r"row 3.*decimal="):
        read(text)
    assert read(text, decimal=",") == ([893, 1701, 2250, 640], 0, "")
    assert read("fare\n1.200.000\n950.000\n") == ([1_200_000, 950_000], 0, "")


def test_three_decimals_are_read_with_a_notice(read, file):
    rewards, _, notices = read("fare\n1.701\n1.750\n2\n")
    assert rewards == [1.701, 1.75, 2]
    assert "row 2" in notices
    assert 'decimal=","' in notices
    assert not read("fare\n1.701\n1.750\n", decimal=".")[2]
    for above in (1, 150):
        assert not read("fare\n" + "1.701\n" * above + "1.75\n")[2]
    with pytest.warns(Notice, match="row 2.*marks thousands"):
        model = read_table(file("state,action,to,p,reward\na,go,b,1,1.701\n"))
    assert next(model.outcomes())[4] == 1.701


@pytest.mark.parametrize(
    "text",
    [
        "day,fare,note\nMon,893.50,\nTue,1,701.25,\nWed,2,250.00,\nThu,640.00,\n",
        "day,fare,note\nMon,$893,late\nTue,$1,701,\n",
        "day,fare,note\nMon,893,\nTue,12,50,\n",
        "fare,minutes,note\n893,20,\n1,701,30,\n",
        "km,fare,note\n893,20,\n1,701,30,\n",
    ],
)
def test_a_number_cut_at_its_comma_is_refused(read, text):
    with pytest.raises(InputError, match=r"row 3 has 4 cells.*quotes"):
        read(text)


def test_a_cut_number_in_a_model(file):
    with pytest.raises(InputError, match=r"row 3.*'1,701'"):
        read_table(file("state,action,to,p,reward,note\na,x,b,1,5,\na,y,b,1,1,701,\n"))


def test_uneven_rows_that_may_be_right_are_read(read):
    rewards, _, notices = read("fare,minutes\n14,20\n12,300,\n")
    assert rewards == [14, 12]
    assert "row 3, '12,300'" in notices
    assert read("fare,minutes\n14,20,\n12,300,\n") == ([14, 12], 0, "")
    assert "row 3, '1,701.25'" in read("fare,note\n3.50\n1,701.25\n")[2]


@pytest.mark.parametrize("total", [f"{FARES.sum():.2f}", f"{FARES.sum():.0f}"])
@pytest.mark.parametrize("step", [1, -1])
def test_a_total_of_unrounded_amounts(read, total, step):
    text = "fare\n" + "\n".join([*map(str, SHOWN), total][::step])
    rewards, skipped, notices = read(text)
    assert (rewards, skipped) == (SHOWN[::step], 1)
    assert "keep_totals=True" in notices
    rewards, skipped, notices = read(text, keep_totals=True)
    assert (len(rewards), skipped) == (201, 0)
    assert "dwarfs" in notices


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("offer", "label", "size"),
    [
        ("2025-01-05", "January", 2),
        ("Ann", "January", 3),
        ("2025-01-05", "2025-01", 5),
        ("Ann", "North", 100),
        ("Ann", "Total", 2),
        ("Ann", "", 20),
    ],
)
def test_subtotals_under_any_label(read, offer, label, size, step):
    groups, rows = FARES[: 2 * size].reshape(2, -1), []
    for group in groups:
        rows += [*(f"{offer},{fare:.2f}" for fare in group), f"{label},{group.sum():.2f}"][::step]
    text = "\n".join(["who,fare", *rows, f"All,{groups.sum():.2f}" if size > 5 else ""])
    rewards, skipped, _ = read(text)
    assert (sorted(rewards), skipped) == (sorted(SHOWN[: 2 * size]), 2 + (size > 5))


@pytest.mark.parametrize(
    ("rows", "fares", "skipped"),
    [
        ("Good,30 Average,10 Poor,5 Average,11 Good,29", [30, 10, 5, 11, 29], 0),
        ("Good,30 Poor,5 Average,10", [30, 5, 10], 0),
        ("Good,10 Good,12 Average,11 Poor,5 Average,9 Average,7", [10, 12, 11, 5, 9, 7], 0),
        ("Esso,30 Total,28 Shell,31 Total,29", [30, 28, 31, 29], 0),
        ("a,30 b,5 c,11 Average,15.3", [30, 5, 11], 1),
        ("a,30 b,5 c,11 Total,46 Median,11 Mean,n/a", [30, 5, 11], 3),
        ("a,30 b,5 c,11 Total,99", [30, 5, 11], 1),
        ("a,30 b,-5 c,-11 Total,14", [30, -5, -11], 1),
    ],
)
def test_a_label_alone_makes_no_total(read, rows, fares, skipped):
    found = read("\n".join(["who,fare", *rows.split()]))
    assert found[:2] == (fares, skipped)
    assert ("keep_totals=" if skipped else "skip_rows=") in found[2]


def test_a_label_that_comes_back_often_is_judged_as_a_whole(read):
    pairs = np.reshape(SHOWN, (-1, 2))
    text = "who,fare\n" + "".join(f"a,{a}\nb,{b}\nTotal,{a + b:.2f}\n" for a, b in pairs)
    assert read(text)[:2] == (SHOWN, 100)
    assert read("who,fare\n" + "".join(f"a,{a}\nTotal,{b}\n" for a, b in pairs))[:2] == (SHOWN, 0)


@pytest.mark.parametrize(
    ("head", "fares"),
    [("Ann,10\nMay,10\n", [10, 10]), ("Bob,5\n" * 10 + "Bob,50\n", [5] * 10 + [50])],
)
def test_a_lone_sum_of_round_prices_is_kept(read, head, fares):
    found = read("who,fare\n" + head + "".join(f"Bob,{fare}\n" for fare in SHOWN))
    assert found[:2] == (fares + SHOWN, 0)
    assert f"skip_rows={len(fares) + 1}" in found[2]


@pytest.mark.parametrize("footer", ["Count,,20\nMax,,21\n", "All,a,21\n"])
def test_statistics_under_the_offers_are_named(read, footer):
    rows = "".join(f"d{day},a,{fare}\n" for day, fare in enumerate(SHOWN[:20]))
    assert "skip_rows=22" in read("day,who,fare\n" + rows + footer)[2]


def test_ordinary_histories_lose_no_row(read):
    random = np.random.default_rng(0)
    for _ in range(20):
        for fares in (random.integers(1, 10, 40), random.lognormal(3, 1, 40).round(2)):
            assert read("fare\n" + "\n".join(map(str, fares)))[:2] == (fares.tolist(), 0)


@pytest.mark.parametrize(("huge", "rows"), [([-1e18], "52"), ([900], "52"), ([999, 999], "52,53")])
def test_rows_that_dwarf_the_others(read, huge, rows):
    text = "fare\n" + "\n".join(map(str, [*SHOWN[:50], *huge, *SHOWN[50:]]))
    rewards, _, notices = read(text)
    assert len(rewards) == 200 + len(huge)
    assert f"skip_rows={rows} " in notices
    assert read(text, skip_rows=list(map(int, rows.split(",")))) == (SHOWN, len(huge), "")
    with pytest.raises(InputError, match="row 999"):
        read(text, skip_rows=[999])


@pytest.mark.parametrize("row", ["2,7,-1", "2,7,", "2,7,soon", "2,n/a,5", ",7,5", "unknown,7,5"])
def test_unusable_rows_can_be_skipped(read, row):
    text, columns = f"day,fare,min\n3,6,5\n{row}\n1,8,5\n4,9,5\n", {"size": "min", "date": "day"}
    with pytest.raises(InputError, match=r"row 3.*skip_unusable=True"):
        read(text, **columns)
    rewards, skipped, notices = read(text, **columns, skip_unusable=True)
    assert (rewards, skipped) == ([8, 6, 9], 1)
    assert "row 3" in notices


def test_most_rows_cannot_be_skipped(read):
    with pytest.raises(InputError, match="2 of 3 rows, too many"):
        read("fare\n1\nlow\nhigh\n", skip_unusable=True)


def test_newest_first_with_tied_dates(read):
    rows = [f"2024-01-{row // 10 + 1:02},{fare}" for row, fare in enumerate(SHOWN)]
    assert read("\n".join(["day,fare", *rows]), date="day") == (SHOWN, 0, "")
    rewards, _, notices = read("\n".join(["day,fare", *rows[::-1]]), date="day")
    assert rewards == SHOWN
    assert "row 3 before row 2" in notices


def test_the_blank_heading_of_a_pandas_index(read, file):
    frame = pd.DataFrame({"fare": [3, 2, 4]}, pd.to_datetime(["2030-02", "2030-01", "2030-03"]))
    assert read("Fares,\n" + frame.to_csv(), date=1) == ([2, 3, 4], 0, "")
    with pytest.raises(InputError, match="row 3, column 1"):
        read(",fare\n2030-01-01,1\n2030-02-30,2\n", date=1)
    model = read_table(file(",action,to,p,reward\na,go,b,1,2\n"), columns={"state": 1})
    assert list(model.outcomes()) == [("a", "go", "b", 1, 2)]


def test_rewards_headed_value(file):
    table, rewards = file("state,action,to,p\na,go,b,1\n"), file("state,value\na,3\n", "r.csv")
    with pytest.warns(Notice, match="'value' was taken as the reward"):
        assert next(read_table(table, rewards=rewards).outcomes())[4] == 3
    model = read_table(table, rewards=rewards, columns={"rewards.cost": "value"})
    assert next(model.outcomes())[4] == -3


TAKERS = [
    Distribution,
    lambda given: smdp_gym.offers(given, horizon=2),
    lambda given: smdp_gym.offers([Distribution([1]), given]),
    lambda given: planners.backtest(given, horizon=1),
]


@pytest.mark.parametrize("take", TAKERS)
@pytest.mark.parametrize(
    "table",
    [
        pd.Series([0.2, 0.3, 0.5], index=[0, 10, 20]),
        pd.Series([0, 0, 1]).value_counts(),
        pd.Series([5, 9, 9]).value_counts(normalize=True).sort_index(),
        pd.Series([0.5, 1.5, 1.5]).value_counts().sort_index(),
    ],
)
def test_frequency_tables_are_not_samples(take, table):
    with pytest.raises(InputError, match="table of frequencies"):
        take(table)


def test_frequencies_in_other_forms():
    assert Distribution(Counter([10, 10, 40])).mean == pytest.approx(20)
    with pytest.raises(InputError, match=r"Distribution\(mapping\)"):
        smdp_gym.offers({10: 0.5, 20: 0.5}, horizon=2)
    for doubtful in (pd.DataFrame({"a": [5, 5, 9]}).groupby("a").size(), pd.Series([0.2, 0.8])):
        with pytest.warns(Notice, match="may be a table of frequencies"):
            assert Distribution(doubtful).mean == pytest.approx(doubtful.mean())


@pytest.mark.parametrize("take", TAKERS[:3])
def test_series_of_samples(take):
    frame = pd.DataFrame({"fare": SHOWN[:20], "count": np.arange(20) % 3})
    dated = frame.set_index(pd.date_range("2030", periods=20))
    for samples in (frame.fare, frame.fare[frame.fare > 9], frame["count"], dated["count"]):
        found, plain = take(samples), take(samples.to_numpy())
        if take is Distribution:
            assert found.mean == plain.mean
        else:
            assert planners.solve(found).value == planners.solve(plain).value


def test_grouped_counts_get_a_notice_and_a_series_of_gaps_an_error():
    groups = pd.DataFrame({"fare": [10, 10, 30], "trip": [1, 2, 3]}).groupby("fare")
    for counts in (groups.fare.count(), groups.trip.count(), pd.Series(Counter([10, 10, 30]))):
        with pytest.warns(smdp_gym.Notice, match="frequencies"):
            smdp_gym.Distribution(counts)
    with pytest.raises(smdp_gym.InputError, match="finite"):
        smdp_gym.Distribution(pd.Series([None, None], dtype="Float64"))
