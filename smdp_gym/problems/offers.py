"""Spend a stock, a budget or a shift on offers like those of a history."""

from collections.abc import Sequence
from itertools import product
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
from ..support.messages import argument, option
from .parts.dependence import doubt_text, find_doubts

# Anything that NumPy reads as one column of numbers, such as a pandas or polars series.
Column: TypeAlias = Sequence[float] | Array
_ACTIONS = "take", "pass"
_TAKE, _PASS, _WAIT = range(3)  # Only a model with levels has the last.
_MUST_FILL = option("must_fill", True)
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
        limits = []
        if self.horizon is not None:
            limits.append(self.horizon)
        if self.wait:
            limits.append((self.capacity + self.wait - 1) // self.wait)  # rounded up
        return min(limits)


class _Kind(NamedTuple):
    """The offers of one size."""

    size: int
    share: float  # of all offers
    rewards: Distribution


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
    is_list = isinstance(given, list | tuple)
    has_distributions = is_list and any(isinstance(each, Distribution) for each in given)
    if not has_distributions:
        episode = checked_settings(capacity, horizon, wait, must_fill, discount)
        amounts, units = checked_rows(rewards, sizes, episode)
        if doubt := doubt_text(find_doubts(amounts)):
            notify(doubt)
        return history_model(amounts, units, episode)

    if sizes is not None:
        raise InputError(option("sizes") + " needs the rows of a history, not a Distribution")
    for each in given:
        refuse_frequencies(each)
    seasons = [
        each if isinstance(each, Distribution) else Distribution(np.ravel(each)) for each in given
    ]
    if horizon is None and len(seasons) > 1:
        horizon = len(seasons)
    episode = checked_settings(capacity, horizon, wait, must_fill, discount)
    _require_gain(max(each.values[-1] for each in seasons), episode)
    kinds_by_season = [[_Kind(size=1, share=1.0, rewards=each)] for each in seasons]
    return _model(kinds_by_season, episode)


def checked_settings(
    capacity: int, horizon: int | None, wait: int, must_fill: bool, discount: float
) -> EpisodeSettings:
    """The settings, which must let an episode end."""
    capacity = whole_number("capacity", capacity, 1)
    wait = whole_number("wait", wait)
    horizon, discount = check_horizon(horizon, discount)

    if wait > _LONGEST_WAIT:
        raise InputError(
            option("wait") + " is too large: a wait as long as the capacity already uses it all"
        )
    if must_fill and wait:
        raise InputError(
            _MUST_FILL
            + " cannot be combined with "
            + option("wait")
            + ", as waiting would use up the capacity with nothing taken: leave one of them out"
        )
    if horizon is None and not wait:
        if must_fill:
            remedy = _MUST_FILL + " needs " + option("horizon")
        else:
            remedy = "give " + option("horizon") + " or " + option("wait")
        raise InputError("this problem has no end, as offers could be passed for ever: " + remedy)
    if must_fill and horizon is not None and capacity > horizon:
        raise InputError(
            _MUST_FILL + f" cannot fill a capacity of {capacity:,} with {horizon:,} offers"
        )

    require_memory(1000 * capacity, option("capacity") + f" ({quote(capacity)} steps)")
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
        raise InputError(_MUST_FILL + " needs sizes of 1: others may not add up to the capacity")

    whole, n_rounded = rounded_up(given)
    if n_rounded:
        notify(
            f"{n_rounded:,} of {len(given):,} sizes are not whole and were rounded up, which adds "
            f"{whole.sum() / given.sum() - 1:.1%} to their total. For a finer unit, multiply the "
            "sizes, the capacity and the wait by the same number"
        )
    if n_free := np.count_nonzero((whole == 0) & (amounts > 0)):
        notify(
            f"{n_free:,} of {len(given):,} offers pay and have size 0. An episode ends when the "
            "capacity is used up, so none of them is taken after that. If they could be, set "
            "their rewards to 0 here, and count them apart"
        )
    if whole.min() > episode.capacity:
        raise InputError(
            f"no offer fits: the smallest size is {whole.min():g}, and "
            + option("capacity")
            + f" is {episode.capacity:,}"
        )
    return amounts, np.minimum(whole, episode.capacity + 1).astype(np.int64)


def rounded_up(sizes: Floats) -> tuple[Floats, int]:
    """Whole sizes, and how many of them grew."""
    whole: Floats = np.ceil(sizes * (1 - 1e-12))  # 0.1 * 30 is 3, and not a little more.
    return whole, int(np.count_nonzero(whole > sizes * (1 + 1e-12)))


def checked_column(name: str, given: object, open_end: bool = False) -> Floats:
    """One finite number for each row. With an `open_end`, the last rows may hold NaN."""
    if isinstance(given, Distribution):
        raise InputError(argument(name) + " must be the rows of a history, not a Distribution")
    if name == "rewards":
        refuse_frequencies(given)
    values = float_array(name, given)
    if values.ndim != 1 or not len(values):
        raise InputError(
            argument(name) + f" must be one column of one or more numbers, not {quote(given)}"
        )

    finite = np.isfinite(values)
    if open_end:
        n_open = int(np.argmin(np.isnan(values[::-1])))
        finite[len(values) - n_open :] = True
    if not finite.all():
        row = int(np.argmin(finite))
        raise InputError(f"{name}[{row}] is {values[row]}; drop the rows that have no number there")
    return values


def _require_gain(best: float, episode: EpisodeSettings) -> None:
    """Raise if even the `best` reward is not worth taking."""
    if best <= 0 and not episode.must_fill:
        raise InputError(
            "no reward is positive, so the best rule never takes an offer; say "
            + _MUST_FILL
            + " if the capacity has to be filled"
        )


def history_model(
    errors: Floats, sizes: Ints, episode: EpisodeSettings, expected: Floats | None = None
) -> Model:
    """The model of `offers` for checked rows. An offer pays an error plus what is `expected`."""
    kinds = _kinds(errors, sizes)
    if expected is None:
        return _model([kinds], episode)
    return _model([_shifted(kinds, amount) for amount in expected], episode)


def _shifted(kinds: list[_Kind], amount: float) -> list[_Kind]:
    """The same kinds, with `amount` added to every reward."""
    return [_Kind(kind.size, kind.share, kind.rewards + float(amount)) for kind in kinds]


def _kinds(rewards: Floats, sizes: Ints) -> list[_Kind]:
    """A history's rows, grouped by size in ascending order."""
    narrow_sizes = sizes.astype(np.min_scalar_type(sizes.max()))  # Small types sort more quickly.
    order = np.argsort(narrow_sizes, kind="stable")
    kinds = []
    for rows in np.split(order, run_starts(sizes[order])[1:]):
        size = int(sizes[rows[0]])
        kinds.append(_Kind(size, len(rows) / len(sizes), Distribution(rewards[rows])))
    return kinds


def _choices(kinds: list[_Kind], episode: EpisodeSettings, epoch: int) -> Rows:
    """The outcomes of `take` and `pass`, with the capacity left as the state."""
    require_memory(400 * episode.capacity * len(kinds), f"{len(kinds):,} sizes in each state")
    sizes = np.array([kind.size for kind in kinds])
    shares = np.array([kind.share for kind in kinds])
    rewards = np.array([kind.rewards for kind in kinds])
    left = np.arange(1, episode.capacity + 1)

    # `take` has an outcome for each state and kind. One that does not fit uses and pays nothing.
    taking = np.repeat(left, len(kinds))
    kind = np.tile(np.arange(len(kinds)), len(left))
    fits = sizes[kind] <= taking
    left_after_taking = taking - np.where(fits, sizes[kind], 0)

    # `pass` has one outcome in each state that allows it.
    passing = left[left < _forced_from(episode, epoch)]
    return Rows(
        state=np.append(taking, passing),
        action=np.repeat([_TAKE, _PASS], [len(taking), len(passing)]),
        next_state=np.maximum(np.append(left_after_taking, passing) - episode.wait, 0),
        probability=np.append(shares[kind], np.ones(len(passing))),
        reward=np.append(np.where(fits, rewards[kind], 0.0), np.zeros(len(passing))),
    )


def _forced_from(episode: EpisodeSettings, epoch: int) -> int:
    """The least capacity left at which the offer must be taken; above the capacity if none."""
    never = episode.capacity + 1
    if not episode.must_fill or episode.horizon is None:
        return never
    offers_left = episode.horizon - epoch
    return min(max(offers_left, 1), never)


def _model(seasons: list[list[_Kind]], episode: EpisodeSettings) -> Model:
    """The model in which each epoch draws from the next of `seasons`, which repeat."""
    names = Names(range(episode.capacity + 1), _ACTIONS)
    n_stages = len(seasons)
    varies = len(seasons) > 1 or episode.must_fill
    if varies and episode.horizon is not None:
        n_stages = max(episode.horizon, len(seasons))

    # Epochs that have the same season, and force an offer in the same states, share a stage.
    built: dict[tuple[int, int], Stage] = {}
    stages = []
    for epoch in range(n_stages):
        season = epoch % len(seasons)
        key = season, _forced_from(episode, epoch)
        if key not in built:
            rows = _choices(seasons[season], episode, epoch)
            built[key] = stage_from_rows(rows, rows.action, names)
        stages.append(built[key])

    timing: Timing = "deadline" if episode.must_fill else "plain"
    return assemble(
        share(stages),
        names.states,
        names.actions,
        episode.horizon,
        start=episode.capacity,
        terminal_rewards=None,
        discount=episode.discount,
        timing=timing,
    )


class Levels(NamedTuple):
    """A history's quantiles, and the Markov chain that its rows follow among them."""

    edges: Floats  # the least reward of each level but the first
    chain: Floats  # (n + 1, n) from one row's level to the next; the last row is for a first offer

    @staticmethod
    def of(rewards: Floats, count: int, length: int | None = None) -> "Levels":
        """Split `rewards` into `count` levels. Equal ones share a level, so there may be fewer.

        If the rows are episodes of this `length`, no move from one to the next is counted.
        """
        if count == 1:
            return Levels(np.zeros(0), np.ones((2, 1)))

        ordered = np.sort(rewards)
        count = min(count, len(rewards))
        quantiles = ordered[np.arange(count) * len(ordered) // count]
        edges = np.unique(quantiles)[1:]
        level = np.searchsorted(edges, rewards, "right")
        n = len(edges) + 1
        require_memory(32 * n * n, option("levels"))

        episodes = level.reshape(-1, length) if length else level[None, :]
        move_codes = episodes[:, :-1] * n + episodes[:, 1:]
        moves = np.bincount(move_codes.ravel(), minlength=n * n).reshape(n, n)

        # A first offer, and one after a level that no row follows, is drawn from all the rows.
        overall = np.bincount(level)
        is_followed = moves.any(axis=1, keepdims=True)
        counts = np.vstack([np.where(is_followed, moves, overall), overall])
        return Levels(edges, counts / counts.sum(axis=1, keepdims=True))

    def level_of(self, rewards: Floats) -> Ints:
        """The level that each reward falls in."""
        return np.searchsorted(self.edges, rewards, "right")


def level_model(
    errors: Floats,
    sizes: Ints,
    episode: EpisodeSettings,
    levels: Levels,
    expected: Floats | None = None,
) -> Model:
    """The model in which offer t is chosen in epoch 2t, and the next level is drawn in 2t + 1.

    Its states are (capacity left, "at", level) before a choice, and (capacity left, "after", level)
    before the next level is drawn. Rewards and cut-offs are in the history's own amounts.
    """
    n_levels = len(levels.edges) + 1
    n_left = episode.capacity + 1
    require_memory(
        200 * n_levels * n_levels * n_left, "a saved model with so many " + option("levels")
    )
    states = [
        (left, moment, level)
        for moment, level, left in product(("after", "at"), range(n_levels), range(n_left))
    ]
    names = Names(states, (*_ACTIONS, "wait"))
    level_of_row = levels.level_of(errors)
    kinds_by_level = [
        _kinds(errors[level_of_row == level], sizes[level_of_row == level])
        for level in range(n_levels)
    ]

    def choices(offer: int) -> list[Rows]:
        """For each level, the outcomes that lead from its states "at" to its states "after"."""
        parts = []
        for level, kinds in enumerate(kinds_by_level):
            offered = kinds if expected is None else _shifted(kinds, expected[offer])
            rows = _choices(offered, episode, offer)
            state = rows.state + (n_levels + level) * n_left
            next_state = rows.next_state + level * n_left
            parts.append(rows._replace(state=state, next_state=next_state))
        return parts

    level_draws = _level_draws(levels, n_left)
    if episode.horizon is None:
        horizon = None
        stages = [_stage_of([level_draws, *choices(0)], names)]
    else:
        horizon = 2 * episode.horizon
        drawing = _stage_of([level_draws], names)
        choosing: dict[int, Stage] = {}
        stages = []
        for offer in range(episode.horizon):
            # With nothing expected, offers differ only in where they must be taken.
            key = _forced_from(episode, offer) if expected is None else offer
            if key not in choosing:
                choosing[key] = _stage_of(choices(offer), names)
            stages += [choosing[key], drawing]

    first_level = levels.chain[n_levels]
    return assemble(
        share(stages),
        names.states,
        names.actions,
        horizon,
        start={(episode.capacity, "at", level): first_level[level] for level in range(n_levels)},
        terminal_rewards=None,
        discount=episode.discount**0.5,  # An offer takes two epochs.
        timing="paired",
    )


def _level_draws(levels: Levels, n_left: int) -> Rows:
    """The outcomes of `wait` in `level_model`, from each state "after" to those "at" each level."""
    n_levels = len(levels.edges) + 1
    level, next_level, left = np.mgrid[:n_levels, :n_levels, 1:n_left].reshape(3, -1)
    return Rows(
        state=level * n_left + left,
        action=np.full(len(left), _WAIT),
        next_state=(n_levels + next_level) * n_left + left,
        probability=levels.chain[level, next_level],
        reward=np.zeros(len(left)),
    )


def _stage_of(parts: list[Rows], names: Names) -> Stage:
    """The stage with the outcomes of all `parts`."""
    rows = Rows(
        state=np.concatenate([part.state for part in parts]),
        action=np.concatenate([part.action for part in parts]),
        next_state=np.concatenate([part.next_state for part in parts]),
        probability=np.concatenate([part.probability for part in parts]),
        reward=np.concatenate([part.reward for part in parts]),
    )
    return stage_from_rows(rows, rows.action, names)


def sample_fares(count: int = 5000, seed: int = 0) -> tuple[Floats, Ints]:
    """A made-up history of independent taxi rides: each one's fare and its minutes."""
    generator = np.random.default_rng(seed)
    minutes = np.clip(np.ceil(generator.gamma(2.5, 6, count)), 2, 60).astype(np.int64)
    per_minute = generator.lognormal(-0.5, 0.5, count)
    fares = (2 + minutes * per_minute).round(2)
    return fares, minutes
