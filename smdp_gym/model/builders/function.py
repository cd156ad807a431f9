"""Find a problem's states and stages by asking the user's function about one state at a time."""

import sys
from array import array
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, count
from typing import Any

import numpy as np

from ...support.arrays import Array, Ints
from ...support.errors import InputError, listing, quote, real_number, whole_number
from ...support.memory import require_memory, within_memory
from ...support.messages import Placeholder, argument, message_of, option
from ...support.output import Progress
from ..data import is_labelled
from ..distribution import Distribution, origin_of, parts_of
from ..labels import Label, LabelIndex, Labels, Names, compact, index_labels, place_of
from ..stage import Stage, share
from ..tuples import without_numpy
from .guards import NESTING, SharedSupports, blame, bounded, has_outgrown, refuse_outcomes
from .rows import Row, Rows, notify_one_distribution, stage_from_rows

_LARGEST_BATCH = 256  # states
_PEAK_BYTES_A_ROW = 60
_PEAK_BYTES_A_STATE = 200
_PEAK_BYTES_A_VALUE = 60
_BYTES_AN_EPOCH = 1000
_GROWTH_TO_CHECK = 1.2  # Free memory is checked again once the estimate has grown by this factor.
# A batch of states is smaller while it brings more values of new distributions than this.
_VALUES_A_BATCH = 2**20
# The first 64 labels are all measured, as each may be twice the last. After those, every 64th is.
_MEASURE_EVERY = 64
# A label this many times the size of the first is a history that keeps getting longer.
_SWOLLEN = 500
_NO_NUMBER = (TypeError, ValueError, OverflowError)
_MANY_DISTRIBUTIONS = (
    "the function gives many different distributions; make one outside it, and shift or scale that"
)
_EVERY_EPOCH = ". Every state is asked about in every epoch: return {} where one cannot occur"
_LISTS = (list, tuple)


@dataclass(frozen=True)
class Unseen:
    """An action whose outcome is not shown: the agent takes it or passes it, and the draw follows.

    Args:
        outcomes: Its `(next_state, probability, reward)` outcomes, for `Model.from_function`.

    Raises:
        InputError: From `from_function`, if the outcomes are malformed.

    Example:
        >>> import planners
        >>> from smdp_gym import Model, Unseen
        >>> def actions(state):
        ...     bet = Unseen([("done", 0.5, 10), ("done", 0.5, 0)])
        ...     return {"bet": bet, "keep": [("done", 1, 4)]} if state == "start" else {}
        >>> planners.solve(Model.from_function(actions, 1, start="start")).value
        5.0
    """

    outcomes: Iterable[Row]


class _Answers:
    """What the function said about one epoch, for the first `len(n_pairs)` states."""

    def __init__(self, epoch: int | None) -> None:
        self.epoch = epoch
        self.n_pairs: list[int] = []  # by state
        self.action: list[int] = []  # by pair
        self.end: list[int] = []  # by pair: one past its last outcome
        self.next_state: list[int] = []
        self.probability = array("d")
        self.reward = array("d")
        self.distributions: dict[int, Distribution] = {}  # by outcome
        self.origins = array("q")  # of each of those, before equal ones were merged
        self.unseen: list[int] = []  # pairs

    def rows(self, state_index: Ints, action_index: Ints) -> tuple[Rows, Ints]:
        """The rows under the final indices, and each one's phase."""
        n_pairs = _integers(self.n_pairs)
        sizes = np.diff(_integers(self.end), prepend=0)  # the number of outcomes, by pair
        pairs = np.arange(len(sizes))
        first_pair = np.cumsum(n_pairs) - n_pairs
        phase = pairs - np.repeat(first_pair, n_pairs)

        reward: Array = np.frombuffer(self.reward)
        if self.distributions:
            reward = reward.astype(object)
            for outcome, distribution in self.distributions.items():
                reward[outcome] = distribution

        rows = Rows(
            state=state_index.repeat(n_pairs).repeat(sizes),
            action=action_index[_integers(self.action)].repeat(sizes),
            next_state=state_index[_integers(self.next_state)],
            probability=np.frombuffer(self.probability),
            reward=reward,
            unseen=np.isin(pairs, self.unseen).repeat(sizes) if self.unseen else None,
        )
        return rows, phase.repeat(sizes)

    def unwrap(self, outcomes: Iterable[Row] | Unseen) -> Iterable[Row]:
        """The next pair's outcomes, from a generator or the like. `Unseen` marks that pair."""
        if isinstance(outcomes, Unseen):
            self.unseen.append(len(self.end))
            return self.unwrap(outcomes.outcomes)
        return bounded(outcomes, "the outcomes")

    def repeats(self, other: "_Answers") -> bool:
        """Whether the two epochs are alike."""
        columns = ("reward", "probability", "next_state", "end", "action", "n_pairs", "unseen")
        if any(getattr(self, name) != getattr(other, name) for name in columns):
            return False
        if self.distributions.keys() != other.distributions.keys():
            return False
        return all(
            parts_of(distribution) == parts_of(other.distributions[outcome])
            for outcome, distribution in self.distributions.items()
        )


