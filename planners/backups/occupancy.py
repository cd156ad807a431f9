"""Where a rule leads, from its occupancy: the probability that an epoch ends with each outcome."""

from typing import TYPE_CHECKING

import numpy as np

from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Floats

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def transition_matrix(transitions: Transitions, taken: Floats) -> "csr_array":
    """The sparse matrix whose entry (i, j) is the probability of moving from state i to j.

    `taken` (n_outcomes,) is the occupancy.
    """
    from scipy import sparse

    first_in_row = transitions.first_outcome[transitions.first_pair]
    matrix = sparse.csr_array(
        (taken, transitions.next_state, first_in_row),
        shape=(transitions.n_states, transitions.n_states),
        copy=True,
    )
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return matrix


def next_density(transitions: Transitions, density: Floats, taken: Floats) -> Floats:
    """(n_states,) the probability of each state in the next epoch.

    `density` (n_states,) is that of this epoch, and `taken` (n_outcomes,) the occupancy.
    """
    mass = density[transitions.outcome_state] * taken
    return np.bincount(transitions.next_state, mass, transitions.n_states).astype(np.float64)
