"""The report as files for a paper: figures as PDF and SVG, curves as CSV, the table as LaTeX."""

import re
from collections.abc import Iterator
from pathlib import Path

from smdp_gym.support import atomic_write, notify, printable, quote, track
from smdp_gym.support.output import write_rows

from ..results.folder import Results, file_name_part
from .drawing import MOST_IN_A_COLUMN
from .figures import Chart, charts
from .standings import (
    OVERALL,
    Standing,
    footnotes,
    interval_notes,
    marks,
    shown_standings,
    standing_without_scores,
    standings,
)

_CURVE_COLUMNS = ("task", "figure", "agent", "x", "y", "y_low", "y_high", "sampled", "note")
# By heading in the table, a field of `Standing`.
_TABLE_COLUMNS = {
    "Score": "score",
    "Share of the gain": "gain_share",
    "Regret": "regret",
    "To the bound": "regret_to_bound",
    "Online regret": "online_regret",
}
_ESCAPES = str.maketrans(
    {mark: "\\" + mark for mark in "&%$#_{}"}
    | {mark: "{" + mark + "}" for mark in "[]*"}  # After \\ or a rule, these would be arguments.
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}"}
    | {"`": r"\textasciigrave{}"}
)


def write_paper(folder: Path, results: Results) -> None:
    """Write each figure as PDF and SVG, and also curves.csv, table.tex and captions.tex."""
    tasks = results.settings.tasks
    # The number keeps apart names that lose characters, or differ only in case.
    stems = {
        name: f"{number:02}-{file_name_part(name).strip('-')}"
        for number, name in enumerate(tasks, 1)
    }

    curve_rows: list[tuple[object, ...]] = []
    captions = [r"% Needs \usepackage{graphicx}. Each figure has its true size: do not scale it."]
    for task, stem in track([*stems.items(), (OVERALL, OVERALL)], "Drawing"):
        by_agent = {row.agent: row for row in standings(results, task)}
        for chart in charts(results, task):
            file_name = f"{stem}_{chart.kind}"
            for suffix in ("pdf", "svg"):
                chart.save(folder / f"{file_name}.{suffix}", task)
            notes = footnotes([by_agent[agent] for agent in chart.agents])
            captions += ["", *_figure_in_latex(chart, task, file_name, notes)]
            curve_rows += _curve_rows(results, task, chart)

    labels = (*tasks, *results.settings.agents)
    write_rows(folder / "curves.csv", _CURVE_COLUMNS, curve_rows, labels)
    table = _table(_in_one_order(results))
    _write_text(folder / "table.tex", table)
    _write_text(folder / "captions.tex", "\n".join([*captions, ""]))

    if beyond_latin_1 := re.search("[^\0-\xff]", table):
        notify(
            f"pdflatex may not know {quote(beyond_latin_1[0])} in table.tex, and the figures' font "
            "may lack it: compile with lualatex and a font that has it, or give a plainer NAME="
        )


