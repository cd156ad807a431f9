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

NUMBERED = "offer"  # how the name of an offer without a time begins, as in "offer 4"
_CLOCK_CHANGES = 0.05  # a share of episodes with odd times that needs no notice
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
    """(n_rows,) each row's episode, or None if the request names none."""
    labels = source.episodes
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
    _require_together(request, source, labels, starts)
    if len(starts) == len(labels) > 1:
        flag = f"--per {request.per}" if request.per else "--episode"
        raise InputError(f"{flag} gives each row an episode of its own, which leaves no choice")
    return labels


def _require_together(
    request: HistoryRequest, source: "HistoryRows", labels: Array, starts: Array
) -> None:
    """Refuse an episode whose rows are apart. `starts` has the first row of each run of a label."""
    _, first_run, label_index = np.unique(labels[starts], return_index=True, return_inverse=True)
    episode_starts = starts[first_run[label_index]]  # for each run, where its label first came
    resumed_runs = np.flatnonzero(episode_starts != starts)
    if not resumed_runs.size:
        return

    row = starts[resumed_runs[0]]
    first_row = episode_starts[resumed_runs[0]]
    if request.per:
        remedy = "write all dates in one time zone"
    elif request.date:
        remedy = "in the order of --date, one episode must end before the next begins"
    else:
        remedy = "put each episode's rows together, or order them with --date"
    raise InputError(
        f"{request.episode_noun} {_label(request, source, row)} began in row "
        f"{source.row_numbers[first_row]}, and comes back in row {source.row_numbers[row]} after "
        f"another: {remedy}"
    )


def notify_odd_times(request: HistoryRequest, source: "HistoryRows", history: History) -> None:
    """Give a notice if whole episodes keep unusual times, as their positions then shift."""
    if history.forecasts is not None:
        return
    usual = _usual_times(request, source, history)
    if usual is None:
        return
    assert history.calendar is not None
    assert source.dates is not None

    starts = history.calendar.first_rows
    rows = starts[:, None] + np.arange(len(usual))
    is_odd = _times(request, source.dates[rows]) != usual  # (n_episodes, n_offers)
    odd_at_start = starts[is_odd[:, 0]]
    odd_anywhere = starts[is_odd.any(axis=1)]

    if odd_at_start.size:
        notify(
            f"the usual start is {_time_names(request, usual)[0]}, but "
            f"{plural(len(odd_at_start), request.episode_noun)} began at another time, first in "
            f"row {source.row_numbers[odd_at_start[0]]}. Offers are matched by their position, "
            "not their time"
        )
    elif len(odd_anywhere) > _CLOCK_CHANGES * len(starts):
        notify(
            f"{plural(len(odd_anywhere), request.episode_noun)} had offers at unusual times, first "
            f"from row {source.row_numbers[odd_anywhere[0]]}. Offers are matched by position, not "
            "by time"
        )


def episode_name(request: HistoryRequest, source: "HistoryRows", history: History) -> str | None:
    """The episode whose forecasts the rule uses; None without forecasts."""
    row = _forecast_row(history)
    if row is None:
        return None

    noun = request.episode_noun
    label = _label(request, source, row)
    if history.calendar and history.calendar.upcoming is not None:
        return f"the next {noun}, {label}"

    ends_the_file = row + history.episode.most_offers == len(source.rewards)
    lacking = "forecast" if ends_the_file else f"whole {noun}"
    return f"the last {noun}, {label}, as the file has no {lacking} beyond it"


def position_names(request: HistoryRequest, source: "HistoryRows", history: History) -> list[str]:
    """For each offer of an episode, its time if the dates give one, or else its number."""
    length = history.episode.most_offers
    times = _usual_times(request, source, history)
    row = _forecast_row(history)
    if row is not None and source.dates is not None and (request.per or times is not None):
        times = _times(request, source.dates[row : row + length])

    # Times that half of the offers share with others do not tell them apart.
    if times is None or 2 * len(np.unique(times)) <= length:
        return [f"{NUMBERED} {number:,}" for number in range(1, length + 1)]

    names = _time_names(request, times)
    _, first_with_time = np.unique(times, return_index=True)
    repeats = np.setdiff1d(np.arange(length), first_with_time)  # as when the clocks go back
    for offer in repeats.tolist():
        names[offer] += f" (offer {offer + 1:,})"
    return names


def period_of_cycle(source: "HistoryRows", length: int) -> str | None:
    """The value of --per that `length` rows mostly span; None if the dates show none."""
    if source.dates is None:
        return None

    spans = source.dates[length:] - source.dates[:-length]
    for name, period in _PERIODS.items():
        if np.mean(spans == period) > 0.5:
            return name
    return None


def _forecast_row(history: History) -> int | None:
    """Where the episode begins whose forecasts the rule uses."""
    if history.calendar is None or history.forecasts is None:
        return None
    if history.calendar.upcoming_row:
        return history.calendar.upcoming_row
    return int(history.calendar.first_rows[-1])


def _label(request: HistoryRequest, source: "HistoryRows", row: int) -> str:
    """What to call the episode that begins in `row`."""
    if source.episodes is not None:
        return quote(source.episodes[row])
    if request.per is None or source.dates is None:
        return f"from row {source.row_numbers[row]}"
    return format(source.dates[row].item(), "%Y-%m-%d" if request.per == "day" else "%G-W%V")


def _times(request: HistoryRequest, dates: Array) -> Array:
    """The time since the week began for --per week, and otherwise since midnight."""
    period = _PERIODS["week" if request.per == "week" else "day"]
    return np.asarray((dates - _A_MONDAY) % period)


def _usual_times(request: HistoryRequest, source: "HistoryRows", history: History) -> Array | None:
    """(n_offers,) the time that most episodes share; None if they share none, or all are equal."""
    if source.dates is None or history.calendar is None:
        return None

    rows = history.calendar.first_rows[:, None] + np.arange(history.episode.most_offers)
    times = _times(request, source.dates[rows])  # (n_episodes, n_offers)
    median: Array = np.sort(times, axis=0)[len(times) // 2]

    is_shared = (times == median).mean(axis=0).min() > 0.5
    varies = (median != median[0]).any()
    return median if is_shared and varies else None


def _time_names(request: HistoryRequest, times: Array) -> list[str]:
    """The result of `_times` in as few words as tell them apart: "03:00", "Monday" or both."""
    moments: list[datetime] = (_A_MONDAY + times).tolist()

    # The reader gives 24:00 as the last microsecond of its day.
    clocks = ["24:00:00" if each.time() == time.max else f"{each:%H:%M:%S}" for each in moments]
    if all(clock.endswith(":00") for clock in clocks):
        clocks = [clock.removesuffix(":00") for clock in clocks]
    if request.per != "week":
        return clocks

    days = [_WEEKDAYS[each.weekday()] for each in moments]
    is_one_a_day = len(set(days)) == len(days)
    share_one_time = len({each.time() for each in moments}) == 1
    if is_one_a_day or share_one_time:
        return days
    return [f"{day} {clock}" for day, clock in zip(days, clocks, strict=True)]
