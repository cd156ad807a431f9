"""From a source to a model: cells, named columns, numbers, rows, model."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow.compute as pc

from ...model.builders.rows import Rows
from ...model.core import Model, assemble
from ...model.data import Start, TerminalRewards, check_horizon
from ...model.ends import longest_episode
from ...model.labels import Labels, Names, index_labels
from ...support.arrays import Bools, Floats, Ints
from ...support.errors import InputError, notify, quote, whole_number
from ...support.messages import option
from ..cells.columns import name_columns, read_labels
from ..cells.headers import HeaderFinder, NoHeaderError
from ..cells.numbers import read_numbers, settle_percentages
from ..cells.sheets import Cells, Sheet
from .actions import Groups, estimated_probabilities, read_order, stated_probabilities
from .episodes import EVERY_EPOCH, build_stages, end_episodes, read_endings, read_epochs
from .rewards import has_rewards, own_rewards
from .roles import REQUIRED, ROLES, to_long_form
from .seen import read_unseen


class TableOutcomes(NamedTuple):
    """A table's outcomes by index, and the state that each row of its sheet names."""

    rows: Rows
    order: Ints  # (n_outcomes,) keys that sort a state's actions into viewing order
    epochs: Ints  # (n_outcomes,) with `EVERY_EPOCH` for an undated row
    names: Names
    state_of_row: Ints  # for every row of the sheet, also those that are no outcome
    n_named: int  # the states that the table names; an "end" may follow them
    left_at_end: Ints  # the states in place of which outcomes lead to that "end"
    counts: Floats | None  # in a log, how often each row was seen


def outcome_columns(cells: Cells, columns: Mapping[str, str], decimal: str | None) -> Sheet:
    """The named columns, with a row for each outcome also if the table has them side by side."""
    try:
        return name_columns(cells, decimal, HeaderFinder(ROLES, REQUIRED, columns))
    except NoHeaderError:
        finder = HeaderFinder(ROLES, ("state", "action"), columns, "headed")
        with suppress(NoHeaderError):
            matrix = name_columns(cells, decimal, finder)
            sheet = to_long_form(matrix, decimal)
            if sheet is not None:
                return sheet
        raise


def outcome_rows(sheet: Sheet) -> Bools:
    """Which rows are outcomes. The others only describe a state."""
    describes_state = sheet.filled("terminal_reward") | sheet.filled("start_probability")
    is_outcome = sheet.filled("action") | sheet.filled("next_state") | ~describes_state
    for role in REQUIRED:
        empty = ~sheet.filled(role)
        if role != "state":  # Every row needs a state, but only an outcome needs the others.
            empty &= is_outcome
        sheet.refuse(empty, role, f"must name the {role}")
    if not is_outcome.any():
        raise InputError("no row is an outcome")
    return is_outcome


def index_outcomes(
    sheet: Sheet, added: Floats | None, order: str, few: int, read_whole: Callable[[], Sheet]
) -> TableOutcomes:
    """Replace labels by indices, and text by numbers.

    `added` are a second table's rewards, and `order` and `few` are as in `read_table`.
    `read_whole` reads the table again with its unused columns, to explain an error.
    """
    is_outcome = outcome_rows(sheet)
    part = sheet.take(is_outcome)

    # Arrow works without the GIL, and the states take as long as all the other columns.
    with ThreadPoolExecutor(1) as pool:
        indexing = pool.submit(_states, sheet, is_outcome)
        reward = _rewards(part, added)
        action_texts, (action_codes,) = read_labels(part, "action")
        stated = read_numbers(part, "probability") if "probability" in part.roles else None
        states, state_of_row, next_state = indexing.result()
    actions, action_of_code = index_labels(action_texts)
    state = state_of_row[is_outcome]
    action = action_of_code[action_codes]
    epochs = read_epochs(part)

    groups = Groups(part, Names(states, actions), epochs, state, action)
    if stated is not None:
        probability = stated_probabilities(groups, stated, read_whole)
        counts = None
    else:
        probability, counts = estimated_probabilities(groups, whole_number("few", few))
    rows = Rows(state, action, next_state, probability, reward, read_unseen(groups))
    order_keys = read_order(rows, groups, order)

    n_named = len(states)
    left_at_end = next_state[:0]
    ends = read_endings(part, rows)
    if ends.any():
        rows, kept, states = end_episodes(rows, ends, states)
        left_at_end = next_state[rows.next_state == n_named]
        rows = rows.take(kept)
        order_keys = order_keys[kept]
        epochs = epochs[kept]
        if counts is not None:
            counts = counts[kept]

    return TableOutcomes(
        rows=rows,
        order=order_keys,
        epochs=epochs,
        names=Names(states, actions),
        state_of_row=state_of_row,
        n_named=n_named,
        left_at_end=left_at_end,
        counts=counts,
    )


