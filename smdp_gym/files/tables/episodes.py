"""Time in a table: the stages that its epoch column makes, and the rows that end an episode."""

from itertools import count, pairwise

import numpy as np

from ...model.builders.rows import Rows, stage_from_rows
from ...model.labels import Labels, Names
from ...model.stage import Stage, share
from ...support.arrays import Bools, Ints, run_starts
from ...support.errors import InputError, notify, plural
from ...support.memory import require_memory
from ..cells.columns import read_labels, read_numbers
from ..cells.sheets import Sheet

MAX_EPOCHS = 100_000
EVERY_EPOCH = -1

TRUTH = dict.fromkeys(["true", "t", "yes", "y", "x", "1", "1.0", "wahr", "vrai"], 1)
TRUTH |= dict.fromkeys(["false", "f", "no", "n", "-", "0", "0.0", "falsch", "faux", ""], 0)


def read_epochs(sheet: Sheet) -> Ints:
    """Each row's epoch from 0, or `EVERY_EPOCH` where the cell is blank."""
    epochs = np.full(len(sheet.row_numbers), EVERY_EPOCH, np.int32)
    if not (dated := sheet.filled("epoch")).any():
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
    """Rows of one epoch replace the undated rows of the same state and action."""
    if epochs.max() == EVERY_EPOCH:
        return (stage_from_rows(rows, order, names),)
    if horizon is None:
        raise InputError("the table varies by epoch, so an infinite horizon is not defined for it")
    by_epoch = np.argsort(epochs, kind="stable")
    bounds = [*run_starts(epochs[by_epoch]), len(epochs)]
    own = {int(epochs[by_epoch[low]]): by_epoch[low:high] for low, high in pairwise(bounds)}
    undated = own.pop(EVERY_EPOCH, by_epoch[:0])
    if not len(undated):
        missing = next(epoch for epoch in range(len(own) + 1) if epoch not in own)
        if missing < horizon:
            raise InputError(
                f"no row is for epoch {missing}, but the horizon is {horizon}; a row with a blank "
                "epoch holds in every epoch"
            )
    elif max(own) >= horizon:
        notify(
            f"the rows for epoch {max(own)} are not used: epochs count from 0, so with horizon "
            f"{horizon} the last is {horizon - 1}"
        )
    size = len(own) * (24 * len(undated) + 16 * len(names.states)) + 100 * horizon
    require_memory(size, f"a model of {horizon:,} epochs")

    pair = rows.state.astype(np.int64) * len(names.actions) + rows.action
    usual = stage_from_rows(rows.take(undated), order[undated], names)
    stages = [usual] * horizon
    for epoch, index in own.items():
        if epoch < horizon:
            index = np.concatenate([undated[~np.isin(pair[undated], pair[index])], index])
            stages[epoch] = stage_from_rows(
                rows.take(index), order[index], names._replace(epoch=epoch)
            )
    return share(stages)


def read_endings(sheet: Sheet, rows: Rows) -> Bools:
    """Which rows end the episode for a reason other than a time limit."""
    terminated, done, truncated = (_flags(sheet, r) for r in ("terminated", "done", "truncated"))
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
    limits, reason = _time_limits(rows, done, "count" not in sheet.roles)
    if (done & np.isin(rows.next_state, rows.state)).any():
        sheet.notify(
            f"column {sheet.title('done')} may mark a time limit as well as "
            f"a real end. It was read as an end in {plural(int((done & ~limits).sum()), 'row')}"
            f", and as a time limit in {limits.sum():,}{reason * bool(limits.any())}. A truncated "
            'column settles it, and so does columns={"terminated": "HEADING"} if all are real'
        )
    return done & ~limits


def _flags(sheet: Sheet, role: str) -> Bools | None:
    if role not in sheet.roles:
        return None
    texts, (codes,) = read_labels(sheet, role)
    truth = np.array([TRUTH.get(text.casefold().replace(",", "."), -1) for text in texts])[codes]
    if (truth < 0).any() and (truth[sheet.filled(role)] < 0).all():
        sheet.notify(f"column {sheet.title(role)} is not used, as it holds neither true nor false")
        return None
    sheet.refuse(truth < 0, role, "is neither true nor false")
    return np.asarray(truth == 1)


def _time_limits(rows: Rows, done: Bools, one_by_one: bool) -> tuple[Bools, str]:
    """The `done` rows of a log that seem to be cut off by a time limit, and why they do."""
    move = np.unique(np.column_stack(rows[:3]), axis=0, return_inverse=True)[1].ravel()
    goes_on = done & np.isin(move, move[~done])
    in_sequence = (done[:-1] | (rows.next_state[:-1] == rows.state[1:])).all()
    if not (one_by_one and in_sequence):
        return goes_on, ", as the episode goes on after the same transition elsewhere"
    length = np.zeros(len(done), np.int64)
    length[done] = np.diff(np.flatnonzero(done), prepend=-1)
    longest = length == length.max()
    # Episodes that end by chance thin out with length, but a limit makes them pile up at it.
    piled_up = (goes_on & longest).sum() > (goes_on & (length == length.max() - 1)).sum()
    by_chance = (goes_on & ~longest).any()
    if not piled_up or (by_chance and longest.sum() < 3):
        return np.zeros_like(done), ""
    ends_anyway = np.isin(move, move[done & ~longest]) & ~goes_on
    limits = longest & ~ends_anyway & np.isin(rows.next_state, rows.next_state[~done])
    return limits, f", as they come after {length.max():,} steps, which no episode exceeds"


def end_episodes(rows: Rows, ends: Bools, states: Labels) -> tuple[Rows, Bools, Labels]:
    """The rows with each ending led to a terminal state, which of them to keep, and the states.

    A state whose rows only end where they are, and pay nothing, is terminal: Gymnasium lists its
    holes and goals so. An ending in any other state that has rows leads to one more, `"end"`.
    """
    idle = ends & (rows.state == rows.next_state) & (rows.reward == 0)
    live = np.bincount(rows.state[~idle], minlength=len(states)) > 0
    # Only an ending can show that such a state is no place to make a last, free move.
    live[rows.next_state[~ends]] |= np.isin(rows.next_state[~ends], rows.state)
    if not live.any():
        live[rows.state] = True
    kept = live[rows.state]
    if (diverted := ends & kept & live[rows.next_state]).any():
        names = ("end" if number == 1 else f"end {number}" for number in count(1))
        rows = rows._replace(next_state=np.where(diverted, len(states), rows.next_state))
        states = (*states, next(name for name in names if name not in states))
    return rows, kept, states
