"""What an observation's amount stands for, from the rewards that were paid."""

from typing import NamedTuple

import numpy as np

from smdp_gym.support import Bools, Floats, Ints

_MOST_ROWS = 2000  # that the discount is fitted to


class Pay(NamedTuple):
    """A step in epoch t pays `discount ** t` times its reward plus, if it ends, a terminal one."""

    discount: float
    slope: float  # An offer's reward is `slope * amount + level`.
    level: float
    terminal: Floats  # by place, and NaN where no episode has ended


def fit_pay(
    epoch: Ints, amount: Floats, kind: Ints, end: Ints, paid: Floats, count: Floats, n_places: int
) -> Pay:
    """Least squares on the steps that ended an epoch.

    `kind` is 0 for an accepted offer, and numbers the other outcomes, which have no `amount`.
    `end` is the place where the episode ended, or -1.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    plain: Bools = (kind == 0) & (end < 0)
    rows = np.flatnonzero(plain if np.any(paid[plain]) else kind == 0)
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    discount = _discount(epoch[rows], amount[rows], paid[rows])
    n_kinds = kind.max(initial=0) + 1
    rows = np.arange(len(paid))
    ones = np.ones(len(paid))
    # An accepted offer's reward is certain, so it outweighs the draws that were not seen.
    weight = np.sqrt(count) * np.where(kind == 0, 1, 0.01)
    columns = np.concatenate([0 * kind, 1 + kind, 1 + n_kinds + end.clip(0)])
    entries = np.concatenate([amount, ones, end >= 0]) * np.tile(weight * discount**epoch, 3)
    size = 1 + n_kinds + n_places
    design = sparse.csc_array((entries, (np.tile(rows, 3), columns)), (len(paid), size))
    normal = design.T @ design
    # Where the two cannot be told apart, a reward is taken for the step's and not for the end's.
    ridge = normal.diagonal() * np.where(np.arange(size) > n_kinds, 1e-7, 1e-11) + 1e-300
    fitted = spsolve((normal + sparse.diags_array(ridge)).tocsc(), design.T @ (weight * paid))
    ended = np.bincount(end[end >= 0], minlength=n_places) > 0
    return Pay(discount, fitted[0], fitted[1], np.where(ended, fitted[1 + n_kinds :], np.nan))


def _discount(epoch: Ints, amount: Floats, paid: Floats) -> float:
    """1, unless a discount explains most of what the amounts do not."""
    from scipy.optimize import minimize_scalar

    def error(discount: float) -> float:
        design = np.column_stack([amount, np.ones(len(amount))]) * (discount**epoch)[:, None]
        return float(np.sum((paid - design @ np.linalg.lstsq(design, paid)[0]) ** 2))

    if (plain := error(1.0)) <= 1e-10 * float(paid @ paid):
        return 1.0
    best = minimize_scalar(error, bounds=(0.01, 1), options={"xatol": 1e-9})
    return float(best.x) if best.fun < plain / 4 else 1.0
