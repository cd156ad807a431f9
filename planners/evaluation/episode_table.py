"""Read a table of recorded episodes back, and check it against the model."""

from typing import Any

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.model.data import expanded, stage_at, stages_of
from smdp_gym.model.labels import LabelIndex, Labels
from smdp_gym.support import Bools, Floats, Ints, grouped, listing, offsets, quote, segment_cumsum

from ..policies.offers import OfferBatch
from ..wrappers.chain import WrapperChain

# Reading a number back from text may change its last digits, by up to this share.
_PARSING_ERROR = 1e-12


class EpisodeTable:
    """Whole episodes in the model's indices: a row a step, by episode and in order of play.

    Attributes:
        first: (episodes + 1,) where each episode's rows begin.
        is_choice: Whether the row is a choice. It is none where the state has a single action.
    """

    def __init__(self, wrappers: WrapperChain, episodes: Any) -> None:
        self._model = model = wrappers.model
        self._table = _as_table(episodes)
        self._rows = np.arange(self._table.num_rows)  # where each row is in the user's table
        _, episode = self._distinct("episode")
        epoch = self._counts("epoch")
        phase = self._counts("phase")
        # With no horizon the epoch stays 0, so only the table tells the order within an episode.
        self._rows = np.lexsort((phase, epoch, episode) if model.horizon else (episode,))
        self.episode, self.epoch, self.phase = (
            each[self._rows] for each in (episode, epoch, phase)
        )
        self.first = offsets(np.bincount(episode))
        self.state = self.indices("state", model.states)
        self.reward, self.accepted = self.numbers("reward"), self._flags("accepted")
        if model.horizon is None:
            self.epoch[:] = 0
        else:
            self.refuse(self.epoch >= model.horizon, f"the model's horizon is {model.horizon}")
        self._check_ends()
        n_actions, self._action, self._is_shown = self._actions()
        self.is_choice: Bools = n_actions > 1
        self._next_state = np.full(len(self.state), -1)
        self._next_state[self._is_shown] = self.indices("next_state", model.states, self._is_shown)
        if not wrappers.changing:
            self._check_order(n_actions)

    def to_go(self, amounts: Floats | None = None) -> Floats:
        """The sum of `amounts`, by default the rewards, from each row to the end of its episode."""
        amounts = self.reward if amounts is None else amounts
        return segment_cumsum(amounts[::-1].copy(), self.first[-1] - self.first[::-1])[::-1]

    def offers(self) -> OfferBatch:
        """What the rows that are choices showed."""
        is_choice = self.is_choice
        action = self.indices("action", self._model.actions, is_choice)
        self.refuse(
            _spread(is_choice, action != self._action[is_choice]),
            "the model shows another action in this phase, so its viewing order is not the table's",
        )
        amounts = np.full(len(is_choice), np.nan)
        amounts[self._is_shown] = _restore(self.numbers("offered", self._is_shown), self._model)
        return OfferBatch(
            self.epoch[is_choice],
            self.state[is_choice],
            self.phase[is_choice],
            action,
            self._next_state[is_choice],
            amounts[is_choice],
        )

    def refuse(self, wrong: Bools, reason: str) -> None:
        """Raise an error that names the first row that is `wrong`, if there is one."""
        if wrong.any():
            row = int(self._rows[np.argmax(wrong)])
            episode = quote(self._table["episode"][row].as_py())
            raise InputError(f"episodes, row {row} (episode {episode}): {reason}")

    def numbers(self, name: str, needed: Bools | None = None, advice: str = "") -> Floats:
        """The finite numbers in a column, on the rows where they are `needed`: all by default."""
        import pyarrow as pa

        try:
            numbers = self._column(name, needed).cast(pa.float64()).to_numpy()
        except pa.ArrowException as error:
            raise InputError(f"episodes: {name} must hold numbers ({quote(str(error))})") from None
        self.refuse(
            _spread(needed, ~np.isfinite(numbers)), f"{name} is missing or infinite{advice}"
        )
        return np.asarray(numbers)

    def _column(self, name: str, needed: Bools | None) -> Any:
        import pyarrow as pa

        if self._table.column_names.count(name) != 1:
            raise InputError(
                f"episodes must have one column {name!r}, as planners.record gives; its columns "
                f"are {listing(map(quote, self._table.column_names), 12)}"
            )
        column = self._table[name]
        # Arrow cannot pick rows from string views.
        if pa.types.is_dictionary(column.type):
            parts = [_plain(each.dictionary).take(each.indices) for each in column.chunks]
            column = pa.chunked_array(parts)
        return _plain(column).take(self._rows if needed is None else self._rows[needed])

    def _counts(self, name: str) -> Ints:
        numbers = self.numbers(name)
        wrong = (numbers < 0) | (numbers > 2**53) | (numbers != np.floor(numbers))
        self.refuse(wrong, f"{name} must be a whole number of at least 0")
        return numbers.astype(np.int64)

    def _flags(self, name: str) -> Bools:
        numbers = self.numbers(name)
        self.refuse((numbers != 0) & (numbers != 1), f"{name} must be true or false")
        return numbers.astype(bool)

    def _distinct(self, name: str, needed: Bools | None = None) -> tuple[list[Any], Ints]:
        """A column's values in ascending order, and each row's place among them."""
        import pyarrow as pa
        import pyarrow.compute as pc

        column = self._column(name, needed)
        if not len(column):
            return [], np.zeros(0, np.int64)
        self.refuse(
            _spread(needed, column.is_null(nan_is_null=True).to_numpy()), f"{name} is missing"
        )
        try:
            values = column.unique().sort()
        except pa.ArrowException:
            raise InputError(f"episodes: {name} must hold numbers or text") from None
        return values.to_pylist(), pc.index_in(column, values).to_numpy().astype(np.int64)

    def indices(self, name: str, labels: Labels, needed: Bools | None = None) -> Ints:
        values, place = self._distinct(name, needed)
        index = LabelIndex(labels, name.removeprefix("next_"))
        found = []
        for value in values:
            # pandas reads a column of whole numbers as floats once it has an empty cell.
            if isinstance(value, float) and value.is_integer() and index.get(value) is None:
                value = int(value)
            found.append(index.find(value, f"episodes, column {name}"))
        return np.array(found, np.int64)[place]

    def _actions(self) -> tuple[Ints, Ints, Bools]:
        """By row: how many actions its state has, its phase's action, and whether that is shown."""
        is_shown = np.zeros(len(self.state), bool)
        count = np.zeros_like(self.state)
        action = np.zeros_like(self.state)
        stage = np.minimum(self.epoch, len(stages_of(self._model)) - 1)
        for epoch, rows in grouped(stage):
            transitions = stage_at(self._model, epoch).transitions
            count[rows] = transitions.n_available[self.state[rows]]
            rows = rows[self.phase[rows] < count[rows]]
            pair = transitions.first_pair[self.state[rows]] + self.phase[rows]
            action[rows] = transitions.action[pair]
            is_shown[rows] = transitions.pair_shown[pair]
        self.refuse(
            (count == 0) | (self.phase >= np.maximum(count - 1, 1)),
            "the model has no step in this epoch, state and phase; is the table of another model?",
        )
        return count, action, is_shown

    def _check_ends(self) -> None:
        terminated = self._flags("terminated")
        last = np.diff(self.episode, append=-1) != 0
        self.refuse(
            self._flags("truncated") & ~terminated,
            "the episode was truncated, so its return is unknown. Record without a time limit; "
            "dropping such episodes would bias the estimate",
        )
        self.refuse(
            terminated & ~last,
            "the episode goes on after it terminated. Give each episode a number of its own, and "
            "keep its rows in order",
        )
        self.refuse(last & ~terminated, "the episode is unfinished: its last row is not terminated")

    def _check_order(self, n_actions: Ints) -> None:
        """Each row must follow from the one before, or steps are missing or repeated."""
        stays = ~self.accepted & (self.phase + 2 < n_actions)
        epoch = self.epoch + (~stays if self._model.horizon else 0)
        phase = np.where(stays, self.phase + 1, 0)
        state = np.where(stays, self.state, -1)  # -1 where the move was not seen
        state[self.accepted] = self._next_state[self.accepted]
        last = self.first[1:] - 1
        self.refuse(_spread(last, stays[last], len(stays)), "the model cannot end after this step")
        epoch[last] = 0
        phase[last] = 0
        state[last] = -1
        epoch, phase, state = (np.roll(each, 1) for each in (epoch, phase, state))
        self.refuse(
            (epoch != self.epoch) | (phase != self.phase) | ((state >= 0) & (state != self.state)),
            "a step before this one is missing, repeated or out of order. Keep episodes whole, "
            "each with a number of its own",
        )


