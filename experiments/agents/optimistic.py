"""An optimistic tabular learner that assumes nothing about the tasks."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from planners.wrappers.layers import Envs
from smdp_gym.envs.observations import EPOCH, PHASE, STATE
from smdp_gym.support import Ints

from .stepping import step_and_restart

# The indices of a place's two values.
_MEAN = 0
_OPTIMISTIC = 1
_STALE = 1.1  # Once the optimistic value has grown by this factor, every place is backed up.


@dataclass(slots=True, eq=False)
class _ActionValue:
    """What followed each time that a choice was made."""

    count: int = 0
    paid: float = 0.0  # the sum of the rewards
    draws: int = 0  # of the offer, if the choice is to accept one
    arrivals: "dict[_Place, int]" = field(default_factory=dict)

    def value(self, kind: int, untried: float, doubt: float = 0.0) -> float:
        """The mean of the reward plus the next place's value of this `kind`.

        It counts `doubt * sqrt(count)` imagined tries too, each of which is worth `untried`.
        """
        if not self.count:
            return untried
        total = self.paid + sum(count * each.values[kind] for each, count in self.arrivals.items())
        if not doubt:
            return total / self.count
        imagined = doubt * math.sqrt(self.count)
        return (total + imagined * untried) / (self.count + imagined)


@dataclass(slots=True, eq=False)
class _Place:
    """A state, phase and epoch, before its offer is drawn. All rejections there are alike."""

    values: list[float] = field(default_factory=lambda: [0.0, 0.0])
    offers: dict[tuple[int, ...], _ActionValue] = field(default_factory=dict)
    reject: _ActionValue = field(default_factory=_ActionValue)
    fresh: int = 0  # draws since its last backup


class Optimistic:
    """Counts every draw that it sees, and acts greedily on values that are optimistic.

    After each episode it backs up the places that it visited, last to first. A choice that it has
    not tried is worth more than any episode has earned. A place with n draws also has the share
    `prior / (n + prior)` of that, for the draws that it may not have seen yet. A choice tried n
    times counts `doubt * sqrt(n)` further tries as worth that, in case it was unlucky.
    """

    def __init__(self, env: Envs, seed: int, prior: float, doubt: float) -> None:
        self._env = env
        self._seed = seed
        self._prior = prior
        self._doubt = doubt
        self._places: dict[tuple[int, int, int], _Place] = {}
        # The most and the least that an episode has earned, from any of its steps on.
        self._best = 0.0
        self._worst = 0.0
        self._untried_at_last_sweep = 0.0

    def learn(self, steps: int) -> None:
        """Take about `steps` steps."""
        count = self._env.num_envs
        observations, _ = self._env.reset(seed=self._seed)
        paths: list[list[tuple[_Place, float]]] = [[] for _ in range(count)]
        for _ in range(steps // count):
            seen = [self._count_draw(each) for each in observations.tolist()]
            actions = [self._accepts(place, offer) for place, offer in seen]
            step = step_and_restart(self._env, np.array(actions, np.int64))

            for path, (place, offer), accepted, arrival, reward, terminated, ended in zip(
                paths,
                seen,
                actions,
                step.arrival.tolist(),
                step.reward.tolist(),
                step.terminated,
                step.ended,
                strict=True,
            ):
                choice = offer if accepted else place.reject
                choice.count += 1
                choice.paid += reward
                if not terminated:
                    after = self._place(arrival)
                    choice.arrivals[after] = choice.arrivals.get(after, 0) + 1
                path.append((place, reward))
                if ended:
                    self._learn_from_episode(path)
                    path.clear()
            observations = step.observation

    def predict(self, observations: Ints, deterministic: bool = True) -> tuple[Ints, None]:
        """The better choice by the mean values. An untried one is worth what its place is."""
        actions = []
        unknown_place = _Place()
        unknown_offer = _ActionValue()
        for each in observations.tolist():
            place = self._places.get((each[STATE], each[PHASE], each[EPOCH]), unknown_place)
            offer = place.offers.get(tuple(each), unknown_offer)
            usual = place.values[_MEAN]
            actions.append(offer.value(_MEAN, usual) >= place.reject.value(_MEAN, usual))
        return np.array(actions, np.int64), None

    @property
    def _untried(self) -> float:
        """The optimistic value of what has not been tried: more than any episode has earned."""
        bonus = (self._best - self._worst) / 2
        return self._best + (bonus if bonus else 1.0)

    def _place(self, observation: list[int]) -> _Place:
        """The observation's place, which is added if it is new."""
        key = observation[STATE], observation[PHASE], observation[EPOCH]
        place = self._places.get(key)
        if place is None:
            place = _Place(values=[0.0, self._untried])
            self._places[key] = place
        return place

    def _count_draw(self, observation: list[int]) -> tuple[_Place, _ActionValue]:
        """Note that this offer was drawn. Gives its place, and the value of accepting it."""
        place = self._place(observation)
        key = tuple(observation)
        offer = place.offers.get(key)
        if offer is None:
            offer = _ActionValue()
            place.offers[key] = offer
        offer.draws += 1
        place.fresh += 1
        return place, offer

    def _accepts(self, place: _Place, offer: _ActionValue) -> bool:
        """The choice in training: first try rejecting, then accepting, and then be optimistic."""
        if not place.reject.count:
            return False
        if not offer.count:
            return True
        untried = self._untried
        accept = offer.value(_OPTIMISTIC, untried, self._doubt)
        reject = place.reject.value(_OPTIMISTIC, untried, self._doubt)
        return accept >= reject

    def _learn_from_episode(self, path: list[tuple[_Place, float]]) -> None:
        """`path` has the place and the reward of each step."""
        earned = np.cumsum([reward for _, reward in reversed(path)])
        self._best = max(self._best, float(earned.max()))
        self._worst = min(self._worst, float(earned.min()))
        if self._untried > _STALE * self._untried_at_last_sweep:
            self._sweep()
        else:
            # A backup reads all of a place's offers, so one with many waits for more news.
            due = (place for place, _ in reversed(path) if 2 * place.fresh >= len(place.offers))
            self._back_up(due)

    def _sweep(self) -> None:
        """Back up every place, the latest first. More optimism must reach abandoned ones too."""
        self._untried_at_last_sweep = self._untried
        # A key reads (state, phase, epoch), so backwards it sorts by time.
        keys = sorted(self._places, key=lambda key: key[::-1], reverse=True)
        self._back_up([self._places[key] for key in keys if self._places[key].offers])

    def _back_up(self, places: Iterable[_Place]) -> None:
        """Set each place's values to the mean, over its draws, of the better choice."""
        best_case = self._untried
        # The kind of value, what an untried choice is worth, the doubt, and the imagined draws.
        outlooks = (
            (_MEAN, -np.inf, 0.0, 0.0),
            (_OPTIMISTIC, best_case, self._doubt, self._prior),
        )
        for place in places:
            place.fresh = 0
            for kind, untried, doubt, prior in outlooks:
                reject = place.reject.value(kind, untried, doubt)
                total = prior * best_case
                count = prior
                for offer in place.offers.values():
                    value = max(offer.value(kind, untried, doubt), reject)
                    if value > -np.inf:
                        total += offer.draws * value
                        count += offer.draws
                place.values[kind] = total / count if count else 0.0
