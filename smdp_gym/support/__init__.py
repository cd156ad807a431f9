"""Plumbing that all three packages share. Nothing here is public."""

from .arrays import (
    Array,
    Bools,
    Floats,
    Ints,
    bisect_each,
    distinct,
    frozen,
    grouped,
    offsets,
    run_starts,
    segment_cumsum,
    spans,
    standard_error,
    weighted_sum,
)
from .compiled import Kernel, allocating_kernel, draw, helper, random_word, uniform
from .errors import (
    float_array,
    label_text,
    listing,
    notify,
    number,
    plural,
    printable,
    quote,
    real_number,
    whole_number,
)
from .memory import core_quota, require_memory
from .messages import Placeholder, advice, argument, joined, message_of, option
from .output import (
    SCRATCH_FILES,
    PathLike,
    Progress,
    atomic_write,
    require_sheet,
    require_writable,
    track,
)
