"""Dates, durations, percentages and labels that are easy to misread."""

import sys
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from python_calamine import CalamineWorkbook
from scipy import stats
from spreadsheets import ods, xlsx

from smdp_gym import (
    Distribution,
    InputError,
    Model,
    Notice,
    offers,
    read_network,
    read_table,
    routing,
)
from smdp_gym.files.tables.history import read_history
from smdp_gym.support.errors import real_number

STOCK = pd.DataFrame({"resource": ["Fri", "Sat"], "capacity": [3, 2]})
HEAD = "name,reward,expected_count,Fri,Sat\n"
SAVERS = "saver,90,12,1,\nweekend saver,170,10,1,1\n"
FLEX = "flex,160,6,,1\nweekend flex,300,4,1,1\n"


@pytest.fixture(autouse=True)
def strictly_in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(action="error", category=Notice):
        yield


def written(data, name="file"):
    Path(name).write_bytes(data.encode() if isinstance(data, str) else data)
    return name


def dated(*cells):
    """A history whose rewards are the places of its rows in the file, from 1."""
    rows = "".join(f"{cell};{place}\n" for place, cell in enumerate(cells, 1))
    return read_history(written("when;fare\n" + rows), reward="fare", date="when")


def hotel(requests, resources=STOCK):
    return read_network(written(requests), 100, resources=resources)


@pytest.mark.parametrize(
    ("early", "late", "local"),
    [
        ("2024123123", "2025010100", "2025-01-01T00:00"),
        ("1701010160", "1701010161", "2023-11-26T14:49:21"),  # Unix time
        ("2025-01-01 12:30 AM", "2025-01-01 13:00 PM", "2025-01-01T13:00"),
        ("2025-01-01T23+01", "2025-01-02T00+01", "2025-01-02T00:00"),
        ("2025-01-01 22-05", "2025-01-01 23-05", "2025-01-01T23:00"),
        ("20250101T230000+0200", "20250101T223000+0100", "2025-01-01T22:30"),
        ("20250101T2259Z", "20250101T23Z", "2025-01-01T23:00"),
        ("20250101T22", "20250101 230001.5", "2025-01-01T23:00:01.5"),
        ("31OCT2024", "05OCT2025", "2025-10-05"),
        ("2025-01-01 23:59:59", "2025-01-01 24:00", "2025-01-01T23:59:59.999999"),
        ("2025010123", "2025010124", "2025-01-01T23:59:59.999999"),
        ("2025-01-01T23+01", "2025-01-01T24:00:00+01:00", "2025-01-01T23:59:59.999999"),
        ("31.01.2025 24:00", "01.02.2025 00:00", "2025-02-01"),
    ],
)
def test_dates_with_hours(early, late, local):
    rows = dated(late, early)
    assert rows.rewards.tolist() == [2, 1]
    assert rows.dates[-1] == np.datetime64(local)


@pytest.mark.parametrize(
    "cells",
    [
        ("2025-01-01 23:00", "2025-01-01 23:30", "2025-01-01 24:30"),
        ("2025-01-01 11:00 AM", "2025-01-01 12:00 AM", "2025-01-01 13:00 AM"),
        ("2025010122", "2025010123", "2025010125"),
        ("202501012200", "202501012300", "202513012300"),
    ],
)
def test_one_faulty_hour_is_refused(cells):
    with pytest.raises(InputError, match="row 4, column 'when'"):
        dated(*cells)


@pytest.mark.parametrize(
    ("day", "clocks", "order"),
    [
        ("2025-10-26", "02:00 02:30 02:00 02:30", [1, 2, 3, 4]),
        ("2025-11-02", "01:10 01:50 01:05 02:20 00:30", [5, 3, 1, 2, 4]),  # It is out of order.
        ("2025-11-02", "00:30 01:10 01:50 01:05 02:20", [1, 2, 3, 4, 5]),
        ("2025-04-06", "02:30 03:00 02:30 03:00 03:30", [1, 2, 3, 4, 5]),
        ("2025-04-05", "23:00 23:30 23:00 23:30", [1, 2, 3, 4]),
        ("2025-10-26", "12:00 12:30 12:00 12:30", [1, 3, 2, 4]),
        ("2025-10-26", "01:00 02:30 01:00 02:30", [1, 3, 2, 4]),
        ("2025-10-22", "02:00 02:30 02:00 02:30", [1, 3, 2, 4]),
        ("2025-07-06", "02:00 02:30 02:00 02:30", [1, 3, 2, 4]),
        ("2025-10-26", "02:00Z 02:30Z 02:00Z 02:30Z", [1, 3, 2, 4]),
    ],
)
def test_only_the_hour_that_autumn_repeats_keeps_its_order(day, clocks, order):
    assert dated(*(f"{day} {clock}" for clock in clocks.split())).rewards.tolist() == order


