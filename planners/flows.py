"""From acceptance probabilities to where the probability mass goes, and what it earns there."""

from typing import Any

import numpy as np

from smdp_gym import Model
from smdp_gym.internal import Transitions, stage_at
from smdp_gym.support import Array, Floats

from . import kernels
from .sweep import Sweeper


def values_after(values: Floats, epoch: int) -> Floats:
    """V[epoch + 1]. With no horizon, `values` has a single row that holds for every epoch."""
    row: Floats = values[min(epoch + 1, len(values) - 1)]
    return row


def outcome_values(model: Model, epoch: int, next_values: Floats) -> Floats:
    """(n_outcomes,) Q(k, o): what accepting each outcome is worth."""
    stage = stage_at(model, epoch)
    return stage.outcome_rewards() + (model.discount * next_values)[stage.transitions.next_state]


def rejection_values(sweep: Sweeper, epoch: int, next_values: Floats, accept: Array) -> Floats:
    """(n_pairs,) W(k + 1): what rejecting each pair is worth; NaN where it is forced."""
    transitions = stage_at(sweep.model, epoch).transitions
    rests = np.empty(transitions.n_pairs)
    sweep(kernels.follow, epoch, next_values, np.empty(transitions.n_states), accept, rests)
    rests[transitions.pair_forced] = np.nan
    return rests


def offer_probabilities(sweep: Sweeper, epoch: int, accept: Array) -> Floats:
    """(n_outcomes,) the probability that each outcome is drawn, given its state."""
    transitions = stage_at(sweep.model, epoch).transitions
    reach_probability = np.empty(transitions.n_pairs)
    sweep(kernels.carry, epoch, sweep.model.terminal_rewards, accept, reach_probability)
    return (
        np.repeat(reach_probability, np.diff(transitions.first_outcome)) * transitions.probability
    )


def flow(sweep: Sweeper, epoch: int, accept: Array) -> Floats:
    """(n_outcomes,) the probability that the epoch ends with each outcome, given its state."""
    taken: Floats = offer_probabilities(sweep, epoch, accept) * accept
    return taken


def flow_matrix(transitions: Transitions, taken: Floats) -> Any:
    """The sparse matrix whose entry (i, j) is the probability of moving from state i to j."""
    from scipy import sparse

    matrix = sparse.csr_array(
        (taken, transitions.next_state, transitions.first_outcome[transitions.first_pair]),
        shape=(transitions.n_states, transitions.n_states),
        copy=True,
    )
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return matrix


def next_density(transitions: Transitions, density: Floats, taken: Floats) -> Floats:
    """x(t + 1) from x(t) and the flow."""
    mass = density[transitions.outcome_state] * taken
    return np.bincount(transitions.next_state, mass, transitions.n_states).astype(np.float64)
