"""A value for each state and epoch, by backward induction on the offers that were seen.

A *place* is a state and a phase. Places are numbered as they come up.
"""

from typing import NamedTuple

import numpy as np
from typing_extensions import override

from smdp_gym.envs.features import AMOUNT, PHASE_SHARE, SHOWN, TIME_LEFT, VARIABLES, row_keys
from smdp_gym.support import Array, Bools, Floats, Ints, require_memory

from ..columns import concatenated, take_rows
from .base import Rule, StateValues, Steps, epochs_at, horizon_from
from .pooling import Amounts, Draws, Outcomes, differ, numbered
from .rewards import NO_END, OFFER, Pay, fit_pay

_NO_PLACE = -1  # As an index, it picks the tables' last column.
_BYTES_PER_ENTRY = 24  # over all the tables, for one epoch and place


class _StepTable(NamedTuple):
    """A row for each distinct step, the earliest epoch first."""

    time: Array  # that is left
    place: Ints
    amount: Floats
    offered: Ints  # the place that accepting leads to, or `_NO_PLACE` if nothing was shown
    accepted: Bools
    reward: Floats
    arrival: Ints
    ended: Bools
    draws: Floats  # how often the step was taken

    @property
    def shown(self) -> Bools:
        return np.not_equal(self.offered, _NO_PLACE)

    def merged(self) -> "_StepTable":
        """The same steps, with equal rows made one and all in order."""
        *all_but_draws, draws = self
        first, number = numbered(*all_but_draws)
        totals: Array = np.bincount(number, draws)
        distinct = take_rows(self, first)._replace(draws=totals)
        return take_rows(distinct, np.argsort(-distinct.time, kind="stable"))


class TableValues(StateValues):
    """A table of values by epoch and place.

    A place counts as known once each choice there that shows no result was tried `tries` times.
    """

    def __init__(self, tries: int) -> None:
        self._tries = tries
        self._n_variables = 0  # of a state, once that is known
        self._numbers: dict[bytes, int] = {}  # of the places, by key
        self._times = np.ones(1, np.float32)  # each "time left" that was reached
        self._tally: _StepTable | None = None

    @override
    def add(self, steps: Steps) -> None:
        seen = steps.observation
        shown = seen[:, SHOWN] == 1
        if not self._n_variables:
            self._n_variables = _count_variables(steps, shown & steps.accepted)
        self._times = np.union1d(self._times, steps.arrival[:, TIME_LEFT])
        self.horizon = horizon_from(self._times)

        place_keys, offered_keys = self._keys(seen)
        arrival_keys, _ = self._keys(steps.arrival)
        offered = np.full(len(seen), _NO_PLACE)
        offered[shown] = self._number(offered_keys[shown])
        table = _StepTable(
            time=seen[:, TIME_LEFT],
            place=self._number(place_keys),
            amount=seen[:, AMOUNT].astype(float),
            offered=offered,
            accepted=steps.accepted,
            reward=steps.reward,
            arrival=self._number(arrival_keys),
            ended=steps.ended,
            draws=np.ones(len(seen)),
        )
        if self._tally is not None:
            table = concatenated([self._tally, table])
        self._tally = table.merged()

    @override
    def rule(self, exploring: bool) -> Rule:
        assert self._tally is not None
        phases = np.array([np.frombuffer(key, np.float32)[0] for key in self._numbers])
        plan = _Induction(self._tally, phases, self.horizon, self._tries, exploring)

        def look_up(keys: Array) -> Ints:
            numbers = np.array([self._numbers.get(key, _NO_PLACE) for key in keys.tolist()])
            # A place that came up after this plan was made is not in its tables.
            return np.where(numbers < len(phases), numbers, _NO_PLACE)

        def decide(observations: Array) -> tuple[Bools, Bools]:
            place_keys, offered_keys = self._keys(observations)
            return plan.decide(observations, look_up(place_keys), look_up(offered_keys))

        return decide

    def _keys(self, observations: Array) -> tuple[Array, Array]:
        """The key of each observation's place, and of the place that it offers.

        A key is the bytes of the phase and then of the state's variables.
        """
        middle = VARIABLES + self._n_variables
        phase = observations[:, [PHASE_SHARE]]
        state = observations[:, VARIABLES:middle]
        next_state = observations[:, middle : middle + self._n_variables]
        here = np.hstack([phase, state])
        there = np.hstack([np.zeros_like(phase), next_state])
        return row_keys(here), row_keys(there)

    def _number(self, keys: Array) -> Ints:
        """The number of each place. One that is new gets the next."""
        known = self._numbers
        return np.array([known.setdefault(key, len(known)) for key in keys.tolist()], np.int64)


