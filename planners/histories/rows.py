"""A history's checked rows, and the episodes into which they fall."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from smdp_gym import InputError
from smdp_gym.problems.offers import (
    Column,
    EpisodeSettings,
    checked_column,
    checked_rows,
    checked_settings,
)
from smdp_gym.problems.parts.dependence import Doubt, find_doubts
from smdp_gym.support import Floats, Ints, argument, notify, number, option, plural, quote
from smdp_gym.support.arrays import run_starts
from smdp_gym.support.errors import float_array

from .kernels import KernelSettings

EpisodeLabels: TypeAlias = Iterable[object]

# Forecasts count as biased if their mean error is over both of these.
_BIAS_IN_DEVIATIONS = 0.5
_BIAS_IN_STANDARD_ERRORS = 5


class Calendar(NamedTuple):
    """A history's episodes, and what each row was expected to pay.

    A history has one if it was given `episodes` or `forecasts`. It then holds whole episodes only.
    """

    first_rows: Ints  # (n_episodes,) where each began among the rows that were given
    forecasts: Floats | None  # (n_rows,); without them, each position's mean is expected
    upcoming: Floats | None = None  # the forecasts of the next episode, which has no amounts yet
    upcoming_row: int | None = None  # where that begins
    left_out: int = 0  # episodes that were too short


@dataclass(frozen=True, eq=False)
class History:
    """Checked rows of offers, in order of time.

    A *block* is a run of as many rows as an episode can see. Blocks are counted from the first row.
    """

    rewards: Floats  # (n_rows,) as known when deciding
    sizes: Ints  # (n_rows,)
    episode: EpisodeSettings
    calendar: Calendar | None = None
    outcomes: Floats | None = None  # (n_rows,) what was paid in the end, if that differs

    @property
    def n_blocks(self) -> int:
        """The number of whole blocks."""
        return len(self.rewards) // self.episode.most_offers

    @cached_property
    def settings(self) -> KernelSettings:
        return KernelSettings.of(self.episode, is_timed=self.calendar is not None)

    @property
    def forecasts(self) -> Floats | None:
        return self.calendar.forecasts if self.calendar else None

    @property
    def paid(self) -> Floats:
        """(n_rows,) what taking each offer turned out to pay."""
        return self.rewards if self.outcomes is None else self.outcomes

    @cached_property
    def has_schedule(self) -> bool:
        """Whether offers can be picked in advance by position, which needs sizes of 1."""
        return self.calendar is not None and bool((self.sizes == 1).all())

    def first_fitted(self, end: int, window: int | None) -> int:
        """Where a window that ends at `end` begins. With a calendar it grows to whole episodes."""
        if not window:
            return 0
        step = self.episode.most_offers if self.calendar else 1
        n_steps = -(-window // step)  # rounded up
        return max(end - n_steps * step, 0)

    def latest(self, window: int | None) -> "History":
        """The rows of the last window."""
        first = self.first_fitted(len(self.rewards), window)
        if first == 0:
            return self

        calendar = self.calendar
        if calendar is not None:
            first_episode = first // self.episode.most_offers
            calendar = calendar._replace(
                first_rows=calendar.first_rows[first_episode:],
                forecasts=None if self.forecasts is None else self.forecasts[first:],
            )
        outcomes = None if self.outcomes is None else self.outcomes[first:]
        return History(self.rewards[first:], self.sizes[first:], self.episode, calendar, outcomes)

    def expected_and_errors(self, first: int, end: int) -> tuple[Floats | None, Floats]:
        """Part rows `first` to `end - 1` into what is expected and what is error.

        The first result is (most_offers,) the amounts expected of the episode after these rows,
        or None without a calendar. The second is each row's reward less what was expected of it.
        """
        rewards = self.rewards[first:end]
        length = self.episode.most_offers
        if self.calendar is None:
            return None, rewards

        forecasts = self.calendar.forecasts
        if forecasts is None:
            by_episode = rewards.reshape(-1, length)
            means = by_episode.mean(axis=0)
            return means, (by_episode - means).ravel()

        errors = rewards - forecasts[first:end]
        if end == len(forecasts) and self.calendar.upcoming is not None:
            return self.calendar.upcoming, errors
        # If no episode follows, the last one stands in for it.
        next_row = min(end, len(forecasts) - length)
        return forecasts[next_row : next_row + length], errors

    @cached_property
    def doubts(self) -> list[Doubt]:
        """The tests of independence that the offers fail."""
        return find_doubts(self.rewards)

    @cached_property
    def by_size(self) -> Ints:
        """The rows by size, and within a size by reward. Every fit without a calendar shares it."""
        return order_by_size(self.rewards, self.sizes)

    @cached_property
    def by_rate(self) -> tuple[Ints, Floats]:
        """The rows that can fit, sorted by their reward per unit of size, and those rates."""
        rows = np.flatnonzero((self.sizes > 0) & (self.sizes <= self.episode.capacity))
        rates = self.rewards[rows] / self.sizes[rows]
        order = np.argsort(rates)
        return rows[order], rates[order]


def order_by_size(amounts: Floats, sizes: Ints) -> Ints:
    """The order that sorts rows by size, and within a size by amount."""
    by_amount = np.argsort(amounts)
    # NumPy's stable sort is far quicker on narrow integers.
    narrow_sizes = sizes.astype(np.min_scalar_type(sizes.max()))
    return by_amount[np.argsort(narrow_sizes[by_amount], kind="stable")]


def checked_history(
    rewards: Column,
    terms: tuple[int, int | None, int, bool, float],
    sizes: Column | None = None,
    episodes: EpisodeLabels | None = None,
    forecasts: Column | None = None,
    outcomes: Column | None = None,
) -> History:
    """The history for `backtest`'s arguments.

    `terms` are the capacity, the horizon, the wait, `must_fill` and the discount.
    """
    n_rows = len(checked_column("rewards", rewards, open_end=forecasts is not None))
    n_known = n_rows
    expected = None
    if forecasts is not None:
        expected = _matching_column("forecasts", forecasts, n_rows, n_rows)
        # The last rows may lie in the future, and have a forecast but no reward.
        rewards = float_array("rewards", rewards)
        n_known -= int(np.isnan(rewards).sum())
        rewards = rewards[:n_known]
        if sizes is not None:
            sizes = _matching_column("sizes", sizes, n_rows, n_known)
    paid = None if outcomes is None else _matching_column("outcomes", outcomes, n_rows, n_known)
    starts = None if episodes is None else _episode_starts(episodes, n_rows)

    capacity, horizon, wait, must_fill, discount = terms
    if starts is not None and horizon is None:
        horizon = _commonest_length(starts, n_rows)
    episode = checked_settings(capacity, horizon, wait, must_fill, discount)

    known_rewards, whole_sizes = checked_rows(rewards, sizes, episode)
    history = History(known_rewards, whole_sizes, episode, outcomes=paid)
    if starts is None and expected is None:
        return history
    return _with_calendar(history, starts, expected)


def _commonest_length(starts: Ints, n_rows: int) -> int:
    """The commonest length of the episodes that begin at `starts`. A tie goes to the longest."""
    counts = np.bincount(np.diff(starts, append=n_rows))
    return int(np.flatnonzero(counts == counts.max())[-1])


def _matching_column(name: str, given: Column, n_rows: int, n_kept: int) -> Floats:
    """The first `n_kept` rows of a column, which must have one for each of `n_rows` rewards."""
    values = float_array(name, given)
    if values.ndim != 1:
        return checked_column(name, given)  # It says what is wrong with the shape.
    if len(values) != n_rows:
        raise InputError(f"{n_rows:,} rewards need as many {name}, not {len(values):,}")
    return checked_column(name, values[:n_kept])


def _episode_starts(episodes: Any, n_rows: int) -> Ints:
    """The first row of each run of equal labels."""
    if isinstance(episodes, str | bytes) or not isinstance(episodes, Iterable):
        raise InputError(
            argument("episodes") + f" needs a label for each row, not {quote(episodes)}"
        )
    is_array = hasattr(episodes, "__array__")
    labels = np.asarray(episodes) if is_array else np.fromiter(episodes, object)
    if labels.shape != (n_rows,):
        raise InputError(f"{n_rows:,} rewards need as many labels in episodes, not {labels.size:,}")

    try:
        is_nan = labels != labels
        is_none = labels == np.array(None)
        blank = np.flatnonzero(is_nan | is_none)
        starts = run_starts(labels)
        hash(tuple(labels[starts]))  # It raises for a label that no set can hold.
    except (TypeError, ValueError):
        raise InputError(
            argument("episodes") + " holds a missing value, or a list for a label"
        ) from None
    if blank.size:
        raise InputError(f"episodes[{blank[0]}] is missing: give each row its episode")

    seen = set()
    for start, label in zip(starts.tolist(), labels[starts].tolist(), strict=True):
        if label in seen:
            raise InputError(
                f"episode {quote(str(labels[start]))} comes back at episodes[{start}], after "
                "another: put each episode's rows together, in order of time"
            )
        seen.add(label)
    return starts


def _with_calendar(history: History, starts: Ints | None, forecasts: Floats | None) -> History:
    """The history of its whole episodes, each cut to the most offers that one can see.

    `starts` are the episodes' first rows, if they were labelled. `forecasts` may go on beyond the
    history's last row.
    """
    n_known = len(history.rewards)
    n_rows = n_known if forecasts is None else len(forecasts)
    length = history.episode.most_offers
    is_labelled = starts is not None
    if starts is None:
        starts = _regular_starts(n_known, n_rows, length)

    lengths = np.diff(starts, append=n_rows)
    is_whole = lengths >= length
    is_past = starts + np.minimum(lengths, length) <= n_known
    is_kept = is_whole & is_past
    if not is_kept.any():
        raise InputError(
            f"no episode has {length:,} rows with amounts: give a smaller " + option("horizon")
        )
    rows = (starts[is_kept][:, None] + np.arange(length)).ravel()
    calendar = Calendar(starts[is_kept], None if forecasts is None else forecasts[rows])

    if is_labelled:
        left_out = int(np.count_nonzero(is_past & ~is_whole))
        calendar = calendar._replace(left_out=left_out)
        horizon = history.episode.horizon
        assert horizon is not None  # Labels give it a default.
        n_cut = int(np.count_nonzero(lengths[is_kept] > horizon))
        _notify_of_lengths(left_out, n_cut, int(is_past.sum()), length)

    coming = np.flatnonzero(is_whole & ~is_past)
    if forecasts is not None and coming.size:
        upcoming = coming[0]
        row = int(starts[upcoming])
        calendar = calendar._replace(upcoming=forecasts[row : row + length], upcoming_row=row)
        if row < n_known:
            notify(
                "the rule is for an episode that has begun, with "
                f"{plural(n_known - row, 'amount')} known: for the one after it, leave out its rows"
            )
        if is_labelled:
            n_skipped = int(np.count_nonzero(~is_past[:upcoming]))
            _notify_of_next_episode(n_skipped, int(lengths[upcoming]), length)
    elif n_rows > n_known:
        notify(
            f"the last {plural(n_rows - n_known, 'row')} without an amount cannot be the next "
            f"episode, which needs {length:,} forecasts"
        )

    if forecasts is not None:
        _notify_of_bias(history.rewards[rows] - forecasts[rows])
    outcomes = None if history.outcomes is None else history.outcomes[rows]
    episode = history.episode._replace(horizon=length)
    return History(history.rewards[rows], history.sizes[rows], episode, calendar, outcomes)


def _regular_starts(n_known: int, n_rows: int, length: int) -> Ints:
    """The first rows of episodes without labels: one every `length` rows.

    The rows without amounts, from `n_known` on, begin an episode if they are enough for one.
    """
    if n_rows - n_known < length:
        return np.arange(0, n_rows, length)
    return np.append(np.arange(0, n_known, length), np.arange(n_known, n_rows, length))


def _notify_of_next_episode(n_skipped: int, n_forecasts: int, length: int) -> None:
    """Give notices if short episodes come before the rule's own, or if that has too many rows."""
    if n_skipped:
        notify(
            f"the rule skips {plural(n_skipped, 'coming episode')} with fewer than {length:,} "
            "forecasts, and is for the one after"
        )
    if n_forecasts > length:
        ignored = plural(n_forecasts - length, "row")
        notify(f"the next episode is cut short: the rule ignores its last {ignored}")


def _notify_of_bias(errors: Floats) -> None:
    """Give a notice if the forecasts' mean error is large beside their errors' spread."""
    bias = errors.mean()
    deviations = max(_BIAS_IN_DEVIATIONS, _BIAS_IN_STANDARD_ERRORS / len(errors) ** 0.5)
    if abs(bias) > errors.std() * deviations:
        size = number(float(f"{abs(bias):.3g}"))
        direction = "better" if bias > 0 else "worse"
        notify(
            f"the offers were {size} {direction} than forecast on average. The rule allows for "
            "that, but the schedule and the expected amounts take the forecasts as they are"
        )


def _notify_of_lengths(n_left_out: int, n_cut: int, n_episodes: int, length: int) -> None:
    """Give a notice if some of the past episodes had fewer offers than `length`, or more."""

    def were(count: int) -> str:
        return "were" if count > 1 else "was"

    fates = []
    if n_left_out:
        fates.append(f"{n_left_out:,} had fewer and {were(n_left_out)} left out")
    if n_cut:
        fates.append(f"{n_cut:,} had more and {were(n_cut)} cut short")
    if fates:
        notify(
            f"an episode has {plural(length, 'offer')}; of the history's {n_episodes:,}, "
            + ", and ".join(fates)
        )
