"""Turn rows of outcomes into checked stages."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...support.arrays import Array, Bools, Floats, Ints, distinct, offsets, run_starts
from ...support.errors import InputError, notify, quote
from ...support.memory import within_memory
from ..distribution import Distribution, mixture, origin_of, parts_of
from ..labels import Label, Labels, Names, index_labels, numeric_values, place_of
from ..rewards import Distributions, Level, Rewards, SharedRewards, Support
from ..stage import Stage
from ..transitions import Transitions

SUM_TOLERANCE = 1e-8
# Sums this close to 1 are left as they are, so that a model keeps its bits through a file.
_ROUNDING = 1e-14
_KEY_LIMIT = 2**63
# A table of all states and actions is made only up to this many entries a row.
_DENSE_PAIRS = 8

Row: TypeAlias = Sequence[Any]  # One outcome as the user writes it.


class Rows(NamedTuple):
    """One outcome a row, by index."""

    state: Ints
    action: Ints
    next_state: Ints
    probability: Floats
    reward: Array  # of floats, or of objects if some are distributions
    unseen: Bools | None = None  # The same throughout a pair.

    def take(self, index: Array) -> "Rows":
        return Rows(*(column[index] for column in self if column is not None))  # type: ignore[arg-type]


def viewing_order(rows: Rows, names: Names) -> Ints:
    """A key for each row that sorts its state's actions into viewing order.

    If all of a state's action labels are numbers they ascend; otherwise they keep the order in
    which they first appear in that state.
    """
    value = numeric_values(names.actions)
    order = np.argsort(np.argsort(value, kind="stable")).astype(np.int32).take(rows.action)
    is_text = np.isnan(value)
    if not is_text.any():
        return order
    listed = listed_order(rows, names)
    if is_text.all():
        return listed
    has_text = np.zeros(len(names.states), bool)
    has_text[rows.state[is_text[rows.action]]] = True
    return np.where(has_text[rows.state], listed, order)


def listed_order(rows: Rows, names: Names) -> Ints:
    """Each row's phase, if a state's actions are viewed in the order of their first rows."""
    pair = rows.state.astype(np.int64) * len(names.actions) + rows.action
    if len(names.states) * len(names.actions) > _DENSE_PAIRS * len(pair):
        pair = np.unique(pair, return_inverse=True)[1]
    first_row = np.full(pair.max() + 1, len(pair), np.int32)
    np.minimum.at(first_row, pair, np.arange(len(pair), dtype=np.int32))
    leaders = first_row[first_row < len(pair)]
    leaders = leaders[np.lexsort((leaders, rows.state[leaders]))]
    phase = np.zeros_like(first_row)
    state = rows.state[leaders]
    phase[pair[leaders]] = np.arange(len(state)) - np.searchsorted(state, state)
    return phase.take(pair)


def stage_from_labelled_rows(
    rows: Iterable[Row],
    order: Callable[[Rows, Names], Ints] = viewing_order,
    *,
    independent: bool = True,
) -> tuple[Stage, Labels, Labels]:
    """The stage, states and actions of `(state, action, next_state, probability, reward)` rows.

    Unless the draws are known to be `independent`, two actions with one distribution get a notice.
    """
    states: dict[Label, int] = {}
    actions: dict[Label, int] = {}
    indices = []
    probabilities = []
    rewards = []
    if not isinstance(rows, Iterable):
        raise InputError(f"rows must be a list of outcomes, not {quote(rows)}")
    for position, row in enumerate(within_memory(rows, 250, "rows")):
        try:
            state, action, next_state, probability, reward = row
            if state != state or action != action or next_state != next_state:
                raise ValueError("a label is NaN")
            source = states.setdefault(state, len(states))
            target = states.setdefault(next_state, len(states))
            indices.append((source, actions.setdefault(action, len(actions)), target))
            probabilities.append(float(probability))
            rewards.append(reward if isinstance(reward, Distribution) else float(reward))
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(
                f"row {position} must be (state, action, next_state, probability, reward), "
                f"not {quote(row)} ({error})"
            ) from None
    if not indices:
        raise InputError("rows is empty: a model needs at least one outcome")
    state_labels, state_index = index_labels(list(states))
    action_labels, action_index = index_labels(list(actions))
    origin, choice, landing = np.array(indices).T
    indexed = Rows(
        state_index[origin],
        action_index[choice],
        state_index[landing],
        np.array(probabilities),
        np.array(rewards),
    )
    names = Names(state_labels, action_labels)
    stage = stage_from_rows(indexed, keys := order(indexed, names), names)
    if not independent and indexed.reward.dtype == object:
        origin = np.array([origin_of(r) if isinstance(r, Distribution) else 0 for r in rewards])
        notify_one_distribution(indexed, origin, keys, names)
    return stage, state_labels, action_labels


def stage_from_rows(rows: Rows, order: Ints, names: Names) -> Stage:
    """Sort, check and merge `rows`. `order` is equal within a pair and sorts a state's pairs."""
    if rows.reward.dtype == object:
        return _stage_with_distributions(rows, order, names)
    index, first = _sort(rows, order, len(names.states))
    leaders = index[first]
    transitions = Transitions(
        offsets(np.bincount(rows.state[leaders], minlength=len(names.states))),
        rows.action[leaders].astype(np.int32),
        np.append(first, len(index)).astype(np.int32),
        rows.next_state.take(index).astype(np.int32, copy=False),
        rows.probability.take(index),
    ).marked(None if rows.unseen is None else rows.unseen[leaders])
    stage = Stage(transitions, Rewards(rows.reward.take(index)))
    check_probabilities(transitions, names)
    check_rewards(stage, names)
    stage = _merged(stage)
    return replace(stage, transitions=normalised(stage.transitions)).coarsened()


