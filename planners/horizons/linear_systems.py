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


class LinearSystems:
    """Factorises where states link locally, as on a grid or a chain, and iterates elsewhere.

    The two suit opposite models: local links mix slowly but factorise sparsely, and far-flung
    links do the reverse.
    """

    def __init__(self, transitions: Transitions, discount: float) -> None:
        self._transitions = transitions
        self._discount = discount

    def solve(self, moves: "csr_array", right_side: Floats) -> tuple[Floats, bool]:
        """x for P = `moves`, and whether it is exact but for rounding."""
        from scipy import sparse
        from scipy.sparse import linalg

        system = sparse.identity(len(right_side), format="csr") - self._discount * moves
        if self._is_narrow:
            # Rows are diagonally dominant, so no pivoting is needed.
            factors = linalg.splu(system.T.tocsc(), diag_pivot_thresh=0, relax=1, panel_size=1)
            return factors.solve(right_side, "T"), True
        size = np.abs(right_side).max()  # SciPy's tests for a breakdown are absolute.
        guess, _ = linalg.bicgstab(system, right_side / size, rtol=1e-6, maxiter=_ITERATIONS)
        if np.abs(system @ guess - right_side / size).max() < 0.01:
            return guess * size, False
        # Following the rule for some epochs always helps: this is modified policy iteration.
        total = right_side
        for _ in range(_ITERATIONS):
            total = right_side + self._discount * (moves @ total)
        return total, False

    @cached_property
    def _is_narrow(self) -> bool:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        transitions = self._transitions
        if not _WIDEST_BAND < transitions.n_states <= _MOST_FACTORED:
            return transitions.n_states <= _WIDEST_BAND
        links = transition_matrix(transitions, np.ones(transitions.n_outcomes))
        links = (links + links.T).tocsr()
        # A hub, such as a state that every other can reset to, widens the band by one only.
        ordinary = np.flatnonzero(np.diff(links.indptr) <= _WIDEST_BAND)
        hubs = transitions.n_states - len(ordinary)
        if hubs > _WIDEST_BAND:
            return False
        links = links[ordinary][:, ordinary] if hubs else links
        position = np.argsort(reverse_cuthill_mckee(links, symmetric_mode=True))
        rows, columns = links.nonzero()
        return bool(np.max(position[rows] - position[columns], initial=0) + hubs <= _WIDEST_BAND)
