"""Spend a stock, a budget or a shift on offers like those of a history."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..model.builders.rows import Rows, stage_from_rows
from ..model.core import Model, assemble
from ..model.data import Timing, check_horizon
from ..model.distribution import Distribution, refuse_frequencies
from ..model.labels import Names
from ..model.stage import Stage, share
from ..support.arrays import Array, Floats, Ints, run_starts
from ..support.errors import InputError, float_array, notify, quote, whole_number
from ..support.memory import require_memory
from .parts.dependence import doubt_text, find_doubts

# Anything that NumPy reads as one column of numbers, such as a pandas or polars series.
Column: TypeAlias = Sequence[float] | Array
_ACTIONS = "take", "pass"
_LONGEST_WAIT = 2**62  # Kernels subtract it in 64 bits.


class EpisodeSettings(NamedTuple):
    """The checked settings of `offers`: what an episode can spend, and how it ends."""

    capacity: int
    horizon: int | None
    wait: int
    must_fill: bool
    discount: float

    @property
    def most_offers(self) -> int:
        """The most offers that an episode can see."""
        by_waiting = -(-self.capacity // self.wait) if self.wait else None
        return min(each for each in (self.horizon, by_waiting) if each is not None)


def offers(
    rewards: Column | Distribution | Sequence[Distribution],
    capacity: int = 1,
    horizon: int | None = None,
    *,
    sizes: Column | None = None,
    wait: int = 0,
    must_fill: bool = False,
    discount: float = 1.0,
) -> Model:
    """Take or pass one offer an epoch, drawn from a history. It is `SMDPOffers-v0`.

    The state is the capacity left, from `capacity` down to 0. `take` pays the offer's reward and
    uses its size plus `wait`; `pass` uses `wait`. An offer larger than what is left is passed.

    Args:
        rewards: Past offers in order of time, a `Distribution`, or a list with one `Distribution`
            for each epoch, which repeats up to the horizon. A cost is a negative reward.
        capacity: The units, money or time to spend, as a whole number.
        horizon: The number of offers. With seasons, it is by default one for each.
        sizes: What each past offer uses of the capacity; 1 by default. They are rounded up.
        wait: What each offer uses, taken or not, such as the minutes until the next one.
        must_fill: Take every offer once there are no more left than units to fill. It needs
            sizes of 1 and no wait, and `replace` cannot change the horizon of such a model.
        discount: The discount per offer.

    Returns:
        The model. A `Notice` says if the history's offers depend on each other or drift.

    Raises:
        InputError: If there is neither a horizon nor a wait, if `must_fill` cannot fill the
            capacity, or if no reward is positive and nothing has to be taken.

    Example:
        >>> import smdp_gym
        >>> smdp_gym.offers([12, 30, 7, 18, 45], capacity=20, sizes=[2, 5, 1, 4, 9], wait=1)
        <Model: 21 states, 2 actions, horizon None, discount 1>
    """
    given: Any = [rewards] if isinstance(rewards, Distribution) else rewards
    if not isinstance(given, list | tuple) or not any(isinstance(e, Distribution) for e in given):
        episode = checked_settings(capacity, horizon, wait, must_fill, discount)
        amounts, units = checked_rows(rewards, sizes, episode)
        if doubt := doubt_text(find_doubts(amounts)):
            notify(doubt)
        return history_model(amounts, units, episode)
    if sizes is not None:
        raise InputError("sizes= needs the rows of a history, not a Distribution")
    for each in given:
        refuse_frequencies(each)
    seasons = [
        each if isinstance(each, Distribution) else Distribution(np.ravel(each)) for each in given
    ]
    horizon = len(seasons) if horizon is None and len(seasons) > 1 else horizon
    episode = checked_settings(capacity, horizon, wait, must_fill, discount)
    _require_gain(max(each.values[-1] for each in seasons), episode)
    return _model([[(1, 1.0, each)] for each in seasons], episode)


def checked_settings(
    capacity: int, horizon: int | None, wait: int, must_fill: bool, discount: float
) -> EpisodeSettings:
    """The settings, which must let an episode end."""
    capacity = whole_number("capacity", capacity, 1)
    wait = whole_number("wait", wait)
    horizon, discount = check_horizon(horizon, discount)
    if wait > _LONGEST_WAIT:
        raise InputError("wait= is too large: a wait as long as the capacity already uses it all")
    if must_fill and wait:
        raise InputError(
            "must_fill=True cannot be combined with wait=, as waiting would use up the capacity "
            "with nothing taken: leave one of them out"
        )
    if horizon is None and (must_fill or not wait):
        need = "must_fill=True needs horizon=" if must_fill else "give horizon= or wait="
        raise InputError(f"this problem has no end, as offers could be passed for ever: {need}")
    if must_fill and horizon is not None and capacity > horizon:
        raise InputError(
            f"must_fill=True cannot fill a capacity of {capacity:,} with {horizon:,} offers"
        )
    require_memory(1000 * capacity, f"capacity= ({quote(capacity)} steps)")
    return EpisodeSettings(capacity, horizon, wait, bool(must_fill), discount)


def checked_rows(
    rewards: object, sizes: Column | None, episode: EpisodeSettings
) -> tuple[Floats, Ints]:
    """A history's rewards and whole sizes. A size that never fits becomes the capacity plus 1."""
    amounts = checked_column("rewards", rewards)
    _require_gain(amounts.max(), episode)
    if sizes is None:
        return amounts, np.ones(len(amounts), np.int64)
    given = checked_column("sizes", sizes)
    if len(given) != len(amounts):
        raise InputError(f"{len(amounts):,} rewards need as many sizes, not {len(given):,}")
    if given.min() < 0:
        raise InputError(
            f"a size cannot be negative, but sizes[{given.argmin()}] is {given.min():g}"
        )
    if episode.must_fill and (given != 1).any():
        raise InputError("must_fill=True needs sizes of 1: others may not add up to the capacity")
    whole, rounded = rounded_up(given)
    if rounded:
        notify(
            f"{rounded:,} of {len(given):,} sizes are not whole and were rounded up, which adds "
            f"{whole.sum() / given.sum() - 1:.1%} to their total. For a finer unit, multiply the "
            "sizes, the capacity and the wait by the same number"
        )
    if free := np.count_nonzero((whole == 0) & (amounts > 0)):
        notify(
            f"{free:,} of {len(given):,} offers pay and have size 0. An episode ends when the "
            "capacity is used up, so none of them is taken after that. If they could be, set "
            "their rewards to 0 here, and count them apart"
        )
    if whole.min() > episode.capacity:
        raise InputError(
            f"no offer fits: the smallest size is {whole.min():g}, and capacity= is "
            f"{episode.capacity:,}"
        )
    return amounts, np.minimum(whole, episode.capacity + 1).astype(np.int64)


