"""One offline page with a rule for offers, its backtest, and a form that says take or pass."""

import io
import math
from pathlib import Path

from planners.backups.kernels import TIE
from planners.histories.backtest import FEWEST_BLOCKS
from smdp_gym import InputError
from smdp_gym.support import number

from .fitted import Fitted
from .history_figure import draw_offers
from .pages import MOST_CUTOFFS, fill_page, packed

_RESULTS = {
    "promised": "Promised by the fitted model",
    "earned": "The rule",
    "accept_all": "Taking everything",
    "fixed_cutoff": "The best fixed cut-off",
    "hindsight": "Hindsight",
}


def write_offer_page(path: Path, fitted: Fitted, title: str) -> None:
    """Write the page. It decides from the rule's values, just as the backtest does."""
    rule, terms, result, picture = fitted.rule, fitted.rule.terms, fitted.result, io.BytesIO()
    later = rule.values[int(fitted.is_timed) :, :, :-1]
    if later.size > MOST_CUTOFFS:
        raise InputError(
            f"a page holds {MOST_CUTOFFS:,} values at most, and this rule has {later.size:,}: use "
            "a smaller capacity or horizon, fewer levels, or --cutoffs"
        )
    draw_offers(picture, fitted, "")
    data = {
        "capacity": terms.capacity,
        "epochs": len(later) * fitted.is_timed,
        "wait": terms.wait,
        "mustFill": terms.must_fill,
        "sized": fitted.has_sizes,
        "costs": fitted.is_cost,
        "unit": fitted.unit,
        "tie": TIE,
        "edges": rule.levels.edges.tolist(),
        "later": packed(terms.discount * later, "<f8"),
    }
    fill_page(
        path,
        "history.html",
        title,
        picture,
        rule=data,
        value=number(fitted.sign * rule.value),
        capacity=fitted.in_units(terms.capacity),
        wait=fitted.in_units(terms.wait),
        rate=_fixed_rule(fitted),
        result=result,
        is_tested=result is not None and result.episodes >= FEWEST_BLOCKS,
        length=terms.most_offers,
        names=_RESULTS,
        sign=fitted.sign,
        number=number,
    )


def _fixed_rule(fitted: Fitted) -> str:
    """The best single cut-off, in words."""
    if math.isinf(fitted.rule.rate):
        return "no offer that it can pass"
    amount = number(fitted.sign * fitted.rule.rate / (fitted.unit if fitted.has_sizes else 1))
    need = f"costs {amount} or less" if fitted.is_cost else f"pays {amount} or more"
    return f"an offer if it {need}" + " per unit of size" * fitted.has_sizes
