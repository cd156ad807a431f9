"""Turn rows of outcomes into checked stages."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...support.arrays import Array, Bools, Floats, Ints, distinct, offsets, run_starts
from ...support.errors import InputError, notify, quote
from ...support.memory import within_memory
from ...support.messages import argument
from ..distribution import Distribution, mixture, origin_of, parts_of
from ..labels import Label, Labels, Names, index_labels, numeric_values, place_of
from ..rewards import Distributions, Level, Rewards, SharedRewards, Support
from ..stage import Stage
from ..transitions import Transitions

SUM_TOLERANCE = 1e-8
# Sums this close to 1 are left as they are, so that a model keeps its bits through a file.
_ROUNDING = 1e-14
_KEY_LIMIT = 2**63  # Keys for sorting must fit in an int64.
_PEAK_BYTES_A_ROW = 250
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
        """The rows that `index` selects, by position or as a mask."""
        return Rows(
            state=self.state[index],
            action=self.action[index],
            next_state=self.next_state[index],
            probability=self.probability[index],
            reward=self.reward[index],
            unseen=None if self.unseen is None else self.unseen[index],
        )


def viewing_order(rows: Rows, names: Names) -> Ints:
    """A key for each row that sorts its state's actions into viewing order.

    If all of a state's action labels are numbers they ascend; otherwise they keep the order in
    which they first appear in that state.
    """
    value = numeric_values(names.actions)
    rank_of_action = np.argsort(np.argsort(value, kind="stable")).astype(np.int32)
    order = rank_of_action.take(rows.action)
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
        _, pair = np.unique(pair, return_inverse=True)  # Number only the pairs that occur.

    # The first row of each pair, sorted by state and then by position.
    n_rows = len(pair)
    first_row = np.full(pair.max() + 1, n_rows, np.int32)
    np.minimum.at(first_row, pair, np.arange(n_rows, dtype=np.int32))
    leaders = first_row[first_row < n_rows]
    leaders = leaders[np.lexsort((leaders, rows.state[leaders]))]

    # A pair's phase is its distance from its state's first pair.
    state = rows.state[leaders]
    first_of_state = np.searchsorted(state, state)
    phase = np.zeros_like(first_row)
    phase[pair[leaders]] = np.arange(len(state)) - first_of_state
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
    indexed, names = _indexed_rows(rows)
    keys = order(indexed, names)
    stage = stage_from_rows(indexed, keys, names)

    has_distributions = indexed.reward.dtype == object
    if has_distributions and not independent:
        origins = [origin_of(r) if isinstance(r, Distribution) else 0 for r in indexed.reward]
        notify_one_distribution(indexed, np.array(origins), keys, names)
    return stage, names.states, names.actions


def _indexed_rows(rows: Iterable[Row]) -> tuple[Rows, Names]:
    """The user's rows with indices in place of labels, and those labels."""
    # Labels are numbered as they appear at first, and put in index order at the end.
    states: dict[Label, int] = {}
    actions: dict[Label, int] = {}
    indices = []
    probabilities = []
    rewards = []
    if not isinstance(rows, Iterable):
        raise InputError(argument("rows") + f" must be a list of outcomes, not {quote(rows)}")
    for position, row in enumerate(within_memory(rows, _PEAK_BYTES_A_ROW, "rows")):
        try:
            state, action, next_state, probability, reward = row
            if state != state or action != action or next_state != next_state:
                raise ValueError("a label is NaN")
            source = states.setdefault(state, len(states))
            target = states.setdefault(next_state, len(states))
            choice = actions.setdefault(action, len(actions))
            indices.append((source, choice, target))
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
    sources, choices, targets = np.array(indices).T
    indexed = Rows(
        state=state_index[sources],
        action=action_index[choices],
        next_state=state_index[targets],
        probability=np.array(probabilities),
        reward=np.array(rewards),
    )
    return indexed, Names(state_labels, action_labels)


def stage_from_rows(rows: Rows, order: Ints, names: Names) -> Stage:
    """Sort, check and merge `rows`. `order` is equal within a pair and sorts a state's pairs."""
    if rows.reward.dtype == object:
        return _stage_with_distributions(rows, order, names)

    index, first = _sort(rows, order, len(names.states))
    leaders = index[first]  # one row of each pair
    transitions = Transitions(
        first_pair=offsets(np.bincount(rows.state[leaders], minlength=len(names.states))),
        action=rows.action[leaders].astype(np.int32),
        first_outcome=np.append(first, len(index)).astype(np.int32),
        next_state=rows.next_state.take(index).astype(np.int32, copy=False),
        probability=rows.probability.take(index),
    )
    if rows.unseen is not None:
        transitions = transitions.marked(rows.unseen[leaders])
    stage = Stage(transitions, Rewards(rows.reward.take(index)))

    check_probabilities(transitions, names)
    check_rewards(stage, names)
    stage = _merged(stage)
    return replace(stage, transitions=normalised(stage.transitions)).coarsened()


def _stage_with_distributions(rows: Rows, order: Ints, names: Names) -> Stage:
    """The stage of rows in which some rewards are distributions.

    Each move that draws from one is first built as if it paid 0, and then given its distribution.
    """
    move = _move_keys(rows.state, rows.action, rows.next_state, names)
    is_distribution = np.fromiter(
        (isinstance(each, Distribution) for each in rows.reward), bool, len(move)
    )
    fixed = np.where(is_distribution, 0.0, rows.reward).astype(np.float64)

    # All the rows of those moves, sorted by move. An invalid row is left to the usual checks.
    valid = (rows.probability > 0) & (rows.probability < np.inf) & np.isfinite(fixed)
    drawn = np.flatnonzero(valid & np.isin(move, move[is_distribution & valid]))
    drawn = drawn[np.argsort(move[drawn], kind="stable")]
    first = run_starts(move[drawn])
    distributions = _one_distribution_a_move(rows, drawn, first)

    fixed[drawn] = 0.0
    stage = stage_from_rows(rows._replace(reward=fixed), order, names)
    if not len(drawn):
        return stage

    # The one outcome that each of those moves has become.
    transitions = stage.transitions
    action = transitions.action[transitions.outcome_pair]
    outcome_move = _move_keys(transitions.outcome_state, action, transitions.next_state, names)
    by_move = np.argsort(outcome_move)
    outcomes = by_move[np.searchsorted(outcome_move, move[drawn[first]], sorter=by_move)]
    return _with_distributions(stage, outcomes, distributions)