def _as_table(episodes: Any) -> Any:
    import pyarrow as pa

    try:
        table = pa.table(episodes.to_arrow() if hasattr(episodes, "to_arrow") else episodes)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(
            "episodes must be a table as planners.record gives, or a pandas or polars frame of "
            f"it; this {type(episodes).__name__} cannot be read as one ({quote(str(error))})"
        ) from None
    if table.num_rows == 0:
        raise InputError("episodes has no rows")
    return table


def _plain(column: Any) -> Any:
    import pyarrow as pa

    return column.cast(pa.large_string()) if pa.types.is_string_view(column.type) else column


def _spread(rows: Any, marks: Bools, count: int | None = None) -> Bools:
    """`marks`, which belong to some `rows`, as marks of all rows."""
    if rows is None:
        return marks
    spread = np.zeros(count or len(rows), bool)
    spread[rows] = marks
    return spread


def _restore(amounts: Floats, model: Model) -> Floats:
    """The model's own amounts for those that a file rounded, as one digit can cross a cut-off."""
    rewards = {
        id(stage.rewards.amount): stage.rewards.amount for stage in stages_of(expanded(model))
    }
    known = np.unique(np.concatenate(list(rewards.values())))
    above = np.minimum(np.searchsorted(known, amounts), len(known) - 1)
    low = known[np.maximum(above - 1, 0)]
    high = known[above]
    nearest = np.where(amounts - low < high - amounts, low, high)
    return np.where(np.isclose(amounts, nearest, _PARSING_ERROR, 0), nearest, amounts)