def _stage_with_distributions(rows: Rows, order: Ints, names: Names) -> Stage:
    """The stage of rows in which some rewards are distributions."""

    def moves(state: Ints, action: Ints, next_state: Ints) -> Ints:
        pair = state.astype(np.int64) * len(names.actions) + action
        return pair * len(names.states) + next_state

    move = moves(*rows[:3])
    rewards = rows.reward.copy()
    is_drawn = np.fromiter((isinstance(each, Distribution) for each in rewards), bool, len(move))
    plain = np.where(is_drawn, 0.0, rewards).astype(np.float64)
    valid = (rows.probability > 0) & (rows.probability < np.inf) & np.isfinite(plain)
    drawn = np.flatnonzero(valid & np.isin(move, move[is_drawn & valid]))
    drawn = drawn[np.argsort(move[drawn], kind="stable")]
    first = run_starts(move[drawn])
    # The outcomes of an action that share a next state become one, so that ranks stay positions.
    mixtures: dict[Hashable, Distribution] = {}
    for low, high in zip(first.tolist(), [*first[1:].tolist(), len(drawn)], strict=False):
        if high - low > 1:
            group = drawn[low:high]
            shares = (rows.probability[group] / rows.probability[group].sum()).tolist()
            parts = list(zip(shares, rewards[group], strict=True))
            key = tuple((p, parts_of(r) if isinstance(r, Distribution) else r) for p, r in parts)
            rewards[group[0]] = mixtures.get(key) or mixtures.setdefault(key, mixture(parts))
    plain[drawn] = 0.0
    stage = stage_from_rows(rows._replace(reward=plain), order, names)
    if not len(drawn):
        return stage
    transitions = stage.transitions
    supports = dict[Support, int]()
    action = transitions.action[transitions.outcome_pair]
    own = moves(transitions.outcome_state, action, transitions.next_state)
    by_move = np.argsort(own)
    outcomes = by_move[np.searchsorted(own, move[drawn[first]], sorter=by_move)]
    used, scales, shifts = zip(*map(parts_of, rewards[drawn[first]]), strict=True)
    reward = np.array(stage.outcome_rewards())
    scale = np.zeros(len(own))
    reward[outcomes] = shifts
    scale[outcomes] = scales
    # Comparing two supports takes long, so each object is looked up once.
    numbers = {id(each): supports.setdefault(each, len(supports)) for each in distinct(used)}
    support = np.full(len(own), -1, np.int32)
    support[outcomes] = [numbers[id(each)] for each in used]
    shared = Distributions(tuple(supports), support, scale)
    return Stage(transitions, SharedRewards(reward, Level.OUTCOME, shared))


def _sort(rows: Rows, order: Ints, n_states: int) -> tuple[Ints, Ints]:
    """What sorts `rows` by state, order, next state and reward, and where each pair then starts."""
    key = rows.state.astype(np.int64)
    key *= int(order.max(initial=0)) + 1
    key += order
    row_bits = len(key).bit_length()
    if (int(key.max(initial=0)) + 1) * n_states << row_bits >= _KEY_LIMIT:
        key = np.unique(key, return_inverse=True)[1]
    packable = (int(key.max(initial=0)) + 1) * n_states << row_bits < _KEY_LIMIT
    key *= n_states
    key += rows.next_state
    if packable:  # With the row's number in its low bits, a key needs no slower argsort.
        key <<= row_bits
        key |= np.arange(len(key), dtype=np.int32)
        key.sort()
        index = key & (2**row_bits - 1)
        key >>= row_bits
    else:
        index = np.argsort(key)
        key = key[index]
    repeats = key[1:] == key[:-1]
    if repeats.any():
        tied = np.flatnonzero(np.append(repeats, False) | np.append(False, repeats))
        ties = index[tied]
        index[tied] = ties[np.lexsort((rows.probability[ties], rows.reward[ties], key[tied]))]
    key //= n_states
    return index, run_starts(key)


