"""The episodes of a history's file: each row's label, and names for episodes and their offers."""

from datetime import datetime, time
from typing import TYPE_CHECKING

import numpy as np

from planners.histories.rows import History
from smdp_gym import InputError
from smdp_gym.support import notify, plural, quote
from smdp_gym.support.arrays import Array, run_starts

from .requests import HistoryRequest

if TYPE_CHECKING:
    from smdp_gym.files.tables.history import HistoryRows

_CLOCK_CHANGES = 0.05  # a share of odd episodes that needs no notice
_PERIODS = {"day": np.timedelta64(1, "D"), "week": np.timedelta64(7, "D")}
_A_MONDAY = np.datetime64("2001-01-01", "us")
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def check_flags(request: HistoryRequest) -> None:
    """Refuse a --per that cannot work, before the file is read."""
    if request.per is None:
        return
    if request.per not in _PERIODS:
        raise InputError(
            f"--per must be day or week, not {quote(request.per)}; for other episodes, name a "
            "column of labels with --episode"
        )
    if request.episode is not None:
        raise InputError("--per and --episode both say what an episode is: give one of them")
    if request.date is None:
        raise InputError(f"--per {request.per} needs the rows' dates: name them with --date COLUMN")


def checked_labels(request: HistoryRequest, source: "HistoryRows") -> Array | None:
    """Each row's episode, if the request names any. An episode's rows must be together."""
    labels = source.episodes
    noun = request.per or "episode"
    if request.per is not None:
        if source.dates is None:
            raise InputError(
                f"--per needs dates, but column {quote(request.date)} only counts: name it with "
                "--episode, in place of --date and --per"
            )
        labels = (source.dates - _A_MONDAY) // _PERIODS[request.per]
    if labels is None:
        return None
    starts = run_starts(labels)
    _, firsts, runs = np.unique(labels[starts], return_index=True, return_inverse=True)
    if (returns := np.flatnonzero(firsts[runs] != np.arange(len(starts)))).size:
        row = starts[returns[0]]
        first = starts[firsts[runs[returns[0]]]]
        remedy = "put each episode's rows together, or order them with --date"
        if request.per:
            remedy = "write all dates in one time zone"
        elif request.date:
            remedy = "in the order of --date, one episode must end before the next begins"
        raise InputError(
            f"{noun} {_label(request, source, row)} began in row {source.row_numbers[first]}, and "
            f"comes back in row {source.row_numbers[row]} after another: {remedy}"
        )
    if len(starts) == len(labels) > 1:
        flag = f"--per {request.per}" if request.per else "--episode"
        raise InputError(f"{flag} gives each row an episode of its own, which leaves no choice")
    return labels


def notify_odd_times(request: HistoryRequest, source: "HistoryRows", history: History) -> None:
    """Give a notice if whole episodes keep unusual times, as their positions then shift."""
    if history.forecasts is not None or (usual := _usual_times(request, source, history)) is None:
        return
    assert history.calendar is not None
    assert source.dates is not None
    starts = history.calendar.first_rows
    if (odd := starts[_times(request, source.dates[starts]) != usual[0]]).size:
        notify(
            f"the usual start is {_time_names(request, usual)[0]}, but "
            f"{plural(len(odd), request.per or 'episode')} began at another time, first in row "
            f"{source.row_numbers[odd[0]]}. Offers are matched by their position, not their time"
        )
        return
    rows = starts[:, None] + np.arange(len(usual))
    odd = starts[(_times(request, source.dates[rows]) != usual).any(axis=1)]
    if len(odd) > _CLOCK_CHANGES * len(starts):
        notify(
            f"{plural(len(odd), request.per or 'episode')} had offers at unusual times, first from "
            f"row {source.row_numbers[odd[0]]}. Offers are matched by position, not by time"
        )


def episode_name(request: HistoryRequest, source: "HistoryRows", history: History) -> str | None:
    """The episode whose forecasts the rule uses; None without forecasts."""
    if (row := _forecast_row(history)) is None:
        return None
    noun = request.per or "episode"
    label = _label(request, source, row)
    if history.calendar and history.calendar.upcoming is not None:
        return f"the next {noun}, {label}"
    reach = (
        "forecast" if row + history.episode.most_offers == len(source.rewards) else f"whole {noun}"
    )
    return f"the last {noun}, {label}, as the file has no {reach} beyond it"


def position_names(request: HistoryRequest, source: "HistoryRows", history: History) -> list[str]:
    """For each offer of an episode, its time if the dates give one, or else its number."""
    length = history.episode.most_offers
    row = _forecast_row(history)
    times = _usual_times(request, source, history)
    if row is not None and source.dates is not None and (request.per or times is not None):
        times = _times(request, source.dates[row : row + length])
    if times is None or 2 * len(np.unique(times)) <= length:
        return [f"offer {number:,}" for number in range(1, length + 1)]
    names = _time_names(request, times)
    is_repeat = np.ones(length, bool)  # as when the clocks go back
    is_repeat[np.unique(times, return_index=True)[1]] = False
    return [f"{name} (offer {n + 1:,})" if is_repeat[n] else name for n, name in enumerate(names)]


def period_of_cycle(source: "HistoryRows", length: int) -> str | None:
    """The value of --per that `length` rows mostly span; None if the dates show none."""
    if source.dates is None:
        return None
    spans = source.dates[length:] - source.dates[:-length]
    return next((name for name, span in _PERIODS.items() if np.mean(spans == span) > 0.5), None)


def _forecast_row(history: History) -> int | None:
    """Where the episode begins whose forecasts the rule uses."""
    if history.calendar is None or history.forecasts is None:
        return None
    return history.calendar.upcoming_row or int(history.calendar.first_rows[-1])


def _label(request: HistoryRequest, source: "HistoryRows", row: int) -> str:
    if source.episodes is not None:
        return quote(source.episodes[row])
    if request.per is None or source.dates is None:
        return f"from row {source.row_numbers[row]}"
    return format(source.dates[row].item(), "%Y-%m-%d" if request.per == "day" else "%G-W%V")


def _times(request: HistoryRequest, dates: Array) -> Array:
    """The time since the week began for --per week, and otherwise since midnight."""
    return np.asarray((dates - _A_MONDAY) % _PERIODS[request.per or "day"])


def _usual_times(request: HistoryRequest, source: "HistoryRows", history: History) -> Array | None:
    """By offer, the time that most episodes share; None if they share none."""
    if source.dates is None or history.calendar is None:
        return None
    rows = history.calendar.first_rows[:, None] + np.arange(history.episode.most_offers)
    times = _times(request, source.dates[rows])
    usual: Array = np.sort(times, axis=0)[len(times) // 2]
    is_shared = (times == usual).mean(axis=0).min() > 0.5
    return usual if is_shared and (usual != usual[0]).any() else None


def _time_names(request: HistoryRequest, times: Array) -> list[str]:
    moments: list[datetime] = (_A_MONDAY + times).tolist()
    # The reader gives 24:00 as the last microsecond of its day.
    clocks = ["24:00:00" if each.time() == time.max else f"{each:%H:%M:%S}" for each in moments]
    if all(clock.endswith(":00") for clock in clocks):
        clocks = [clock.removesuffix(":00") for clock in clocks]
    if request.per != "week":
        return clocks
    days = [_WEEKDAYS[each.weekday()] for each in moments]
    if len(set(days)) == len(days) or len({each.time() for each in moments}) == 1:
        return days
    return [f"{day} {clock}" for day, clock in zip(days, clocks, strict=True)]
