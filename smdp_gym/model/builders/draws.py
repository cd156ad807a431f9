"""Point out two actions that seem to be meant to share one draw, which no model can do."""

from typing import TYPE_CHECKING

import numpy as np

from ...support.arrays import Ints
from ...support.errors import notify, quote
from ..labels import Names, place_of

if TYPE_CHECKING:
    from .rows import Rows


def notify_one_distribution(rows: "Rows", origin: Ints, order: Ints, names: Names) -> bool:
    """Give a notice if two actions of a state, not both unseen, pay from one `Distribution`.

    `origin` is each row's `origin_of`, or 0 for a fixed reward. `order` sorts a state's actions
    into viewing order. Returns whether there was a notice.
    """
    drawn = np.flatnonzero((origin != 0) & (rows.probability > 0))
    drawn = drawn[np.lexsort((order[drawn], origin[drawn], rows.state[drawn]))]
    one, other = drawn[:-1], drawn[1:]
    twins = (rows.state[one] == rows.state[other]) & (origin[one] == origin[other])
    twins &= rows.action[one] != rows.action[other]
    if rows.unseen is not None:
        last = np.zeros(len(names.states), order.dtype)
        np.maximum.at(last, rows.state, order)
        shown = ~rows.unseen & (order < last[rows.state])
        twins &= shown[one] | shown[other]
    if not twins.any():
        return False
    pair = [one[twins.argmax()], other[twins.argmax()]]
    first, second = (quote(names.actions[action]) for action in rows.action[pair])
    notify(
        f"{place_of(names.states[rows.state[pair[0]]], names.epoch)}: actions {first} and {second} "
        "use one Distribution, but each action draws its own value from it. If they should share "
        'one draw, put it in the state: see "Storage at one price" in the cookbook. If the draws '
        "are independent, make a separate Distribution for each action"
    )
    return True
