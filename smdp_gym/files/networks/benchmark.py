"""The text format of Topaloglu's airline networks, which `read_network` describes."""

import math
import re
from collections.abc import Iterator

import numpy as np

from ...model.network import PROBABILITY_SLACK, Request, ResourceNetwork
from ...support.arrays import Floats
from ...support.errors import InputError, quote
from ...support.memory import require_memory

_HUB = 0
_WORDS_AN_ENTRY = 6  # [ from to class ] probability
_GAP = r"(?:\s|#[^\r\n]*+)*+"  # white space and comments
_COUNT = rf"{_GAP}[0-9]++[ \t]*+(?=[#\r\n])"
FIRST_COUNT = re.compile(_COUNT)
# Two counts and a flight, with which no table or map starts.
OPENING = re.compile(rf"{_COUNT}{_COUNT}{_GAP}[0-9]++[ \t]++[0-9]++[ \t]++[0-9]")

Itinerary = tuple[int, ...]  # from, to, class


class _Lines:
    """The words of each line that has any, and errors that name the latest line."""

    def __init__(self, text: str) -> None:
        self.number = 0
        self.rest = self._words(text)

    def _words(self, text: str) -> Iterator[list[str]]:
        for self.number, line in enumerate(re.split("\r\n?|\n", text), 1):
            without_comment = line.partition("#")[0]
            words = without_comment.replace("[", " [ ").replace("]", " ] ").split()
            if words:
                yield words

    def take(self, what: str, count: int | None = None) -> list[str]:
        """The words of the next line, which should hold `what`, in `count` words if given."""
        words = next(self.rest, None)
        if words is None:
            raise InputError(f"the file ends before {what}")
        if count not in (None, len(words)):
            raise self.error(f"expected {what}, not {quote(' '.join(words))}")
        return words

    def count(self, what: str) -> int:
        """The positive whole number that stands alone on the next line."""
        (word,) = self.take(what, count=1)
        return self.whole(word, what, least=1)

    def whole(self, word: str, what: str, least: int = 0) -> int:
        if not re.fullmatch(r"[0-9]{1,15}(\.0*)?", word) or float(word) < least:
            raise self.error(
                f"{what} must be a whole number of at least {least}, not {quote(word)}"
            )
        return int(float(word))

    def error(self, problem: str) -> InputError:
        return InputError(f"line {self.number}: {problem}")


def read_benchmark(text: str) -> ResourceNetwork:
    """The network that `text` describes."""
    lines = _Lines(text)
    horizon = lines.count("the number of epochs")
    capacities = _flights(lines)
    offered = _itineraries(lines, capacities)
    require_memory(32 * horizon * len(offered), f"a network of {horizon:,} epochs")
    places = {itinerary: place for place, itinerary in enumerate(offered)}
    spelled = {tuple(map(str, itinerary)): place for itinerary, place in places.items()}
    chances = np.array([_epoch(lines, epoch, horizon, spelled) for epoch in range(horizon)])
    if next(lines.rest, None) is not None:
        raise lines.error(f"the file goes on after its {horizon} epochs")
    requests = [
        Request(uses, fare, chances[:, places[itinerary]], _name(itinerary))
        for itinerary, (uses, fare) in offered.items()
    ]
    return ResourceNetwork(capacities, requests, horizon)


def _name(itinerary: Itinerary | tuple[str, ...]) -> str:
    origin, destination, fare_class = itinerary
    return f"{origin}-{destination} class {fare_class}"


def _number(word: str) -> float:
    """The number in `word`, or NaN. Python alone would accept 1_000."""
    try:
        return math.nan if "_" in word else float(word)
    except ValueError:
        return math.nan


def _flights(lines: _Lines) -> dict[str, int]:
    """The seats of each flight, by a name such as "1-0"."""
    capacities = dict[str, int]()
    count = lines.count("the number of flights")
    for place in range(1, count + 1):
        *ends, seats = lines.take(f"flight {place} of {count} (from, to, capacity)", 3)
        leg = "-".join(str(lines.whole(each, "an airport")) for each in ends)
        if leg in capacities:
            raise lines.error(f"flight {quote(leg)} is listed twice")
        capacities[leg] = lines.whole(seats, f"the capacity of {quote(leg)}")
    return capacities


def _itineraries(
    lines: _Lines, capacities: dict[str, int]
) -> dict[Itinerary, tuple[dict[str, int], float]]:
    """The seats that each one takes, and its fare."""
    offered: dict[Itinerary, tuple[dict[str, int], float]] = {}
    count = lines.count("the number of itineraries")
    for place in range(1, count + 1):
        *words, fare = lines.take(f"itinerary {place} of {count} (from, to, class, fare)", 4)
        itinerary = tuple(lines.whole(each, "an airport or a class") for each in words)
        what = f"request {quote(_name(itinerary))}"
        origin, end, _ = itinerary
        if itinerary in offered:
            raise lines.error(f"{what} is listed twice")
        if not math.isfinite(_number(fare)):
            raise lines.error(f"{what}: the fare must be a finite number, not {quote(fare)}")
        legs = [f"{origin}-{end}"]
        if legs[0] not in capacities and _HUB not in (origin, end):
            legs = [f"{origin}-{_HUB}", f"{_HUB}-{end}"]
        for leg in legs:
            if leg not in capacities:
                raise lines.error(f"{what} needs flight {quote(leg)}, which is not listed")
        offered[itinerary] = dict.fromkeys(legs, 1), float(fare)
    return offered


def _epoch(lines: _Lines, epoch: int, horizon: int, places: dict[tuple[str, ...], int]) -> Floats:
    """(n_itineraries,) probabilities, from the next line.

    `places` has each itinerary's index, by its three words. Every itinerary must be given, or a
    line that was cut short would pass.
    """
    first, *words = lines.take(f"the probabilities of epoch {epoch} (it states {horizon} epochs)")
    if first != str(epoch):
        raise lines.error(f"expected the line of epoch {epoch}, but it starts with {quote(first)}")
    chances = [math.nan] * len(places)
    for start in range(0, len(words), _WORDS_AN_ENTRY):
        entry = words[start : start + _WORDS_AN_ENTRY]
        if len(entry) < _WORDS_AN_ENTRY or entry[0] != "[" or entry[4] != "]":
            found = quote(" ".join(entry))
            raise lines.error(f"expected [ from to class ] and a probability, not {found}")
        key = tuple(entry[1:4])
        place = places.get(key)
        chance = _number(entry[5])
        if place is None:
            raise lines.error(f"request {quote(_name(key))} is not among the itineraries")
        if not math.isnan(chances[place]):
            raise lines.error(f"request {quote(_name(key))} has two probabilities")
        if not 0 <= chance <= 1:
            raise lines.error(
                f"request {quote(_name(key))}: the probability must be from 0 to 1, not "
                f"{quote(entry[5])}"
            )
        chances[place] = chance

    for key, place in places.items():
        if math.isnan(chances[place]):
            raise lines.error(f"request {quote(_name(key))} has no probability in epoch {epoch}")
    total = sum(chances)
    if total > 1 + PROBABILITY_SLACK:
        raise lines.error(f"the probabilities of epoch {epoch} sum to {total:.10g}, more than 1")
    return np.array(chances)
