"""The one format of amounts in the report's text, tables and captions."""

from smdp_gym.support import number

_WHOLE_FROM = 1000
_LARGEST_IN_FULL = 1e15


def amount(value: float, digits: int = 6) -> str:
    """`value` to this many digits, or from 1,000 on as a whole number with commas."""
    rounded = float(f"{value:.{digits}g}")
    if _WHOLE_FROM <= abs(rounded) < _LARGEST_IN_FULL:
        return f"{value:,.0f}"
    return number(rounded)
