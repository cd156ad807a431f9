"""A table's actions: their probabilities, stated or estimated, and their viewing order."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...model.builders.rows import SUM_TOLERANCE, Rows, listed_order, viewing_order
from ...model.labels import Names
from ...support.arrays import Floats, Ints
from ...support.errors import InputError, listing, notify, plural, quote
from ..cells.columns import read_labels, read_numbers, rounding_slack, settle_percentages
from ..cells.sheets import Sheet

# Probabilities that passed through float32 miss 1 by this much, whatever their digits say.
_FLOAT32_SLACK = 2e-7


@dataclass(frozen=True)
class Groups:
    """The rows of a table, grouped by epoch, state and action."""

    sheet: Sheet
    names: Names
    epoch: Ints  # -1 for every epoch
    state: Ints
    action: Ints

    @cached_property
    def number(self) -> Ints:
        """A number for each row's group, below a small multiple of the number of rows."""
        key = self.state.astype(np.int64)
        for part in (self.action, self.epoch + 1) if self.epoch.max() >= 0 else (self.action,):
            key *= int(part.max()) + 1
            key += part
            if key.max() > 8 * len(key):
                key = np.unique(key, return_inverse=True)[1]
        return key

    def place(self, row: int) -> str:
        epoch = None if self.epoch[row] < 0 else int(self.epoch[row])
        return self.names._replace(epoch=epoch).place(self.state[row], self.action[row])

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"row {self.sheet.row_numbers[row]}, {self.place(row)}: {problem}")


def stated_probabilities(groups: Groups, probability: Floats, whole: Callable[[], Sheet]) -> Floats:
    """The probability column, rescaled where only its rounding keeps it from summing to 1.

    `whole` reads the table again with its unused columns, which may explain a wrong sum.
    """
    sheet = settle_percentages(groups.sheet, "probability", groups.number)
    if sheet is not groups.sheet:
        probability = read_numbers(sheet, "probability")
    if (negative := probability < 0).any():
        row = int(np.argmax(negative))
        raise groups.error(row, f"the probability {probability[row]} is negative")
    group = groups.number
    sums = np.bincount(group, probability)
    miss = np.where(np.bincount(group) > 0, np.abs(sums - 1), 0)
    if not (off := miss > SUM_TOLERANCE).any():
        return probability
    slack = np.bincount(group, rounding_slack(sheet, "probability"))
    allowed = np.clip(slack * (1 - 1e-9), _FLOAT32_SLACK, 0.5)
    if (wrong := miss >= allowed).any():
        row = int(np.argmax(wrong[group]))
        total = sums[group[row]]
        hint = "; write percentages with a % sign" if abs(total - 100) < 2 else ""
        if total > 1.5 and (heading := _stacking_column(groups, probability, whole)):
            hint = (
                f"; the table seems to hold several models, which column {quote(heading)} tells "
                "apart. Keep the rows of one of them"
            )
        raise groups.error(row, f"the probabilities sum to {total:.10g}, not 1{hint}")
    row = int(np.argmax(off[group]))
    groups.sheet.notify(
        f"rescaled the probabilities of {plural(int(off.sum()), 'action')}, which "
        f"miss 1 by rounding only; the first, {groups.place(row)}, sums to {sums[group[row]]:.10g}"
    )
    return probability / np.where(off, sums, 1.0)[group]


def _stacking_column(groups: Groups, probability: Floats, whole: Callable[[], Sheet]) -> str | None:
    """The unused column of fewest values, within each of which the probabilities sum to 1."""
    if not groups.sheet.unused_headings:
        return None
    sheet = whole()
    group = groups.number
    found = []
    rows = np.searchsorted(sheet.row_numbers, groups.sheet.row_numbers)
    for role in set(sheet.roles) - set(sheet.known):
        values, (codes,) = read_labels(sheet, role)
        part = np.unique(group * len(values) + codes[rows], return_inverse=True)[1]
        if np.allclose(np.bincount(part, probability), 1, atol=0.02):
            found.append((len(values), sheet.roles[role], sheet.heading(role)))
    return min(found)[2] if found else None


