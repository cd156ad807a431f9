"""Read a table of recorded episodes back, and check it against the model."""

from typing import Any

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.model.data import expanded, stage_at, stages_of
from smdp_gym.model.labels import LabelIndex, Labels
from smdp_gym.support import Bools, Floats, Ints, grouped, listing, offsets, quote, segment_cumsum
from smdp_gym.support.messages import argument

from ..horizons.choice import solver_for
from ..policies.offers import OfferBatch
from ..wrappers.chain import WrapperChain

# Reading a number back from text may change its last digits, by up to this share.
_PARSING_ERROR = 1e-12
_LARGEST_COUNT = 2**53  # Above it, a float64 cannot hold every whole number.
_NOT_SEEN = -1  # in place of a state that the table does not show


class EpisodeTable:
    """Whole episodes in the model's indices: a row a step, by episode and in order of play.

    Attributes:
        first: (episodes + 1,) where each episode's rows begin.
        episode: By row, its episode, numbered from 0.
        epoch, phase, state, reward, accepted: By row, those columns of the table.
        is_choice: By row, whether it is a choice. It is none where the state has a single action.
    """

    def __init__(self, wrappers: WrapperChain, episodes: Any) -> None:
        model = wrappers.model
        solver = solver_for(model)
        self._model = model
        self._is_stationary = solver.is_stationary
        self._table = _as_table(episodes)

        # Where each of our rows is in the user's table. Columns are read in this order.
        self._rows = np.arange(self._table.num_rows)
        _, episode = self._distinct("episode")
        epoch = self._counts("epoch")
        phase = self._counts("phase")
        if self._is_stationary:
            # The epoch stays 0, so only the table tells the order within an episode.
            self._rows = np.argsort(episode, kind="stable")
            epoch = np.zeros_like(epoch)
        else:
            self._rows = np.lexsort((phase, epoch, episode))

        self.episode = episode[self._rows]
        self.epoch = epoch[self._rows]
        self.phase = phase[self._rows]
        self.first = offsets(np.bincount(episode))
        self.state = self.indices("state", model.states)
        self.reward = self.numbers("reward")
        self.accepted = self._flags("accepted")
        self.refuse(self.epoch >= solver.most_epochs, f"the model's horizon is {model.horizon}")
        self._check_ends()

        n_actions, self._action, self._is_shown = self._actions()
        self.is_choice: Bools = n_actions > 1
        self._next_state = np.full(len(self.state), _NOT_SEEN)
        self._next_state[self._is_shown] = self.indices("next_state", model.states, self._is_shown)
        if not wrappers.changing:
            self._check_order(n_actions)

    def to_go(self, amounts: Floats | None = None) -> Floats:
        """The sum of `amounts`, by default the rewards, from each row to the end of its episode."""
        if amounts is None:
            amounts = self.reward
        # It is a running sum within each episode of the table read backwards.
        n_rows = self.first[-1]
        first_backwards = n_rows - self.first[::-1]
        return segment_cumsum(amounts[::-1].copy(), first_backwards)[::-1]

    def offers(self) -> OfferBatch:
        """What the rows that are choices showed."""
        is_choice = self.is_choice
        action = self.indices("action", self._model.actions, is_choice)
        self.refuse(
            _on_all_rows(action != self._action[is_choice], is_choice),
            "the model shows another action in this phase, so its viewing order is not the table's",
        )

        amounts = np.full(len(is_choice), np.nan)
        offered = self.numbers("offered", self._is_shown)
        amounts[self._is_shown] = _undo_rounding(offered, self._model)
        return OfferBatch(
            epoch=self.epoch[is_choice],
            state=self.state[is_choice],
            phase=self.phase[is_choice],
            action=action,
            next_state=self._next_state[is_choice],
            reward=amounts[is_choice],
        )

    def refuse(self, wrong: Bools, reason: str) -> None:
        """Raise an error that names the first row that is `wrong`, if there is one."""
        if wrong.any():
            row = int(self._rows[np.argmax(wrong)])
            episode = quote(self._table["episode"][row].as_py())
            raise InputError(f"episodes, row {row} (episode {episode}): " + reason)

    def numbers(self, name: str, needed: Bools | None = None, remedy: str = "") -> Floats:
        """The finite numbers in a column, on the rows where they are `needed`: all by default.

        If one is missing, the error ends with `remedy`.
        """
        import pyarrow as pa

        try:
            numbers = self._column(name, needed).cast(pa.float64()).to_numpy()
        except pa.ArrowException as error:
            raise InputError(f"episodes: {name} must hold numbers ({quote(str(error))})") from None
        is_missing = _on_all_rows(~np.isfinite(numbers), needed)
        self.refuse(is_missing, f"{name} is missing or infinite" + remedy)
        return np.asarray(numbers)

    def _column(self, name: str, needed: Bools | None) -> Any:
        """An Arrow column in our order of rows, on those where it is `needed`."""
        import pyarrow as pa

        if self._table.column_names.count(name) != 1:
            raise InputError(
                argument("episodes") + f" must have one column {name!r}, as planners.record gives; "
                f"its columns are {listing(map(quote, self._table.column_names), 12)}"
            )
        column = self._table[name]
        if pa.types.is_dictionary(column.type):
            parts = [_without_views(each.dictionary).take(each.indices) for each in column.chunks]
            column = pa.chunked_array(parts)
        return _without_views(column).take(self._rows if needed is None else self._rows[needed])

    def _counts(self, name: str) -> Ints:
        numbers = self.numbers(name)
        wrong = (numbers < 0) | (numbers > _LARGEST_COUNT) | (numbers != np.floor(numbers))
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
        is_null = column.is_null(nan_is_null=True).to_numpy()
        self.refuse(_on_all_rows(is_null, needed), f"{name} is missing")

        try:
            values = column.unique().sort()
        except pa.ArrowException:
            raise InputError(f"episodes: {name} must hold numbers or text") from None
        return values.to_pylist(), pc.index_in(column, values).to_numpy().astype(np.int64)

    def indices(self, name: str, labels: Labels, needed: Bools | None = None) -> Ints:
        """A column of labels as their indices in `labels`, on the rows where it is `needed`."""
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
        n_actions = np.zeros_like(self.state)
        action = np.zeros_like(self.state)
        is_shown = np.zeros(len(self.state), bool)
        # Epochs from the last stage on share it, so they are looked up together.
        stage = np.minimum(self.epoch, len(stages_of(self._model)) - 1)
        for epoch, rows in grouped(stage):
            transitions = stage_at(self._model, epoch).transitions
            n_actions[rows] = transitions.n_available[self.state[rows]]
            with_pair = rows[self.phase[rows] < n_actions[rows]]
            pair = transitions.first_pair[self.state[with_pair]] + self.phase[with_pair]
            action[with_pair] = transitions.action[pair]
            is_shown[with_pair] = transitions.pair_shown[pair]

        # The last of several actions has no step of its own.
        n_phases = np.maximum(n_actions - 1, 1)
        self.refuse(
            (n_actions == 0) | (self.phase >= n_phases),
            "the model has no step in this epoch, state and phase; is the table of another model?",
        )
        return n_actions, action, is_shown

    def _check_ends(self) -> None:
        """Each episode must terminate on its last row, and on no other."""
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
        # Where each row leads. A rejection stays in the epoch if another offer follows.
        stays = ~self.accepted & (self.phase + 2 < n_actions)
        next_epoch = self.epoch.copy()
        if not self._is_stationary:
            next_epoch[~stays] += 1
        next_phase = np.where(stays, self.phase + 1, 0)
        next_state = np.where(stays, self.state, _NOT_SEEN)
        next_state[self.accepted] = self._next_state[self.accepted]

        is_last = np.zeros(len(stays), bool)
        is_last[self.first[1:] - 1] = True
        self.refuse(is_last & stays, "the model cannot end after this step")
        # An episode's last row leads to the start of the next.
        next_epoch[is_last] = 0
        next_phase[is_last] = 0
        next_state[is_last] = _NOT_SEEN

        expected_epoch = np.roll(next_epoch, 1)
        expected_phase = np.roll(next_phase, 1)
        expected_state = np.roll(next_state, 1)
        is_elsewhere = (expected_state != _NOT_SEEN) & (expected_state != self.state)
        self.refuse(
            (expected_epoch != self.epoch) | (expected_phase != self.phase) | is_elsewhere,
            "a step before this one is missing, repeated or out of order. Keep episodes whole, "
            "each with a number of its own",
        )


