"""`smdp offers` on histories with episodes, forecasts and outcomes."""

import csv
import re
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pytest

import planners

BUY = "offers", "h.csv", "--cost", "price", "--capacity", 2, "--must-fill"
DAILY = *BUY, "--date", "time", "--per", "day"
FORECAST = *DAILY, "--forecast", "guess"
START = datetime(2030, 1, 1)
# Hours 3 and 14 are by far the cheapest.
SHAPE = np.where(np.isin(np.arange(24), (3, 14)), 1010.0, 1050.0)


def hourly(days=60):
    """Rows of time, price and a forecast."""
    guesses = np.tile(SHAPE, days)
    prices = (guesses + np.random.default_rng(0).normal(size=len(guesses))).round(2)
    return [
        [START + timedelta(hours=hour), *pair]
        for hour, pair in enumerate(zip(prices.tolist(), guesses.tolist(), strict=True))
    ]


def tomorrow(days=60, amount=""):
    """A day with forecasts only, whose cheap hours are 5 and 16."""
    first = START + timedelta(days=days)
    return [
        [first + timedelta(hours=h), amount, guess] for h, guess in enumerate(np.roll(SHAPE, 2))
    ]


def write(rows, header="time,price,guess"):
    Path("h.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))


def words(result):
    assert result.status == 0, result.err
    return " ".join(result.out.split())


def hours(result):
    assert result.status == 0, result.err
    return [offer["name"] for offer in result.json["schedule"]]


def test_a_daily_cycle_is_named_and_then_gets_a_schedule(smdp):
    write(rows := hourly())
    text = words(smdp(*BUY, "--horizon", 24, "--date", "time"))
    assert "cycle of 24 rows" in text
    assert "try --per day" in text
    assert "try --episode COLUMN" in words(smdp(*BUY, "--horizon", 24))
    text, result = words(smdp(*DAILY)), smdp(*DAILY, "--json").json
    paid = np.array([row[1] for row in rows]).reshape(-1, 24)[30:, [3, 14]].sum(axis=1).mean()
    assert (
        "Use a schedule, which is easiest to follow: in each day, take the offers at 03:00" in text
    )
    assert f"The schedule {paid:,.2f}" in text
    assert "30 unseen days of 24 offers, with the rule fitted 15 times" in text
    assert re.search(r"must be known when deciding.* --outcome\.$", text)
    assert (result["recommended"], result["episode"], result["rows"]) == ("schedule", None, 1440)
    assert result["schedule"] == [{"epoch": 3, "name": "03:00"}, {"epoch": 14, "name": "14:00"}]
    assert result["backtest"]["schedule"] == pytest.approx(-paid)


@pytest.mark.sliced(every=3)
@pytest.mark.parametrize(("step", "amount"), [(1, ""), (-1, ""), (1, "NA")])
def test_rows_with_only_a_forecast_are_the_next_day(smdp, step, amount):
    write((hourly() + tomorrow(amount=amount))[::step])
    result = smdp(*FORECAST, "--json")
    assert hours(result) == ["05:00", "16:00"]
    assert (result.json["rows"], result.json["skipped"], result.err) == (1440, 0, "")
    assert "For the next day, 2030-03-02, take the offers at 05:00 and 16:00" in words(
        smdp(*FORECAST)
    )


def test_without_such_rows_the_rule_is_the_last_days(smdp):
    write(hourly())
    assert "the last day, 2030-03-01, as the file has no forecast" in words(smdp(*FORECAST))
    write(hourly() + tomorrow()[:5])
    result = smdp(*FORECAST, "--json")
    assert "5 rows without an amount cannot be the next episode" in result.err
    assert result.json["episode"].endswith("2030-03-01, as the file has no whole day beyond it")


def test_skipped_rows_move_no_forecast_and_no_hour(smdp):
    rows = hourly() + tomorrow()
    rows[24 * 40 + 1][1], rows[24 * 41 + 1][2] = "", "soon"
    total = ["Total", sum(row[1] or 0 for row in rows), ""]
    write([*rows[12:100], *rows[101:], total])  # It starts at noon, and lacks an hour.
    ragged = smdp(*FORECAST, "--skip-unusable", "--json")
    assert (ragged.json["skipped"], ragged.json["backtest"]["left_out"]) == (3, 4)
    write([row for n, row in enumerate(rows) if n // 24 not in (0, 4, 40, 41)])
    clean = smdp(*FORECAST, "--json").json
    assert ragged.json["backtest"] == clean["backtest"] | {"left_out": 4}
    assert (ragged.json["value"], hours(ragged)) == (clean["value"], ["05:00", "16:00"])


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S%z", "%d %b %Y %I:%M %p %z", "%Y-%m-%d %H:%M %z"]
)
def test_days_are_local_and_may_have_23_or_25_hours(smdp, form, step):
    rows = []
    for hour in range(24 * 60):
        is_summer = 24 * 10 + 2 <= hour < 24 * 20 + 2
        moment = START.replace(tzinfo=UTC) + timedelta(hours=hour - 9)
        local = moment.astimezone(timezone(timedelta(hours=9 + is_summer)))
        rows.append([format(local, form), SHAPE[local.hour] + hour % 7 / 10])
    write(rows[::step], "time,price")
    result = smdp(*DAILY, "--json")
    assert hours(result) == ["03:00", "14:00"]
    assert "of the history's 60, 1 had fewer and was left out, and 1 had more" in result.err


def test_a_whole_episode_that_starts_late_gets_a_notice(smdp):
    write(hourly()[12:])
    notices = smdp(*DAILY, "--horizon", 12).err
    assert "usual start is 00:00, but 1 day began at another time, first in row 2" in notices


def test_weeks_run_from_monday(smdp):
    days = [START + timedelta(days=n) for n in range(6 + 7 * 60)]  # from a Tuesday
    noise = np.random.default_rng(0).random(len(days)).round(2)
    write(
        [[d.date(), e + 9 * (d.weekday() not in (2, 6))] for d, e in zip(days, noise, strict=True)],
        "time,price",
    )
    result = smdp(*BUY, "--date", "time", "--per", "week", "--json")
    assert (hours(result), result.json["backtest"]["left_out"]) == (["Wednesday", "Sunday"], 1)
    assert "try --per week" in words(smdp(*BUY, "--date", "time", "--horizon", 7))


def loans(late=0.0, outcome=None):
    """Batches of five offers. `late` is added to the amounts of the last ten batches."""
    generator = np.random.default_rng(0)
    hoped = generator.normal(50, 20, 400).round(2)
    got = (hoped + generator.normal(-10, 5, 400)).round(2) if outcome is None else [outcome] * 400
    hoped[350:] += late
    write(zip([f"b{n // 5}" for n in range(400)], hoped, got, strict=True), "batch,hoped,got")
    return hoped, got


LEND = "offers", "h.csv", "--reward", "hoped", "--episode", "batch", "--outcome", "got"


def test_outcomes_are_paid_and_reach_no_rule(smdp):
    def run():
        result = smdp(*LEND, "--cutoffs", "c.csv", "--json").json
        return result, list(csv.reader(Path("c.csv").read_text().splitlines()))

    hoped, got = loans()
    (before, cutoffs), text = run(), words(smdp(*LEND))
    test = planners.backtest(hoped, episodes=np.arange(400) // 5, outcomes=got)
    assert before["backtest"]["earned"] == test.earned
    assert before["backtest"]["accept_all"] == pytest.approx(got[200::5].mean())
    assert "Every result but the promise is paid in 'got'" in text
    loans(outcome=7)
    after, same = run()
    assert (after["value"], after["fixed_rate"], same) == (
        before["value"],
        before["fixed_rate"],
        cutoffs,
    )
    assert after["backtest"]["promised"] == before["backtest"]["promised"]
    assert after["backtest"]["accept_all"] == after["backtest"]["hindsight"] == 7


def test_later_rows_reach_no_rule_of_the_backtest(smdp):
    def promised():
        return smdp(*LEND, "--holdout", 0.125, "--json").json["backtest"]["promised"]

    loans()
    before, lines = promised(), Path("h.csv").read_text().splitlines()
    write([["b79", 90 + n, 0] for n in range(5)], "\n".join(lines[:-5]))
    assert promised() == before
    loans(late=30)  # These rows come before later fits, so they do count.
    assert promised() > before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--per day", "--per day needs the rows' dates: name them with --date"),
        ("--date time --per month", "--per must be day or week, not 'month'"),
        ("--date time --per day --episode lot", "--per and --episode both"),
        ("--date count --per day", "column 'count' only counts: name it with --episode"),
        ("--date time --per day", "--per day gives each row an episode of its own"),
        ("--date time --episode time", "both name 'time'; --per day makes"),
        ("--forecast price", "--cost and --forecast must be different columns"),
        ("--episode lot", "episode 'a' began in row 2, and comes back in row 5"),
        ("--episode gap", "row 3, column 'gap': the empty cell names no episode"),
        ("--horizon 2 --forecast gap", "row 3, column 'gap': the empty cell is not a finite"),
        ("--horizon 2 --outcome odd", "row 4, column 'odd': 'x' is not a finite number. --skip-un"),
        ("--date time --per week --horizon 9", "give a smaller --horizon"),
        ("--forecast nothing", "no 'nothing' column among"),
    ],
)
def test_bad_calendars_are_refused_by_flag_and_row(refused, flags, message):
    rows = ["2030-01-01,5,a,1,1,1", "2030-01-02,7,a,,2,2", "2030-01-03,6,b,2,x,3"]
    write([[row] for row in [*rows, "2030-01-04,4,a,2,4,4"]], "time,price,lot,gap,odd,count")
    assert message in refused(*BUY, *flags.split())


def test_where_every_way_loses_the_advice_is_to_take_nothing(smdp):
    write([[time, price, -guess] for time, price, guess in hourly()])
    options = "offers", "h.csv", "--reward", "price", "--outcome", "guess", "--horizon", 24
    assert "lost 1,050.00 an episode. If you are free to, take nothing." in words(smdp(*options))


def test_a_next_day_that_is_cut_or_skipped_gets_a_notice(smdp):
    write([*hourly(), *tomorrow(), [START + timedelta(days=60, hours=23.5), "", 1]])
    assert "the rule ignores its last 1 row" in smdp(*FORECAST).err
    write([*hourly(), *tomorrow()[1:], *tomorrow(61)])
    assert "skips 1 coming episode" in smdp(*FORECAST).err


def test_biased_forecasts_and_shifted_hours_get_a_notice(smdp):
    write([[time, price, guess - 25] for time, price, guess in hourly()])
    assert "25 worse than forecast" in smdp(*FORECAST).err
    rows = hourly()
    for row in rows[5::96]:
        row[0] += timedelta(minutes=30)
    write(rows)
    assert "15 days had offers at unusual times" in smdp(*DAILY).err


def test_the_table_has_a_scheduled_offer_that_is_forced(smdp):
    write([[time, price - 100 * (time.hour == 23), 0] for time, price, _ in hourly()])
    smdp(*DAILY, "--cutoffs", "c.csv")
    rows = csv.DictReader(Path("c.csv").read_text("utf-8-sig").splitlines())
    assert "23:00" in {row["position"] for row in rows if row["schedule"] == "take"}