class _Explorer:
    """A breadth-first search, whose queue is the list of the states found so far."""

    def __init__(
        self, function: Callable[..., object], seeds: list[Label], limit: int | None
    ) -> None:
        self.function = function
        self.limit = limit  # The most states to find. With None, the seeds are all there is.
        self.states = seeds
        self.index = dict(zip(seeds, count()))
        self.actions: dict[Label, int] = {}
        # Whether some state is a named tuple, so that equal states may be of different classes.
        self.has_fields = any(hasattr(kind, "_fields") for kind in set(map(type, seeds)))
        self.n_asked = 0
        self.n_rows = 0
        self.n_bytes_checked = 0
        self.supports = SharedSupports()
        self.batch = 1  # the number of states to ask about between two checks

    def catch_up(self, answers: _Answers, progress: Progress) -> None:
        """Ask about every state that this epoch has not seen, including those that it leads to."""
        while len(answers.n_pairs) < len(self.states):
            done = len(answers.n_pairs)
            n_rows = len(answers.next_state)
            n_met = self.supports.n_met
            self._ask(answers, done)

            n_new_values = self.supports.n_met - n_met
            if n_new_values > _VALUES_A_BATCH:
                self.batch = max(self.batch // 2, 1)
            else:
                self.batch = min(2 * self.batch, _LARGEST_BATCH)

            self.n_asked += len(answers.n_pairs) - done
            self.n_rows += len(answers.next_state) - n_rows
            progress.update(self.n_asked)
            self._check_growth()

    def _ask(self, answers: _Answers, first: int) -> None:
        """Ask about a batch of states, from the index `first` on, and add to `answers`.

        This loop runs once for each outcome. So it reads only local names, and leaves whatever
        can wait to `_store_batch`.
        """
        function = self.function
        states = self.states
        find = self.index.get
        epoch = answers.epoch
        targets = answers.next_state
        ends = answers.end
        n_pairs = answers.n_pairs
        actions: list[Label] = []
        probabilities: list[float] = []
        rewards: list[Any] = []
        end = len(targets)
        has_fields = self.has_fields

        for source in range(first, first + self.batch):
            if source == len(states):
                break
            state = states[source]
            try:
                offered = function(state) if epoch is None else function(state, epoch)
            except Exception as error:  # The user's code may do anything.
                advice = "" if epoch is None else _EVERY_EPOCH
                blame(error, place_of(state, epoch), "the function", advice)
            if type(offered) is not dict:
                offered = _as_dict(offered, state, epoch)

            outcomes: Any
            for action, outcomes in offered.items():
                try:
                    rows = outcomes if type(outcomes) in _LISTS else answers.unwrap(outcomes)
                    for next_state, probability, reward in rows:
                        target = find(next_state)
                        if target is None:
                            # What cannot happen finds no state; its row is dropped later.
                            target = self._add(next_state) if probability else source
                            has_fields = self.has_fields
                        elif has_fields and type(next_state) is not type(states[target]):
                            _require_same_fields(next_state, states[target])
                        targets.append(target)
                        probabilities.append(probability)
                        rewards.append(reward)
                    start = end
                    end = len(targets)
                    if end == start:
                        raise ValueError("it is empty")
                except Exception as error:
                    place = f"{place_of(state, epoch)}, action {quote(action)}"
                    refuse_outcomes(error, place, outcomes)
                actions.append(action)
                ends.append(end)
            n_pairs.append(len(offered))

        self._store_batch(answers, actions, probabilities, rewards)

    def _store_batch(
        self,
        answers: _Answers,
        actions: list[Label],
        probabilities: list[float],
        rewards: list[Any],
    ) -> None:
        """Add a batch's actions (by pair), and its probabilities and rewards (by outcome)."""
        for action in dict.fromkeys(actions):
            self.actions.setdefault(action, len(self.actions))
        answers.action += map(self.actions.__getitem__, actions)
        self._store(answers, answers.probability, probabilities, "a probability must be a number")

        # A distribution is kept aside, and a 0 holds its place among the numbers.
        if Distribution in set(map(type, rewards)):
            for place, reward in enumerate(rewards):
                if type(reward) is Distribution:
                    answers.distributions[len(answers.reward) + place] = self.supports.share(reward)
                    answers.origins.append(origin_of(reward))
                    rewards[place] = 0.0
        self._store(answers, answers.reward, rewards, "a reward must be a number or a Distribution")

    def _store(
        self, answers: _Answers, column: "array[float]", given: list[float], rule: str
    ) -> None:
        """Append numbers to `column`. Anything else is refused, with its place and the `rule`."""
        with suppress(*_NO_NUMBER):
            return column.fromlist(given)

        # That failed and added nothing, so find the culprit one value at a time.
        for value in given:
            try:
                column.append(value)
            except _NO_NUMBER:
                pair = bisect_right(answers.end, len(column))
                pair_ends = list(accumulate(answers.n_pairs))
                state = self.states[bisect_right(pair_ends, pair)]
                action = list(self.actions)[answers.action[pair]]
                raise InputError(
                    f"{place_of(state, answers.epoch)}, action {quote(action)}: {rule}, "
                    f"not {quote(value)}"
                ) from None

    def _add(self, state: Label) -> int:
        """Queue a newly found state, and return its index."""
        if state != state:
            raise InputError("a next state is NaN")
        if self.limit is None:
            raise InputError(f"the next state {quote(state)} is not among " + option("states"))

        index = len(self.states)
        self.index[state] = index
        self.states.append(state)
        if isinstance(state, tuple) and type(state) is not tuple:
            self.has_fields = True

        is_measured = index < _MEASURE_EVERY or index % _MEASURE_EVERY == 0
        if is_measured and has_outgrown(state, self.states[0]):
            raise InputError(NESTING)
        if index >= self.limit:
            limit = option("max_states", Placeholder(f"{self.limit:,}"))
            remedy = "raise " + argument("max_states")
            raise self._growing("there are more than " + limit + " states", remedy)
        return index

    def _check_growth(self) -> None:
        """Raise if the labels keep getting longer, or the problem will not fit in memory."""
        states = self.states
        is_long_search = self.limit is not None and len(states) > _LARGEST_BATCH
        if is_long_search and sys.getsizeof(states[-1]) > _SWOLLEN * sys.getsizeof(states[0]):
            remedy = "give them as " + option("states")
            raise self._growing("the states' labels keep getting longer", remedy)

        n_bytes = _PEAK_BYTES_A_ROW * self.n_rows + _PEAK_BYTES_A_STATE * len(states)
        drawn_bytes = _PEAK_BYTES_A_VALUE * self.supports.n_values
        if n_bytes + drawn_bytes > _GROWTH_TO_CHECK * self.n_bytes_checked:
            self.n_bytes_checked = n_bytes + drawn_bytes
            cause = _MANY_DISTRIBUTIONS if drawn_bytes > n_bytes else self._latest()
            what = f"this problem, at {len(states):,} states ({cause}),"
            require_memory(self.n_bytes_checked, what)

    def _latest(self) -> str:
        return f"the latest are {listing(map(quote, self.states[-3:]))}"

    def _growing(self, cause: str, remedy: str) -> InputError:
        """The error for a search that seems to have no end."""
        return InputError(
            cause
            + f"; {self._latest()}. States are explored whatever the horizon, so bound "
            + "anything that would grow for ever, or "
            + remedy
        )


def explore(
    function: Callable[..., object], epochs: int | None, start: Any, states: object, max_states: int
) -> tuple[tuple[Stage, ...], Labels, Labels]:
    """The stages, states and actions of `function`, which takes the epoch if there are `epochs`.

    Every state is asked about in every epoch, even where the start cannot reach it by then. A
    state left out would pass for terminal, and give wrong values from any other start.
    """
    if not callable(function):
        raise InputError(
            argument("actions") + f" must be a function of the state, not {quote(function)}"
        )
    max_states = whole_number("max_states", max_states, 1)
    if states is None:
        explorer = _Explorer(function, _starts(start), max_states)
    else:
        explorer = _Explorer(function, _distinct(states), None)

    if epochs is None:
        by_epoch = [_Answers(None)]
    else:
        require_memory(_BYTES_AN_EPOCH * epochs, f"a horizon of {quote(epochs)}")
        by_epoch = [_Answers(epoch) for epoch in range(epochs)]

    # A later epoch can find states that earlier ones must then be asked about.
    total = None if states is None else len(explorer.states) * len(by_epoch)
    with Progress("Exploring the states", total) as progress:
        while len(by_epoch[0].n_pairs) < len(explorer.states):
            for answers in by_epoch:
                explorer.catch_up(answers, progress)

    found = without_numpy(explorer.states)
    if states is None:
        labels, state_index = index_labels(found)
    else:
        labels = compact(found)
        state_index = np.arange(len(found))
    if not by_epoch[0].action:
        raise InputError(
            f"the function gives no action in {place_of(explorer.states[0], by_epoch[0].epoch)}, "
            "or in any other state"
        )
    actions, action_index = index_labels(without_numpy(list(explorer.actions)))

    stages = _build_stages(by_epoch, Names(labels, actions), state_index, action_index)
    return share(stages), labels, actions


def _build_stages(
    by_epoch: list[_Answers], labels: Names, state_index: Ints, action_index: Ints
) -> list[Stage]:
    """Each epoch's stage. The two arrays give final indices, in the order of discovery."""
    stages: list[Stage] = []
    has_noticed = False
    for epoch, answers in enumerate(by_epoch):
        if epoch > 0 and answers.repeats(by_epoch[epoch - 1]):
            stages.append(stages[-1])
            continue

        names = labels._replace(epoch=answers.epoch)
        rows, order = answers.rows(state_index, action_index)
        stages.append(stage_from_rows(rows, order, names))
        if answers.distributions and not has_noticed:
            origin = np.zeros(len(order), np.int64)
            origin[list(answers.distributions)] = answers.origins
            has_noticed = notify_one_distribution(rows, origin, order, names)
    return stages


def terminal_rewards_of(given: Any, states: Labels) -> Any:
    """`given` itself, or if it is a function, what it says of each state."""
    if not callable(given):
        return given
    rewards = array("d")
    for state in states:
        try:
            reward = given(state)
        except Exception as error:
            blame(error, place_of(state), "terminal_rewards")
        try:
            rewards.append(reward)
        except _NO_NUMBER:
            rewards.append(real_number(f"terminal_rewards of {place_of(state)}", reward))
    return np.frombuffer(rewards)


def _as_dict(
    offered: object, state: Label, epoch: int | None
) -> dict[Label, Iterable[Row] | Unseen]:
    """The function's answer, if it is another kind of mapping."""
    if not isinstance(offered, Mapping):
        raise InputError(
            f"{place_of(state, epoch)}: the function must return a dictionary of actions, "
            f"or {{}} for a terminal state, not {quote(offered)}"
        )
    try:
        # Counting the keys first keeps an endless mapping from filling memory with outcomes.
        deque(bounded(offered, "the actions"), maxlen=0)
        return dict(offered.items())
    except InputError as error:
        raise InputError(f"{place_of(state, epoch)}: " + message_of(error)) from None
    except Exception as error:
        blame(error, place_of(state, epoch), "the function")


def _starts(start: Any) -> list[Label]:
    """The states to explore from."""
    if start is None:
        raise InputError(
            "give "
            + option("start")
            + ", the state to explore from, or list the states as "
            + option("states")
        )
    if is_labelled(start) and len(start):
        return [label for label, _ in start.items()]
    try:
        hash(start)
    except TypeError:
        raise InputError(
            argument("start")
            + " must be a state, such as a number or a tuple, or a mapping of states to "
            f"probabilities, not {quote(start)}"
        ) from None
    return [start]


def _distinct(states: object) -> list[Label]:
    """The labels that were given as `states`, checked."""
    if isinstance(states, str | set | frozenset) or not isinstance(states, Iterable):
        raise InputError(
            argument("states") + f" must be a list of labels, in order, not {quote(states)}"
        )
    labels = list(within_memory(states, 2 * _PEAK_BYTES_A_STATE, "states"))
    try:
        n_distinct = len(set(labels))
    except TypeError as error:
        raise InputError(
            argument("states") + f" must hold labels such as numbers or tuples ({error})"
        ) from None
    if not labels:
        raise InputError("states is empty")
    if n_distinct < len(labels):
        index = LabelIndex(labels, "state")
        twice = next(label for place, label in enumerate(labels) if index.get(label) != place)
        raise InputError(f"states has {quote(twice)} more than once")
    return labels


def _require_same_fields(state: Label, known: Label) -> None:
    """Refuse two named tuples that are equal but of different kinds.

    Python compares them by value alone, so that `Busy(n=1) == Idle(n=1)`.
    """
    kinds = {
        (type(each).__name__, each._fields) for each in (state, known) if hasattr(each, "_fields")
    }
    if len(kinds) > 1:
        raise InputError(
            f"{quote(state)} and {quote(known)} are equal as tuples, so they would be one state: "
            "add a field that tells them apart"
        )


def _integers(values: list[int]) -> Ints:
    return np.fromiter(values, np.int32, len(values))
