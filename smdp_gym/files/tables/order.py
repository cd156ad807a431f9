"""The order in which a table's actions are viewed."""

import numpy as np

from ...model.build import Rows, listed_order, viewing_order
from ...support.arrays import Ints
from ...support.errors import InputError, listing, notify, quote
from .chances import Groups
from .numerals import read_numbers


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
        _review(order, groups)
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
    (first, place), group = _first_rows(groups), groups.number
    order = np.zeros(group.max() + 1, np.int32)
    order[group[first]] = usual[first][np.lexsort((usual[first], place))]
    return order[group]


def _review(order: Ints, groups: Groups) -> None:
    first, place = _first_rows(groups)
    if not (differs := (np.diff(order[first]) < 0) & (np.diff(place) == 0)).any():
        return
    listed = first[place == place[np.argmax(differs)]]
    as_listed, as_viewed = (
        listing(quote(groups.names.actions[action]) for action in groups.action[each])
        for each in (listed, listed[np.argsort(order[listed])])
    )
    epoch, state = groups.epoch[listed[0]], groups.names.states[groups.state[listed[0]]]
    notify(
        f"{groups.sheet.name} lists the actions of state {quote(state)}"
        f"{f' in epoch {epoch}' if epoch >= 0 else ''} as {as_listed}, but they are viewed in the "
        f"order {as_viewed}: numbers ascend, and names keep the order of their first rows. For the "
        "listed order, say --set order=listed (order='listed'); a viewing_order column sets any"
    )