def rounded_up(sizes: Floats) -> tuple[Floats, int]:
    """Whole sizes, and how many of them grew."""
    whole: Floats = np.ceil(sizes * (1 - 1e-12))  # 0.1 * 30 is 3, and not a little more.
    return whole, int(np.count_nonzero(whole > sizes * (1 + 1e-12)))


def checked_column(name: str, given: object, open_end: bool = False) -> Floats:
    """One finite number for each row. With an `open_end`, the last rows may hold NaN."""
    if isinstance(given, Distribution):
        raise InputError(f"{name} must be the rows of a history, not a Distribution")
    if name == "rewards":
        refuse_frequencies(given)
    values = float_array(name, given)
    if values.ndim != 1 or not len(values):
        raise InputError(f"{name} must be one column of one or more numbers, not {quote(given)}")
    finite = np.isfinite(values)
    if open_end:
        finite[len(values) - int(np.argmin(np.isnan(values[::-1]))) :] = True
    if not finite.all():
        row = int(np.argmin(finite))
        raise InputError(f"{name}[{row}] is {values[row]}; drop the rows that have no number there")
    return values


def _require_gain(best: float, episode: EpisodeSettings) -> None:
    if best <= 0 and not episode.must_fill:
        raise InputError(
            "no reward is positive, so the best rule never takes an offer; say must_fill=True if "
            "the capacity has to be filled"
        )


