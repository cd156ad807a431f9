"""The observations behind a model that was estimated from a log."""

from typing import NamedTuple

import numpy as np

from ...model.builders.rows import Rows
from ...model.core import LogCounts, Model, counts_of, set_counts
from ...model.data import stage_at, unseen_actions, with_stages
from ...model.labels import Names
from ...support.arrays import Array, Floats, Ints


class TransitionLog(NamedTuple):
    """A model, and the rows from which it was estimated."""

    model: Model
    rows: Rows
    order: Ints  # (n_rows,) sorts a state's actions into viewing order
    epochs: Ints  # (n_rows,) -1 for a row that holds in every epoch
    counts: Floats  # (n_rows,) how often each row was observed

    def key(self, epoch: Ints | int, state: Ints, action: Ints) -> Ints:
        """A number that identifies each (epoch, state, action). The epoch may be -1."""
        epoch_and_state = (np.asarray(epoch, np.int64) + 1) * self.model.n_states + state
        return np.asarray(epoch_and_state * self.model.n_actions + action)

    def estimate(self, counts: Array, group: Ints) -> Model:
        """The model that other `counts` of the same rows would give. Both arrays are (n_rows,).

        Rows of one epoch, state and action share a `group`, whose counts must not all be 0.
        """
        from .episodes import build_stages

        model = self.model
        kept = counts > 0
        if model.horizon is None:  # A state that only idles may have been made terminal.
            kept &= stage_at(model, 0).transitions.is_active[self.rows.state]

        group_totals = np.bincount(group, counts)
        rows = self.rows._replace(probability=counts / group_totals[group]).take(kept)
        names = Names(model.states, model.actions)
        stages = build_stages(rows, self.order[kept], self.epochs[kept], names, model.horizon)
        return with_stages(model, stages)


def keep_log(log: TransitionLog) -> None:
    """Let the log's model carry its counts. A changed, saved or pickled model has none."""
    counts = LogCounts(rows=log.rows, order=log.order, epochs=log.epochs, counts=log.counts)
    set_counts(log.model, counts)


def keep_log_unseen(log: TransitionLog, marked: Model) -> None:
    """Let `marked`, which `replace(unseen=)` made of the log's model, carry its counts."""
    unseen = unseen_actions(marked)[log.rows.action]
    keep_log(log._replace(model=marked, rows=log.rows._replace(unseen=unseen)))


def log_of(model: Model) -> TransitionLog | None:
    """The log that `model` was estimated from, if it comes straight from `read_table`."""
    kept = counts_of(model)
    if kept is None:
        return None
    return TransitionLog(model, kept.rows, kept.order, kept.epochs, kept.counts)
