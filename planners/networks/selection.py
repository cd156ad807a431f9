"""Choose a network's prices: the bound's own, unless sample paths show that others earn more."""

from collections.abc import Callable

import numpy as np

from smdp_gym.support import Floats, Ints, advice, notify, option, standard_error

from .groups import span_of
from .paths import Paths
from .rounds import improved

# Rounds that improve the prices, for each group that a request spans, and the paths of each.
_ROUNDS_PER_GROUP = 2.5
_MOST_ROUNDS = 15
PATHS_PER_ROUND = 64
# A sum of prices can miss what resources that go together are worth, either way. The factor that
# is nearest to 1 settles a tie between a reward and its price in favour of the sale.
_LOWER_FACTORS = (0.999, 0.9, 0.8)
_HIGHER_FACTORS = (1.1, 1.2)
_HOPELESS = 0.002  # After a factor that loses this share, those beyond it are not tried.
# Two rules are compared by a sequential test. Its first look is at `_FIRST_LOOK` paths, and each
# further look doubles them, as long as that takes at most `_WORK_TO_COMPARE` inner-loop turns.
_FIRST_LOOK = 64
_FEWEST_LOOKS = 2
_MOST_LOOKS = 8
_WORK_TO_COMPARE = 30_000_000
# In standard errors: a lead that needs no further look, and one that is clear after the last.
_DECISIVE = 3.5
_CLEAR = 2.0


def best_values(
    paths: Paths,
    bound_values: Floats,
    seeds: np.random.SeedSequence,
    report: Callable[[float], None],
) -> Floats:
    """The best of the bound's values, their improvements, their multiples, and no prices at all.

    Values are (horizon + 1, n_states). `report` is told the share of the work that is done.
    """
    span = span_of(paths.groups)
    if span == 1:  # No request links two groups, so the bound's own values are the best.
        return bound_values
    fitting_seeds, comparing_seeds = seeds.spawn(2)
    contest = _Contest(paths, bound_values, comparing_seeds)

    n_rounds = min(int(_ROUNDS_PER_GROUP * span), _MOST_ROUNDS)
    all_keys = fitting_seeds.generate_state(n_rounds * PATHS_PER_ROUND, np.uint64)
    values = bound_values
    for done, keys in enumerate(np.split(all_keys, n_rounds)):
        report(done / (n_rounds + 1))
        # A request's groups all respond at once, and would overshoot if each went all the way.
        values = improved(paths, values, keys, rate=1 / span)
        contest.challenge(values, margin=0)
    report(n_rounds / (n_rounds + 1))

    best_of_rounds = contest.best
    _try_multiples(contest, best_of_rounds)
    if best_of_rounds is not bound_values:
        _try_multiples(contest, bound_values)

    no_prices = np.zeros_like(bound_values)
    contest.challenge(no_prices, margin=_CLEAR)
    if contest.best is no_prices:
        remedy = ": plan resources that are asked for together as one group, with a larger "
        notify(
            "no prices were found that earn as much as first come, first served, so the rule "
            "accepts whatever fits, and its cut-offs of 0 do not tell what a unit is worth"
            + advice(remedy + option("group_size"))
        )
    return contest.best


def _try_multiples(contest: "_Contest", values: Floats) -> None:
    """Enter ever lower multiples of `values` in the contest, and then ever higher ones."""
    for factors in (_LOWER_FACTORS, _HIGHER_FACTORS):
        for factor in factors:
            # This changes the prices in states that no path reached too, so a lead must be clear.
            lead = contest.challenge(factor * values, margin=_CLEAR)
            if lead < -_HOPELESS:
                break


class _Contest:
    """Keeps the best values so far. All rules meet the same paths, and one control variate."""

    def __init__(self, paths: Paths, first: Floats, seeds: np.random.SeedSequence) -> None:
        self.best = first
        self._paths = paths
        self._control = first
        self._keys = _keys_by_look(paths, seeds)
        self._best_estimates: list[Floats] = []  # for each look that was needed so far

    def challenge(self, values: Floats, margin: float) -> float:
        """Make `values` the best if they lead by over `margin` standard errors.

        The result is their lead, as a share of what the best so far earned.
        """
        estimates: list[Floats] = []
        for look, keys in enumerate(self._keys):
            if look == len(self._best_estimates):
                self._best_estimates.append(self._paths.estimates(self.best, self._control, keys))
            estimates.append(self._paths.estimates(values, self._control, keys))

            best_on_same_paths = np.concatenate(self._best_estimates[: look + 1])
            leads = np.concatenate(estimates) - best_on_same_paths
            lead = float(leads.mean())
            stderr = standard_error(leads)
            if abs(lead) > _DECISIVE * stderr:
                break

        earned = float(self._best_estimates[0].mean())
        if lead > margin * stderr:
            self.best = values
            self._best_estimates = estimates
        return lead / earned if earned > 0 else 0.0


def _keys_by_look(paths: Paths, seeds: np.random.SeedSequence) -> list[Ints]:
    """The keys of the paths that each look adds. A small network affords more looks."""
    totals = _FIRST_LOOK * 2 ** np.arange(_MOST_LOOKS)
    n_affordable = np.count_nonzero(totals * paths.work_per_path <= _WORK_TO_COMPARE)
    totals = totals[: max(n_affordable, _FEWEST_LOOKS)]
    keys = seeds.generate_state(totals[-1], np.uint64)
    return np.split(keys, totals[:-1])