@pytest.mark.parametrize("step", [1, -1])
def test_two_years_of_local_time_keep_their_true_order(step):
    times = pd.date_range("2024-10-01", "2025-11-01", freq="15min", tz="Europe/Berlin")
    frame = pd.DataFrame({"when": times.tz_localize(None), "fare": 1e6 + np.arange(len(times))})
    rows = read_history(frame[::step], reward="fare", date="when")
    assert rows.rewards.tolist() == frame.fare.tolist()


def test_hours_from_1_to_24_make_whole_days(smdp):
    days = np.arange("2025-01-01", "2025-01-31", dtype="datetime64[D]")
    rows = [
        f"{day} {hour:02}:00,{1 if hour in (1, 24) else 9}.{(7 * n + hour) % 10}\n"
        for n, day in enumerate(days)
        for hour in range(1, 25)
    ]
    options = "--cost price --date time --per day --capacity 2 --must-fill --json"
    result = smdp("offers", written("time,price\n" + "".join(rows)), *options.split())
    assert result.json["schedule"] == [
        {"epoch": 0, "name": "01:00"},
        {"epoch": 23, "name": "24:00"},
    ]
    assert "left out" not in result.err


@pytest.mark.parametrize(
    ("heading", "days", "advice"),
    [("Date", "1/1 1/1 1/2 1/2", "Date"), ("The day", "Mon Mon Tue Tue", "1")],
)
def test_days_without_a_year_may_be_episodes(refused, heading, days, advice):
    name = written(f"{heading},Pay\n" + "".join(f"{day},5\n" for day in days.split()))
    line = refused("offers", name, "--reward", 2, "--date", 1, "--per", "day", "--capacity", 1)
    assert line.endswith(f"say --episode {advice} in place of --date and --per")
    assert "--skip-rows" not in line


@pytest.mark.parametrize(
    "text",
    [
        "id,price,BZN|XX,known\na,1.5,,7\nb,2.5,,8\n",
        "id,price; EUR,x,known\na,1.5,,7\nb,2.5,,8\n",
        'id,"price; EUR",x,known\na,1.5,"p; q",7\nb,2.5,,8\n',
        "id;price, EUR;BZN|XX;known\na;1,5;p|q;7\nb;2,5;p|q;8\n",
        "id\tprice\ta;b|c\tknown\na\t1.5\t\t7\nb\t2.5\t\t8\n",
    ],
)
@pytest.mark.parametrize("forecast", ["known", 4])
def test_a_mark_in_a_heading_is_no_delimiter(text, forecast):
    rows = read_history(written(text), reward=2, forecast=forecast)
    assert rows.rewards.tolist() == [1.5, 2.5]
    assert rows.forecasts.tolist() == [7, 8]


def periods(frequency):
    when = pd.PeriodIndex([*pd.period_range("2025-01", periods=2, freq=frequency), None])
    return pd.DataFrame({"when": when, "fare": [1, 2, None]})


@pytest.mark.parametrize(
    ("frequency", "role"), [("M", "date"), ("D", "date"), ("h", "date"), ("Q", "episode")]
)
def test_periods_through_parquet(frequency, role):
    frame = periods(frequency)
    frame.to_parquet("file")
    with pytest.warns(Notice, match="skipped 1 row"):
        rows = read_history("file", reward="fare", **{role: "when"})
    if role == "date":
        assert rows.dates.tolist() == frame.when[:2].dt.start_time.tolist()
    else:
        assert rows.episodes.tolist() == ["2025Q1", "2025Q2"]


def test_periods_whose_type_arrow_does_not_know(monkeypatch):
    about = {"ARROW:extension:name": "pandas.period", "ARROW:extension:metadata": '{"freq": "M"}'}
    schema = pa.schema([pa.field("when", pa.int64(), metadata=about), ("fare", pa.int64())])
    table = pa.table({"when": [660], "fare": [1]}, schema)
    assert read_history(table, reward="fare", date="when").dates == [np.datetime64("2025-01")]
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(InputError, match=r"column 'when'.*need pandas"):
        read_history(table, reward="fare", date="when")


