"""Round amounts for people, to the precision of their own data."""

import math
from typing import NamedTuple

import numpy as np

from smdp_gym.support import Floats

_SAMPLE = 2000
_MOST_DECIMALS = 12


class Precision(NamedTuple):
    """The number of decimals to show."""

    decimals: int

    @staticmethod
    def of(amounts: Floats) -> "Precision":
        """As many as the amounts have, but enough for two digits of their spread.

        Amounts that were never rounded get four digits of it.
        """
        sample = amounts[:: len(amounts) // _SAMPLE + 1]
        largest = float(np.abs(sample).max()) or 1.0
        spread = float((sample / largest).std())
        first = -math.floor(math.log10(largest * (spread if spread > 1e-12 else 1)))
        most = max(first + 3, 2)
        fits = (n for n in range(min(most, 20)) if np.allclose(sample.round(n), sample, 1e-13, 0))
        return Precision(max(next(fits, most if first > -3 else 2), first + 1))

    def text(self, value: float) -> str:
        """`value` with thousands separators."""
        if self.decimals > _MOST_DECIMALS or not abs(value) < 1e15:
            return f"{value + 0.0:.6g}"
        return f"{round(value, self.decimals) + 0.0:,.{self.decimals}f}"

    def rounded_up(self, value: float) -> float:
        """The least amount of this precision that reaches `value`."""
        if self.decimals > _MOST_DECIMALS or not abs(value) < 1e15:
            return value
        return math.ceil(value * 10.0**self.decimals - 1e-6) / 10.0**self.decimals