def _as_table(episodes: Any) -> Any:
    """The user's table or frame as a `pyarrow.Table` with at least one row."""
    import pyarrow as pa

    try:
        table = pa.table(episodes.to_arrow() if hasattr(episodes, "to_arrow") else episodes)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(
            argument("episodes") + " must be a table as planners.record gives, or a pandas or "
            f"polars frame of it; this {type(episodes).__name__} cannot be read as one "
            f"({quote(str(error))})"
        ) from None
    if table.num_rows == 0:
        raise InputError(argument("episodes") + " has no rows")
    return table


def _without_views(column: Any) -> Any:
    """The column with ordinary strings, as Arrow cannot pick rows from string views."""
    import pyarrow as pa

    return column.cast(pa.large_string()) if pa.types.is_string_view(column.type) else column


def _on_all_rows(marks: Bools, chosen: Bools | None) -> Bools:
    """`marks`, which has an entry for each `chosen` row, with False for the other rows."""
    if chosen is None:
        return marks
    all_marks = np.zeros(len(chosen), bool)
    all_marks[chosen] = marks
    return all_marks


def _undo_rounding(amounts: Floats, model: Model) -> Floats:
    """The model's own amounts for those that a file rounded, as one digit can cross a cut-off."""
    # Stages may share one array, which need be read only once.
    arrays = [stage.rewards.amount for stage in stages_of(expanded(model))]
    distinct_arrays = {id(array): array for array in arrays}
    known = np.unique(np.concatenate(list(distinct_arrays.values())))

    above = np.minimum(np.searchsorted(known, amounts), len(known) - 1)
    low = known[np.maximum(above - 1, 0)]
    high = known[above]
    nearest = np.where(amounts - low < high - amounts, low, high)
    was_rounded = np.isclose(amounts, nearest, rtol=_PARSING_ERROR, atol=0)
    return np.where(was_rounded, nearest, amounts)
