"""The observations behind a model that was estimated from a log."""

from typing import NamedTuple

import numpy as np

from ...model.builders.rows import Rows
from ...model.core import Model
from ...model.data import stage_at, unseen_actions, with_stages
from ...model.labels import Names
from ...support.arrays import Array, Floats, Ints


class TransitionLog(NamedTuple):
    """A model, and the rows from which it was estimated."""

    model: Model
    rows: Rows
    order: Ints
    epochs: Ints  # -1 for every epoch
    counts: Floats

    def key(self, epoch: Ints | int, state: Ints, action: Ints) -> Ints:
        """One number for each epoch, state and action."""
        place = (np.asarray(epoch, np.int64) + 1) * self.model.n_states + state
        return np.asarray(place * self.model.n_actions + action)

    def estimate(self, counts: Array, group: Ints) -> Model:
        """The model for other counts, of which each `group` of rows must have some."""
        from .episodes import build_stages

        model = self.model
        kept = counts > 0
        if model.horizon is None:  # A state that only idles may have been made terminal.
            kept &= stage_at(model, 0).transitions.n_available[self.rows.state] > 0
        rows = self.rows._replace(probability=counts / np.bincount(group, counts)[group]).take(kept)
        names = Names(model.states, model.actions)
        stages = build_stages(rows, self.order[kept], self.epochs[kept], names, model.horizon)
        return with_stages(model, stages)


def keep_log(log: TransitionLog) -> None:
    """Let the log's model carry its counts. A changed, saved or pickled model has none."""
    vars(log.model)["_counts"] = log[1:]


def keep_log_unseen(log: TransitionLog, marked: Model) -> None:
    """Let `marked`, which `replace(unseen=)` made of the log's model, carry its counts."""
    unseen = unseen_actions(marked)[log.rows.action]
    keep_log(log._replace(model=marked, rows=log.rows._replace(unseen=unseen)))


def log_of(model: Model) -> TransitionLog | None:
    """The log that `model` was estimated from, if it comes straight from `read_table`."""
    counts = vars(model).get("_counts")
    return None if counts is None else TransitionLog(model, *counts)
