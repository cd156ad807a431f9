"""Dates as people write them: 2025-12-31T09:30Z, 31/12/2025, 5 Jan 2026, 20260105, Unix time."""

import contextlib
import datetime
import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...support.arrays import Array, Ints
from ...support.errors import InputError, notify
from ...support.messages import option
from .headers import Role
from .numbers import convert_cells, has_character, matches
from .sheets import Sheet, Texts, skip_rows_option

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
_NOT_A_TIME = np.iinfo(np.int64).min  # as NumPy stores it
# Times are counted in microseconds.
_SECOND = 10**6
_SECONDS_A_DAY = 86_400
_DAY = _SECONDS_A_DAY * _SECOND
_HOUR = 3_600 * _SECOND
_AUTUMN_MONTHS = (2, 3, 4, 9, 10, 11)  # in which clocks go back, in either hemisphere
_MOMENT = "datetime64[us]"
NO_DATE = "is not a date such as 2025-12-31, 31/12/2025 or 31 Dec 2025 14:30"
_SAMPLE = 200
_SUNDAY = 3  # Days count from Thursday, 1 January 1970.
_SPREADSHEET_1970 = 25_569  # A spreadsheet counts its days from 1900.
_FIRST_SHORT_YEAR = 69  # Years of two digits run from 1969 to 2068.


def read_dates(sheet: Sheet, role: str, order: str | None) -> Array:
    """A column's moments, in UTC if they have zones. A count such as day 1, 2, 3 stays numbers.

    24:00 becomes the last microsecond of its day, so that it stays in that day.
    """
    column = sheet.columns[role]
    sheet.refuse(~sheet.filled(role), role, NO_DATE)
    for zone in (None, "UTC"):
        with contextlib.suppress(pa.ArrowInvalid):
            iso = pa.timestamp("us", zone)
            pc.cast(column[:1], iso)  # A cast of the whole column is slow to fail.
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
    has_zone = matches(clock, _ZONED)
    if has_zone.any():
        sheet.refuse(~has_zone, role, "has no time zone, but other cells have one")
    return (days + times).view(_MOMENT)


def _with_colons(column: Texts) -> Texts:
    """ISO 8601's short times, T23 and T2300, with the colon by which a time is known."""
    column = pc.replace_substring_regex(column, rf"{_ISO_HOUR}( ?[Zz+-].*)?$", r"\1T\2:00\3")
    return pc.replace_substring_regex(column, rf"{_ISO_HOUR}([0-9]{{2}})", r"\1T\2:\3")


def episode_advice(sheet: Sheet, role: str) -> str:
    """What to do with a column that holds no dates, but may still tell the days apart."""
    condition = "If the rows are in order of time and the column only names their episodes, say "
    wanted = option("episode", _name_to_type(sheet, role))
    return condition + wanted + " in place of " + option("date") + " and " + option("per")


def _name_to_type(sheet: Sheet, role: str) -> str | int:
    """A column's heading, or its position from 1 if a shell would need quotes around that."""
    heading = sheet.heading(role)
    return heading if re.fullmatch(r"[\w.,-]+", heading) else sheet.roles[role] + 1


def time_order(sheet: Sheet, date_order: str | None) -> tuple[Ints, Array | None]:
    """The rows from the earliest to the latest, and each row's local date, if it has one."""
    if "date" not in sheet.roles:
        _notify_if_newest_first(sheet, date_order)
        return np.arange(sheet.n_rows), None

    dates = read_dates(sheet, "date", date_order)
    _notify_of_short_years(sheet, dates)
    rows = _oldest_end_first(sheet, dates)

    is_count = dates.dtype.kind != "M"  # as in day 1, 2, 3
    if is_count:
        return rows[np.argsort(dates[rows], kind="stable")], None
    local_dates = _local_dates(sheet, "date", date_order)
    if local_dates is not None:  # `dates` are in UTC, whose clocks never go back.
        return rows[np.argsort(dates[rows], kind="stable")], local_dates
    keys = _across_clock_changes(dates[rows].view(np.int64))
    return rows[np.argsort(keys, kind="stable")], dates


def _notify_if_newest_first(sheet: Sheet, date_order: str | None) -> None:
    """Give a notice if a column that was not named as the date holds dates that fall."""
    for role in sheet.roles:
        is_number = sheet.known.get(role, Role()).is_number
        if not is_number and _runs_backwards(sheet, role, date_order):
            notify(
                f"{sheet.name} seems to run newest first, but its order was taken for the order "
                "in time; " + option("date", _name_to_type(sheet, role)) + " sorts it"
            )
            return


