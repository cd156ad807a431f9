"""A value for each state and epoch, by backward induction on the offers that were seen.

A *place* is a state and a phase. Places are numbered as they come up.
"""

from typing import NamedTuple

import numpy as np
from typing_extensions import override

from smdp_gym.envs.features import AMOUNT, PHASE_SHARE, SHOWN, TIME_LEFT, VARIABLES, row_keys
from smdp_gym.support import Array, Bools, Floats, Ints, require_memory

from .base import Rule, StateValues, Steps, epochs_at, horizon_from
from .pooling import Amounts, Draws, differ, numbered
from .rewards import Pay, fit_pay


class _StepTable(NamedTuple):
    """A row for each distinct step."""

    time: Array
    place: Ints
    amount: Floats
    offered: Ints  # the place that accepting leads to, or -1 if nothing was shown
    accepted: Bools
    reward: Floats
    arrival: Ints
    ended: Bools
    draws: Floats


class TableValues(StateValues):
    """A place is known once each choice there that shows no result was tried `tries` times."""

    def __init__(self, tries: int) -> None:
        # of a state's variables
        self._tries = tries
        self._width = 0
        self._numbers: dict[bytes, int] = {}
        self._times = np.ones(1, np.float32)
        self._tally = list[_StepTable]()

    @override
    def add(self, steps: Steps) -> None:
        seen = steps.observation
        shown = steps.observation[:, SHOWN] == 1
        self._width = self._width or _state_width(steps, shown & steps.accepted)
        self._times = np.union1d(self._times, steps.arrival[:, TIME_LEFT])
        self.horizon = horizon_from(self._times)
        here, there = self._keys(seen)
        offered = np.full(len(seen), -1)
        offered[shown] = self._number(there[shown])
        place = self._number(here)
        arrival = self._number(self._keys(steps.arrival)[0])
        before = seen[:, TIME_LEFT], place, seen[:, AMOUNT].astype(float), offered
        new = *before, steps.accepted, steps.reward, arrival, steps.ended, np.ones(len(seen))
        *columns, draws = map(np.concatenate, zip(*self._tally, new, strict=True))
        first, number = numbered(*columns)
        order = np.argsort(-columns[0][first], kind="stable")
        columns = [each[first[order]] for each in columns]
        self._tally = [_StepTable._make([*columns, np.bincount(number, draws)[order]])]

    @override
    def rule(self, exploring: bool) -> Rule:
        phases = np.array([np.frombuffer(key, np.float32)[0] for key in self._numbers])
        plan = _Induction(self._tally[0], phases, self.horizon, self._tries, exploring)

        def look_up(keys: Array) -> Ints:
            numbers = np.array([self._numbers.get(key, -1) for key in keys.tolist()])
            return np.where(numbers < len(phases), numbers, -1)

        return lambda seen: plan.decide(seen, *map(look_up, self._keys(seen)))

    def _keys(self, observations: Array) -> tuple[Array, Array]:
        """Of each observation's place, and of the place that it offers."""
        middle = VARIABLES + self._width
        phase = observations[:, [PHASE_SHARE]]
        here = np.hstack([phase, observations[:, VARIABLES:middle]])
        there = np.hstack([0 * phase, observations[:, middle : middle + self._width]])
        return row_keys(here), row_keys(there)

    def _number(self, keys: Array) -> Ints:
        known = self._numbers
        return np.array([known.setdefault(key, len(known)) for key in keys.tolist()], np.int64)


