"""How often a backtest can afford to fit its rule, and how long that will take."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from smdp_gym.support import Progress, plural

from .fitting import Heartbeat, fitting_work
from .rows import History

# A backtest fits as often as this many inner-loop turns allow, within the two limits.
_FITTING_WORK = 1_500_000_000
_FEWEST_FITS = 2
_MOST_FITS = 20
# The second is in seconds.
_TURNS_A_SECOND = 2e8
PATIENCE = 30


class Effort(NamedTuple):
    """The fits of a backtest, and the inner-loop turns for those and for one on all rows."""

    fits: int
    work: int

    @staticmethod
    def of(history: History, blocks: int, window: int | None, levels: int) -> "Effort":
        end = len(history.rewards)
        length = history.episode.most_offers
        # Only rows before the first block set the number of fits, so that no later one sways it.
        now = (end // length - blocks) * length if blocks else end
        rule, cutoff = fitting_work(history, history.first_fitted(now, window), now, levels)
        fits = min(max(_FITTING_WORK // (rule + cutoff), _FEWEST_FITS), _MOST_FITS, blocks)
        rules = fits if history.forecasts is None else blocks
        return Effort(fits, (rules + 1) * rule + (fits + 1) * cutoff)

    @property
    def seconds(self) -> float:
        return self.work / _TURNS_A_SECOND

    @property
    def delay(self) -> str | None:
        """How long it will take, in words; None if not long."""
        if self.seconds < PATIENCE:
            return None
        minutes = max(round(self.seconds / 60), 1)
        count, unit = (minutes, "minute") if minutes < 120 else (round(minutes / 60), "hour")
        return f"fitting will take roughly {plural(count, unit)}"

    @contextmanager
    def shown(self, description: str) -> Iterator[Heartbeat]:
        """A heartbeat that moves a progress bar."""
        done = 0.0

        def heartbeat(turns: float) -> None:
            nonlocal done
            done += turns
            progress.update(min(done, 0.99 * self.work))

        with Progress(description, self.work) as progress:
            yield heartbeat