# The offers of one size: that size, their share of all offers, and their rewards.
_Kind: TypeAlias = tuple[int, float, Distribution]


def history_model(
    errors: Floats, sizes: Ints, episode: EpisodeSettings, expected: Floats | None = None
) -> Model:
    """The model of `offers` for checked rows. An offer pays an error plus what is `expected`."""
    kinds = _kinds(errors, sizes)
    return _model([kinds] if expected is None else [_plus(kinds, e) for e in expected], episode)


def _plus(kinds: list[_Kind], amount: float) -> list[_Kind]:
    return [(size, chance, errors + float(amount)) for size, chance, errors in kinds]


def _kinds(rewards: Floats, sizes: Ints) -> list[_Kind]:
    order = np.argsort(sizes.astype(np.min_scalar_type(sizes.max())), kind="stable")
    groups = np.split(order, run_starts(sizes[order])[1:])
    return [(int(sizes[g[0]]), len(g) / len(sizes), Distribution(rewards[g])) for g in groups]


def _choices(kinds: list[_Kind], episode: EpisodeSettings, epoch: int) -> Rows:
    """The outcomes of `take` and `pass`, with the capacity left as the state."""
    require_memory(400 * episode.capacity * len(kinds), f"{len(kinds):,} sizes in each state")
    size, shares, amounts = (np.array(column) for column in zip(*kinds, strict=True))
    left = np.arange(1, episode.capacity + 1)
    state = np.repeat(left, len(kinds))
    kind = np.tile(np.arange(len(kinds)), len(left))
    fits = size[kind] <= state
    free = left[left < _forced_from(episode, epoch)]
    return Rows(
        np.append(state, free),
        np.repeat([0, 1], [len(state), len(free)]),
        np.maximum(np.append(state - fits * size[kind], free) - episode.wait, 0),
        np.append(shares[kind], np.ones(len(free))),
        np.append(np.where(fits, amounts[kind], 0.0), np.zeros(len(free))),
    )


def _forced_from(episode: EpisodeSettings, epoch: int) -> int:
    """The least capacity left at which the offer must be taken."""
    epochs_left = (episode.horizon or 0) - epoch if episode.must_fill else episode.capacity + 1
    return min(max(epochs_left, 1), episode.capacity + 1)


def _model(seasons: list[list[_Kind]], episode: EpisodeSettings) -> Model:
    names = Names(range(episode.capacity + 1), _ACTIONS)
    varies = len(seasons) > 1 or episode.must_fill
    stages: dict[tuple[int, int], Stage] = {}
    keys = [
        (epoch % len(seasons), _forced_from(episode, epoch))
        for epoch in range(max(episode.horizon or 1, len(seasons)) if varies else 1)
    ]
    for epoch, key in enumerate(keys):
        if key not in stages:
            rows = _choices(seasons[key[0]], episode, epoch)
            stages[key] = stage_from_rows(rows, rows.action, names)
    rest = episode.horizon, episode.capacity, None, episode.discount
    timing: Timing = "deadline" if episode.must_fill else "plain"
    by_epoch = share([stages[key] for key in keys])
    return assemble(by_epoch, names.states, names.actions, *rest, timing=timing)


