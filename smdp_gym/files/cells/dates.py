"""Dates as people write them: 2025-12-31T09:30Z, 31/12/2025, 5 Jan 2026, 20260105, Unix time."""

import contextlib
import datetime
import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...support.arrays import Array, Ints
from ...support.errors import InputError, notify, quote
from .columns import convert_cells, has_character, matches
from .headers import Role
from .sheets import Sheet, Texts

DATE_ORDERS = ("day-first", "month-first")
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)
}
_WEEKDAY = r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b"
_DAY_AND_TIME = r"(?s)^(?P<day>.*?)(?:(?:T|,? +(?:at )?)(?P<time>[0-9]{1,2}:.*|[0-9]{6}Z?))?$"
_ISO_HOUR = r"^([0-9]{4}-?[0-9]{2}-?[0-9]{2})[Tt ]([0-9]{2})"
_TIME = re.compile(
    r"([01]?[0-9]|2[0-4]):?([0-5][0-9])(?::?([0-5][0-9](?:[.,][0-9]{1,9})?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:z|utc|gmt)?\s*(?:([+-])([01]?[0-9])(?::?([0-5][0-9]))?)?"
)
_ZONED = r"(?i)(z|utc|gmt|[+-][0-9:]+)$"
_CLOCK_AND_ZONE = r"(?i)(:[0-9]{2}[0-9.,]*\s*(?:[ap]\.?m\.?)?)\s*(?:z|utc|gmt)?\s*(?:[+-][0-9:]+)?$"
_MONTH = "(0[1-9]|1[0-2])"
# Ten digits that start with 16 to 18 are more likely Unix time, of the years 2020 to 2030.
_COMPACT = (
    rf"^((1[6-9]|2[01])[0-9]{{2}}{_MONTH}([0-3][0-9]([0-9]{{4}}|[0-9]{{6}})?)?"
    rf"|(19|20)[0-9]{{2}}{_MONTH}[0-3][0-9]([01][0-9]|2[0-4]))$"
)
_MONTH_TO_MINUTE = rf"{_MONTH}[0-3][0-9]([01][0-9]|2[0-4])[0-5][0-9]"
# As Unix time these would lie after 2033. More likely they are yymmddhhmm.
_WITH_A_SHORT_YEAR = rf"^[2-9][0-9]{_MONTH_TO_MINUTE}$"
_MAYBE_A_SHORT_YEAR = rf"^[0-9]{{1,2}}{_MONTH_TO_MINUTE}([0-5][0-9])?$"
_ABOUT_TIME = re.compile("date|datum|time|year|day|when|epoch|created", re.IGNORECASE)
_NONE = np.iinfo(np.int64).min  # NumPy's "not a time"
_SECOND = 10**6
_DAY = 86_400 * 10**6
_HOUR = 3_600 * _SECOND
_AUTUMN_MONTHS = (2, 3, 4, 9, 10, 11)  # in which clocks go back, in either hemisphere
_MOMENT = "datetime64[us]"
NO_DATE = "is not a date such as 2025-12-31, 31/12/2025 or 31 Dec 2025 14:30"
_SAMPLE = 200


def read_dates(sheet: Sheet, role: str, order: str | None) -> Array:
    """A column's moments, in UTC if they have zones. A count such as day 1, 2, 3 stays numbers.

    24:00 becomes the last microsecond of its day, so that it stays in that day.
    """
    column = sheet.columns[role]
    sheet.refuse(~sheet.filled(role), role, NO_DATE)
    for zone in (None, "UTC"):
        with contextlib.suppress(pa.ArrowInvalid):
            pc.cast(column[:1], iso := pa.timestamp("us", zone))  # A cast is slow to fail.
            return np.asarray(pc.cast(column, iso).to_numpy())
    if matches(column, r"^[0-9]{1,19}(\.[0-9]+)?$").all():
        return _from_numbers(sheet, role)
    column = _with_colons(column)
    if not has_character(column, ":") and not has_character(column, "T"):
        return _days(sheet, role, column, order).view(_MOMENT)
    parts = pc.extract_regex(column, _DAY_AND_TIME)
    days = _days(sheet, role, pc.struct_field(parts, 0), order)
    clock = pc.struct_field(parts, 1)
    times = _times(sheet, role, clock)
    if (zoned := matches(clock, _ZONED)).any():
        sheet.refuse(~zoned, role, "has no time zone, but other cells have one")
    return (days + times).view(_MOMENT)