def _write_text(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def _figure_in_latex(chart: Chart, task: str, file_name: str, notes: list[str]) -> list[str]:
    """The lines that include the figure, with its caption."""
    caption = " ".join([f"{chart.subject(task)}: {chart.title.lower()}.", chart.caption, *notes])
    environment = "figure*" if len(chart.panels) > MOST_IN_A_COLUMN else "figure"
    return [
        rf"\begin{{{environment}}}",
        rf"\includegraphics{{{file_name}.pdf}}",
        rf"\caption{{{_escaped(caption)}}}",
        rf"\end{{{environment}}}",
    ]


def _curve_rows(results: Results, task: str, chart: Chart) -> Iterator[tuple[object, ...]]:
    """A row of `_CURVE_COLUMNS` for each point in the figure."""
    for panel in chart.panels:
        # A panel may be of a family of tasks, which has no notes of its own.
        noted_task = panel.subject if panel.subject in results.settings.tasks else task
        for agent, curve in panel.curves.items():
            row = standing_without_scores(results, noted_task, agent)
            for x, (y, low, high) in curve.items():
                yield panel.subject, chart.kind, agent, x, y, low, high, row.sampled, row.note


def _in_one_order(results: Results) -> list[Standing]:
    """Each task's rows in the order of the ranking over all, and then the means and the worst."""
    order = [row.agent for row in standings(results, OVERALL)]
    rows = shown_standings(results)
    blocks = [*results.settings.tasks, OVERALL]
    # A baseline that has no reference result on some task has none over all.
    rows = [row for row in rows if row.score is not None or not row.reference]
    rows.sort(key=lambda row: (blocks.index(row.task), order.index(row.agent)))

    overall = [row for row in rows if row.task == OVERALL]
    for label, kind in (("all, mean", "mean"), ("worst task", "worst")):
        for row in overall:
            summary = Standing(
                label,
                row.agent,
                row.runs,
                row.failed,
                score=getattr(row, f"{kind}_score"),
                gain_share=getattr(row, f"{kind}_gain_share"),
                sampled=row.sampled,
                note=row.note,
            )
            rows.append(summary)
    return rows


def _table(rows: list[Standing]) -> str:
    """The text of table.tex. A column with nothing in it is left out."""
    columns = {
        heading: field
        for heading, field in _TABLE_COLUMNS.items()
        if any(getattr(row, field) is not None for row in rows)
    }
    headings = ["Task", "Agent", "Runs", *columns]
    lines = [
        r"% Needs \usepackage{booktabs}.",
        r"{\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"\begin{{tabular}}{{llr{'r' * len(columns)}}}",
        r"\toprule",
        " & ".join(headings) + r" \\",
    ]

    previous_task = None
    for row in rows:
        starts_a_task = row.task != previous_task
        previous_task = row.task
        if starts_a_task:
            lines.append(r"\midrule")
        cells = [
            _escaped(row.task) if starts_a_task else "",
            _escaped(row.agent + marks(row)),
            f"{row.runs} ({row.failed} failed)" if row.failed else str(row.runs),
        ]
        cells += [_with_interval(row, field) for field in columns.values()]
        lines.append(" & ".join(cells) + r" \\")
    lines.append(r"\bottomrule")

    has_intervals = any(row.score_low is not None for row in rows)
    about = "Interquartile means, with 95% intervals." if has_intervals else "Interquartile means."
    # The rows of means and of worst tasks never have an interval, nor a median.
    estimated = [row for row in rows if row.median_score is not None]
    full_width = rf"\multicolumn{{{len(headings)}}}{{p{{12cm}}}}"
    for note in (about, *interval_notes(estimated), *footnotes(rows)):
        lines.append(rf"{full_width}{{\scriptsize {_escaped(note)}}} \\")
    return "\n".join([*lines, r"\end{tabular}}", ""])


def _escaped(text: str) -> str:
    """`text` as LaTeX that prints it unchanged. Two hyphens in a row would become a dash."""
    return re.sub("-(?=-)", "-{}", printable(text).translate(_ESCAPES))


def _with_interval(row: Standing, field: str) -> str:
    """A cell of the table: the row's `field`, and then its interval if it has one."""
    middle = getattr(row, field)
    low = getattr(row, f"{field}_low", None)
    high = getattr(row, f"{field}_high", None)
    if middle is None:
        return "--"

    written = _amount if "regret" in field else "{:z.3f}".format
    cell = f"${written(middle)}$"
    if low is not None and high is not None:
        cell += rf" {{\scriptsize $[{written(low)}, {written(high)}]$}}"
    return cell


def _amount(value: float) -> str:
    """To three digits, as LaTeX for such as 12.3, 25.6k or 3e-5."""
    digits, _, exponent_text = f"{value:z.3g}".partition("e")
    if not exponent_text:
        return digits

    exponent = int(exponent_text)
    thousands, rest = divmod(exponent, 3)
    suffix = {1: "k", 2: "M"}.get(thousands)
    if suffix is None:
        return rf"{digits}\mathrm{{e}}{{{exponent}}}"
    return rf"{float(digits) * 10**rest:.3g}\mathrm{{{suffix}}}"