class Levels(NamedTuple):
    """A history's quantiles, and the Markov chain that its rows follow among them."""

    edges: Floats  # the least reward of each level but the first
    chain: Floats  # (n + 1, n) from one row's level to the next; the last row is for a first offer

    @staticmethod
    def of(rewards: Floats, count: int, length: int | None = None) -> "Levels":
        """Equal rewards share a level, so there may be fewer than `count`.

        If the rows are episodes of this `length`, no move from one to the next is counted.
        """
        if count == 1:
            return Levels(np.zeros(0), np.ones((2, 1)))
        ordered = np.sort(rewards)
        count = min(count, len(rewards))
        edges = np.unique(ordered[np.arange(count) * len(ordered) // count])[1:]
        level = np.searchsorted(edges, rewards, "right")
        n = len(edges) + 1
        require_memory(32 * n * n, "levels=")
        runs = level.reshape(-1, length or len(level))
        moves = np.bincount(np.ravel(runs[:, :-1] * n + runs[:, 1:]), minlength=n * n).reshape(n, n)
        shares = np.bincount(level)
        counts = np.vstack([np.where(moves.any(axis=1, keepdims=True), moves, shares), shares])
        return Levels(edges, counts / counts.sum(axis=1, keepdims=True))

    def level_of(self, rewards: Floats) -> Ints:
        return np.searchsorted(self.edges, rewards, "right")


def level_model(
    errors: Floats,
    sizes: Ints,
    episode: EpisodeSettings,
    levels: Levels,
    expected: Floats | None = None,
) -> Model:
    """The model in which offer t is chosen in epoch 2t, and the next level is drawn in 2t + 1.

    Its states are (capacity left, "after" or "at", level). Rewards and cut-offs are in the
    history's own amounts.
    """
    level = levels.level_of(errors)
    n = len(levels.edges) + 1
    width = episode.capacity + 1
    require_memory(200 * n * n * width, "a saved model with so many levels=")
    states = [
        (left, word, k) for word in ("after", "at") for k in range(n) for left in range(width)
    ]
    names = Names(states, (*_ACTIONS, "wait"))
    kinds = [_kinds(errors[level == k], sizes[level == k]) for k in range(n)]
    before, after, left = (each.ravel() for each in np.mgrid[:n, :n, 1:width])
    source = before * width + left
    target = (n + after) * width + left
    chance = levels.chain[before, after]
    moves = Rows(source, np.full(len(source), 2), target, chance, np.zeros(len(source)))

    def choices(offer: int) -> Iterator[Rows]:
        for k in range(n):
            offered = kinds[k] if expected is None else _plus(kinds[k], expected[offer])
            own = _choices(offered, episode, offer)
            yield own._replace(
                state=own.state + (n + k) * width, next_state=own.next_state + k * width
            )

    def stage(*parts: Rows) -> Stage:
        rows = Rows(*map(np.concatenate, zip(*(part[:5] for part in parts), strict=True)))
        return stage_from_rows(rows, rows.action, names)

    if episode.horizon is None:
        stages = [stage(moves, *choices(0))]
    else:
        keys = list(range(episode.horizon))
        if expected is None:
            keys = [_forced_from(episode, offer) for offer in keys]
        offer_of = {key: offer for offer, key in enumerate(keys)}
        choosing = {key: stage(*choices(t)) for key, t in offer_of.items()}
        moving = stage(moves)
        stages = [each for key in keys for each in (choosing[key], moving)]
    start = {(episode.capacity, "at", k): levels.chain[n, k] for k in range(n)}
    rest = episode.horizon and 2 * episode.horizon, start, None, episode.discount**0.5
    return assemble(share(stages), names.states, names.actions, *rest, timing="paired")


def sample_fares(count: int = 5000, seed: int = 0) -> tuple[Floats, Ints]:
    """A made-up history of independent taxi rides: each one's fare and its minutes."""
    generator = np.random.default_rng(seed)
    minutes = np.clip(np.ceil(generator.gamma(2.5, 6, count)), 2, 60).astype(np.int64)
    return (2 + minutes * generator.lognormal(-0.5, 0.5, count)).round(2), minutes
