"""All that `smdp_experiments` may use beside the public names. Nothing here is public."""

from .constrained.limits import read_caps
from .evaluation.cut_off import cut_off_probability
from .evaluation.decider import NeedsEpisodes
from .evaluation.monte_carlo import summarise
from .exact.linear_program import sparse_matrix
from .rules import Decisions, explain, pays, write_rule
from .stack import Stack
from .workers import usable_cores