def _state_width(steps: Steps, taken: Bools) -> int:
    """How many variables a state has: accepting moves that many from the offer to the state."""
    before, after = (each[taken, VARIABLES:] for each in (steps.observation, steps.arrival))
    widths = range(before.shape[1] // 2, 0, -1)
    return next(k for k in widths if np.array_equal(before[:, k : 2 * k], after[:, :k]))


class _Phase(NamedTuple):
    """What was drawn in one phase."""

    places: Bools
    rejections: Draws
    blind_accepts: Draws
    offers: Draws
    amounts: Amounts | None  # if all states share them, and the offers hold only the moves


class _Induction:
    """Backward induction. Tables have a last column for places that never came up."""

    def __init__(
        self, tally: _StepTable, phases: Floats, horizon: int, tries: int, exploring: bool
    ) -> None:
        n_places = len(phases)
        epoch = epochs_at(tally.time, horizon)
        require_memory(24 * horizon * n_places, "a table of the states that afterstate has seen")
        self._horizon = horizon
        self._starts = phases == 0
        self._levels = np.unique(phases)
        self._pay = pay = _pay(tally, epoch, self._starts)
        seen_ends = pay.terminal[np.isfinite(pay.terminal)]
        terminal = np.nan_to_num(pay.terminal, nan=seen_ends.mean() if seen_ends.size else 0)
        own = tally.reward / np.maximum(pay.discount**epoch, 1e-300)
        largest = float(np.abs(own).max()) or 1.0
        # Rounded, so that rewards that differ only by the fit's error count as equal.
        own = np.round((own - tally.ended * terminal[tally.arrival]) / largest, 6) * largest
        self._parts = [_phase(tally, epoch, own, phases == each, pay) for each in self._levels]
        self._visited = np.append(np.bincount(tally.place, minlength=n_places) > 0, False)
        self._known = np.append(np.sum(list(map(_tries, self._parts)), axis=0) >= tries, False)
        # By epoch and place: what arriving is worth at the epoch's end, and what rejecting is.
        self._after, self._reject = np.zeros((2, horizon, n_places + 1))
        self._blind_accept = np.ones((horizon, n_places + 1), bool)
        self._usual_cutoff = np.zeros((horizon, len(self._parts)))
        self._sweep(tally, epoch, terminal, largest if exploring else None)

    def _sweep(self, tally: _StepTable, epoch: Ints, terminal: Floats, hope: float | None) -> None:
        """Fill the tables. With `hope`, a place that is not known pays that in every epoch."""
        horizon = self._horizon
        n_places = len(terminal)
        is_terminal = np.bincount(tally.arrival, tally.ended & (epoch < horizon - 1), n_places) > 0
        worth = terminal
        bounds = np.searchsorted(epoch, np.arange(horizon + 1))
        for now in reversed(range(horizon)):
            # What a place was in this very epoch overrules what it was in others.
            rows = slice(*bounds[now : now + 2])
            shown = np.ones(n_places, bool)
            shown[tally.place[rows]] = tally.offered[rows] >= 0
            ends = is_terminal.copy()
            ends[tally.place[rows]] = False
            self._after[now, :-1], self._after[now, -1] = worth, worth[self._starts].mean()
            # A step that stays within the epoch arrives at a later phase, so those come first.
            for index, phase in reversed(list(enumerate(self._parts))):
                values = self._back_up(now, index, phase, worth, shown)
                has_value = np.isfinite(values)
                usual = values[has_value].mean() if has_value.any() else 0.0
                values = np.where(has_value, values, usual)
                if hope is not None:
                    values = np.where(self._known[:-1], values, hope * (horizon - now + 1))
                worth = np.where(phase.places, values, worth)
            worth = np.where(ends, terminal, self._pay.discount * worth)

    def _back_up(
        self, epoch: int, index: int, phase: _Phase, worth: Floats, shown: Bools
    ) -> Floats:
        """The value of each place of this phase, or NaN."""

        def plain(_: Ints, reward: Floats, after: Ints) -> Floats:
            return reward + worth[after]

        reject = phase.rejections.mean(epoch, plain)
        accept = np.full(len(worth), np.nan)
        if phase.blind_accepts.pooled[0].size:
            accept = phase.blind_accepts.mean(epoch, plain)
            self._blind_accept[epoch, :-1] &= ~(accept < reject)
        # Where nothing was rejected yet, rejecting is taken to be as bad as the worst state.
        floor = np.where(np.isnan(reject), min(worth.min(), 0), reject)
        np.copyto(self._reject[epoch, :-1], floor, where=phase.places)
        blind: Floats = np.fmax(accept, reject)
        place, _, after, count = phase.offers.pooled
        if not place.size:
            return blind
        self._usual_cutoff[epoch, index] = count @ (floor[place] - worth[after]) / count.sum()

        def surplus(place: Ints, reward: Floats, after: Ints) -> Floats:
            cutoff = floor[place] - worth[after]
            if phase.amounts is None:
                return np.maximum(reward - cutoff, 0)
            return phase.amounts.surplus(epoch, cutoff)

        gain = phase.offers.mean(epoch, surplus)
        return np.where(shown & ~np.isnan(gain), floor + gain, blind)

    def decide(self, seen: Array, place: Ints, offered: Ints) -> tuple[Bools, Bools]:
        """In a place that never came up, the cut-off is the mean of those in its phase."""
        epoch = epochs_at(seen[:, TIME_LEFT], self._horizon)
        phase = np.searchsorted(self._levels, seen[:, PHASE_SHARE]).clip(max=len(self._levels) - 1)
        cutoff = self._reject[epoch, place] - self._after[epoch, offered]
        cutoff = np.where(self._visited[place], cutoff, self._usual_cutoff[epoch, phase])
        reward = self._pay.slope * seen[:, AMOUNT].astype(float) + self._pay.level
        accept = np.where(seen[:, SHOWN] == 1, reward >= cutoff, self._blind_accept[epoch, place])
        return accept, self._known[place]


def _tries(phase: _Phase) -> Floats:
    """By place, how often the rarest of its choices that show no result was made."""
    accepts = np.where(phase.offers.counts > 0, np.inf, phase.blind_accepts.counts)
    return np.minimum(accepts, phase.rejections.counts)


def _pay(tally: _StepTable, epoch: Ints, starts: Bools) -> Pay:
    rows = starts[tally.arrival]
    is_offer = (tally.accepted & (tally.offered >= 0))[rows]
    outcome = numbered(tally.place[rows], tally.accepted[rows], tally.arrival[rows])[1]
    kind = np.where(is_offer, 0, outcome + 1)
    end = np.where(tally.ended, tally.arrival, -1)[rows]
    amount = tally.amount[rows] * is_offer
    return fit_pay(
        epoch[rows], amount, kind, end, tally.reward[rows], tally.draws[rows], len(starts)
    )


def _phase(tally: _StepTable, epoch: Ints, own: Floats, places: Bools, pay: Pay) -> _Phase:
    """`own` is each step's reward without the discount and any terminal reward."""

    def draws(rows: Bools, reward: Floats, after: Ints) -> Draws:
        columns = epoch, tally.place, reward, after, tally.draws
        return Draws(*(each[rows] for each in columns), len(places))  # type: ignore[arg-type, call-arg]

    inside = places[tally.place]
    shown = inside & (tally.offered >= 0)
    offer = pay.slope * tally.amount + pay.level
    move = numbered(tally.place[shown], tally.offered[shown])[1]
    is_shared = shown.any() and not differ(offer[shown], tally.draws[shown], epoch[shown], move)
    return _Phase(
        places,
        draws(inside & ~tally.accepted, own, tally.arrival),
        draws(inside & tally.accepted & ~shown, own, tally.arrival),
        draws(shown, offer * (not is_shared), tally.offered),
        Amounts(epoch[shown], offer[shown], tally.draws[shown]) if is_shared else None,
    )
