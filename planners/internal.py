"""All that `smdp_experiments` may use beside the public names. Nothing here is public."""

from .constrained.program import read_caps
from .cutoffs import all_moves, find_pair, moves_of
from .evaluation.coverage import Chance
from .evaluation.decider import NeedsEpisodes
from .evaluation.exact import cut_off_probability
from .evaluation.gaps import Gaps
from .evaluation.monte_carlo import summarise
from .evaluation.sampling import CutShort, simulate_in_batches, simulate_through
from .exact.highs import sparse_matrix
from .histories.backtest import FEWEST_BLOCKS, checked_levels, count_blocks, expected_delay, replay
from .histories.fitting import FittedRule, History
from .histories.logs import judge_log
from .kernels import TIE
from .plan import PolicyLike
from .rules import Decisions, is_about_costs, pays, requirement, write_cutoffs
from .stack import Effect, Problem, Stack, exact_stack, inner_slot
from .sweep import usable_cores
