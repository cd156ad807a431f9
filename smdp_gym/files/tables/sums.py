"""Tests that the searches for total rows share: does a number add up others, and which ones?"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ...support.arrays import Bools, Floats, Ints
from ..cells.columns import TOTAL
from ..cells.headers import Role
from ..cells.sheets import Sheet

# A label such as "Total", "Grand total" or "Average fare".
SUMMARY = rf"(?i)^\W*(\w+\W+)?({TOTAL}|average|mean|median)\W*(\W\w+\W*)?$"
# An offer may equal the sum of a few others by chance. So a total must add up many rows if its
# labels look like theirs, and several if they do not.
MANY = 10
SEVERAL = 4
_SAMPLE = 1000
_MOST_DECIMALS = 6


def label_roles(sheet: Sheet) -> list[str]:
    """The roles of the columns that may hold labels or dates."""
    kinds = {role: sheet.known.get(role, Role()).kind for role in sheet.roles}
    return [role for role, kind in kinds.items() if kind in ("label", "moment")]


def rounding_unit(values: Floats) -> float:
    """The unit to which `values` seem rounded, such as 0.01; 0 if to none."""
    sample = values[:: len(values) // _SAMPLE + 1]
    for decimals in range(_MOST_DECIMALS + 1):
        if np.allclose(np.round(sample, decimals), sample, rtol=1e-12, atol=0):
            return 10.0**-decimals
    return 0.0


def adds_up(sums: Floats | float, count: Ints | int, total: Floats | float, unit: float) -> Bools:
    """Whether `total` equals `sums`, given that each adds `count` numbers rounded to `unit`."""
    size = np.abs(total)
    # Four standard deviations of the rounding errors.
    slack = 1.2 * unit * np.sqrt(count + 1)
    # A whole total may have been shown without its decimals.
    slack = slack + np.where(np.mod(total, 1) == 0, 0.5, 0.0)
    # Among a few small numbers, that much slack would fit by chance.
    slack = np.minimum(slack, size * np.where(count < MANY, 5e-3, 1e-2))
    slack = np.maximum(slack, 1e-6 * size)
    return np.asarray(np.abs(sums - total) <= slack)


def groups_beside(is_part: Bools, is_boundary: Bools, rows: Ints) -> Iterator[list[slice]]:
    """For each of `rows`, the group of parts just above it and the group just below it.

    `is_part` and `is_boundary` are (n_rows,), and `rows` are among the boundaries. A group reaches
    as far as the next boundary. It is a slice into the parts alone, as in `values[is_part][group]`.
    """
    parts_above = np.cumsum(is_part)
    cuts = np.unique(np.r_[0, parts_above[is_boundary], parts_above[-1]])
    for place in np.searchsorted(cuts, parts_above[rows]):
        nearest_cuts = cuts[max(place - 1, 0) : place + 2]
        yield [slice(low, high) for low, high in pairwise(nearest_cuts)]
