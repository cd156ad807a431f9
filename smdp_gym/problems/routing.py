"""The paper's routing example (section II-A1). The paper gives no numbers; these are ours."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from ..model.build import listed_order, stage_from_labelled_rows
from ..model.core import Model, assemble
from ..model.depth import longest_episode
from ..model.labels import LabelIndex
from ..support.errors import InputError, listing, quote, real_number

NETWORKS: dict[str, list[tuple[str, str, str, dict[int, float]]]] = {
    "three-exits": [
        ("street", "Exit 1", "destination", {10: 0.5, 30: 0.5}),
        ("street", "Exit 2", "destination", {8: 0.7, 40: 0.3}),
        ("street", "Exit 3", "destination", {5: 0.6, 35: 0.4}),
    ],
    "town": [
        ("Home", "High Street", "Market", {6: 0.5, 11: 0.3, 22: 0.2}),
        ("Home", "Mill Lane", "Mill", {7: 0.6, 15: 0.4}),
        ("Home", "Ring Road", "Station", {14: 0.7, 30: 0.3}),
        ("Market", "Old Bridge", "Harbour", {5: 0.4, 10: 0.3, 24: 0.3}),
        ("Market", "Arcade", "Station", {5: 0.6, 13: 0.4}),
        ("Market", "Church Hill", "Park", {9: 0.8, 12: 0.2}),
        ("Mill", "Ford", "Park", {4: 0.5, 18: 0.5}),
        ("Mill", "Canal Road", "Station", {7: 0.7, 12: 0.3}),
        ("Station", "Tunnel", "Office", {6: 0.5, 12: 0.2, 28: 0.3}),
        ("Station", "Dock Road", "Harbour", {4: 0.7, 9: 0.3}),
        ("Park", "Avenue", "Office", {8: 0.6, 20: 0.4}),
        ("Park", "Terrace", "Harbour", {3: 0.5, 8: 0.5}),
        ("Harbour", "Swing Bridge", "Office", {4: 0.6, 19: 0.4}),
        ("Harbour", "Quay", "Office", {9: 0.8, 14: 0.2}),
    ],
}


def routing(
    roads: str | Iterable[Sequence[Any]] = "town",
    destination: Any = None,
    horizon: int | Literal["auto"] | None = "auto",
    late_cost: float | None = None,
    *,
    start: Any = None,
    discount: float = 1.0,
) -> Model:
    """A driver who sees each road's congestion only at its turn. It is `SMDPRouting-v0`.

    Args:
        roads: `"town"`, `"three-exits"`, or a list of `(junction, name, next junction, costs)`
            in the order in which the driver passes them. `costs` is a number, a mapping of costs
            to probabilities, or a list of such pairs.
        destination: By default the one junction that no road leaves.
        horizon: The most roads that a trip can take. `"auto"` is the longest trip, or with loops
            twice the number of junctions.
        late_cost: Paid by a trip that has not arrived by then. By default the dearest road's
            cost times the number of junctions, which is more than finishing could cost.
        start: By default the first road's junction.
    """
    rows = _outcomes(roads)
    stage, junctions, names = stage_from_labelled_rows(rows, listed_order)
    goal = _destination(destination, junctions, stage.transitions.n_available == 0)
    if stage.transitions.n_available[goal]:
        rows = [row for row in rows if row[0] != junctions[goal]]
        if all(row[2] != junctions[goal] for row in rows):
            raise InputError(f"no road leads to the destination, {quote(destination)}")
        stage, junctions, names = stage_from_labelled_rows(rows, listed_order)
        goal = _destination(destination, junctions, stage.transitions.n_available == 0)
    if horizon == "auto":
        edges = stage.transitions.outcome_state, stage.transitions.next_state
        horizon = longest_episode(*edges, len(junctions)) or 2 * len(junctions)
    if late_cost is None:
        late_cost = len(junctions) * float(np.abs(stage.reward).max())
    terminal_rewards = np.full(len(junctions), -real_number("late_cost", late_cost))
    terminal_rewards[goal] = 0
    start = rows[0][0] if start is None else start
    return assemble([stage], junctions, names, horizon, start, terminal_rewards, discount)


def _outcomes(roads: Any) -> list[tuple[Any, ...]]:
    if isinstance(roads, str) and roads in NETWORKS:
        roads = NETWORKS[roads]
    if isinstance(roads, str) or not isinstance(roads, Iterable):
        known = ", ".join(map(repr, NETWORKS))
        raise InputError(f"roads must be {known} or a list of roads, not {quote(roads)}")
    rows = []
    for position, road in enumerate(roads):
        try:
            junction, name, target, costs = road
            costs = costs.items() if isinstance(costs, Mapping) else costs
            for cost, chance in costs if isinstance(costs, Iterable) else [(costs, 1)]:
                rows.append((junction, name, target, float(chance), -float(cost)))
        except (TypeError, ValueError):
            raise InputError(
                f"road {position} must be (junction, name, next junction, {{cost: probability}}), "
                f"not {quote(road)}"
            ) from None
    return rows


def _destination(given: Any, junctions: Sequence[Any], dead_end: Any) -> int:
    ends = np.flatnonzero(dead_end).tolist()
    if given is None and not ends:
        raise InputError("a road leaves every junction, so say which is the destination=")
    goal = (
        ends[0] if given is None else LabelIndex(junctions, "junction").find(given, "destination")
    )
    if set(ends) - {goal}:
        raise InputError(
            f"no road leaves {listing(quote(junctions[end]) for end in ends)}, and only the "
            "destination may be a dead end"
        )
    return int(goal)
