import datetime
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

from smdp_gym import InputError, Notice
from smdp_gym.files.tables.history import read_history


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (path := tmp_path / "offers.csv").write_bytes(text.encode())
        return read_history(path, **(options or {"reward": "fare"}))

    with warnings.catch_warnings():
        warnings.simplefilter("error", Notice)
        yield read


@pytest.mark.parametrize(
    "text",
    [
        "Fare\n1234.5\n-2\n",
        "Fare\n1234,5\n-2\n",
        "Fare\n1,234.50\n(2)\n",
        'Fare\n"$1,234.50"\n-$2\n',
        "Fare\nUSD 1234.5\n($2.00)\n",
        "Fare\nCHF 1'234.50\nCHF -2\n",
        "Fare\n1\u00a0234,50 zł\n-2 zł\n",
        "Rides\n\nWho; FARE \na;1.234,50 €\nb;-2\n\n",
        "fare\tnote\n1234.5\n-2\tlate\n",
    ],
)
def test_spellings_of_amounts(read, text):
    assert read(text).rewards.tolist() == [1234.5, -2]


@pytest.mark.parametrize("text", ["1,5;2\n3;4\n", "fare;min\n1,5;2\n3;4\n", "$1.5,2\n$3,4\n"])
def test_columns_by_position(read, text):
    assert read(text, cost=1).rewards.tolist() == [-1.5, -3]
    assert read(text, cost=1, size=2).sizes.tolist() == [2, 4]


@pytest.mark.parametrize(
    ("early", "late", "moment"),
    [
        ("2025-12-31", "2026-01-05", "2026-01-05"),
        ("2026-01-05T10:00+02:00", "2026-01-05T09:00Z", "2026-01-05T09:00"),
        ("5 Jan 2026 10:00 +0200", "Mon, 5 Jan 2026 9:00 GMT", "2026-01-05T09:00"),
        ("31/12/2025", "05/01/2026", "2026-01-05"),
        ("12/31/25", "1/5/26", "2026-01-05"),
        ("31.12.2025 23:59", "5.1.2026 0:00:01", "2026-01-05T00:00:01"),
        ("Jan 5, 2026 12:30 AM", "January 5th, 2026 12:10 PM", "2026-01-05T12:10"),
        ("31-Dec-25", "05-Jan-26", "2026-01-05"),
        ("20251231", "20260105", "2026-01-05"),
        ("Dec 2025", "2026-01", "2026-01-01"),
        ("1999", "2026", "2026-01-01"),
        ("999999999", "1767571200", "2026-01-05"),
        ("999999999000", "1767571200000", "2026-01-05"),
        ("46000", "46027.5", "2026-01-05T12:00"),
    ],
)
def test_dates_sort_stably(read, early, late, moment):
    rows = read(f"when;fare\n{late};1\n{early};2\n{late};3\n", reward="fare", date="when")
    assert rows.rewards.tolist() == [2, 1, 3]
    assert rows.dates[-1] == np.datetime64(moment)


def test_day_and_month_are_asked_for(read):
    text, options = "d,fare\n01/02/2025,1\n02/01/2025,2\n", {"reward": 2, "date": 1}
    with pytest.raises(InputError, match=r"row 2.*date_order"):
        read(text, **options)
    assert read(text, **options, date_order="day-first").rewards.tolist() == [2, 1]
    assert read(text, **options, date_order="month-first").rewards.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("fare\n$1\n€2\n", {}, "row 3.*not in USD"),
        ("fare\n1 SEK\n2 NOK\n", {}, "row 3.*not in SEK"),
        ("fare\nn/a\n2\n", {}, "row 2.*'n/a'"),
        ("fare\n1,234\n2\n", {}, "decimals or thousands"),
        ("fare,m\n1,2\n2,-1\n", {"size": "m"}, "row 3.*negative"),
        ("fare,m\n1,2\n2,\n", {"size": "m"}, "row 3.*empty"),
        ("fare,m\n1,2\n", {"size": "fare"}, "different columns"),
        ("day,price\n1,2\n", {}, "no 'fare' column among 'day', 'price'"),
        ("fare,d\n1,31/12/2025\n2,12/31/2025\n", {"date": "d"}, "row 3.*another order"),
        ("fare,d\n1,2025-02-30\n", {"date": "d"}, "row 2.*not a date"),
        ("fare,d\n1,31122025\n2,01012026\n", {"date": "d"}, "row 2.*not a date"),
        ("fare,d\n1,25/11/30\n2,25/12/01\n3,25/12/02\n", {"date": "d"}, "start with its year"),
        ("fare,d\n1,2025-01-01T10:00Z\n2,2025-01-01T11:00\n", {"date": "d"}, "no time zone"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, reward="fare", **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("who,fare\na,1\nb,2\nc,4\nd,8\nGrand total,15\n", "total in row 6"),
        ("who,fare\na,1\nb,2\nSubtotal,3\nc,4\nd,8\n", "total in row 4"),
        ("who,fare\na,1\nb,2\nc,4\nd,8\n,15\n", "total in row 6"),
        ("fare\n1\n2\n4\n8\n15\n", "total in row 6"),
        ("who,fare\na,1\nb,2\n,3\nc,4\nd,8\n,12\n,15\n", "total in row"),
        ("fare\n1\n2\n\n4\n8\n", "skipped 1 row "),
        ("who,fare\na,1\nb,2\nx,\ny,\nc,4\nd,8\n", "skipped 2 rows"),
        ("d,fare\n4/1/25,1\n3/1/25,2\n2/1/25,4\n1/1/25,8\n", 'newest first.*date="d"'),
    ],
)
def test_notices(read, text, message):
    with pytest.warns(Notice, match=message):
        assert read(text).rewards.tolist() == [1, 2, 4, 8]


def test_a_firm_called_total_makes_offers(read):
    assert len(read("d,firm,fare\n2025-01-01,Total,1\n2025-01-02,Esso,2\n").rewards) == 2


def test_negative_costs(read):
    with pytest.warns(Notice, match="negative in 1 of 2 rows, first in row 3"):
        assert read("fare\n1\n-2\n", cost="fare").rewards.tolist() == [-1, 2]


def test_frames_keep_their_order_when_the_clocks_go_back():
    times = pd.date_range("2025-10-26", periods=4, freq="30min", tz="UTC", name="at")
    frame = pd.DataFrame({"fare": [0.1, 0.2, None, 0.4]}, times.tz_convert("Europe/Paris"))
    with pytest.warns(Notice, match="skipped 1 row"):
        rows = read_history(frame[::-1], reward="fare", date="at")
    assert (rows.rewards.tolist(), rows.skipped) == ([0.1, 0.2, 0.4], 1)
    assert [f"{each:%H:%M}" for each in rows.dates.tolist()] == ["02:00", "02:30", "02:30"]


def test_workbooks_may_have_errors_in_other_columns(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["day", "fare", "rate"])
    book.active.append([datetime.datetime(2026, 1, 5, 9, 30), 1.5, "#DIV/0!"])
    book.active.append([datetime.date(2026, 1, 5), 2, 1])
    book.save(path := tmp_path / "offers.xlsx")
    assert read_history(path, reward="fare", date="day").rewards.tolist() == [2, 1.5]
    with pytest.raises(InputError, match="C2"):
        read_history(path, reward="rate")
