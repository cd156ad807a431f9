"""The paper's routing example (section II-A1). The paper gives no numbers; these are ours."""

import os
from collections.abc import Hashable, Iterable, Iterator, Mapping
from itertools import islice, pairwise
from typing import Any, Literal, NamedTuple

import numpy as np

from ..model.builders.rows import listed_order, stage_from_labelled_rows
from ..model.core import Model, assemble
from ..model.data import Start, stage_at
from ..model.diagnostics import notify_typing_slips
from ..model.distribution import Distribution
from ..model.ends import longest_episode
from ..model.labels import LabelIndex, Labels
from ..model.stage import Stage
from ..support.arrays import Bools, Floats, Ints
from ..support.errors import InputError, listing, notify, quote, real_number
from ..support.messages import argument, option
from ..support.output import PathLike
from .parts.roads import Delays, Roads, is_network, is_table, one_way_edges, read_delays, roads_to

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

# A junction, a road, the next junction, a probability and a reward.
_Outcome = tuple[Hashable, Hashable, Hashable, float, float | Distribution]

_SETTLED = 1e-14  # A value that changes by less than this share has converged.
_SPARE_EPOCHS = 20_000  # How many roads a trip may take beyond one for each junction.


def routing(
    roads: PathLike | Iterable[object] = "town",
    destination: Hashable = None,
    horizon: int | Literal["auto"] | None = "auto",
    late_cost: float | None = None,
    *,
    start: Start = None,
    discount: float = 1.0,
    weight: Hashable = None,
    delays: Delays | None = None,
    two_way: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Model:
    """A driver who sees each road's congestion only at its turn. It is `SMDPRouting-v0`.

    Args:
        roads: `"town"`, `"three-exits"`, or a list of `(junction, name, next junction, costs)`
            in the order in which the driver passes them. `costs` is a number, a mapping of costs
            to probabilities, or a list of such pairs. Or a network: a networkx graph, or an edge
            list of `(from, to, time)` as tuples, a data frame or a file.
        destination: By default the one junction that no road leaves.
        horizon: The most roads that a trip can take. `"auto"` is the longest trip, or with loops
            twice the number of junctions; for a network, so many that more change no value.
            None sets no limit.
        late_cost: Paid by a trip that has not arrived by then. By default the dearest road's
            cost times the number of junctions, which is more than finishing could cost.
            It is the model's terminal reward, so it stays when `replace` shortens the horizon.
        start: By default the first road's junction.
        discount: What a cost counts for if it comes one road later.
        weight: The attribute or column that holds a network's times.
        delays: Multiples of a road's time, with their probabilities, such as `{1: 0.9, 5: 0.1}`.
        two_way: Whether an edge can be driven both ways. A graph says so itself. An edge list is
            two-way, unless it lists some road in both directions.
        encoding: Of a text file, as in `read_table`.
        decimal: A file's decimal mark, where its cells leave it open.
        sheet: The sheet of a workbook.

    Returns:
        The model, whose states are junctions and whose rewards are minus the costs.

    Raises:
        InputError: If a road is malformed, or the destination is unclear or out of reach.

    Example:
        >>> from smdp_gym import routing
        >>> edges = [("a", "b", 2), ("b", "c", 3), ("a", "c", 9)]
        >>> routing(edges, "c", delays={1: 0.9, 5: 0.1}, two_way=True).actions
        ('to b', 'to a', 'to c')
    """
    if isinstance(roads, Mapping) and all(isinstance(edge, tuple) for edge in roads):
        roads = [(*edge[:2], time) for edge, time in roads.items()]
    roads = _resolved(roads)

    if not is_network(roads, weight):
        if weight is not None or two_way:
            raise InputError(
                option("weight")
                + " and "
                + option("two_way")
                + " are for a graph or a list of (from, to, time)"
            )
        return _model(_outcomes(roads, delays), destination, horizon, late_cost, start, discount)

    edges = one_way_edges(roads, weight, two_way, encoding, decimal, sheet)
    named, destination, start = roads_to(edges, destination, start)
    rows = _outcomes(named, delays)
    # Its horizon is a stand-in: `_values` finds its values for any number of roads.
    unlimited = _model(rows, destination, horizon=1, late_cost=None, start=start, discount=discount)
    if is_table(roads):
        notify_typing_slips(unlimited)

    ample = None if horizon is None else _ample_horizon(unlimited)
    if horizon == "auto":
        if ample is None:
            raise InputError(
                f"the best trip may circle for over {_SPARE_EPOCHS:,} roads, waiting for a clear "
                "one; give a " + option("horizon")
            )
        if late_cost is None:
            return unlimited.replace(horizon=ample)
        horizon = ample

    model = _model(rows, destination, horizon, late_cost, start, discount)
    if ample is not None:
        _notify_if_limited(model, unlimited, ample)
    return model


def _notify_if_limited(model: Model, unlimited: Model, ample_horizon: int) -> None:
    """Say so if `model`'s horizon or late cost changes what the trip costs."""
    if model.horizon is None:
        return
    value = _value(model, min(model.horizon, ample_horizon + _SPARE_EPOCHS))
    unlimited_value = _value(unlimited, ample_horizon)
    if not np.isclose(value, unlimited_value, rtol=1e-9, atol=0):
        notify(
            f"with a horizon of {model.horizon:,} roads and its late cost, the trip costs "
            f"{-value:.10g}; with no limit it costs {-unlimited_value:.10g}"
        )


def _model(
    rows: list[_Outcome],
    destination: Hashable,
    horizon: int | Literal["auto"] | None,
    late_cost: float | None,
    start: Start,
    discount: float,
) -> Model:
    """The model with these outcomes. The other arguments are those of `routing`."""
    stage, junctions, names = stage_from_labelled_rows(rows, listed_order)
    goal = _destination(destination, junctions, stage.transitions.is_terminal)
    if not stage.transitions.is_terminal[goal]:
        # A trip ends at the destination, so the roads that leave it are dropped.
        rows = [row for row in rows if row[0] != junctions[goal]]
        if all(target != junctions[goal] for _, _, target, _, _ in rows):
            raise InputError(f"no road leads to the destination, {quote(destination)}")
        stage, junctions, names = stage_from_labelled_rows(rows, listed_order)
        goal = _destination(destination, junctions, stage.transitions.is_terminal)

    if horizon == "auto":
        transitions = stage.transitions
        longest = longest_episode(transitions.outcome_state, transitions.next_state, len(junctions))
        horizon = longest if longest else 2 * len(junctions)  # With loops, there is no longest.

    if horizon is None and discount == 1:
        if late_cost is not None:
            raise InputError(
                "with no horizon a trip is never late: leave out " + argument("late_cost")
            )
        late_cost = 0.0
    if late_cost is None:
        dearest = float(np.abs(stage.reward_range()).max())
        late_cost = len(junctions) * dearest
    terminal_rewards = np.full(len(junctions), -real_number("late_cost", late_cost))
    terminal_rewards[goal] = 0

    if start is None:
        start = rows[0][0]  # the first road's junction
    return assemble([stage], junctions, names, horizon, start, terminal_rewards, discount)


def _resolved(roads: Roads) -> Roads:
    """What the user gave as a graph, a table or a list. A name gives its list of roads."""
    if isinstance(roads, str) and roads in NETWORKS:
        return NETWORKS[roads]
    if isinstance(roads, str | os.PathLike):
        if os.path.exists(roads):
            return roads
    elif hasattr(roads, "is_directed") or is_table(roads):
        return roads
    elif isinstance(roads, Iterable):
        return list(roads)
    known = ", ".join(map(repr, NETWORKS))
    raise InputError(
        argument("roads")
        + f" must be {known}, a list of roads, a graph or an existing file, not {quote(roads)}"
    )


def _outcomes(roads: Roads, delays: Delays | None) -> list[_Outcome]:
    """A row for each named road, cost and delay."""
    rows = []
    multiples = read_delays(delays)
    for position, road in enumerate(roads):
        try:
            junction, name, target, costs = road
            for cost, probability in _cost_pairs(costs):
                amount = cost if isinstance(cost, Distribution) else float(cost)
                for multiple, share in multiples:
                    reward = -multiple * amount
                    rows.append((junction, name, target, float(probability) * share, reward))
        except (TypeError, ValueError):
            raise InputError(
                f"road {position} must be (junction, name, next junction, {{cost: probability}}), "
                f"not {quote(road)}"
            ) from None
    return rows


def _cost_pairs(costs: Any) -> Iterable[tuple[Any, Any]]:
    """A road's costs with their probabilities, from a mapping, a list of pairs or a single cost."""
    if isinstance(costs, Mapping):
        return costs.items()
    if isinstance(costs, Iterable):
        return costs
    return [(costs, 1)]


def _destination(given: Hashable, junctions: Labels, dead_end: Bools) -> int:
    """The destination's index: the `given` junction, or else the one dead end."""
    ends = np.flatnonzero(dead_end).tolist()
    if given is None and not ends:
        raise InputError(
            "a road leaves every junction, so say which is the destination, with "
            + option("destination")
        )
    index = LabelIndex(junctions, "junction")
    goal = ends[0] if given is None else index.find(given, "destination")
    if set(ends) - {goal}:
        raise InputError(
            f"no road leaves {listing(quote(junctions[end]) for end in ends)}, and only the "
            "destination may be a dead end"
        )
    return int(goal)


def _ample_horizon(model: Model) -> int | None:
    """The horizon beyond which no junction's value changes, or None if that is out of reach.

    No bound in the number of junctions will do: under delays it can pay to circle for a clear road.
    """
    steps = islice(pairwise(_values(model)), model.n_states + _SPARE_EPOCHS)
    for horizon, (values, longer) in enumerate(steps):
        if np.allclose(values, longer, rtol=_SETTLED, atol=0):
            return max(horizon, 1)
    return None


def _value(model: Model, horizon: int) -> float:
    """The optimal value from the start, with `horizon` roads to go."""
    values = next(islice(_values(model), horizon, None))
    return float(model.start @ values)


class _RoadsInPhase(NamedTuple):
    """The outcomes of the roads that are viewed in one phase."""

    states: Ints  # the junctions that have such a road
    owner: Ints  # (n,) each outcome's junction, by its place in `states`
    next_state: Ints  # (n,)
    probability: Floats  # (n,)
    reward: Floats  # (n,)


def _phases_backwards(stage: Stage) -> list[_RoadsInPhase]:
    """The stage's outcomes by phase, with the last phase first."""
    transitions = stage.transitions
    reward = stage.outcome_rewards()
    phase = transitions.pair_phase[transitions.outcome_pair]
    order = np.argsort(-phase, kind="stable")
    phases = []
    for rows in np.split(order, np.flatnonzero(np.diff(phase[order])) + 1):
        states, owner = np.unique(transitions.outcome_state[rows], return_inverse=True)
        next_state = transitions.next_state[rows]
        probability = transitions.probability[rows]
        phases.append(_RoadsInPhase(states, owner, next_state, probability, reward[rows]))
    return phases


def _values(model: Model) -> Iterator[Floats]:
    """(n_states,) the optimal values with 0, 1, 2, ... roads to go, by backward induction."""
    stage = stage_at(model, 0).expanded()
    phases = _phases_backwards(stage)
    values = model.terminal_rewards
    while True:
        yield values
        # What the later phases are worth. The last road has none, so it cannot be rejected.
        continuation = np.where(stage.transitions.is_active, -np.inf, 0.0)
        for phase in phases:
            accepting = phase.reward + model.discount * values[phase.next_state]
            rejecting = continuation[phase.states][phase.owner]
            best = np.maximum(accepting, rejecting)
            continuation[phase.states] = np.bincount(phase.owner, phase.probability * best)
        values = continuation