def _oldest_end_first(sheet: Sheet, dates: Array) -> Ints:
    """The rows as listed, or in reverse if the dates mostly fall. That orders rows of one date."""
    rows = np.arange(len(dates))
    n_falls = np.sum(dates[1:] < dates[:-1])
    n_rises = np.sum(dates[1:] > dates[:-1])
    if n_falls <= 4 * n_rises:
        return rows

    is_tied = dates[1:] == dates[:-1]
    if is_tied.any():
        first = np.argmax(is_tied)
        notify(
            f"{sheet.name} runs newest first, so rows of one date were taken to do so too: "
            f"row {sheet.row_numbers[first + 1]} before row {sheet.row_numbers[first]}. If they "
            "do not, give " + option("date") + " a column that tells them apart"
        )
    return rows[::-1]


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
        sheet.notify(sheet.about_cell(row, "date", doubt))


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
    is_change &= days % 7 == _SUNDAY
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
    trends = [0.0]  # from -1 if the dates only fall, to 1 if they only rise
    for possible_order in _possible_orders(order):
        with contextlib.suppress(InputError):
            dates = read_dates(sample, role, possible_order)
            steps = np.sign(np.diff(dates.astype(np.float64)))
            trends.append(steps.sum() / max(np.count_nonzero(steps), 1))
    return min(trends) <= -0.8 and max(trends) < 1


def _possible_orders(order: str | None) -> tuple[str, ...]:
    """The order of day and month that the user gave, or else both."""
    return (order,) if order else DATE_ORDERS


def _from_numbers(sheet: Sheet, role: str) -> Array:
    """Dates from a column of plain numbers, whose size tells what they count.

    They may be digits such as 20260105, Unix time, a spreadsheet's days, or years. Other small
    whole numbers only count, as in day 1, 2, 3, and are returned as they are.
    """
    column = sheet.columns[role]
    numbers = np.asarray(pc.cast(column, pa.float64()).to_numpy())
    low, high = numbers.min(), numbers.max()

    is_compact = matches(column, _COMPACT)
    if is_compact.mean() > 0.5:  # One faulty cell must not turn all the others into Unix time.
        sheet.refuse(~is_compact, role, NO_DATE)
        days = _days(sheet, role, pc.utf8_slice_codeunits(column, 0, 8), None)
        clock = pc.utf8_rpad(pc.utf8_slice_codeunits(column, 8, 14), 4, "0")
        return (days + _times(sheet, role, clock)).view(_MOMENT)
    if matches(column, _WITH_A_SHORT_YEAR).all():
        raise sheet.error(0, role, "seems to have a year of two digits: write it with four")

    # Unix time from 1973 to 2286, in seconds, milliseconds, microseconds or nanoseconds.
    for unit in (1e6, 1e3, 1.0, 1e-3):
        if low * unit >= 1e14 and high * unit < 1e16:
            return np.asarray(np.rint(numbers * unit).astype(np.int64).view(_MOMENT))

    if low >= 20_000 and high < 70_000:  # A spreadsheet's days, from 1954 to 2091.
        seconds = np.rint((numbers - _SPREADSHEET_1970) * _SECONDS_A_DAY)
        return np.asarray(seconds.astype("datetime64[s]"), _MOMENT)

    # As numbers, 31.12 and 31122025 would be sorted by their day.
    sheet.refuse(numbers % 1 > 0, role, NO_DATE)
    if low >= 10_000:
        sheet.refuse(~is_compact, role, NO_DATE)

    if low >= 1000 and high < 2200:  # Years.
        return np.asarray((numbers - 1970).astype("datetime64[Y]").astype(_MOMENT))
    return numbers


def _days(sheet: Sheet, role: str, column: Texts, order: str | None) -> Ints:
    """Microseconds since 1970, in the one order of day and month that fits every cell."""
    encoded = pc.dictionary_encode(column.combine_chunks())
    fields = list(map(_fields, encoded.dictionary.to_pylist()))
    codes = encoded.indices.to_numpy()

    def read(way: str) -> Ints:
        return np.asarray(np.array([_day(each, way) for each in fields], np.int64)[codes])

    candidates = [read(way) for way in _possible_orders(order)]
    fitting = [days for days in candidates if _NOT_A_TIME not in days]
    if not fitting:
        # Up to this row, some order still fitted.
        row = max(int(np.argmax(days == _NOT_A_TIME)) for days in candidates)
        is_date = any(_day(fields[codes[row]], way) != _NOT_A_TIME for way in DATE_ORDERS)
        if is_date:
            clash = f"is not {order}" if order else "has day and month in another order than above"
            raise sheet.error(row, role, clash)
        n_faulty = min(int(np.count_nonzero(days == _NOT_A_TIME)) for days in candidates)
        raise _no_date_error(sheet, role, row, n_faulty)

    days = fitting[0]
    unclear = "may have the day or the month first, and no other cell tells which: say "
    unclear += option("date_order", "day-first") + " or " + option("date_order", "month-first")
    sheet.refuse(days != fitting[-1], role, unclear)

    # 25-01-31 may also be in 2025. That is likely if only so the rows are in order.
    if not order and not _in_order(days):
        year_first = read("year-first")
        if _NOT_A_TIME not in year_first and _in_order(year_first):
            unclear = "may start with its year: write years in full, or else give "
            sheet.refuse(year_first != days, role, unclear + option("date_order"))
    return days


