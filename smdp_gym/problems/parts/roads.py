"""Make a graph or an edge list into one-way roads that can all lead to the destination."""

import os
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

from ...files.source import is_frame
from ...model.data import Start
from ...model.labels import LabelIndex
from ...support.errors import InputError, listing, notify, quote, real_number
from ...support.messages import argument, option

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
    if len(road) == 4:
        # A multigraph's edge is (from, to, key, attributes). A named road ends in its costs.
        time_key = weight if weight else "weight"
        return isinstance(road[3], Mapping) and time_key in road[3]
    return len(road) in (2, 3)


def is_table(roads: Roads) -> bool:
    """Whether this is a file or a data frame."""
    return isinstance(roads, str | os.PathLike) or is_frame(roads)


def one_way_edges(
    roads: Roads,
    weight: Hashable,
    two_way: bool | None,
    encoding: str | None,
    decimal: str | None,
    sheet: str | None,
) -> list[Edge]:
    """Each direction that can be driven, in the order given. The arguments are `routing`'s."""
    if two_way not in (None, True, False):
        raise InputError(argument("two_way") + f" must be True or False, not {quote(two_way)}")

    if hasattr(roads, "is_directed"):
        if not roads.is_directed() and two_way is False:
            raise InputError("an undirected graph has no one-way roads: use a DiGraph")
        edges = _timed(_graph_edges(roads), weight)
        # An undirected graph has listed both directions already.
        two_way = bool(two_way and roads.is_directed())
    elif is_table(roads):
        from ...files.tables.edges import read_edges

        edges = _timed(read_edges(roads, weight, encoding, decimal, sheet), weight)
    else:
        edges = _timed(roads, weight)

    if two_way is None:
        two_way = _assume_two_way(edges)
    return _in_both_directions(edges) if two_way else edges


def _graph_edges(graph: Any) -> list[tuple[Hashable, Hashable, Any]]:
    """`(from, to, attributes)` for each edge that leaves each node of a networkx graph."""
    edges = []
    for junction, neighbours in graph.adjacency():
        for target, between in neighbours.items():
            parallel = between.values() if graph.is_multigraph() else [between]
            edges += [(junction, target, attributes) for attributes in parallel]
    return edges


def _assume_two_way(edges: list[Edge]) -> bool:
    """Whether to take an edge list as two-way, with a notice that says which it is."""
    pairs = {(junction, target) for junction, target, _ in edges if junction != target}
    if any((target, junction) in pairs for junction, target in pairs):
        notify(
            "some roads are listed in both directions, so all were taken as one-way; "
            + option("two_way", True)
            + " makes them two-way"
        )
        return False
    notify(
        "no road is listed in both directions, so all were taken as two-way; "
        + option("two_way", False)
        + " makes them one-way"
    )
    return True


def _in_both_directions(edges: list[Edge]) -> list[Edge]:
    """Each edge, followed by its reverse."""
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
    rows = [_split_edge(edge, position) for position, edge in enumerate(listed)]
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
                known = listing(map(quote, data)) if data else "nothing"
                raise InputError(
                    f"{road} has no {quote(key)}; it has {known} ("
                    + option("weight")
                    + " names one)"
                )
            data = data[key]
        edges.append((junction, target, real_number(f"the time of {road}", _number(data), 0)))
    return edges


def _split_edge(edge: Any, position: int) -> tuple[Hashable, Hashable, Any]:
    """An edge's two ends, and its time or its attributes, which may be empty."""
    try:
        junction, target, *rest = edge
        ends = {junction, target}
        data = rest[-1] if rest else {}
        most_extras = 2 if isinstance(data, Mapping) else 1  # A key may precede attributes.
        if len(rest) > most_extras:
            raise ValueError("too long")
        is_missing = any(end is None or end != end for end in ends)  # NaN differs from itself.
        if isinstance(edge, str) or is_missing:
            raise ValueError("no junction")
    except (TypeError, ValueError):
        raise InputError(f"road {position} must be (from, to, time), not {quote(edge)}") from None
    return junction, target, data


def _number(value: Any) -> Any:
    """`value` as a float if it can be one. JSON's keys and GraphML hold numbers as text."""
    try:
        return value if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return value


def read_delays(delays: Any) -> list[tuple[float, float]]:
    """Pairs of a multiple of a road's time and its probability."""
    if delays is None:
        return [(1.0, 1.0)]
    try:
        given = delays.items() if hasattr(delays, "items") else delays
        pairs = [(_number(multiple), _number(probability)) for multiple, probability in given]
    except (TypeError, ValueError):
        raise InputError(
            argument("delays")
            + " must map multiples of a road's time to their probabilities, such as "
            f'{{"1": 0.9, "5": 0.1}}, not {quote(delays)}'
        ) from None

    for multiple, probability in pairs:
        real_number("a multiple in delays", multiple, 0)
        real_number("a probability in delays", probability, 0, 1)
    total = sum(probability for _, probability in pairs)
    if abs(total - 1) > 1e-8:
        raise InputError(argument("delays") + f": the probabilities sum to {total:.10g}, not 1")
    return pairs


def roads_to(
    edges: list[Edge], destination: Hashable, start: Start
) -> tuple[Roads, Hashable, Start]:
    """The named roads from which the destination can be reached, its label, and the start."""
    junctions = list(dict.fromkeys(end for edge in edges for end in edge[:2]))
    index = LabelIndex(junctions, "junction")
    # A loop of no length is the diagonal of a matrix of distances, not a road.
    edges = [
        (junction, target, time) for junction, target, time in edges if junction != target or time
    ]

    if destination is None:
        dead_ends = set(junctions) - {junction for junction, _, _ in edges}
        if len(dead_ends) != 1:
            raise InputError("say which junction is the destination, with " + option("destination"))
        (goal,) = dead_ends
    else:
        goal = junctions[index.find(destination, "destination")]
    connected = _leading_to(goal, edges)
    if len(connected) == 1:
        raise InputError(f"no road leads to the destination, {quote(goal)}")

    if start is None:
        start = junctions[0]
    start_index = index.get(start)
    if start_index is not None:  # Otherwise it may be a distribution, which the model checks.
        start = junctions[start_index]
        if start == goal or start not in connected:
            problem = "is" if start == goal else "has no way to"
            raise InputError(
                f"the start, {quote(start)}, {problem} the destination; give another "
                + option("start")
            )

    if lost := [junction for junction in junctions if junction not in connected]:
        notify(
            f"junctions with no way to the destination were left out: {listing(map(quote, lost))}"
        )
    return _named_roads(edges, goal, connected), goal, start


def _leading_to(goal: Hashable, edges: list[Edge]) -> set[Hashable]:
    """The junctions from which `goal` can be reached, and `goal` itself."""
    sources = defaultdict(list)
    for junction, target, _ in edges:
        sources[target].append(junction)
    connected = {goal}
    queue = [goal]
    while queue:
        found = set(sources[queue.pop()]) - connected
        connected |= found
        queue += found
    return connected


def _named_roads(edges: list[Edge], goal: Hashable, connected: set[Hashable]) -> Roads:
    """`(from, name, to, time)` for each edge that can be part of a trip to `goal`."""
    roads = []
    n_parallel = Counter[tuple[Hashable, str]]()
    for junction, target, time in edges:
        if junction != goal and target in connected:
            name = f"to {target}"
            n_parallel[junction, name] += 1
            count = n_parallel[junction, name]
            if count > 1:
                name = f"road {count} {name}"
            roads.append((junction, name, target, time))
    return roads