def _with_colons(column: Texts) -> Texts:
    """ISO 8601's short times, T23 and T2300, with the colon by which a time is known."""
    column = pc.replace_substring_regex(column, rf"{_ISO_HOUR}( ?[Zz+-].*)?$", r"\1T\2:00\3")
    return pc.replace_substring_regex(column, rf"{_ISO_HOUR}([0-9]{{2}})", r"\1T\2:\3")


def episode_advice(sheet: Sheet, role: str) -> str:
    """What to do with a column that holds no dates, but may still tell the days apart."""
    heading = sheet.heading(role)
    name = heading if re.fullmatch(r"[\w.,-]+", heading) else str(sheet.roles[role] + 1)
    return (
        f"If the rows are in order of time and the column only names their episodes, say "
        f"episode={quote(name)} in place of date= and per="
    )


def time_order(sheet: Sheet, date_order: str | None) -> tuple[Ints, Array | None]:
    """The rows from the earliest to the latest, and each row's local date, if it has one."""
    if "date" not in sheet.roles:
        for role in sheet.roles:
            if not sheet.known.get(role, Role()).is_number and _runs_backwards(
                sheet, role, date_order
            ):
                notify(
                    f"{sheet.name} seems to run newest first, but its order was taken for the "
                    f"order in time; date={sheet.title(role)} sorts it"
                )
                break
        return np.arange(len(sheet.row_numbers)), None
    dates = read_dates(sheet, "date", date_order)
    _notify_of_short_years(sheet, dates)
    order = np.arange(len(dates))
    falls = np.sum(dates[1:] < dates[:-1])
    rises = np.sum(dates[1:] > dates[:-1])
    if falls > 4 * rises:
        order = order[::-1]
        if (tied := dates[1:] == dates[:-1]).any():
            first, second = sheet.row_numbers[np.argmax(tied) :][:2]
            notify(
                f"{sheet.name} runs newest first, so rows of one date were taken to do so too: "
                f"row {second} before row {first}. If they do not, give date= a column that "
                "tells them apart"
            )
    if dates.dtype.kind != "M":
        return order[np.argsort(dates[order], kind="stable")], None
    local = _local_dates(sheet, "date", date_order)
    if local is not None:
        return order[np.argsort(dates[order], kind="stable")], local
    keys = _across_clock_changes(dates[order].view(np.int64))
    return order[np.argsort(keys, kind="stable")], dates


def _notify_of_short_years(sheet: Sheet, dates: Array) -> None:
    """Give a notice if digits that were read as Unix time also fit yymmddhhmm."""
    column = sheet.columns["date"]
    if not sheet.text(0, "date").isdigit():
        return
    fits = matches(column, _MAYBE_A_SHORT_YEAR)
    if fits.mean() > 0.5 and matches(column, _COMPACT).mean() <= 0.5:
        row = int(fits.argmax())
        doubt = (
            f"was read as Unix time, {dates[row].astype('datetime64[s]')}; if it starts with a "
            "year of two digits, write the year with four"
        )
        sheet.notify(f"{sheet.error(row, 'date', doubt)}")


def _across_clock_changes(moments: Ints) -> Ints:
    """Keys that sort local times, but leave the hour that autumn repeats in the order given.

    The clocks went back where the times fall by up to an hour, in the night to a Sunday in
    autumn, and nowhere else that day. The keys stand still until the times have caught up.
    """
    falls = np.flatnonzero(np.diff(moments) < 0)
    landings = moments[falls + 1] + _HOUR  # Some clocks go back from midnight to 23:00.
    days = landings // _DAY
    months = landings.view(_MOMENT).astype("datetime64[M]").astype(np.int64) % 12 + 1
    _, day_of_fall, falls_a_day = np.unique(days, return_inverse=True, return_counts=True)
    is_change = moments[falls] <= landings
    is_change &= landings % _DAY < 5 * _HOUR
    is_change &= days % 7 == 3  # 4 January 1970 was a Sunday.
    is_change &= np.isin(months, _AUTUMN_MONTHS)
    is_change &= falls_a_day[day_of_fall] == 1
    keys = moments.copy()
    next_falls = np.append(falls[1:], len(moments) - 1)
    for place in np.flatnonzero(is_change):
        rising = slice(falls[place] + 1, next_falls[place] + 1)
        keys[rising] = np.maximum(moments[rising], moments[falls[place]])
    return keys