def stored(frame, form):
    if form == "parquet":
        frame.to_parquet("file")
    elif form == "csv":
        frame.to_csv("file", index=False)
    elif form == "xlsx":
        written(xlsx([list(frame.columns), *frame.astype(object).to_numpy().tolist()]))
    return frame if form == "frame" else "file"


@pytest.mark.parametrize("form", ["frame", "parquet", "csv", "xlsx"])
@pytest.mark.parametrize(
    ("others", "heading", "read"),
    [
        ({"fare": 3}, "trip", lambda source: read_history(source, reward="fare", size="trip")),
        ({}, "trip", lambda source: read_history(source, cost="trip", skip_unusable=True)),
        ({"state": "a", "action": "x", "to": "b", "p": 1}, "cost", read_table),
        ({"from": "a", "to": "b"}, "time", lambda source: routing(source, "b")),
        (
            {"reward": 5, "probability": 0.1},
            "Fri",
            lambda source: read_network(source, 9, resources=STOCK[:1]),
        ),
    ],
)
def test_a_duration_is_no_number(form, others, heading, read):
    frame = pd.DataFrame({**others, heading: pd.to_timedelta([10], "min").as_unit("s")})
    with pytest.raises(InputError, match=f"column '{heading}'.*is a duration, which needs a unit"):
        read(stored(frame, form))


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_durations_label_and_order_rows_in_any_unit(unit):
    since = pd.to_timedelta([30, 10, 1500], "min").as_unit(unit)
    frame = pd.DataFrame({"since": since, "fare": [2, 1, 4]})
    rows = read_history(frame, reward="fare", date="since")
    assert rows.rewards.tolist() == [1, 2, 4]
    assert rows.dates is None
    labels = read_history(frame, reward="fare", episode="since").episodes
    assert labels.tolist() == ["0:30:00", "0:10:00", "1 day, 1:00:00"]


def test_a_duration_among_numbers_is_no_number():
    trips = pd.Series([5.5, np.timedelta64(600 * 10**9, "ns")], dtype=object, name="trip")
    with pytest.raises(InputError, match="'0:10:00' is a duration"):
        read_history(trips, cost="trip")


@pytest.mark.parametrize("form", ["frame", "csv", "xlsx"])
@pytest.mark.parametrize(
    "night", [pd.Timestamp("2026-01-02"), pd.Timestamp("2026-01-02 09:30"), 7.0]
)
def test_dates_and_numbers_as_headings(form, night):
    requests = pd.DataFrame({"reward": [90], "expected_count": [6], night: [2]})
    stock = pd.DataFrame({"night": [night], "capacity": [5]})
    (request,) = read_network(stored(requests, form), 50, resources=stock).requests
    assert list(request.uses.values()) == [2]


def test_dates_as_the_headings_of_next_states():
    days = pd.to_datetime(["2026-01-02", "2026-01-03"])
    columns = {"state": days, "action": "go", "reward": 1, days[0]: [0, 1], days[1]: [1, 0]}
    moves = [outcome[:3] for outcome in read_table(pd.DataFrame(columns), 2).outcomes()]
    assert moves == [("2026-01-02", "go", "2026-01-03"), ("2026-01-03", "go", "2026-01-02")]


@pytest.mark.parametrize(
    ("table", "rows"),
    [
        ("Total,720,32,3,3\n" + SAVERS + FLEX, "2"),
        (SAVERS + "Subtotal,260,22,2,1\n" + FLEX, "4"),
        (SAVERS + "Subtotal,,22,,\n" + FLEX + "Subtotal,,10,,\nGrand total,180,32,3,3", "4, 7, 8"),
        ("Savers total,130,22,2,1\n" + SAVERS + "Flex total,230,10,1,2\n" + FLEX, "2, 5"),
        (SAVERS + ",260,22,2,1\n" + FLEX + ",460,10,1,2\n,720,32,3,3", "4, 7, 8"),
        (SAVERS + "January,260,22,2,1\n" + FLEX + "February,460,10,1,2", "4, 7"),
        (SAVERS + "Subtotal,260,22,2,1\n" + FLEX + "Total,980,54,5,4", "4, 7"),
        (SAVERS + FLEX + "Total,720,32.5,3,3", "6"),
        (SAVERS + FLEX + "All,180,32,3,3", "6"),
        (SAVERS + FLEX + "Gesamtsumme,720,32,3,3", "6"),
        (SAVERS + FLEX + "Gesamtergebnis,4940,32,3,3", "6"),
        (SAVERS + "Zwischensumme,260,22,2,1\n" + FLEX, "4"),
        (SAVERS + "Savers,260,22,2,1\n" + FLEX + "Flexible,460,10,1,2", "4, 7"),
        ("Savers,260,22,2,1\n" + SAVERS + "Flexible,460,10,1,2\n" + FLEX, "2, 5"),
        (SAVERS + "S,260,22,2,1\n" + FLEX + "F,460,10,1,2\nAll,180,32,3,3", "4, 7, 8"),
        (SAVERS + "S,260,22,2,1\n" + FLEX + "F,460,10,1,2\nBoth,720,32,3,3", "4, 7, 8"),
    ],
)
def test_totals_are_no_requests(table, rows):
    with pytest.warns(Notice, match=f"skipped the total in row {rows}$"):
        network = hotel(HEAD + table)
    assert network == hotel(HEAD + SAVERS + FLEX)