def _no_date_error(sheet: Sheet, role: str, row: int, n_faulty: int) -> InputError:
    """The error for a cell that holds no date, in a column with `n_faulty` such cells."""
    if 2 * n_faulty > sheet.n_rows:
        remedy = f". That goes for {n_faulty:,} of {sheet.n_rows:,} rows. "
        remedy += episode_advice(sheet, role)
    else:
        remedy = "; " + skip_rows_option([sheet.row_numbers[row]]) + " leaves the row out"
    return sheet.error(row, role, NO_DATE + remedy)


def _in_order(moments: Ints) -> bool:
    steps = np.diff(moments)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _fields(text: str) -> list[str]:
    """The parts of a date: "Mon, 5th of Jan 2026" gives ["5", "jan", "2026"]."""
    text = re.sub(rf"{_WEEKDAY}|(?<=[0-9])(st|nd|rd|th)\b|\bof\b", "", text[:100].lower())
    if re.fullmatch(_COMPACT, text) and len(text) <= 8:
        return [each for each in (text[:4], text[4:6], text[6:]) if each]
    return re.findall(r"[0-9]+|[^\s0-9,./-]+", text)


def _day(fields: list[str], order: str) -> int:
    """Microseconds from 1970 to the day with these `fields`, or `_NOT_A_TIME`."""
    if len(fields) == 2:  # A month, such as 2025-12 or Dec 2025, stands for its first day.
        if _is_full_year(fields[0]):
            fields = [fields[0], fields[1], "1"]
        elif _is_full_year(fields[1]):
            fields = [fields[1], fields[0], "1"]
    if len(fields) != 3:
        return _NOT_A_TIME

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
        month_number = int(_MONTH_NUMBERS.get(month, month))
        found = datetime.date(_year(year), month_number, int(day))
    except (ValueError, OverflowError):
        return _NOT_A_TIME
    return (found - datetime.date(1970, 1, 1)).days * _DAY


def _is_full_year(text: str) -> bool:
    return text.isdigit() and len(text) == 4


def _year(text: str) -> int:
    """The year that four digits or two stand for. Any other text is a ValueError."""
    year = int(text)
    if len(text) == 4:
        return year
    if len(text) == 2:
        return 1900 + year if year >= _FIRST_SHORT_YEAR else 2000 + year
    raise ValueError(f"{text} is no year")


def _time(text: str) -> int:
    """Microseconds since midnight, in UTC if `text` has a zone, or `_NOT_A_TIME`."""
    if not text:
        return 0
    found = _TIME.fullmatch(text[:100].lower())
    if found is None:
        return _NOT_A_TIME
    hour, minute, second, half_of_day, zone_sign, zone_hours, zone_minutes = found.groups("0")

    hours = int(hour)
    if half_of_day == "a":
        if hours > 12:
            return _NOT_A_TIME
        hours = hours % 12
    elif half_of_day == "p":
        hours = hours % 12 + 12

    seconds = 60 * (60 * hours + int(minute)) + float(second.replace(",", "."))
    since_midnight = round(seconds * _SECOND)
    if hour == "24":
        if since_midnight != _DAY or half_of_day in ("a", "p"):
            return _NOT_A_TIME
        since_midnight -= 1  # It stays in its day.

    minutes_ahead = 60 * int(zone_hours) + int(zone_minutes)
    if zone_sign == "-":
        minutes_ahead = -minutes_ahead
    return since_midnight - 60 * minutes_ahead * _SECOND


def _times(sheet: Sheet, role: str, clock: Texts) -> Ints:
    """Microseconds since midnight, for the part of each cell that gives its time."""
    times = convert_cells(clock, _time, np.int64)
    sheet.refuse(times == _NOT_A_TIME, role, "has no time such as 14:30, 2:30 PM or 14:30+01:00")
    return times