def _merged(stage: Stage) -> Stage:
    """Merge outcomes equal in next state and reward, and drop those of probability 0."""
    old = stage.transitions
    reward = stage.rewards.amount
    is_copy = np.zeros(old.n_outcomes, bool)
    is_copy[1:] = (old.next_state[1:] == old.next_state[:-1]) & (reward[1:] == reward[:-1])
    is_copy[old.first_outcome[:-1]] = False
    if not is_copy.any() and old.probability.all():
        return stage
    first = np.flatnonzero(~is_copy)
    probability = np.add.reduceat(old.probability, first)
    if not probability.all():
        first = first[probability > 0]
        probability = probability[probability > 0]
    new = replace(
        old,
        first_outcome=np.searchsorted(first, old.first_outcome).astype(np.int32),
        next_state=old.next_state[first],
        probability=probability,
    )
    return Stage(new, Rewards(reward[first]))


def normalised(transitions: Transitions) -> Transitions:
    """Rescale the pairs whose probabilities miss 1 by more than float64 rounding."""
    sums = transitions.sum_by_pair(transitions.probability)
    off = np.abs(sums - 1) > _ROUNDING
    if not off.any():
        return transitions
    scale = np.repeat(np.where(off, sums, 1.0), np.diff(transitions.first_outcome))
    return replace(transitions, probability=transitions.probability / scale)


def check_probabilities(
    transitions: Transitions, names: Names, tolerance: float = SUM_TOLERANCE
) -> None:
    """Raise unless each pair's probabilities are a distribution."""
    probability = transitions.probability
    if not probability.min(initial=0) >= 0:
        outcome = np.argmin(probability >= 0)
        raise InputError(
            f"{_place(transitions, names, transitions.outcome_pair[outcome])}: a probability "
            f"cannot be negative or NaN, and one is {probability[outcome]}"
        )
    with np.errstate(over="ignore"):
        sums = transitions.sum_by_pair(probability)
    if (off := np.abs(sums - 1) > tolerance).any():
        pair = int(np.argmax(off))
        raise InputError(
            f"{_place(transitions, names, pair)}: the probabilities sum to {sums[pair]:.10g}, not 1"
        )


def check_rewards(stage: Stage, names: Names, what: str = "a reward") -> None:
    """Raise unless every reward is finite."""
    if (finite := np.isfinite(stage.rewards.amount)).all():
        return
    index = int(np.argmin(finite))
    if stage.rewards.is_by_state:
        place = place_of(names.states[index], names.epoch)
    else:
        pair = index if stage.rewards.level == Level.PAIR else stage.transitions.outcome_pair[index]
        place = _place(stage.transitions, names, pair)
    raise InputError(f"{place}: {what} must be finite, and one is {stage.rewards.amount[index]}")


def _place(transitions: Transitions, names: Names, pair: int) -> str:
    return names.place(transitions.pair_state[pair], transitions.action[pair])


def notify_one_distribution(rows: Rows, origin: Ints, order: Ints, names: Names) -> bool:
    """Give a notice if two actions of a state, not both unseen, pay from one `Distribution`.

    `origin` is each row's `origin_of`, or 0 for a fixed reward. `order` sorts a state's actions
    into viewing order. Returns whether there was a notice.
    """
    drawn = np.flatnonzero((origin != 0) & (rows.probability > 0))
    drawn = drawn[np.lexsort((order[drawn], origin[drawn], rows.state[drawn]))]
    one = drawn[:-1]
    other = drawn[1:]
    twins = (rows.state[one] == rows.state[other]) & (origin[one] == origin[other])
    twins &= rows.action[one] != rows.action[other]
    if rows.unseen is not None:
        last = np.zeros(len(names.states), order.dtype)
        np.maximum.at(last, rows.state, order)
        shown = ~rows.unseen & (order < last[rows.state])
        twins &= shown[one] | shown[other]
    if not twins.any():
        return False
    pair = [one[twins.argmax()], other[twins.argmax()]]
    first, second = (quote(names.actions[action]) for action in rows.action[pair])
    notify(
        f"{place_of(names.states[rows.state[pair[0]]], names.epoch)}: actions {first} and {second} "
        "use one Distribution, but each action draws its own value from it. If they should share "
        'one draw, put it in the state: see "Storage at one price" in the cookbook. If the draws '
        "are independent, make a separate Distribution for each action"
    )
    return True
