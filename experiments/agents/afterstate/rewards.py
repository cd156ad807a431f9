"""What an observation's amount stands for, from the rewards that were paid."""

from typing import NamedTuple

import numpy as np

from smdp_gym.support import Bools, Floats, Ints

OFFER = 0  # the kind of a step that accepted a shown offer
NO_END = -1  # in place of where the episode ended

_MOST_ROWS = 2000  # that the discount is fitted to
# An accepted offer's reward is certain, so it outweighs the draws that were not seen.
_UNSEEN_WEIGHT = 0.01
# Where the two cannot be told apart, a reward is taken for the step's and not for the end's.
_STEP_RIDGE = 1e-11
_TERMINAL_RIDGE = 1e-7


class Pay(NamedTuple):
    """A step in epoch t pays `discount ** t` times its reward plus, if it ends, a terminal one."""

    discount: float
    slope: float  # An offer's reward is `slope * amount + level`.
    level: float
    terminal: Floats  # by place, and NaN where no episode has ended


def fit_pay(
    epoch: Ints, amount: Floats, kind: Ints, end: Ints, paid: Floats, count: Floats, n_places: int
) -> Pay:
    """Least squares on the steps that ended an epoch. Each array has a row for `count` of them.

    `kind` is `OFFER` for an accepted offer, and numbers the other outcomes, which have no `amount`.
    `end` is the place where the episode ended, or `NO_END`.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    is_offer: Bools = kind == OFFER
    has_ended: Bools = end != NO_END

    # The discount shows best in offers whose pay includes no terminal reward.
    is_plain = is_offer & ~has_ended
    sample = np.flatnonzero(is_plain if np.any(paid[is_plain]) else is_offer)
    sample = sample[:: len(sample) // _MOST_ROWS + 1]
    discount = _discount(epoch[sample], amount[sample], paid[sample])

    # The unknowns are the slope, a level for each kind, and a terminal reward for each place.
    slope_column = 0
    first_level = 1
    first_terminal = first_level + kind.max(initial=0) + 1
    n_unknowns = first_terminal + n_places

    # Each step has three entries in the design matrix, one for each sort of unknown.
    n_steps = len(paid)
    weight = np.sqrt(count) * np.where(is_offer, 1, _UNSEEN_WEIGHT)
    rows = np.tile(np.arange(n_steps), 3)
    columns = np.concatenate(
        [np.full_like(kind, slope_column), first_level + kind, first_terminal + end.clip(0)]
    )
    entries = np.concatenate([amount, np.ones(n_steps), has_ended.astype(float)])
    entries = entries * np.tile(weight * discount**epoch, 3)
    design = sparse.csc_array((entries, (rows, columns)), (n_steps, n_unknowns))

    normal = design.T @ design
    is_terminal_reward = np.arange(n_unknowns) >= first_terminal
    ridge = normal.diagonal() * np.where(is_terminal_reward, _TERMINAL_RIDGE, _STEP_RIDGE)
    ridge = ridge + 1e-300  # An unknown that no step bears on must not make the system singular.
    fitted = spsolve((normal + sparse.diags_array(ridge)).tocsc(), design.T @ (weight * paid))

    is_an_end = np.bincount(end[has_ended], minlength=n_places) > 0
    return Pay(
        discount=discount,
        slope=fitted[slope_column],
        level=fitted[first_level + OFFER],
        terminal=np.where(is_an_end, fitted[first_terminal:], np.nan),
    )


def _discount(epoch: Ints, amount: Floats, paid: Floats) -> float:
    """1, unless a discount explains most of what the amounts do not."""
    from scipy.optimize import minimize_scalar

    def error(discount: float) -> float:
        design = np.column_stack([amount, np.ones(len(amount))]) * (discount**epoch)[:, None]
        coefficients = np.linalg.lstsq(design, paid)[0]
        return float(np.sum((paid - design @ coefficients) ** 2))

    undiscounted_error = error(1.0)
    if undiscounted_error <= 1e-10 * float(paid @ paid):  # Only rounding is left to explain.
        return 1.0
    best = minimize_scalar(error, bounds=(0.01, 1), options={"xatol": 1e-9})
    return float(best.x) if best.fun < undiscounted_error / 4 else 1.0