def _count_variables(steps: Steps, taken: Bools) -> int:
    """How many variables a state has: accepting moves that many from the offer to the state."""
    before = steps.observation[taken, VARIABLES:]
    after = steps.arrival[taken, VARIABLES:]

    def fits(count: int) -> bool:
        return np.array_equal(before[:, count : 2 * count], after[:, :count])

    most = before.shape[1] // 2
    return next(count for count in range(most, 0, -1) if fits(count))


class _Phase(NamedTuple):
    """What was drawn in one phase."""

    places: Bools  # (n_places,) those that are in this phase
    rejections: Draws
    unseen_accepts: Draws
    offers: Draws
    amounts: Amounts | None  # if all states share them, and the offers hold only the moves


class _Induction:
    """Backward induction. Tables have a last column for places that never came up."""

    def __init__(
        self, tally: _StepTable, phases: Floats, horizon: int, tries: int, exploring: bool
    ) -> None:
        """`phases` has the phase of each place, as the share that an observation shows."""
        n_places = len(phases)
        epoch = epochs_at(tally.time, horizon)
        size = _BYTES_PER_ENTRY * horizon * n_places
        require_memory(size, "a table of the states that afterstate has seen")
        self._horizon = horizon
        self._is_first_phase = phases == 0
        self._phase_shares = np.unique(phases)

        # Where no episode has ended yet, the terminal reward is taken to be the mean one.
        pay = _fit_pay(tally, epoch, self._is_first_phase)
        self._pay = pay
        seen_ends = pay.terminal[np.isfinite(pay.terminal)]
        terminal = np.nan_to_num(pay.terminal, nan=seen_ends.mean() if seen_ends.size else 0)

        undiscounted = tally.reward / np.maximum(pay.discount**epoch, 1e-300)
        largest = float(np.abs(undiscounted).max())
        if not largest:
            largest = 1.0
        own_reward = undiscounted - np.where(tally.ended, terminal[tally.arrival], 0.0)
        # Rounded, so that rewards that differ only by the fit's error count as equal.
        own_reward = np.round(own_reward / largest, 6) * largest

        self._phases = [
            _draws_in_phase(tally, epoch, own_reward, phases == share, pay)
            for share in self._phase_shares
        ]
        visits = np.bincount(tally.place, minlength=n_places)
        self._visited = np.append(visits > 0, False)
        fewest_tries = np.sum([_fewest_tries(phase) for phase in self._phases], axis=0)
        self._known = np.append(fewest_tries >= tries, False)

        # By epoch and place: what arriving is worth at the epoch's end, what rejecting is worth,
        # and whether to accept an unseen action.
        self._arrival_value = np.zeros((horizon, n_places + 1))
        self._reject_value = np.zeros((horizon, n_places + 1))
        self._accepts_unseen = np.ones((horizon, n_places + 1), bool)
        self._usual_cutoff = np.zeros((horizon, len(self._phases)))
        self._sweep(tally, epoch, terminal, largest if exploring else None)

    def _sweep(
        self, tally: _StepTable, epoch: Ints, terminal: Floats, optimistic_reward: float | None
    ) -> None:
        """Fill the tables. An unknown place pays any `optimistic_reward` in every epoch."""
        horizon = self._horizon
        n_places = len(terminal)
        ended_early = tally.ended & (epoch < horizon - 1)
        is_terminal = np.bincount(tally.arrival, ended_early, n_places) > 0
        was_shown = tally.shown
        starts = np.searchsorted(epoch, np.arange(horizon + 1))

        worth = terminal  # of arriving at each place
        for now in reversed(range(horizon)):
            # What a place was in this very epoch overrules what it was in others.
            rows = slice(starts[now], starts[now + 1])
            shown = np.ones(n_places, bool)
            shown[tally.place[rows]] = was_shown[rows]
            ends = is_terminal.copy()
            ends[tally.place[rows]] = False

            self._arrival_value[now, :-1] = worth
            self._arrival_value[now, _NO_PLACE] = worth[self._is_first_phase].mean()

            # A step that stays within the epoch arrives at a later phase, so those come first.
            for index, phase in reversed(list(enumerate(self._phases))):
                values = self._back_up(now, index, phase, worth, shown)
                has_value = np.isfinite(values)
                usual = values[has_value].mean() if has_value.any() else 0.0
                values = np.where(has_value, values, usual)
                if optimistic_reward is not None:
                    best_case = optimistic_reward * (horizon - now + 1)
                    values = np.where(self._known[:-1], values, best_case)
                worth = np.where(phase.places, values, worth)
            worth = np.where(ends, terminal, self._pay.discount * worth)

    def _back_up(
        self, epoch: int, index: int, phase: _Phase, worth: Floats, shown: Bools
    ) -> Floats:
        """(n_places,) the value of each place in the phase with this index, or NaN.

        `worth` has the value of arriving at each place, and `shown` whether it shows its offer.
        """

        def q_value(_: Ints, reward: Floats, after: Ints) -> Floats:
            return reward + worth[after]

        reject = phase.rejections.mean(epoch, q_value)
        accept = np.full(len(worth), np.nan)
        if phase.unseen_accepts.pooled.place.size:
            accept = phase.unseen_accepts.mean(epoch, q_value)
            self._accepts_unseen[epoch, :-1] &= ~(accept < reject)
        value_if_unseen: Floats = np.fmax(accept, reject)

        # Where nothing was rejected yet, rejecting is taken to be as bad as the worst state.
        reject = np.where(np.isnan(reject), min(worth.min(), 0), reject)
        np.copyto(self._reject_value[epoch, :-1], reject, where=phase.places)

        offers = phase.offers.pooled
        if not offers.place.size:
            return value_if_unseen
        cutoffs = reject[offers.place] - worth[offers.after]
        self._usual_cutoff[epoch, index] = offers.times @ cutoffs / offers.times.sum()

        def surplus(place: Ints, reward: Floats, after: Ints) -> Floats:
            cutoff = reject[place] - worth[after]
            if phase.amounts is None:
                return np.maximum(reward - cutoff, 0)
            return phase.amounts.surplus(epoch, cutoff)

        gain = phase.offers.mean(epoch, surplus)
        return np.where(shown & ~np.isnan(gain), reject + gain, value_if_unseen)

    def decide(self, seen: Array, place: Ints, offered: Ints) -> tuple[Bools, Bools]:
        """For each observation: whether to accept, and whether its place is known."""
        epoch = epochs_at(seen[:, TIME_LEFT], self._horizon)
        phase = np.searchsorted(self._phase_shares, seen[:, PHASE_SHARE])
        phase = phase.clip(max=len(self._phase_shares) - 1)

        # In a place that never came up, the cut-off is the mean of those in its phase.
        cutoff = self._reject_value[epoch, place] - self._arrival_value[epoch, offered]
        cutoff = np.where(self._visited[place], cutoff, self._usual_cutoff[epoch, phase])

        reward = self._pay.slope * seen[:, AMOUNT].astype(float) + self._pay.level
        accept = np.where(seen[:, SHOWN] == 1, reward >= cutoff, self._accepts_unseen[epoch, place])
        return accept, self._known[place]


