"""Solve (I - discount P) x = b, for the transition matrix P of a rule."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Floats

from ..backups.occupancy import transition_matrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Beyond these, a factorisation would fill up, or keep Ctrl-C waiting.
_WIDEST_BAND = 1000
_MOST_FACTORED = 300_000
_ITERATIONS = 500
# Relative to the right side: the residual that BiCGSTAB aims at, and the largest that is of use.
_AIMED_RESIDUAL = 1e-6
_USEFUL_RESIDUAL = 0.01


class LinearSystems:
    """Factorises where states link locally, as on a grid or a chain, and iterates elsewhere.

    The two suit opposite models: local links mix slowly but factorise sparsely, and far-flung
    links do the reverse.
    """

    def __init__(self, transitions: Transitions, discount: float) -> None:
        self._transitions = transitions
        self._discount = discount

    def solve(self, moves: "csr_array", right_side: Floats) -> tuple[Floats, bool]:
        """The (n_states,) x for P = `moves`, and whether it is exact but for rounding."""
        from scipy import sparse
        from scipy.sparse import linalg

        system = sparse.identity(len(right_side), format="csr") - self._discount * moves
        if self._is_narrow:
            # Rows are diagonally dominant, so no pivoting is needed.
            factors = linalg.splu(system.T.tocsc(), diag_pivot_thresh=0, relax=1, panel_size=1)
            return factors.solve(right_side, trans="T"), True

        # SciPy's tests for a breakdown are absolute, so the right side is scaled to 1.
        size = np.abs(right_side).max()
        scaled = right_side / size
        guess, _ = linalg.bicgstab(system, scaled, rtol=_AIMED_RESIDUAL, maxiter=_ITERATIONS)
        if np.abs(system @ guess - scaled).max() < _USEFUL_RESIDUAL:
            return guess * size, False

        # Following the rule for some epochs always helps: this is modified policy iteration.
        total = right_side
        for _ in range(_ITERATIONS):
            total = right_side + self._discount * (moves @ total)
        return total, False

    @cached_property
    def _is_narrow(self) -> bool:
        """Whether the states can be numbered so that all moves lie in a narrow band."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        transitions = self._transitions
        if transitions.n_states <= _WIDEST_BAND:
            return True
        if transitions.n_states > _MOST_FACTORED:
            return False

        moves = transition_matrix(transitions, np.ones(transitions.n_outcomes))
        links = (moves + moves.T).tocsr()

        # A hub, such as a state that every other can reset to, widens the band by one only.
        n_links = np.diff(links.indptr)
        ordinary = np.flatnonzero(n_links <= _WIDEST_BAND)
        n_hubs = transitions.n_states - len(ordinary)
        if n_hubs > _WIDEST_BAND:
            return False
        if n_hubs > 0:
            links = links[ordinary][:, ordinary]

        position = np.argsort(reverse_cuthill_mckee(links, symmetric_mode=True))
        rows, columns = links.nonzero()
        bandwidth = np.max(position[rows] - position[columns], initial=0)
        return bool(bandwidth + n_hubs <= _WIDEST_BAND)
