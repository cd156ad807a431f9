"""A table's actions: their probabilities, stated or estimated, and their viewing order."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...model.builders.rows import SUM_TOLERANCE, Rows, listed_order, viewing_order
from ...model.labels import Names
from ...support.arrays import Array, Floats, Ints
from ...support.errors import InputError, listing, notify, plural, quote
from ...support.messages import argument, option
from ..cells.columns import read_labels
from ..cells.headers import column_option
from ..cells.numbers import read_numbers, rounding_slack, settle_percentages
from ..cells.sheets import Sheet

# Probabilities that passed through float32 miss 1 by this much, whatever their digits say.
_FLOAT32_SLACK = 2e-7
_LARGEST_SLACK = 0.5
_PAIRS_NAMED = 20  # in the notice about few observations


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
        key: Ints = self.state.astype(np.int64)
        parts = [self.action]
        if self.epoch.max() >= 0:
            parts.append(self.epoch + 1)
        for part in parts:
            key *= int(part.max()) + 1
            key += part
            if key.max() > 8 * len(key):
                key = _ranks(key)
        return key

    def place(self, row: int) -> str:
        """A row's state, action and epoch, as messages name them."""
        epoch = None if self.epoch[row] < 0 else int(self.epoch[row])
        return self.names._replace(epoch=epoch).place(self.state[row], self.action[row])

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"row {self.sheet.row_numbers[row]}, {self.place(row)}: " + problem)


def _ranks(values: Array) -> Ints:
    """Each value's place among the distinct values, in ascending order."""
    _, ranks = np.unique(values, return_inverse=True)
    return ranks


def stated_probabilities(groups: Groups, probability: Floats, whole: Callable[[], Sheet]) -> Floats:
    """The probability column, rescaled where only its rounding keeps it from summing to 1.

    `whole` reads the table again with its unused columns, which may explain a wrong sum.
    """
    sheet = settle_percentages(groups.sheet, "probability", groups.number)
    if sheet is not groups.sheet:
        probability = read_numbers(sheet, "probability")
    is_negative = probability < 0
    if is_negative.any():
        row = int(np.argmax(is_negative))
        raise groups.error(row, f"the probability {probability[row]} is negative")

    # These arrays have an entry for each group's number, some of which have no rows.
    group = groups.number
    sums = np.bincount(group, probability)
    miss = np.where(np.bincount(group) > 0, np.abs(sums - 1), 0)
    is_off = miss > SUM_TOLERANCE
    if not is_off.any():
        return probability

    slack = np.bincount(group, rounding_slack(sheet, "probability"))
    allowed = np.clip(slack * (1 - 1e-9), _FLOAT32_SLACK, _LARGEST_SLACK)
    is_wrong = miss >= allowed
    if is_wrong.any():
        row = int(np.argmax(is_wrong[group]))
        total = sums[group[row]]
        hint = _hint_for_sum(total, groups, probability, whole)
        raise groups.error(row, f"the probabilities sum to {total:.10g}, not 1{hint}")

    row = int(np.argmax(is_off[group]))
    groups.sheet.notify(
        f"rescaled the probabilities of {plural(int(is_off.sum()), 'action')}, which "
        f"miss 1 by rounding only; the first, {groups.place(row)}, sums to {sums[group[row]]:.10g}"
    )
    return probability / np.where(is_off, sums, 1.0)[group]


def _hint_for_sum(
    total: float, groups: Groups, probability: Floats, whole: Callable[[], Sheet]
) -> str:
    """A clause with the likely reason why probabilities sum to `total`. It may be empty."""
    if total > 1.5:
        heading = _stacking_column(groups, probability, whole)
        if heading:
            return (
                f"; the table seems to hold several models, which column {quote(heading)} tells "
                "apart. Keep the rows of one of them"
            )
    if abs(total - 100) < 2:
        return "; write percentages with a % sign"
    return ""


def _stacking_column(groups: Groups, probability: Floats, whole: Callable[[], Sheet]) -> str | None:
    """The heading of an unused column that tells several models in one table apart, or None.

    For each of its values, the probabilities sum to 1. Of several, it has the fewest values.
    """
    if not groups.sheet.unused_headings:
        return None
    sheet = whole()
    group = groups.number
    found = []
    rows = np.searchsorted(sheet.row_numbers, groups.sheet.row_numbers)
    for role in set(sheet.roles) - set(sheet.known):
        values, (codes,) = read_labels(sheet, role)
        part = _ranks(group * len(values) + codes[rows])
        if np.allclose(np.bincount(part, probability), 1, atol=0.02):
            found.append((len(values), sheet.roles[role], sheet.heading(role)))
    if not found:
        return None
    _, _, heading = min(found)
    return heading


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

    _notify_estimated(sheet, counts)
    _notify_few_observations(groups, totals, few)
    return counts / totals, counts