def build_model(
    sheet: Sheet,
    outcomes: TableOutcomes,
    horizon: int | Literal["auto"] | None,
    start: Start,
    terminal_rewards: TerminalRewards,
    discount: float | None,
) -> Model:
    """The model. A setting that the caller gives overrides the table's own."""
    names = outcomes.names
    if isinstance(horizon, str) and horizon == "auto":
        horizon = _own_horizon(sheet, outcomes)
    if discount is None:
        discount = _setting(sheet, "model_discount", 1.0)
    horizon, discount = check_horizon(horizon, discount)

    stages = build_stages(outcomes.rows, outcomes.order, outcomes.epochs, names, horizon)
    start = _by_state(sheet, outcomes, "start_probability", start)
    terminal_rewards = _by_state(sheet, outcomes, "terminal_reward", terminal_rewards)
    n_epochs = 1 if horizon is None else horizon
    is_cut = bool(outcomes.epochs.max() >= n_epochs)
    model = assemble(
        stages, names.states, names.actions, horizon, start, terminal_rewards, discount, is_cut
    )
    _notify_unpaid_endings(sheet, outcomes, model)
    return model


def _notify_unpaid_endings(sheet: Sheet, outcomes: TableOutcomes, model: Model) -> None:
    """Give a notice if an outcome that was led to "end" misses its own state's terminal reward."""
    left = outcomes.left_at_end
    is_unpaid = model.terminal_rewards[left] != model.terminal_rewards[-1]
    if is_unpaid.any():
        states = outcomes.names.states
        sheet.notify(
            f"an ending leads to the state {quote(states[-1])}, so it does not pay the terminal "
            f"reward of {quote(states[left[np.argmax(is_unpaid)]])}"
        )


def _states(sheet: Sheet, is_outcome: Bools) -> tuple[Labels, Ints, Ints]:
    """The labels of the states, the index of every row's state, and of every outcome's next one."""
    texts, (state, next_state) = read_labels(sheet, "state", "next_state")
    next_state = next_state[is_outcome]

    # In reading order, the state of row i is cell 2i, and its next state is cell 2i + 1.
    never = 2 * len(state)
    state_cell = np.arange(0, never, 2, dtype=np.int32)
    first_cell = np.full(len(texts), never, np.int32)
    np.minimum.at(first_cell, state, state_cell)
    np.minimum.at(first_cell, next_state, state_cell[is_outcome] + 1)
    by_appearance = np.argsort(first_cell)
    named = by_appearance[: np.count_nonzero(first_cell < never)]  # Not the empty next state.

    states, index = index_labels([texts[code] for code in named.tolist()])
    index_of_code = np.zeros(len(texts), np.int32)
    index_of_code[named] = index
    return states, index_of_code.take(state), index_of_code.take(next_state)


def _rewards(sheet: Sheet, added: Floats | None) -> Floats:
    """Each outcome's own reward, plus what a second table has `added`."""
    if added is None:
        return own_rewards(sheet)
    if not has_rewards(sheet):
        return added
    notify(f"{sheet.name} has rewards or costs of its own: those of the second table are added")
    with np.errstate(over="ignore", invalid="ignore"):
        return own_rewards(sheet) + added


def _own_horizon(sheet: Sheet, outcomes: TableOutcomes) -> int | None:
    """The horizon that the table states, else its number of epochs, else its longest episode."""
    if sheet.filled("model_horizon").any():
        if pc.any(pc.equal(sheet.columns["model_horizon"], "inf")).as_py():
            return None
        stated = _setting(sheet, "model_horizon", 0.0)
        return whole_number("model_horizon", int(stated) if stated % 1 == 0 else stated, 1)
    if outcomes.epochs.min() != EVERY_EPOCH:
        return int(outcomes.epochs.max()) + 1
    rows = outcomes.rows
    n_states = len(outcomes.names.states)
    possible = rows.probability > 0
    longest = longest_episode(rows.state[possible], rows.next_state[possible], n_states)
    if longest is None:
        raise InputError(
            "an episode can go on for ever here, so give the number of decisions with "
            + option("horizon")
        )
    return longest


def _setting(sheet: Sheet, role: str, default: float) -> float:
    """The one number in a column such as `model_discount`, or `default` if it is empty."""
    filled = sheet.filled(role)
    if not filled.any():
        return default
    part = settle_percentages(sheet.take(filled), role)
    values = read_numbers(part, role)
    part.refuse(values != values[0], role, "differs from the value above it")
    return float(values[0])


def _by_state(sheet: Sheet, outcomes: TableOutcomes, role: str, given: Any) -> Any:
    """The caller's start or terminal rewards, or else the table's."""
    n_states = len(outcomes.names.states)
    if given is not None:
        is_array = isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 1
        if is_array and len(given) == outcomes.n_named < n_states:
            return [*given, 0]  # for the state "end", which the caller does not know of
        return given

    filled = sheet.filled(role)
    if not filled.any():
        return None
    part = sheet.take(filled)
    state = outcomes.state_of_row[filled]
    misplaced = "belongs on a row of its own, with a state but no action or next state"
    part.refuse(part.filled("action"), role, misplaced)

    part = settle_percentages(part, role, groups=np.zeros_like(state))
    stated = read_numbers(part, role)
    values = np.zeros(n_states)
    values[state] = stated
    part.refuse(values[state] != stated, role, "differs from a later row for that state")
    return values
