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
_TURNS_A_SECOND = 2e8
PATIENCE = 30  # seconds; a longer wait is announced
_MOST_MINUTES = 120  # A wait this long is given in hours.
_MOST_SHOWN = 0.99  # The work is an estimate, so the bar stops short of its end.


class Effort(NamedTuple):
    """The fits of a backtest, and the inner-loop turns for those and for one on all rows."""

    fits: int
    work: int

    @staticmethod
    def of(history: History, blocks: int, window: int | None, levels: int) -> "Effort":
        """The effort for a backtest of the last `blocks` blocks, which may be none."""
        # Only rows before the first block set the number of fits, so that no later one sways it.
        end = len(history.rewards)
        if blocks:
            end = (history.n_blocks - blocks) * history.episode.most_offers
        first = history.first_fitted(end, window)
        rule_work, cutoff_work = fitting_work(history, first, end, levels)

        affordable = _FITTING_WORK // (rule_work + cutoff_work)
        fits = min(max(affordable, _FEWEST_FITS), _MOST_FITS, blocks)
        # With forecasts, each block expects other amounts, and so needs a rule of its own.
        n_rules = fits if history.forecasts is None else blocks
        return Effort(fits, (n_rules + 1) * rule_work + (fits + 1) * cutoff_work)

    @property
    def seconds(self) -> float:
        return self.work / _TURNS_A_SECOND

    @property
    def delay(self) -> str | None:
        """How long it will take, in words; None if not long."""
        if self.seconds < PATIENCE:
            return None
        minutes = max(round(self.seconds / 60), 1)
        if minutes < _MOST_MINUTES:
            duration = plural(minutes, "minute")
        else:
            duration = plural(round(minutes / 60), "hour")
        return f"fitting will take roughly {duration}"

    @contextmanager
    def shown(self, description: str) -> Iterator[Heartbeat]:
        """A heartbeat that moves a progress bar."""
        done = 0.0

        def heartbeat(turns: float) -> None:
            nonlocal done
            done += turns
            progress.update(min(done, _MOST_SHOWN * self.work))

        with Progress(description, self.work) as progress:
            yield heartbeat
