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
from ..cells.columns import name_columns, read_labels, read_numbers, settle_percentages
from ..cells.headers import HeaderFinder, NoHeaderError
from ..cells.sheets import Cells, Sheet
from .actions import Groups, estimated_probabilities, read_order, stated_probabilities
from .episodes import EVERY_EPOCH, build_stages, end_episodes, read_endings, read_epochs
from .rewards import has_rewards, own_rewards
from .roles import REQUIRED, ROLES, to_long_form
from .seen import read_unseen


class Outcomes(NamedTuple):
    """A table's outcomes by index, and the state that each row of its sheet names."""

    rows: Rows
    order: Ints
    epochs: Ints
    names: Names
    any_state: Ints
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
            if sheet := to_long_form(name_columns(cells, decimal, finder), decimal):
                return sheet
        raise


def outcome_rows(sheet: Sheet) -> Bools:
    """Which rows are outcomes. The others only describe a state."""
    describes_state = sheet.filled("terminal_reward") | sheet.filled("start_probability")
    is_outcome = sheet.filled("action") | sheet.filled("next_state") | ~describes_state
    for role in REQUIRED:
        empty = ~sheet.filled(role) & (is_outcome | (role == "state"))
        sheet.refuse(empty, role, f"must name the {role}")
    if not is_outcome.any():
        raise InputError("no row is an outcome")
    return is_outcome


def index_outcomes(
    sheet: Sheet, added: Floats | None, order: str, few: int, whole: Callable[[], Sheet]
) -> Outcomes:
    """Replace labels by indices, and text by numbers. `added` are a second table's rewards."""
    is_outcome = outcome_rows(sheet)
    part = sheet.take(is_outcome)
    # Arrow works without the GIL, and the states take as long as all the other columns.
    with ThreadPoolExecutor(1) as pool:
        indexing = pool.submit(_states, sheet, is_outcome)
        reward = _rewards(part, added)
        first_seen, (action,) = read_labels(part, "action")
        given = read_numbers(part, "probability") if "probability" in part.roles else None
        states, any_state, next_state = indexing.result()
    actions, action_index = index_labels(first_seen)
    state = any_state[is_outcome]
    action = action_index[action]
    epochs = read_epochs(part)
    groups = Groups(part, Names(states, actions), epochs, state, action)
    if given is not None:
        probability = stated_probabilities(groups, given, whole)
        counts = None
    else:
        probability, counts = estimated_probabilities(groups, whole_number("few", few))
    rows = Rows(state, action, next_state, probability, reward, read_unseen(groups))
    keys = read_order(rows, groups, order)
    n_named = len(states)
    left = next_state[:0]
    if (ends := read_endings(part, rows)).any():
        rows, kept, states = end_episodes(rows, ends, states)
        left = next_state[rows.next_state == n_named]
        rows = rows.take(kept)
        keys = keys[kept]
        epochs = epochs[kept]
        counts = None if counts is None else counts[kept]
    return Outcomes(rows, keys, epochs, Names(states, actions), any_state, n_named, left, counts)


def build_model(
    sheet: Sheet,
    outcomes: Outcomes,
    horizon: int | Literal["auto"] | None,
    start: Start,
    terminal_rewards: TerminalRewards,
    discount: float | None,
) -> Model:
    """The model, with the caller's settings before the table's own."""
    names = outcomes.names
    if isinstance(horizon, str) and horizon == "auto":
        horizon = _own_horizon(sheet, outcomes)
    if discount is None:
        discount = _setting(sheet, "model_discount", 1.0)
    horizon, discount = check_horizon(horizon, discount)
    stages = build_stages(outcomes.rows, outcomes.order, outcomes.epochs, names, horizon)
    start = _by_state(sheet, outcomes, "start_probability", start)
    terminal_rewards = _by_state(sheet, outcomes, "terminal_reward", terminal_rewards)
    settings = horizon, start, terminal_rewards, discount
    is_cut = bool(outcomes.epochs.max() >= (horizon or 1))
    model = assemble(stages, names.states, names.actions, *settings, is_cut=is_cut)
    left = outcomes.left_at_end
    if len(left) and (unpaid := model.terminal_rewards[left] != model.terminal_rewards[-1]).any():
        sheet.notify(
            f"an ending leads to the state {quote(names.states[-1])}, so "
            f"it does not pay the terminal reward of {quote(names.states[left[np.argmax(unpaid)]])}"
        )
    return model


def _states(sheet: Sheet, is_outcome: Bools) -> tuple[Labels, Ints, Ints]:
    """The labels, every row's state, and every outcome's next state."""
    labels, (state, next_state) = read_labels(sheet, "state", "next_state")
    never = 2 * len(state)
    reading_order = np.arange(0, never, 2, dtype=np.int32)
    first_seen = np.full(len(labels), never, np.int32)
    next_state = next_state[is_outcome]
    np.minimum.at(first_seen, state, reading_order)
    np.minimum.at(first_seen, next_state, reading_order[is_outcome] + 1)
    by_appearance = np.argsort(first_seen)
    named = by_appearance[: np.count_nonzero(first_seen < never)]  # Not the empty next state.
    states, index = index_labels([labels[code] for code in named.tolist()])
    by_code = np.zeros(len(labels), np.int32)
    by_code[named] = index
    return states, by_code.take(state), by_code.take(next_state)


def _rewards(sheet: Sheet, added: Floats | None) -> Floats:
    if added is None:
        return own_rewards(sheet)
    if not has_rewards(sheet):
        return added
    notify(f"{sheet.name} has rewards or costs of its own: those of the second table are added")
    with np.errstate(over="ignore", invalid="ignore"):
        return own_rewards(sheet) + added


def _own_horizon(sheet: Sheet, outcomes: Outcomes) -> int | None:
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
            "an episode can go on for ever here, so give the number of decisions with horizon="
        )
    return longest


def _setting(sheet: Sheet, role: str, default: float) -> float:
    if not (filled := sheet.filled(role)).any():
        return default
    part = settle_percentages(sheet.take(filled), role)
    values = read_numbers(part, role)
    part.refuse(values != values[0], role, "differs from the value above it")
    return float(values[0])


def _by_state(sheet: Sheet, outcomes: Outcomes, role: str, given: Any) -> Any:
    """The caller's start or terminal rewards, or else the table's."""
    n_states = len(outcomes.names.states)
    if given is not None:
        is_array = isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 1
        return [*given, 0] if is_array and len(given) == outcomes.n_named < n_states else given
    if not (filled := sheet.filled(role)).any():
        return None
    part = sheet.take(filled)
    state = outcomes.any_state[filled]
    misplaced = "belongs on a row of its own, with a state but no action or next state"
    part.refuse(part.filled("action"), role, misplaced)
    part = settle_percentages(part, role, np.zeros_like(state))
    stated = read_numbers(part, role)
    values = np.zeros(n_states)
    values[state] = stated
    part.refuse(values[state] != stated, role, "differs from a later row for that state")
    return values
