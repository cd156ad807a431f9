"""`smdp offers`."""

import re
from pathlib import Path

import typer

from ..workflows.requests import HistoryRequest, split_rows
from .options import JSON, given_flags, number_option, option, option_group, switch


def _check_rows(text: str | None) -> str | None:
    """Refuse a --skip-rows that is no list of row numbers."""
    for row in split_rows(text):
        if not re.fullmatch("[0-9]{1,12}", row):
            raise typer.BadParameter("give row numbers such as 7,12", param_hint="--skip-rows")
    return text


@option_group(
    HistoryRequest,
    file=typer.Argument(metavar="FILE", help="A table with a row for each offer."),
    reward=option("COLUMN", "What each offer pays."),
    cost=option("COLUMN", "Or what each offer costs."),
    size=option("COLUMN", "What each offer uses of the capacity; by default 1."),
    capacity=number_option("The units, money or time to spend.", 1),
    horizon=option("N", "The number of offers in an episode.", min=1),
    wait=number_option("What each offer uses, taken or not.", 0),
    must_fill=switch("--must-fill", "The whole capacity must be used."),
    discount=number_option("The discount per offer, 0 to 1.", 1.0),
    size_unit=number_option("Round sizes up to multiples of this, such as 0.1.", 1.0),
    levels=option("N", "Follow the offers' level, among N quantiles.", default=1, min=1),
    window=option("N", "Fit on the latest N rows only.", min=1),
    holdout=number_option("The share of the rows to test on.", 0.5),
    date=option("COLUMN", "Put the rows in this order of time."),
    per=option("day|week", "Make an episode of each day or week of --date."),
    episode=option("COLUMN", "Or name each row's episode."),
    forecast=option("COLUMN", "The amount expected, known before its episode starts."),
    outcome=option("COLUMN", "The amount in the end, if not known when deciding."),
    date_order=option("ORDER", "How to read 01/02/2024: day-first or month-first."),
    encoding=option("NAME", "The encoding of a text file."),
    decimal=option("MARK", "The decimal mark, . or ,"),
    sheet=option("NAME", "The sheet of a workbook."),
    skip_rows=option("N,N", "Leave out these rows, numbered as in messages.", callback=_check_rows),
    skip_unusable=switch("--skip-unusable", "Leave out rows with a bad cell in a named column."),
    keep_totals=switch("--keep-totals", "Take no row for a total."),
)
def offers(
    request: HistoryRequest,
    context: typer.Context,
    cutoffs: Path | None = option("FILE", "Write every cut-off as .csv, .tsv or .xlsx."),
    plot: Path | None = option("FILE", "Draw the rule and its gain as .png, .svg or .pdf."),
    page: Path | None = option("FILE", "Write an .html page that answers: take or pass?"),
    save: Path | None = option("FILE", "Save the fitted model as .smdp."),
    as_json: bool = JSON,
) -> None:
    """Fit a rule to past offers, and test whether it would have paid."""
    from ..reports.history.answer import notify_doubts, report_study
    from ..reports.history.files import write_study
    from ..reports.text import notices_once
    from ..support.output_files import prepare_outputs
    from ..workflows.history import open_history, study_history
    from .flags import spelling_of

    typed = given_flags(context, *context.params)
    spelling = spelling_of(context.command, typed)
    files = prepare_outputs([request.file], cutoffs=cutoffs, plot=plot, page=page, save=save)

    # A block of its own, so that the notices about the file come before the long wait.
    with notices_once() as notices:
        history, source = open_history(request)

    with notices_once():
        study = study_history(request, history, source, notices)
        notify_doubts(study, as_json)
        write_study(study, files, spelling)
    report_study(study, files, as_json, spelling)