def _notify_estimated(sheet: Sheet, counts: Floats) -> None:
    message = (
        f"{sheet.name} has no probability column, so it was read as a log, and the model "
        f"estimated from {counts.sum():,.0f} transitions"
    )
    if "count" in sheet.columns:
        message += f", by the counts in column {quote(sheet.heading('count'))}"
    elif sheet.unused_headings:
        unused = listing(map(quote, sheet.unused_headings))
        message += f". If one of {unused} is the probability, say " + column_option("probability")
    notify(
        message + ". Rejected offers must be logged too: accepted ones alone make every action "
        "look better than it is"
    )


def _notify_few_observations(groups: Groups, totals: Array, few: int) -> None:
    """Name the groups with under `few` observations. `totals` has that number for each row."""
    rows = np.flatnonzero(totals < few)
    if not len(rows):
        return
    _, first_of_group = np.unique(groups.number[rows], return_index=True)
    rows = rows[first_of_group]
    rows = rows[np.argsort(totals[rows], kind="stable")]

    message = f"{plural(len(rows), 'state-action pair')} had fewer than {few} observations"
    if len(rows) > _PAIRS_NAMED:
        message += f"; the {_PAIRS_NAMED} with fewest are"
    places = [f"{groups.place(row)} ({totals[row]:g})" for row in rows[:_PAIRS_NAMED].tolist()]
    groups.sheet.notify(f"{message}: {'; '.join(places)}")


def read_order(rows: Rows, groups: Groups, choice: str) -> Ints:
    """A key for each row that sorts its state's actions into viewing order."""
    if not isinstance(choice, str) or choice not in ("auto", "listed"):
        raise InputError(argument("order") + f" must be 'auto' or 'listed', not {quote(choice)}")
    if choice == "listed":
        return _as_listed(rows, groups)
    if "viewing_order" in groups.sheet.roles:
        return _as_stated(rows, groups)
    order = viewing_order(rows, groups.names)
    if {"probability", "count"} & set(groups.sheet.roles):  # A plain log is in order of time.
        _notify_reordered(order, groups)
    return order


def _as_stated(rows: Rows, groups: Groups) -> Ints:
    """Keys by the column `viewing_order`. Actions that tie in it follow their indices."""
    stated = read_numbers(groups.sheet, "viewing_order")
    _, first_row, group = np.unique(groups.number, return_index=True, return_inverse=True)
    differs = stated != stated[first_row][group]
    if differs.any():
        raise groups.error(int(np.argmax(differs)), "its rows differ in viewing_order")
    return _ranks(_ranks(stated) * len(groups.names.actions) + rows.action)


def _first_rows(groups: Groups) -> tuple[Ints, Ints]:
    """Each group's first row, and a number for that group's epoch and state together.

    Both are sorted by epoch, then by state, and then by row.
    """
    group = groups.number
    no_row = len(group)
    first = np.full(group.max() + 1, no_row, np.int32)
    np.minimum.at(first, group, np.arange(len(group), dtype=np.int32))
    first = np.sort(first[first < no_row])

    place = groups.epoch[first].astype(np.int64) * len(groups.names.states) + groups.state[first]
    by_place = np.argsort(place, kind="stable")
    return first[by_place], place[by_place]


def _as_listed(rows: Rows, groups: Groups) -> Ints:
    """Keys by the order in which the table lists each state's actions."""
    # The undated rows set each action's usual key.
    undated_first = np.argsort(groups.epoch >= 0, kind="stable")
    usual = np.empty(len(undated_first), np.int32)
    usual[undated_first] = listed_order(rows.take(undated_first), groups.names)

    # The actions that an epoch lists for a state swap their usual keys, to ascend as listed.
    first, place = _first_rows(groups)
    keys = usual[first]
    ascending_keys = keys[np.lexsort((keys, place))]
    group = groups.number
    key_of_group = np.zeros(group.max() + 1, np.int32)
    key_of_group[group[first]] = ascending_keys
    return key_of_group[group]


def _notify_reordered(order: Ints, groups: Groups) -> None:
    """Give a notice if some state's actions are viewed in another order than they are listed."""
    first, place = _first_rows(groups)
    differs = (np.diff(order[first]) < 0) & (np.diff(place) == 0)
    if not differs.any():
        return

    def actions_of(rows: Ints) -> str:
        return listing(quote(groups.names.actions[action]) for action in groups.action[rows])

    listed = first[place == place[np.argmax(differs)]]
    viewed = listed[np.argsort(order[listed])]
    where = f"state {quote(groups.names.states[groups.state[listed[0]]])}"
    epoch = groups.epoch[listed[0]]
    if epoch >= 0:
        where += f" in epoch {epoch}"
    message = (
        f"{groups.sheet.name} lists the actions of {where} as {actions_of(listed)}, but they are "
        f"viewed in the order {actions_of(viewed)}: numbers ascend, and names keep the order of "
        "their first rows. For the listed order, say "
    )
    notify(message + option("order", "listed") + "; a viewing_order column sets any other")