def estimated_probabilities(groups: Groups, few: int) -> tuple[Floats, Floats]:
    """Each row's share of its group's observations, and its count."""
    sheet = groups.sheet
    counts = np.ones(len(groups.state))
    if "count" in sheet.columns:
        counts = read_numbers(sheet, "count")
        sheet.refuse((counts < 0) | (counts > 1e18), "count", "is not a possible count")
    group = groups.number
    totals = np.bincount(group, counts)[group]
    if not totals.all():
        raise groups.error(int(np.argmin(totals)), "every count is 0")

    message = (
        f"{sheet.name} has no probability column, so it was read as a log, and the model "
        f"estimated from {counts.sum():,.0f} transitions"
    )
    if "count" in sheet.columns:
        message += f", by the counts in column {quote(sheet.heading('count'))}"
    elif unused := listing(map(quote, sheet.unused_headings)):
        message += (
            f'. If one of {unused} is the probability, say columns={{"probability": "HEADING"}}'
        )
    notify(
        f"{message}. Rejected offers must be logged too: accepted ones alone make every action "
        "look better than it is"
    )
    thin = np.flatnonzero(totals < few)
    thin = thin[np.unique(group[thin], return_index=True)[1]]
    if len(thin):
        thin = thin[np.argsort(totals[thin], kind="stable")]
        places = "; ".join(f"{groups.place(row)} ({totals[row]:g})" for row in thin[:20].tolist())
        sheet.notify(
            f"{plural(len(thin), 'state-action pair')} had fewer than {few} observations"
            f"{'; the 20 with fewest are' if len(thin) > 20 else ''}: {places}"
        )
    return counts / totals, counts


def read_order(rows: Rows, groups: Groups, choice: str) -> Ints:
    """A key for each row that sorts its state's actions into viewing order."""
    if not isinstance(choice, str) or choice not in ("auto", "listed"):
        raise InputError(f"order must be 'auto' or 'listed', not {quote(choice)}")
    if choice == "listed":
        return _as_listed(rows, groups)
    if "viewing_order" in groups.sheet.roles:
        return _as_stated(rows, groups)
    order = viewing_order(rows, groups.names)
    if {"probability", "count"} & set(groups.sheet.roles):  # A plain log is in order of time.
        _notify_reordered(order, groups)
    return order


def _as_stated(rows: Rows, groups: Groups) -> Ints:
    given = read_numbers(groups.sheet, "viewing_order")
    _, first_row, group = np.unique(groups.number, return_index=True, return_inverse=True)
    if (differs := given != given[first_row][group]).any():
        raise groups.error(int(np.argmax(differs)), "its rows differ in viewing_order")
    rank = np.unique(given, return_inverse=True)[1]
    return np.unique(rank * len(groups.names.actions) + rows.action, return_inverse=True)[1]


def _first_rows(groups: Groups) -> tuple[Ints, Ints]:
    """Each action's first row, by epoch, state and row, and a number for its epoch and state."""
    group = groups.number
    first = np.full(group.max() + 1, len(group), np.int32)
    np.minimum.at(first, group, np.arange(len(group), dtype=np.int32))
    first = np.sort(first[first < len(group)])
    place = groups.epoch[first].astype(np.int64) * len(groups.names.states) + groups.state[first]
    by_place = np.argsort(place, kind="stable")
    return first[by_place], place[by_place]


def _as_listed(rows: Rows, groups: Groups) -> Ints:
    # The undated rows set the places, and each epoch's own actions share theirs out as listed.
    undated_first = np.argsort(groups.epoch >= 0, kind="stable")
    usual = np.empty(len(undated_first), np.int32)
    usual[undated_first] = listed_order(rows.take(undated_first), groups.names)
    (first, place) = _first_rows(groups)
    group = groups.number
    order = np.zeros(group.max() + 1, np.int32)
    order[group[first]] = usual[first][np.lexsort((usual[first], place))]
    return order[group]


def _notify_reordered(order: Ints, groups: Groups) -> None:
    """Give a notice if some state's actions are viewed in another order than they are listed."""
    first, place = _first_rows(groups)
    if not (differs := (np.diff(order[first]) < 0) & (np.diff(place) == 0)).any():
        return
    listed = first[place == place[np.argmax(differs)]]
    as_listed, as_viewed = (
        listing(quote(groups.names.actions[action]) for action in groups.action[each])
        for each in (listed, listed[np.argsort(order[listed])])
    )
    epoch = groups.epoch[listed[0]]
    state = groups.names.states[groups.state[listed[0]]]
    notify(
        f"{groups.sheet.name} lists the actions of state {quote(state)}"
        f"{f' in epoch {epoch}' if epoch >= 0 else ''} as {as_listed}, but they are viewed in the "
        f"order {as_viewed}: numbers ascend, and names keep the order of their first rows. For the "
        'listed order, say order="listed"; a viewing_order column sets any other'
    )
