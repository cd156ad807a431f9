"""The report as files for a paper: figures as PDF and SVG, curves as CSV, the table as LaTeX."""

import re
from pathlib import Path

from smdp_gym.support import atomic_write, notify, printable, quote, track
from smdp_gym.support.output import write_rows

from ..results.folder import Results
from .drawing import MOST_IN_A_COLUMN
from .figures import charts
from .standings import (
    OVERALL,
    Standing,
    footnotes,
    interval_notes,
    marks,
    shown_standings,
    standings,
    unmeasured,
)

_CURVE_COLUMNS = ("task", "figure", "agent", "x", "y", "y_low", "y_high", "sampled", "note")
_FIGURES = {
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
    tasks = results.settings.tasks
    rows = []
    captions = [r"% Needs \usepackage{graphicx}. Each figure has its true size: do not scale it."]
    # The number keeps apart names that lose characters, or differ only in case.
    stems = {
        name: f"{place:02}-{re.sub('[^A-Za-z0-9]+', '-', name)[:40].strip('-')}"
        for place, name in enumerate(tasks, 1)
    }
    for task, stem in track([*stems.items(), (OVERALL, OVERALL)], "Drawing"):
        about = {row.agent: row for row in standings(results, task)}
        for chart in charts(results, task):
            for suffix in ("pdf", "svg"):
                chart.save(folder / f"{stem}_{chart.kind}.{suffix}", task)
            notes = footnotes([about[agent] for agent in chart.agents])
            text = " ".join(
                [f"{chart.subject(task)}: {chart.title.lower()}.", chart.caption, *notes]
            )
            kind = "figure*" if len(chart.panels) > MOST_IN_A_COLUMN else "figure"
            captions += ["", rf"\begin{{{kind}}}", rf"\includegraphics{{{stem}_{chart.kind}.pdf}}"]
            captions += [rf"\caption{{{_escaped(text)}}}", rf"\end{{{kind}}}"]
            for panel in chart.panels:
                for agent, curve in panel.curves.items():
                    row = unmeasured(
                        results, panel.subject if panel.subject in tasks else task, agent
                    )
                    place = (panel.subject, chart.kind, agent)
                    remarks = (row.sampled, row.note)
                    rows += [(*place, x, *y, *remarks) for x, y in curve.items()]
    write_rows(folder / "curves.csv", _CURVE_COLUMNS, rows, (*tasks, *results.settings.agents))
    table = _table(_in_one_order(results))
    for name, text in (("table.tex", table), ("captions.tex", "\n".join([*captions, ""]))):
        with atomic_write(folder / name) as file:
            file.write(text.encode())
    if beyond := re.search("[^\0-\xff]", table):
        notify(
            f"pdflatex may not know {quote(beyond[0])} in table.tex, and the figures' font may "
            "lack it: compile with lualatex and a font that has it, or give a plainer NAME="
        )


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
            figures = {name: getattr(row, f"{kind}_{name}") for name in ("score", "gain_share")}
            plain = Standing(label, row.agent, row.runs, row.failed, **figures)
            rows.append(plain._replace(sampled=row.sampled, note=row.note))
    return rows


def _table(rows: list[Standing]) -> str:
    columns = {
        heading: name
        for heading, name in _FIGURES.items()
        if any(getattr(row, name) is not None for row in rows)
    }
    lines = [r"% Needs \usepackage{booktabs}.", r"{\footnotesize\setlength{\tabcolsep}{3pt}"]
    lines += [rf"\begin{{tabular}}{{llr{'r' * len(columns)}}}", r"\toprule"]
    lines.append(" & ".join(["Task", "Agent", "Runs", *columns]) + r" \\")
    for before, row in zip([None, *rows], rows, strict=False):
        first = before is None or before.task != row.task
        cells = (
            _escaped(row.task) if first else "",
            _escaped(row.agent + marks(row)),
            f"{row.runs} ({row.failed} failed)" if row.failed else str(row.runs),
            *(_with_interval(row, name) for name in columns.values()),
        )
        lines += [r"\midrule"] * first + [" & ".join(cells) + r" \\"]
    lines.append(r"\bottomrule")
    has_intervals = any(row.score_low is not None for row in rows)
    about = "Interquartile means, with 95% intervals." if has_intervals else "Interquartile means."
    # The rows of means and of worst tasks never have an interval, nor a median.
    estimated = [row for row in rows if row.median_score is not None]
    for note in (about, *interval_notes(estimated), *footnotes(rows)):
        cell = rf"\multicolumn{{{3 + len(columns)}}}{{p{{12cm}}}}"
        lines.append(rf"{cell}{{\scriptsize {_escaped(note)}}} \\")
    return "\n".join([*lines, r"\end{tabular}}", ""])


def _escaped(text: str) -> str:
    return re.sub("-(?=-)", "-{}", printable(text).translate(_ESCAPES))


def _with_interval(row: Standing, name: str) -> str:
    middle, low, high = (getattr(row, name + end, None) for end in ("", "_low", "_high"))
    if middle is None:
        return "--"
    written = _amount if "regret" in name else "{:z.3f}".format
    ends = (
        ""
        if low is None or high is None
        else rf" {{\scriptsize $[{written(low)}, {written(high)}]$}}"
    )
    return f"${written(middle)}${ends}"


def _amount(value: float) -> str:
    """To three digits."""
    digits, _, exponent = f"{value:z.3g}".partition("e")
    if exponent and 0 < int(exponent) < 9:
        thousands, rest = divmod(int(exponent), 3)
        return rf"{float(digits) * 10**rest:.3g}\mathrm{{{' kM'[thousands]}}}"
    return rf"{digits}\mathrm{{e}}{{{int(exponent)}}}" if exponent else digits