def _fewest_tries(phase: _Phase) -> Floats:
    """By place, how often the rarest of its choices that show no result was made."""
    accepts = np.where(phase.offers.counts > 0, np.inf, phase.unseen_accepts.counts)
    return np.minimum(accepts, phase.rejections.counts)


def _fit_pay(tally: _StepTable, epoch: Ints, is_first_phase: Bools) -> Pay:
    """How rewards come about, from the steps that ended an epoch."""
    ended_epoch = is_first_phase[tally.arrival]
    steps = take_rows(tally, ended_epoch)
    is_offer = steps.accepted & steps.shown
    _, outcome = numbered(steps.place, steps.accepted, steps.arrival)
    return fit_pay(
        epoch=epoch[ended_epoch],
        amount=np.where(is_offer, steps.amount, 0.0),
        kind=np.where(is_offer, OFFER, outcome + 1),
        end=np.where(steps.ended, steps.arrival, NO_END),
        paid=steps.reward,
        count=steps.draws,
        n_places=len(is_first_phase),
    )


def _draws_in_phase(
    tally: _StepTable, epoch: Ints, own_reward: Floats, places: Bools, pay: Pay
) -> _Phase:
    """`own_reward` is each step's reward without the discount and any terminal reward."""

    def draws(rows: Bools, reward: Floats, after: Ints) -> Draws:
        outcomes = Outcomes(tally.place, reward, after, tally.draws)
        return Draws(epoch[rows], take_rows(outcomes, rows), len(places))

    inside = places[tally.place]
    shown = inside & tally.shown
    offer_reward = pay.slope * tally.amount + pay.level

    # Offers are taken to pay alike in all states, unless they are seen to differ.
    amounts = None
    _, move = numbered(tally.place[shown], tally.offered[shown])
    if shown.any() and not differ(offer_reward[shown], tally.draws[shown], epoch[shown], move):
        amounts = Amounts(epoch[shown], offer_reward[shown], tally.draws[shown])
        offer_reward = np.zeros_like(offer_reward)

    return _Phase(
        places=places,
        rejections=draws(inside & ~tally.accepted, own_reward, tally.arrival),
        unseen_accepts=draws(inside & tally.accepted & ~shown, own_reward, tally.arrival),
        offers=draws(shown, offer_reward, tally.offered),
        amounts=amounts,
    )
