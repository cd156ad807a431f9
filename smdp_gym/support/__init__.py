"""Plumbing that all three packages share. Nothing here is public."""

from .arrays import (
    Array,
    Bools,
    Floats,
    Ints,
    frozen,
    offsets,
    run_starts,
    segment_cumsum,
    weighted_sum,
)
from .atomic import SCRATCH_FILES, PathLike, atomic_write, require_writable
from .cgroups import core_quota
from .compiled import Kernel, allocating_kernel, helper
from .errors import float_array, listing, notify, quote, real_number, whole_number
from .memory import require_memory
from .progress import Progress, track
from .sampling import draw, random_word, uniform
from .text import number, printable
