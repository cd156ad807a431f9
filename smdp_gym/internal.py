"""All that the other two packages may use beside the public names and `support`. Not public."""

from .envs.dynamics import INDEX, Tables, drawn_amount
from .envs.encodings import ENCODINGS, Encoding, check_encoding, encoding_for
from .envs.observations import (
    EPOCH,
    NEXT_STATE,
    PHASE,
    RANK,
    STATE,
    Offer,
    decode,
    decode_stored,
    encode,
    observation_sizes,
)
from .envs.registry import PROBLEMS, build_problem, call_with, reader_for
from .envs.rendering import board_text
from .envs.single import EpisodeError, SequentialEnv, as_views
from .envs.vector import SequentialVectorEnv
from .files.source import naming, read_bytes
from .files.tables.history import read_history
from .files.tables.logs import Log, keeping_logs
from .model.build import Rows, check_rewards, stage_from_rows
from .model.core import assemble, model_of, with_rewards, with_stages
from .model.data import (
    Pooled,
    averaged,
    by_state,
    check_epoch,
    decision_epochs,
    has_draws,
    is_labelled,
    layout_of,
    most_actions,
    pooled_at,
    stage_at,
    stages_of,
    stored_at,
    stored_stages,
    total_outcomes,
    transitions_of,
)
from .model.diagnostics import review_actions, review_end_states
from .model.ends import distances, made_terminal
from .model.labels import LabelIndex, Labels, Names
from .model.matrices import attach
from .model.old_offers import timing_of
from .model.stage import Level, Stage, Transitions
from .model.tuples import field_orders, read_tuple
from .problems.dependence import review_history
from .problems.offers import (
    Column,
    Levels,
    Terms,
    checked_rows,
    checked_terms,
    history_model,
    level_model,
    rounded_up,
    sample_fares,
)
from .problems.routing import NETWORKS
from .support.columns import Block, Coded, write_columns
from .support.output import MAX_SHEET_ROWS, TABLE_SUFFIXES, write_rows
