"""The command that turns a history of offers into a rule, and says whether the rule paid."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from .offer_options import Request
from .options import Json, text_option, with_options


@with_options(Request)
def offers(
    request: Request,
    cutoffs: Annotated[
        Path | None, text_option("FILE", "Write every cut-off as .csv, .tsv or .xlsx.")
    ] = None,
    plot: Annotated[
        Path | None, text_option("FILE", "Draw the rule and its gain as .png, .svg or .pdf.")
    ] = None,
    page: Annotated[
        Path | None, text_option("FILE", "Write an .html page that answers: take or pass?")
    ] = None,
    save: Annotated[Path | None, text_option("FILE", "Save the fitted model as .smdp.")] = None,
    as_json: Json = False,
) -> None:
    """Fit a rule to past offers, and test whether it would have paid."""
    from smdp_gym.support import notify
    from smdp_gym.support.output import TABLE_SUFFIXES

    from ..output_files import PICTURES, prepare
    from ..reports.text import announce, print_json
    from .offer_screen import print_study, verdict
    from .offer_study import read_offers, study

    inputs = [request.file]
    prepare(cutoffs, TABLE_SUFFIXES, "--cutoffs", inputs)
    prepare(plot, PICTURES, "--plot", inputs)
    prepare(page, (".html",), "--page", inputs)
    prepare(save, (".smdp",), "--save", inputs)
    with _in_flags():
        history, skipped = read_offers(request)
    # A block of its own, so that the notices about the file come before the long wait.
    with _in_flags():
        found = study(request, history, skipped)
        # On the screen, the verdict says these two things itself.
        if as_json and found.backtest is None:
            notify(verdict(found))
        if found.doubt and (as_json or found.backtest is None or found.pays):
            notify(found.doubt)
        if cutoffs or plot or page or save:
            from .offer_files import write_offer_files

            write_offer_files(
                found.fitted,
                found.rule,
                found.backtest,
                request.file,
                cutoffs=cutoffs,
                plot=plot,
                page=page,
                save=save,
                is_cost=request.is_cost,
                size_unit=request.size_unit,
            )
    if as_json:
        print_json(found.summary())
    else:
        print_study(found)
        announce({"Cut-offs": cutoffs, "Picture": plot, "Page": page, "Model": save})


@contextmanager
def _in_flags() -> Iterator[None]:
    """Put this command's flags into errors and notices, and give each notice once."""
    from smdp_gym import InputError
    from smdp_gym.support import notify

    from ..reports.text import with_flags

    try:
        with warnings.catch_warnings(record=True) as notices:
            yield
    except InputError as error:
        raise InputError(with_flags(str(error), of_history=True)) from None
    for message in dict.fromkeys(str(each.message) for each in notices):
        notify(with_flags(message, of_history=True))
