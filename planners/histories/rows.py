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
from smdp_gym.support import Floats, Ints, notify, number, plural, quote
from smdp_gym.support.arrays import run_starts
from smdp_gym.support.errors import float_array

from .kernels import KernelSettings

EpisodeLabels: TypeAlias = Iterable[object]


class Calendar(NamedTuple):
    """What gives the rows expected amounts. A history with one holds whole episodes only."""

    first_rows: Ints  # (n_episodes,) where each began among the rows that were given
    forecasts: Floats | None  # (n_rows,); without them, each position's mean is expected
    upcoming: Floats | None = None  # the forecasts of the next episode, which has no amounts yet
    upcoming_row: int | None = None  # where that begins
    left_out: int = 0  # episodes that were too short


@dataclass(frozen=True, eq=False)
class History:
    """Checked rows of offers, in order of time. Its blocks are counted from the first row."""

    rewards: Floats
    sizes: Ints
    episode: EpisodeSettings
    calendar: Calendar | None = None
    outcomes: Floats | None = None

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
        return self.calendar is not None and bool((self.sizes == 1).all())

    def first_fitted(self, end: int, window: int | None) -> int:
        """Where a window that ends at `end` begins. With a calendar it grows to whole episodes."""
        step = self.episode.most_offers if self.calendar else 1
        return max(end + (-window // step) * step, 0) if window else 0

    def latest(self, window: int | None) -> "History":
        """The rows of the last window."""
        if not (first := self.first_fitted(len(self.rewards), window)):
            return self
        calendar = self.calendar and self.calendar._replace(
            first_rows=self.calendar.first_rows[first // self.episode.most_offers :],
            forecasts=None if self.forecasts is None else self.forecasts[first:],
        )
        outcomes = None if self.outcomes is None else self.outcomes[first:]
        return History(self.rewards[first:], self.sizes[first:], self.episode, calendar, outcomes)

    def split(self, first: int, end: int) -> tuple[Floats | None, Floats]:
        """The amounts that these rows expect of the next episode, if any, and their own errors."""
        rewards = self.rewards[first:end]
        length = self.episode.most_offers
        if self.calendar is None:
            return None, rewards
        if (forecasts := self.calendar.forecasts) is None:
            means = rewards.reshape(-1, length).mean(axis=0)
            return means, (rewards.reshape(-1, length) - means).ravel()
        following = forecasts[min(end, len(forecasts) - length) :][:length]
        if end == len(forecasts) and self.calendar.upcoming is not None:
            following = self.calendar.upcoming
        return following, rewards - forecasts[first:end]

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
        """The rows that can fit by their reward per unit of size, and those rates."""
        rows = np.flatnonzero((self.sizes > 0) & (self.sizes <= self.episode.capacity))
        rates = self.rewards[rows] / self.sizes[rows]
        order = np.argsort(rates)
        return rows[order], rates[order]


def order_by_size(amounts: Floats, sizes: Ints) -> Ints:
    order = np.argsort(amounts)
    return order[np.argsort(sizes.astype(np.min_scalar_type(sizes.max()))[order], kind="stable")]


def checked_history(
    rewards: Column,
    terms: tuple[int, int | None, int, bool, float],
    sizes: Column | None = None,
    episodes: EpisodeLabels | None = None,
    forecasts: Column | None = None,
    outcomes: Column | None = None,
) -> History:
    """The history for `backtest`'s arguments. `terms` are those of `checked_settings`."""
    total = known = len(checked_column("rewards", rewards, open_end=forecasts is not None))
    expected = None if forecasts is None else _beside("forecasts", forecasts, total, total)
    if expected is not None:
        rewards = float_array("rewards", rewards)
        rewards = rewards[: (known := total - int(np.isnan(rewards).sum()))]
        sizes = None if sizes is None else _beside("sizes", sizes, total, known)
    paid = None if outcomes is None else _beside("outcomes", outcomes, total, known)
    starts = None if episodes is None else _episode_starts(episodes, total)
    capacity, horizon = terms[:2]
    if starts is not None and horizon is None:
        counts = np.bincount(np.diff(starts, append=total))
        horizon = int(np.flatnonzero(counts == counts.max())[-1])
    episode = checked_settings(capacity, horizon, *terms[2:])
    history = History(*checked_rows(rewards, sizes, episode), episode, outcomes=paid)
    if starts is None and expected is None:
        return history
    return _with_calendar(history, starts, expected)


def _beside(name: str, given: Column, total: int, known: int) -> Floats:
    """The first `known` rows of a column that goes with `total` rewards."""
    values = float_array(name, given)
    if values.ndim == 1 and len(values) != total:
        raise InputError(f"{total:,} rewards need as many {name}, not {len(values):,}")
    return checked_column(name, values[:known] if values.ndim == 1 else given)


def _episode_starts(episodes: Any, total: int) -> Ints:
    """The first row of each run of equal labels."""
    if isinstance(episodes, str | bytes) or not isinstance(episodes, Iterable):
        raise InputError(f"episodes needs a label for each row, not {quote(episodes)}")
    is_array = hasattr(episodes, "__array__")
    labels = np.asarray(episodes) if is_array else np.fromiter(episodes, object)
    if labels.shape != (total,):
        raise InputError(f"{total:,} rewards need as many labels in episodes, not {labels.size:,}")
    try:
        blank = np.flatnonzero((labels != labels) | (labels == np.array(None)))
        starts = run_starts(labels)
        seen = set()
        hash(tuple(labels[starts]))
    except (TypeError, ValueError):
        raise InputError("episodes holds a missing value, or a list for a label") from None
    if blank.size:
        raise InputError(f"episodes[{blank[0]}] is missing: give each row its episode")
    for start, label in zip(starts.tolist(), labels[starts].tolist(), strict=True):
        if label in seen:
            raise InputError(
                f"episode {quote(str(labels[start]))} comes back at episodes[{start}], after "
                "another: put each episode's rows together, in order of time"
            )
        seen.add(label)
    return starts


def _with_calendar(history: History, starts: Ints | None, forecasts: Floats | None) -> History:
    """The history of its whole episodes, each cut to the most offers that one can see."""
    known = len(history.rewards)
    length = history.episode.most_offers
    total = known if forecasts is None else len(forecasts)
    is_labelled = starts is not None
    cut = 0
    if starts is None:  # The rows without amounts begin an episode, if they are enough for one.
        last = known if total - known >= length else total
        starts = np.append(np.arange(0, last, length), np.arange(last, total, length))
    lengths = np.diff(starts, append=total)
    is_whole = lengths >= length
    is_past = starts + np.minimum(lengths, length) <= known
    if not (kept := is_whole & is_past).any():
        raise InputError(f"no episode has {length:,} rows with amounts: give a smaller horizon=")
    rows = (starts[kept][:, None] + np.arange(length)).ravel()
    calendar = Calendar(starts[kept], None if forecasts is None else forecasts[rows])
    if is_labelled:
        calendar = calendar._replace(left_out=int(np.count_nonzero(is_past & ~is_whole)))
        cut = int(np.count_nonzero(lengths[kept] > (history.episode.horizon or 0)))
        _notify_of_lengths(calendar.left_out, cut, int(is_past.sum()), length)
    if forecasts is not None and (coming := starts[is_whole & ~is_past]).size:
        row = int(coming[0])
        calendar = calendar._replace(upcoming=forecasts[row : row + length], upcoming_row=row)
        if row < known:
            notify(
                f"the rule is for an episode that has begun, with {plural(known - row, 'amount')} "
                "known: for the one after it, leave out its rows"
            )
        if passed := int(np.count_nonzero(~is_past & (starts < row))) * is_labelled:
            notify(
                f"the rule skips {plural(passed, 'coming episode')} with fewer than {length:,} "
                "forecasts, and is for the one after"
            )
        if is_labelled and (extra := int(lengths[starts == row][0]) - length) > 0:
            notify(
                f"the next episode is cut short: the rule ignores its last {plural(extra, 'row')}"
            )
    elif total > known:
        notify(
            f"the last {plural(total - known, 'row')} without an amount cannot be the next "
            f"episode, which needs {length:,} forecasts"
        )
    if forecasts is not None:
        _notify_of_bias(history.rewards[rows] - forecasts[rows])
    outcomes = None if history.outcomes is None else history.outcomes[rows]
    episode = history.episode._replace(horizon=length)
    return History(history.rewards[rows], history.sizes[rows], episode, calendar, outcomes)


def _notify_of_bias(errors: Floats) -> None:
    """Give a notice if the forecasts' mean error is large beside their errors' spread."""
    if abs(bias := errors.mean()) > errors.std() * max(0.5, 5 / len(errors) ** 0.5):
        size = number(float(f"{abs(bias):.3g}"))
        notify(
            f"the offers were {size} {'better' if bias > 0 else 'worse'} "
            "than forecast on average. The rule allows for that, but the schedule and the expected "
            "amounts take the forecasts as they are"
        )


def _notify_of_lengths(left_out: int, cut: int, count: int, length: int) -> None:
    fates = [
        f"{some:,} had {how} and {'were' if some > 1 else 'was'} {fate}"
        for some, how, fate in ((left_out, "fewer", "left out"), (cut, "more", "cut short"))
        if some
    ]
    if fates:
        notify(
            f"an episode has {plural(length, 'offer')}; of the history's {count:,}, "
            + ", and ".join(fates)
        )
