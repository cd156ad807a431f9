"""The report as files for a paper: figures as PDF and SVG, curves as CSV, the table as LaTeX."""

import re
from pathlib import Path

import matplotlib

from smdp_gym.support import atomic_write, notify, printable, quote, track
from smdp_gym.support.output import write_rows

from .figures import charts
from .results import Results
from .standings import OVERALL, Standing, footnotes, marks, shown_standings, unmeasured

_CURVE_COLUMNS = ("task", "figure", "agent", "x", "y", "y_low", "y_high", "sampled", "note")
_ESCAPES = str.maketrans(
    {mark: "\\" + mark for mark in "&%$#_{}"}
    | {mark: "{" + mark + "}" for mark in "[]*"}  # After \\ or a rule, these would be arguments.
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}"}
    | {"`": r"\textasciigrave{}"}
)


def write_paper(folder: Path, results: Results) -> None:
    tasks, rows = results.settings.tasks, []
    # The number keeps apart names that lose characters, or differ only in case.
    stems = {
        name: f"{place:02}-{re.sub('[^A-Za-z0-9]+', '-', name)[:40].strip('-')}"
        for place, name in enumerate(tasks, 1)
    }
    for task, stem in track([*stems.items(), (OVERALL, OVERALL)], "Drawing"):
        for chart in charts(results, task):
            with matplotlib.rc_context({"pdf.fonttype": 42}):  # Publishers refuse Type 3 fonts.
                for suffix in ("pdf", "svg"):
                    chart.save(folder / f"{stem}_{chart.kind}.{suffix}", results, task)
            for agent, curve in chart.curves.items():
                about = unmeasured(results, task, agent)
                rows += [
                    (task, chart.kind, agent, x, *y, about.sampled, about.note)
                    for x, y in curve.items()
                ]
    write_rows(folder / "curves.csv", _CURVE_COLUMNS, rows, (*tasks, *results.settings.agents))
    with atomic_write(folder / "table.tex") as file:
        file.write((table := _table(shown_standings(results))).encode())
    if beyond := re.search("[^\0-\xff]", table):
        notify(
            f"pdflatex may not know {quote(beyond[0])} in table.tex, and the figures' font may "
            "lack it: compile with lualatex and a font that has it, or give a plainer NAME="
        )


def _table(rows: list[Standing]) -> str:
    lines = [r"% Needs \usepackage{booktabs}.", r"{\footnotesize\setlength{\tabcolsep}{3pt}"]
    lines += [r"\begin{tabular}{llrrrrr}", r"\toprule"]
    lines.append(r"Task & Agent & Runs & Score & Share of the gain & Regret & Online regret \\")
    for before, row in zip([None, *rows], rows, strict=False):
        first = before is None or before.task != row.task
        cells = (
            _escaped(row.task) if first else "",
            _escaped(row.agent + marks(row)),
            f"{row.runs} ({row.failed} failed)" if row.failed else str(row.runs),
            _with_interval(row.score, row.score_low, row.score_high),
            _with_interval(row.gain_share, row.gain_share_low, row.gain_share_high),
            _amount(row.regret),
            _amount(row.online_regret),
        )
        lines += [r"\midrule"] * first + [" & ".join(cells) + r" \\"]
    lines.append(r"\bottomrule")
    intervals = ", with 95% bootstrap intervals" * any(row.score_low is not None for row in rows)
    for note in (f"Interquartile means{intervals}.", *footnotes(rows)):
        lines.append(rf"\multicolumn{{7}}{{l}}{{\scriptsize {_escaped(note)}}} \\")
    return "\n".join([*lines, r"\end{tabular}}", ""])


def _escaped(text: str) -> str:
    return re.sub("-(?=-)", "-{}", printable(text).translate(_ESCAPES))


def _with_interval(middle: float | None, low: float | None, high: float | None) -> str:
    if middle is None:
        return "--"
    return f"${middle:z.3f}$" + ("" if low is None else f" $[{low:z.3f}, {high:z.3f}]$")


def _amount(value: float | None) -> str:
    if value is None:
        return "--"
    if 1000 <= abs(value) < 1e9:
        return f"${value:,.0f}$".replace(",", "{,}")
    digits, _, exponent = f"{value:.4g}".partition("e")
    return rf"${digits} \times 10^{{{int(exponent)}}}$" if exponent else f"${digits}$"
