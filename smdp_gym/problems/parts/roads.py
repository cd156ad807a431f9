"""Make a graph or an edge list into one-way roads that can all lead to the destination."""

import os
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

from ...files.source import is_frame
from ...model.data import Start
from ...model.labels import LabelIndex
from ...support.errors import InputError, listing, notify, quote, real_number

Roads: TypeAlias = Any  # as users give them: a networkx graph, a file, a data frame or a list
Delays: TypeAlias = Mapping[Any, float]  # multiples of a time, as numbers or text -> probability
Edge = tuple[Hashable, Hashable, float]  # from, to, time


def is_network(roads: Roads, weight: Hashable) -> bool:
    """Whether `roads` is a graph or an edge list, rather than a list of named roads."""
    if not isinstance(roads, list):
        return True
    first = roads[0] if roads else None
    if not isinstance(first, Iterable) or isinstance(first, str) or not hasattr(first, "__len__"):
        return False
    road = tuple(first)
    has_key = len(road) == 4 and isinstance(road[3], Mapping) and (weight or "weight") in road[3]
    return has_key or len(road) in (2, 3)


def is_table(roads: Roads) -> bool:
    """Whether this is a file or a data frame."""
    return isinstance(roads, str | os.PathLike) or is_frame(roads)


def one_way_edges(
    roads: Roads, weight: Hashable, two_way: bool | None, *reading: str | None
) -> list[Edge]:
    """Each direction that can be driven, in the order given. `reading` is for `read_edges`."""
    if two_way not in (None, True, False):
        raise InputError(f"two_way must be True or False, not {quote(two_way)}")
    if hasattr(roads, "is_directed"):
        if not roads.is_directed() and two_way is False:
            raise InputError("an undirected graph has no one-way roads: use a DiGraph")
        listed = [
            (junction, target, data)
            for junction, neighbours in roads.adjacency()
            for target, between in neighbours.items()
            for data in (between.values() if roads.is_multigraph() else [between])
        ]
        edges = _timed(listed, weight)
        two_way = bool(two_way and roads.is_directed())
    elif is_table(roads):
        from ...files.tables.edges import read_edges

        edges = _timed(read_edges(roads, weight, *reading), weight)
    else:
        edges = _timed(roads, weight)
    if two_way is None:
        pairs = {edge[:2] for edge in edges if edge[0] != edge[1]}
        two_way = not any(pair[::-1] in pairs for pair in pairs)
        notify(
            "no road is listed in both directions, so all were taken as two-way; "
            "two_way=False makes them one-way"
            if two_way
            else "some roads are listed in both directions, so all were taken as one-way; "
            "two_way=True makes them two-way"
        )
    if not two_way:
        return edges
    # A road that is listed from both ends is one road: a copy would be a free second draw.
    listed_edges = set(edges)
    both = []
    for junction, target, time in edges:
        both.append((junction, target, time))
        if (target, junction, time) not in listed_edges:
            both.append((target, junction, time))
    return both


def _timed(listed: Roads, weight: Hashable) -> list[Edge]:
    """The checked edges, each with its time as a number."""
    rows = []
    for position, edge in enumerate(listed):
        try:
            junction, target, *rest = edge
            ends = {junction, target}
            if len(rest) > 1 + (bool(rest) and isinstance(rest[-1], Mapping)):
                raise ValueError("too long")
            if isinstance(edge, str) or any(end is None or end != end for end in ends):
                raise ValueError("no junction")
        except (TypeError, ValueError):
            problem = f"road {position} must be (from, to, time), not {quote(edge)}"
            raise InputError(problem) from None
        rows.append((junction, target, rest[-1] if rest else {}))
    if not rows:
        raise InputError("the network has no roads")
    if weight is None and all(isinstance(data, Mapping) and not data for *_, data in rows):
        notify("the roads have no times, so each was given a time of 1")
        return [(junction, target, 1.0) for junction, target, _ in rows]
    edges = []
    key = "weight" if weight is None else weight
    for junction, target, data in rows:
        road = f"the road from {quote(junction)} to {quote(target)}"
        if isinstance(data, Mapping):
            if key not in list(data):
                known = listing(map(quote, data)) or "nothing"
                raise InputError(f"{road} has no {quote(key)}; it has {known} (weight= names one)")
            data = data[key]
        edges.append((junction, target, real_number(f"the time of {road}", _number(data), 0)))
    return edges


def _number(value: Any) -> Any:
    """JSON's keys and GraphML's attributes hold numbers as text."""
    try:
        return value if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return value


def read_delays(delays: Any) -> list[tuple[float, float]]:
    """Pairs of a multiple of a road's time and its probability."""
    try:
        pairs = [(1, 1)] if delays is None else getattr(delays, "items", lambda: delays)()
        pairs = [(_number(multiple), _number(probability)) for multiple, probability in pairs]
    except (TypeError, ValueError):
        raise InputError(
            "delays must map multiples of a road's time to their probabilities, such as "
            f'{{"1": 0.9, "5": 0.1}}, not {quote(delays)}'
        ) from None
    for multiple, probability in pairs:
        real_number("a multiple in delays", multiple, 0)
        real_number("a probability in delays", probability, 0, 1)
    if abs((total := sum(probability for _, probability in pairs)) - 1) > 1e-8:
        raise InputError(f"delays: the probabilities sum to {total:.10g}, not 1")
    return pairs


def roads_to(
    edges: list[Edge], destination: Hashable, start: Start
) -> tuple[Roads, Hashable, Start]:
    """The named roads from which the destination can be reached, its label, and the start."""
    junctions = list(dict.fromkeys(end for edge in edges for end in edge[:2]))
    index = LabelIndex(junctions, "junction")
    # A loop of no length is the diagonal of a matrix of distances, not a road.
    edges = [edge for edge in edges if edge[0] != edge[1] or edge[2]]
    if destination is None:
        ends = set(junctions) - {edge[0] for edge in edges}
        if len(ends) != 1:
            raise InputError("say which junction is the destination, with destination=")
        (goal,) = ends
    else:
        goal = junctions[index.find(destination, "destination")]
    sources = defaultdict(list)
    for junction, target, _ in edges:
        sources[target].append(junction)
    reached = {goal}
    queue = [goal]
    while queue:
        found = set(sources[queue.pop()]) - reached
        reached |= found
        queue += found
    if len(reached) == 1:
        raise InputError(f"no road leads to the destination, {quote(goal)}")
    start = junctions[0] if start is None else start
    if (at := index.get(start)) is not None:
        start = junctions[at]
        if start == goal or start not in reached:
            problem = "is" if start == goal else "has no way to"
            raise InputError(
                f"the start, {quote(start)}, {problem} the destination; give another start="
            )
    if lost := [junction for junction in junctions if junction not in reached]:
        notify(
            f"junctions with no way to the destination were left out: {listing(map(quote, lost))}"
        )
    roads = []
    seen = Counter[tuple[Hashable, str]]()
    for junction, target, time in edges:
        if junction != goal and target in reached:
            name = f"to {target}"
            seen[junction, name] += 1
            name = name if (count := seen[junction, name]) == 1 else f"road {count} {name}"
            roads.append((junction, name, target, time))
    return roads, goal, start