def _move_keys(state: Ints, action: Ints, next_state: Ints, names: Names) -> Ints:
    """A number that identifies each (state, action, next state)."""
    pair = state.astype(np.int64) * len(names.actions) + action
    return pair * len(names.states) + next_state


def _one_distribution_a_move(rows: Rows, drawn: Ints, first: Ints) -> Array:
    """The distribution of each move, whose rows start at `first` among the `drawn` ones.

    A move with several rows pays their mixture, so that a rank stays a position in one support.
    """
    distributions = rows.reward[drawn[first]]
    sizes = np.diff(first, append=len(drawn))
    mixtures: dict[Hashable, Distribution] = {}  # Equal mixtures are made once.
    for move in np.flatnonzero(sizes > 1).tolist():
        group = drawn[first[move] : first[move] + sizes[move]]
        shares = rows.probability[group] / rows.probability[group].sum()
        parts = list(zip(shares.tolist(), rows.reward[group], strict=True))
        key = tuple((share, _comparable(reward)) for share, reward in parts)
        mixed = mixtures.get(key)
        if mixed is None:
            mixed = mixture(parts)
            mixtures[key] = mixed
        distributions[move] = mixed
    return distributions


def _comparable(reward: Distribution | float) -> Hashable:
    """`reward` in a form that compares by value, which a `Distribution` itself does not."""
    return parts_of(reward) if isinstance(reward, Distribution) else reward


def _with_distributions(stage: Stage, outcomes: Ints, distributions: Array) -> Stage:
    """The stage in which these outcomes pay these distributions, one each."""
    n_outcomes = stage.transitions.n_outcomes
    used, scales, shifts = zip(*map(parts_of, distributions), strict=True)
    amount = np.array(stage.outcome_rewards())
    amount[outcomes] = shifts
    scale = np.zeros(n_outcomes)
    scale[outcomes] = scales

    # Comparing two supports takes long, so each object is looked up once.
    supports = dict[Support, int]()
    number_by_id = {id(each): supports.setdefault(each, len(supports)) for each in distinct(used)}
    support = np.full(n_outcomes, -1, np.int32)
    support[outcomes] = [number_by_id[id(each)] for each in used]

    shared = Distributions(tuple(supports), support, scale)
    return Stage(stage.transitions, SharedRewards(amount, Level.OUTCOME, shared))


def _sort(rows: Rows, order: Ints, n_states: int) -> tuple[Ints, Ints]:
    """Sort `rows` by state, order, next state and reward.

    Returns the rows' indices in that order, and the positions among those where each pair starts.
    """
    # One integer key stands for the first three. It is built in place, to save memory.
    key = rows.state.astype(np.int64)
    key *= int(order.max(initial=0)) + 1
    key += order
    row_bits = len(key).bit_length()
    if not _has_room(key, n_states, row_bits):
        _, key = np.unique(key, return_inverse=True)  # Number only the pairs that occur.
    can_hold_row = _has_room(key, n_states, row_bits)
    key *= n_states
    key += rows.next_state

    if can_hold_row:  # With the row's number in its low bits, a key needs no slower argsort.
        key <<= row_bits
        key |= np.arange(len(key), dtype=np.int32)
        key.sort()
        index = key & (2**row_bits - 1)
        key >>= row_bits
    else:
        index = np.argsort(key)
        key = key[index]

    # Rows with equal keys are sorted by reward, and then by probability.
    repeats = key[1:] == key[:-1]
    if repeats.any():
        tied = np.flatnonzero(np.append(repeats, False) | np.append(False, repeats))
        ties = index[tied]
        index[tied] = ties[np.lexsort((rows.probability[ties], rows.reward[ties], key[tied]))]

    key //= n_states  # Without the next state, it identifies the pair.
    return index, run_starts(key)


def _has_room(pair_key: Ints, n_states: int, row_bits: int) -> bool:
    """Whether a next state and a row's number can be packed below each of these keys."""
    n_keys = (int(pair_key.max(initial=0)) + 1) * n_states
    return (n_keys << row_bits) < _KEY_LIMIT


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
    off = np.abs(sums - 1) > tolerance
    if off.any():
        pair = int(np.argmax(off))
        raise InputError(
            f"{_place(transitions, names, pair)}: the probabilities sum to {sums[pair]:.10g}, not 1"
        )


def check_rewards(stage: Stage, names: Names, what: str = "a reward") -> None:
    """Raise unless every reward is finite."""
    finite = np.isfinite(stage.rewards.amount)
    if finite.all():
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
    # Sorted like this, rows of one state with one origin are neighbours.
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

    found = twins.argmax()
    place = place_of(names.states[rows.state[one[found]]], names.epoch)
    first = quote(names.actions[rows.action[one[found]]])
    second = quote(names.actions[rows.action[other[found]]])
    notify(
        f"{place}: actions {first} and {second} "
        "use one Distribution, but each action draws its own value from it. If they should share "
        'one draw, put it in the state: see "Storage at one price" in the cookbook. If the draws '
        "are independent, make a separate Distribution for each action"
    )
    return True
