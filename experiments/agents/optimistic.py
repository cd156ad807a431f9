"""An optimistic tabular learner that assumes nothing about the tasks."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from planners.wrappers.layers import Envs
from smdp_gym.envs.observations import EPOCH, PHASE, STATE
from smdp_gym.support import Ints

from .stepping import step_and_restart

_MEAN = 0
_HOPEFUL = 1
_STALE = 1.1


@dataclass(slots=True, eq=False)
class _ActionValue:
    """What followed each time that a choice was made."""

    count: int = 0
    paid: float = 0.0
    draws: int = 0  # of the offer, if the choice is to accept one
    arrivals: "dict[_Place, int]" = field(default_factory=dict)

    def value(self, kind: int, untried: float, doubt: float = 0.0) -> float:
        """The mean, with `doubt * sqrt(count)` further tries that are worth `untried`."""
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
        self._best = self._worst = self._last_hope = 0.0

    def learn(self, steps: int) -> None:
        """Take about `steps` steps."""
        count = self._env.num_envs
        observations, _ = self._env.reset(seed=self._seed)
        paths: list[list[tuple[_Place, float]]] = [[] for _ in range(count)]
        for _ in range(steps // count):
            seen = [self._note(each) for each in observations.tolist()]
            actions = [self._accepts(place, offer) for place, offer in seen]
            step = step_and_restart(self._env, np.array(actions, np.int64))
            results = step.arrival.tolist(), step.reward.tolist(), step.terminated, step.ended
            for path, (place, offer), accepted, arrival, reward, terminated, ended in zip(
                paths, seen, actions, *results, strict=True
            ):
                choice = offer if accepted else place.reject
                choice.count, choice.paid = choice.count + 1, choice.paid + reward
                if not terminated:
                    after = self._place(arrival)
                    choice.arrivals[after] = choice.arrivals.get(after, 0) + 1
                path.append((place, reward))
                if ended:
                    self._digest(path)
                    path.clear()
            observations = step.observation

    def predict(self, observations: Ints, deterministic: bool = True) -> tuple[Ints, None]:
        """The better choice by the mean values. An untried one is worth what its place is."""
        actions = []
        for each in observations.tolist():
            place = self._places.get((each[STATE], each[PHASE], each[EPOCH])) or _Place()
            offer = place.offers.get(tuple(each)) or _ActionValue()
            usual = place.values[_MEAN]
            actions.append(offer.value(_MEAN, usual) >= place.reject.value(_MEAN, usual))
        return np.array(actions, np.int64), None

    @property
    def _hope(self) -> float:
        return self._best + ((self._best - self._worst) / 2 or 1.0)

    def _place(self, observation: list[int]) -> _Place:
        key = observation[STATE], observation[PHASE], observation[EPOCH]
        return self._places.get(key) or self._places.setdefault(key, _Place([0.0, self._hope]))

    def _note(self, observation: list[int]) -> tuple[_Place, _ActionValue]:
        place = self._place(observation)
        key = tuple(observation)
        offer = place.offers.get(key) or place.offers.setdefault(key, _ActionValue())
        offer.draws = offer.draws + 1
        place.fresh = place.fresh + 1
        return place, offer

    def _accepts(self, place: _Place, offer: _ActionValue) -> bool:
        if not offer.count or not place.reject.count:
            return bool(place.reject.count)
        outlook = _HOPEFUL, self._hope, self._doubt
        return offer.value(*outlook) >= place.reject.value(*outlook)

    def _digest(self, path: list[tuple[_Place, float]]) -> None:
        earned = np.cumsum([reward for _, reward in reversed(path)])
        self._best = max(self._best, float(earned.max()))
        self._worst = min(self._worst, float(earned.min()))
        if self._hope > _STALE * self._last_hope:
            self._sweep()
        else:
            # A backup reads all of a place's offers, so one with many waits for more news.
            due = (place for place, _ in reversed(path) if 2 * place.fresh >= len(place.offers))
            self._back_up(due)

    def _sweep(self) -> None:
        """Back up every place, the latest first. A higher hope must reach abandoned ones too."""
        self._last_hope = self._hope
        keys = sorted(self._places, key=lambda key: key[::-1], reverse=True)
        self._back_up([self._places[key] for key in keys if self._places[key].offers])

    def _back_up(self, places: Iterable[_Place]) -> None:
        hope = self._hope
        outlooks = ((_MEAN, -np.inf, 0.0), 0.0), ((_HOPEFUL, hope, self._doubt), self._prior)
        for place in places:
            offers = place.offers.values()
            place.fresh = 0
            for outlook, prior in outlooks:
                rest = place.reject.value(*outlook)
                total = prior * hope
                count = prior
                for offer in offers:
                    if (value := max(offer.value(*outlook), rest)) > -np.inf:
                        total = total + offer.draws * value
                        count = count + offer.draws
                place.values[outlook[0]] = total / count if count else 0.0
