"""Time in a table: the stages that its epoch column makes, and the rows that end an episode."""

from itertools import pairwise

import numpy as np

from ...model.builders.rows import Rows, stage_from_rows
from ...model.labels import Labels, Names
from ...model.stage import Stage, share
from ...support.arrays import Bools, Ints, run_starts
from ...support.errors import InputError, notify, plural
from ...support.memory import require_memory
from ..cells.columns import read_labels
from ..cells.headers import column_option
from ..cells.numbers import read_numbers
from ..cells.sheets import Sheet

MAX_EPOCHS = 100_000
EVERY_EPOCH = -1

TRUTH = dict.fromkeys(["true", "t", "yes", "y", "x", "1", "1.0", "wahr", "vrai"], 1)
TRUTH |= dict.fromkeys(["false", "f", "no", "n", "-", "0", "0.0", "falsch", "faux", ""], 0)
_NEITHER = -1


def read_epochs(sheet: Sheet) -> Ints:
    """Each row's epoch from 0, or `EVERY_EPOCH` where the cell is blank."""
    epochs = np.full(sheet.n_rows, EVERY_EPOCH, np.int32)
    dated = sheet.filled("epoch")
    if not dated.any():
        return epochs

    part = sheet.take(dated)
    numbers = read_numbers(part, "epoch")
    wrong = (numbers < 0) | (numbers >= MAX_EPOCHS) | (numbers % 1 != 0)
    part.refuse(wrong, "epoch", f"is not a whole number from 0 to {MAX_EPOCHS - 1:,}")
    if dated.all() and numbers.min() == 1:
        notify(
            f"{sheet.name} counts epochs from 1, but results count from 0: its epoch 1 is epoch 0"
        )
        numbers = numbers - 1
    epochs[dated] = numbers
    return epochs


def build_stages(
    rows: Rows, order: Ints, epochs: Ints, names: Names, horizon: int | None
) -> tuple[Stage, ...]:
    """One stage if no row has an epoch, and else a stage for each epoch.

    The rows of an epoch replace the undated rows of the same state and action. `order` and `epochs`
    have each row's key in the viewing order, and its epoch.
    """
    if epochs.max() == EVERY_EPOCH:
        return (stage_from_rows(rows, order, names),)
    if horizon is None:
        raise InputError("the table varies by epoch, so an infinite horizon is not defined for it")

    by_epoch = np.argsort(epochs, kind="stable")
    bounds = [*run_starts(epochs[by_epoch]), len(epochs)]
    dated = {int(epochs[by_epoch[low]]): by_epoch[low:high] for low, high in pairwise(bounds)}
    undated = dated.pop(EVERY_EPOCH, by_epoch[:0])
    _check_coverage(set(dated), len(undated) > 0, horizon)

    bytes_a_stage = 24 * len(undated) + 16 * len(names.states)
    require_memory(len(dated) * bytes_a_stage + 100 * horizon, f"a model of {horizon:,} epochs")

    pair = rows.state.astype(np.int64) * len(names.actions) + rows.action
    usual = stage_from_rows(rows.take(undated), order[undated], names)
    stages = [usual] * horizon
    for epoch, own in dated.items():
        if epoch < horizon:
            is_replaced = np.isin(pair[undated], pair[own])
            index = np.concatenate([undated[~is_replaced], own])
            in_epoch = names._replace(epoch=epoch)
            stages[epoch] = stage_from_rows(rows.take(index), order[index], in_epoch)
    return share(stages)


def _check_coverage(epochs: set[int], has_undated: bool, horizon: int) -> None:
    """Refuse an epoch without rows, or report rows past the horizon. `epochs` have rows."""
    if not has_undated:
        missing = next(epoch for epoch in range(len(epochs) + 1) if epoch not in epochs)
        if missing < horizon:
            raise InputError(
                f"no row is for epoch {missing}, but the horizon is {horizon}; a row with a blank "
                "epoch holds in every epoch"
            )
    elif max(epochs) >= horizon:
        notify(
            f"the rows for epoch {max(epochs)} are not used: epochs count from 0, so with horizon "
            f"{horizon} the last is {horizon - 1}"
        )