def _local_dates(sheet: Sheet, role: str, order: str | None) -> Array | None:
    """The moments as their own clocks showed them; None if the column has no time zones."""
    column = sheet.columns[role]
    if not matches(_with_colons(column[:1]), f":.*{_ZONED}").all():
        return None
    column = _with_colons(column)
    bare = pc.utf8_rtrim_whitespace(pc.replace_substring_regex(column, _CLOCK_AND_ZONE, r"\1"))
    return read_dates(replace(sheet, columns={**sheet.columns, role: bare}), role, order)


def _runs_backwards(sheet: Sheet, role: str, order: str | None) -> bool:
    """Whether this column plainly holds dates, newest first. It is judged by a sample."""
    rows = np.flatnonzero(sheet.filled(role))
    rows = rows[:: len(rows) // _SAMPLE + 1]
    if len(rows) < 3:
        return False
    cells = sheet.columns[role].take(rows)
    is_number = matches(cells, r"^[0-9]*\.?[0-9]*$").all() and not matches(cells, _COMPACT).all()
    if is_number and not _ABOUT_TIME.search(sheet.heading(role)):
        return False
    sample = Sheet(sheet.header, sheet.roles, {role: cells}, rows)
    trends = [0.0]
    for reading in (order,) if order else DATE_ORDERS:
        with contextlib.suppress(InputError):
            steps = np.sign(np.diff(read_dates(sample, role, reading).astype(np.float64)))
            trends.append(steps.sum() / max(np.count_nonzero(steps), 1))
    return min(trends) <= -0.8 and max(trends) < 1


def _from_numbers(sheet: Sheet, role: str) -> Array:
    column = sheet.columns[role]
    numbers = np.asarray(pc.cast(column, pa.float64()).to_numpy())
    low, high = numbers.min(), numbers.max()
    compact = matches(column, _COMPACT)
    if compact.mean() > 0.5:  # One faulty cell must not turn all the others into Unix time.
        sheet.refuse(~compact, role, NO_DATE)
        days = _days(sheet, role, pc.utf8_slice_codeunits(column, 0, 8), None)
        clock = pc.utf8_rpad(pc.utf8_slice_codeunits(column, 8, 14), 4, "0")
        return (days + _times(sheet, role, clock)).view(_MOMENT)
    if matches(column, _WITH_A_SHORT_YEAR).all():
        raise sheet.error(0, role, "seems to have a year of two digits: write it with four")
    for unit in (1e6, 1e3, 1.0, 1e-3):  # Unix time, from 1973 to 2286
        if low * unit >= 1e14 and high * unit < 1e16:
            return np.asarray(np.rint(numbers * unit).astype(np.int64).view(_MOMENT))
    if low >= 20_000 and high < 70_000:  # A spreadsheet's days, which reach 1970 at 25,569.
        return np.asarray(np.rint((numbers - 25_569) * 86_400).astype("datetime64[s]"), _MOMENT)
    # As numbers, 31122025 and 31.12 would be sorted by their day.
    if (odd := numbers % 1 > 0).any() or (low >= 10_000 and (odd := ~compact).any()):
        raise sheet.error(np.argmax(odd), role, NO_DATE)
    if low >= 1000 and high < 2200:
        return np.asarray((numbers - 1970).astype("datetime64[Y]").astype(_MOMENT))
    return numbers


def _days(sheet: Sheet, role: str, column: Texts, order: str | None) -> Ints:
    """Microseconds since 1970, in the one order of day and month that fits every cell."""
    encoded = pc.dictionary_encode(column.combine_chunks())
    fields = list(map(_fields, encoded.dictionary.to_pylist()))
    codes = encoded.indices.to_numpy()

    def read(way: str) -> Ints:
        return np.asarray(np.array([_day(each, way) for each in fields], np.int64)[codes])

    readings = [read(way) for way in ((order,) if order else DATE_ORDERS)]
    fitting = [each for each in readings if _NONE not in each]
    if not fitting:
        row = max(int(np.argmax(each == _NONE)) for each in readings)
        swapped = any(_day(fields[codes[row]], way) != _NONE for way in DATE_ORDERS)
        clash = f"is not {order}" if order else "has day and month in another order than above"
        if swapped:
            raise sheet.error(row, role, clash)
        faulty = min(np.count_nonzero(each == _NONE) for each in readings)
        advice = f"; skip_rows={sheet.row_numbers[row]} leaves the row out"
        if 2 * faulty > len(codes):
            advice = f". That goes for {faulty:,} of {len(codes):,} rows. "
            advice += episode_advice(sheet, role)
        raise sheet.error(row, role, NO_DATE + advice)
    unclear = (
        "may have the day or the month first, and no other cell tells which: say "
        'date_order="day-first" or date_order="month-first"'
    )
    sheet.refuse(fitting[0] != fitting[-1], role, unclear)
    if not order and not _in_order(fitting[0]):
        other = read("year-first")
        if _NONE not in other and _in_order(other):
            unclear = "may start with its year: write years in full, or else give date_order="
            sheet.refuse(other != fitting[0], role, unclear)
    return fitting[0]


def _in_order(moments: Ints) -> bool:
    steps = np.diff(moments)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _fields(text: str) -> list[str]:
    text = re.sub(rf"{_WEEKDAY}|(?<=[0-9])(st|nd|rd|th)\b|\bof\b", "", text[:100].lower())
    if re.fullmatch(_COMPACT, text) and len(text) <= 8:
        return [each for each in (text[:4], text[4:6], text[6:]) if each]
    return re.findall(r"[0-9]+|[^\s0-9,./-]+", text)


def _day(fields: list[str], order: str) -> int:
    if len(fields) == 2 and 4 in map(len, filter(str.isdigit, fields)):  # A month: 2025-12
        year_first = fields[0].isdigit() and len(fields[0]) == 4
        fields = [*(fields if year_first else fields[::-1]), "1"]
    if len(fields) != 3:
        return _NONE
    first, second, last = fields
    if first in _MONTH_NUMBERS:
        month, day, year = fields
    elif len(first) == 4 or (order == "year-first" and len(last) < 4):
        year, month, day = fields
    elif second in _MONTH_NUMBERS or order == "day-first":
        day, month, year = fields
    else:
        month, day, year = fields
    try:
        century = {2: 1900 if int(year) >= 69 else 2000, 4: 0}[len(year)]
        found = datetime.date(century + int(year), int(_MONTH_NUMBERS.get(month, month)), int(day))
    except (KeyError, ValueError, OverflowError):
        return _NONE
    return (found - datetime.date(1970, 1, 1)).days * _DAY


def _time(text: str) -> int:
    """Microseconds since midnight."""
    if not (found := _TIME.fullmatch(text[:100].lower() or "0:00")):
        return _NONE
    hour, minute, second, half, sign, zone_hours, zone_minutes = found.groups("0")
    if half == "a" and int(hour) > 12:
        return _NONE
    hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half == "p")
    zone = (60 * int(zone_hours) + int(zone_minutes)) * (-1 if sign == "-" else 1)
    seconds = 60 * (60 * hours + int(minute)) + float(second.replace(",", "."))
    since_midnight = round(seconds * _SECOND)
    if hour == "24":
        if since_midnight != _DAY or half != "0":
            return _NONE
        since_midnight -= 1
    return since_midnight - 60 * zone * _SECOND


def _times(sheet: Sheet, role: str, clock: Texts) -> Ints:
    """Microseconds since midnight, for the part of each cell that gives its time."""
    times = convert_cells(clock, _time, np.int64)
    sheet.refuse(times == _NONE, role, "has no time such as 14:30, 2:30 PM or 14:30+01:00")
    return times
