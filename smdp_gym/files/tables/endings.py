"""The `done`, `terminated` and `truncated` columns: which outcomes end the episode."""

from itertools import count

import numpy as np

from ...model.build import Rows
from ...model.labels import Labels
from ...support.arrays import Bools
from ...support.errors import notify, quote
from .columns import read_labels
from .sheets import Sheet

_TRUTH = dict.fromkeys(["true", "t", "yes", "y", "x", "1", "1.0", "wahr", "vrai"], 1)
_TRUTH |= dict.fromkeys(["false", "f", "no", "n", "-", "0", "0.0", "falsch", "faux", ""], 0)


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
            heading = quote(sheet.heading("done"))
            notify(
                f"{sheet.name}: column {heading} is true in every row, so every episode ends after "
                "one decision; rename it if it means something else"
            )
        return done
    limits, reason = _time_limits(rows, done, "count" not in sheet.roles)
    if (done & np.isin(rows.next_state, rows.state)).any():
        notify(
            f"{sheet.name}: column {quote(sheet.heading('done'))} may mark a time limit as well as "
            f"a real end. {(done & ~limits).sum():,} row(s) were taken for real ends, and "
            f"{limits.sum():,} for time limits{reason * bool(limits.any())}. A truncated column "
            "settles it, and so does --column terminated=HEADING (columns=) if all are real"
        )
    return done & ~limits


def _flags(sheet: Sheet, role: str) -> Bools | None:
    if role not in sheet.roles:
        return None
    texts, (codes,) = read_labels(sheet, role)
    truth = np.array([_TRUTH.get(text.casefold().replace(",", "."), -1) for text in texts])[codes]
    if (unknown := truth < 0).any():
        if (truth[sheet.filled(role)] >= 0).any():
            raise sheet.error(np.argmax(unknown), role, "is neither true nor false")
        heading = quote(sheet.heading(role))
        notify(f"{sheet.name}: column {heading} is not used, as it holds neither true nor false")
        return None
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