def read_endings(sheet: Sheet, rows: Rows) -> Bools:
    """Which rows end the episode for a reason other than a time limit."""
    terminated = _flags(sheet, "terminated")
    done = _flags(sheet, "done")
    truncated = _flags(sheet, "truncated")

    if terminated is not None and (done is None or sheet.filled("terminated").any()):
        return terminated
    if done is None or not done.any():
        return np.zeros(len(rows.state), bool)
    if truncated is not None:
        return done & ~truncated
    if "probability" in sheet.roles:
        if done.all() and np.isin(rows.next_state, rows.state).any():
            sheet.notify(
                f"column {sheet.title('done')} is true in every row, so every episode ends "
                "after one decision; rename it if it means something else"
            )
        return done

    # In a log, "done" may also mark a time limit.
    is_limit, reason = _time_limits(rows, done, one_by_one="count" not in sheet.roles)
    ends = done & ~is_limit
    if (done & np.isin(rows.next_state, rows.state)).any():
        message = (
            f"column {sheet.title('done')} may mark a time limit as well as a real end. It was "
            f"read as an end in {plural(int(ends.sum()), 'row')}, and as a time limit in "
            f"{is_limit.sum():,}"
        )
        if is_limit.any():
            message += reason
        message += ". A truncated column settles it, and so does "
        sheet.notify(message + column_option("terminated") + " if all are real")
    return ends


def _flags(sheet: Sheet, role: str) -> Bools | None:
    """A column of true and false. None if it is missing, or holds something else throughout."""
    if role not in sheet.roles:
        return None
    texts, (codes,) = read_labels(sheet, role)
    meanings = [TRUTH.get(text.casefold().replace(",", "."), _NEITHER) for text in texts]
    truth = np.array(meanings)[codes]

    is_neither = truth == _NEITHER
    if is_neither.any() and is_neither[sheet.filled(role)].all():
        sheet.notify(f"column {sheet.title(role)} is not used, as it holds neither true nor false")
        return None
    sheet.refuse(is_neither, role, "is neither true nor false")
    return np.asarray(truth == 1)


def _time_limits(rows: Rows, done: Bools, one_by_one: bool) -> tuple[Bools, str]:
    """The `done` rows of a log that seem to be cut off by a time limit, and a clause on why.

    `one_by_one` says that each row is one step, and not a count of equal steps.
    """
    triples = np.column_stack([rows.state, rows.action, rows.next_state])
    _, move = np.unique(triples, axis=0, return_inverse=True)
    move = move.ravel()
    goes_on_elsewhere = done & np.isin(move, move[~done])

    in_sequence = (done[:-1] | (rows.next_state[:-1] == rows.state[1:])).all()
    if not (one_by_one and in_sequence):
        return goes_on_elsewhere, ", as the episode goes on after the same transition elsewhere"

    # The log lists whole episodes, so each one's length can be put in its last row.
    length = np.zeros(len(done), np.int64)
    length[done] = np.diff(np.flatnonzero(done), prepend=-1)
    is_longest = length == length.max()
    is_one_shorter = length == length.max() - 1

    # Episodes that end by chance thin out with length, but a limit makes them pile up at it.
    piles_up = (goes_on_elsewhere & is_longest).sum() > (goes_on_elsewhere & is_one_shorter).sum()
    some_end_by_chance = (goes_on_elsewhere & ~is_longest).any()
    if not piles_up or (some_end_by_chance and is_longest.sum() < 3):
        return np.zeros_like(done), ""

    ends_anyway = np.isin(move, move[done & ~is_longest]) & ~goes_on_elsewhere
    could_go_on = np.isin(rows.next_state, rows.next_state[~done])
    is_limit = is_longest & ~ends_anyway & could_go_on
    return is_limit, f", as they come after {length.max():,} steps, which no episode exceeds"


def end_episodes(rows: Rows, ends: Bools, states: Labels) -> tuple[Rows, Bools, Labels]:
    """The rows with each ending led to a terminal state, which of them to keep, and the states.

    A state whose rows only end where they are, and pay nothing, is terminal: Gymnasium lists its
    holes and goals so. An ending in any other state that has rows leads to one more, `"end"`.
    """
    is_idle = ends & (rows.state == rows.next_state) & (rows.reward == 0)
    is_active = np.bincount(rows.state[~is_idle], minlength=len(states)) > 0  # by state
    # If an episode enters a state with idle rows and goes on, those are a last, free move.
    entered = rows.next_state[~ends]
    is_active[entered] |= np.isin(entered, rows.state)
    if not is_active.any():
        is_active[rows.state] = True

    kept = is_active[rows.state]
    is_diverted = ends & kept & is_active[rows.next_state]
    if is_diverted.any():
        rows = rows._replace(next_state=np.where(is_diverted, len(states), rows.next_state))
        states = (*states, _label_for_end(states))
    return rows, kept, states


def _label_for_end(states: Labels) -> str:
    """The first of "end", "end 2", "end 3" and so on that is not among `states`."""
    label = "end"
    number = 1
    while label in states:
        number += 1
        label = f"end {number}"
    return label