@pytest.mark.parametrize(
    ("table", "notice"),
    [
        ("basic,50,4,1,\ntotal care,90,4,1,\n" + FLEX, "row 3, 'total care', was not taken"),
        ("low,1,1,1,\naverage,2,2,1,\nhigh,3,3,1,\n", "row 3, 'average', was not taken"),
        ("a,50,2,1,\nb,60,3,,1\nweek,95,5,1,1\n", "row 4 adds up the others"),
        (SAVERS + "Savers,2780,22,2,1\n" + FLEX, "row 4 adds up the others"),
        (SAVERS + FLEX + "Savers,260,22,2,1\n", "row 6 adds up the others"),
        ("a,100,2,1,\nb,120,3,,1\nbundle,218,5,1,1\n", "row 4 adds up the others"),
        (",50,2,1,\n,60,3,,1\n,110,5,1,1\n", "row 4 adds up the others"),
    ],
)
def test_requests_that_look_like_totals_stay(table, notice):
    with pytest.warns(Notice, match=notice):
        assert len(hotel(HEAD + table).requests) == table.count("\n")


def test_a_demand_that_is_the_sum_of_the_others_by_chance():
    table = "".join(f"r{n},{n + 50},1,1,\n" for n in range(12)) + "both,90,12,1,1"
    assert len(hotel(HEAD + table).requests) == 13


def test_a_grand_total_adds_up_a_request_called_total():
    with pytest.warns(Notice) as notices:
        network = hotel(HEAD + "total care,5,1,1,\n" + SAVERS + "Total,265,23,3,1")
    assert [request.name for request in network.requests] == [
        "total care",
        "saver",
        "weekend saver",
    ]
    assert str(notices[-1].message).endswith("skipped the total in row 5")


def test_a_total_of_capacities_is_a_resource_only_if_it_is_used():
    stock = written("resource,capacity\nTotal,5\nFri,3\nSubtotal,3\nSat,2\nSubtotal,2", "stock")
    with pytest.warns(Notice, match="skipped the total in row 2, 4, 6"):
        assert hotel(HEAD + SAVERS, stock) == hotel(HEAD + SAVERS)
    with pytest.warns(Notice) as notices:
        (request,) = hotel("reward,p,Total,Fri,Sat\n5,0.1,1,1,1", stock).requests
    assert request.uses == {"Total": 1, "Fri": 1, "Sat": 1}
    assert "'Total' adds up other rows, but was read as a resource" in str(notices[0].message)


def chances(requests):
    return [request.probability for request in hotel(requests, STOCK[:1]).requests]


@pytest.mark.parametrize("heading", ["probability (%)", "Prob [percent]", "p (pct)"])
def test_small_percentages(heading):
    with pytest.warns(Notice, match=r"0\.5 is 0\.5%"):
        assert chances(f"reward,{heading},Fri\n9,0.5,1\n8,1,1") == pytest.approx([0.005, 0.01])
    assert chances(f"reward,{heading},Fri\n9,0.5,1\n8,1.5,1") == pytest.approx([0.005, 0.015])


@pytest.mark.parametrize(
    ("number_format", "chance"),
    [("0%", 0.5), ("0.0%", 0.5), ("General", 0.005), ('0.0"%"', 0.005), (r"0.0\%", 0.005)],
)
def test_a_workbook_tells_percentages_by_their_format(number_format, chance):
    def show(book):
        book.active["B2"].number_format = number_format

    rows = [("reward", "probability (%)", "Fri"), (9, 0.5, 1), (8, 20, 1)]
    assert chances(xlsx(rows, change=show)) == pytest.approx([chance, 0.2])


