"""From a table's rows and its epoch column to stages."""

from itertools import pairwise

import numpy as np

from ...model.build import Rows, stage_from_rows
from ...model.labels import Names
from ...model.stage import Stage, share
from ...support.arrays import Ints, run_starts
from ...support.errors import InputError, notify
from ...support.memory import require_memory
from .numerals import read_numbers
from .sheets import Sheet

MAX_EPOCHS = 100_000
EVERY_EPOCH = -1


def read_epochs(sheet: Sheet) -> Ints:
    """Each row's epoch from 0, or `EVERY_EPOCH` where the cell is blank."""
    epochs = np.full(len(sheet.row_numbers), EVERY_EPOCH, np.int32)
    if not (dated := sheet.filled("epoch")).any():
        return epochs
    part = sheet.take(dated)
    numbers = read_numbers(part, "epoch")
    if (wrong := (numbers < 0) | (numbers >= MAX_EPOCHS) | (numbers % 1 != 0)).any():
        problem = f"is not a whole number from 0 to {MAX_EPOCHS - 1:,}"
        raise part.error(np.argmax(wrong), "epoch", problem)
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