def test_so_does_an_open_document():
    half = '<table:table-cell office:value-type="percentage" office:value="0.5"/>'
    rows = [("reward", "probability (%)", "Fri"), (9, half, 1), (8, 1.5, 1)]
    assert chances(ods(rows)) == pytest.approx([0.5, 0.015])


@pytest.mark.parametrize(("cell", "count"), [(0.5, 2), (0.5, 200), (1, 1), (1, 100), (50, 2)])
def test_a_models_percentages_show_by_their_sums(cell, count):
    head = "state,action,to,p (%),reward,start_probability (%)\n"
    rows = "".join(f"a,go,s{n},{cell},1,\ns{n},,,,,{cell}\n" for n in range(count))
    rows += "".join(f"s{n},stop,end,1/1,0,\n" for n in range(count))
    model = read_table(written(head + rows))
    shares = [outcome[3] for outcome in model.outcomes() if outcome[1] == "go"]
    assert shares == pytest.approx([1 / count] * count)
    assert model.start.max() == pytest.approx(1 / count)


@pytest.mark.parametrize(
    "law",
    [
        *(stats.poisson(30, loc=9.99), stats.binom(40, 0.3, 0.1), stats.dlaplace(a=1, loc=-0.7)),
        *(stats.poisson(1e8), stats.poisson(1e9)),
    ],
)
def test_shifted_and_huge_discrete_distributions(law):
    ours = Distribution(law)
    assert ours.mean == pytest.approx(law.mean(), rel=1e-9)
    assert (ours.values - ours.mean) ** 2 @ ours.probabilities == pytest.approx(law.var(), rel=1e-5)


def test_a_cell_with_a_huge_poisson_mean():
    (request,) = hotel("reward,p,Fri\npoisson(1e8),0.5,1", STOCK[:1]).requests
    assert request.reward.mean == pytest.approx(1e8, rel=1e-9)


def test_labels_that_look_like_escapes_reach_other_readers():
    labels = ["Unit_x0020_Price", "_x005F_", "_x0041_x0042_", "=a _x000D_ b"]
    Model.from_outcomes([(label, "go", "end", 1, 1) for label in labels], 1).to_table("ours.xlsx")
    by_the_standard = CalamineWorkbook.from_path("ours.xlsx").get_sheet_by_index(0).to_python()
    for rows in (by_the_standard, list(openpyxl.load_workbook("ours.xlsx").active.values)):
        assert [row[0] for row in rows[1:5]] == labels


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_arrays_of_durations_are_not_read_as_ticks(unit):
    trips = pd.Series(pd.to_timedelta([10, 20], "min").as_unit(unit))
    for given in (trips, trips.to_numpy(), list(trips)):
        with pytest.raises(InputError, match="durations need a unit"):
            Distribution(given)
        with pytest.raises(InputError, match="durations need a unit"):
            offers([5, 7], 60, sizes=given, wait=3)
    for wait in trips.to_numpy():
        with pytest.raises(InputError, match=r"wait must be.*timedelta64"):
            offers([5, 7], 60, sizes=[10, 20], wait=wait)
        with pytest.raises(InputError, match=r"finite number, not \w+\.timedelta64"):
            real_number("reward", wait)


def test_a_year_of_two_digits_is_not_taken_for_unix_time():
    with pytest.raises(InputError, match="year of two digits"):
        dated("2501012300", "2501020000")


@pytest.mark.parametrize(
    "cells",
    [("1912312300", "2001010000"), ("1701010100", "1701010101"), ("250131230000", "250201000000")],
)
def test_unix_time_that_may_start_with_a_short_year(cells):
    with pytest.warns(Notice, match="row 2.*read as Unix time.*year of two digits"):
        dated(*cells)


@pytest.mark.parametrize(
    "head",
    ["p (‰),Fri", "p (per mille),Fri", "p [basis points],Fri", "p (ppm),Fri", "p,Fri\n,‰,"],
)
def test_shares_finer_than_percent_are_refused(head):
    warnings.filterwarnings("ignore", ".*seems to give units")
    with pytest.raises(InputError, match="write fractions or percentages"):
        chances(f"reward,{head}\n9,0.5,1")


@pytest.mark.parametrize(("between", "notices"), [(98, 1), (99, 0)])
def test_how_far_a_subtotal_may_be_from_its_group(between, notices):
    others = "".join(f"r{n},{n + 50},0.01,1,\n" for n in range(between))
    with warnings.catch_warnings(record=True, action="always") as given:
        hotel(HEAD + SAVERS + others + "Savers,260,22,2,1")
    assert sum("adds up the others" in str(each.message) for each in given) == notices
