"""What `smdp simulate` and `smdp compare` show of a policy's value."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from planners import Estimate
from smdp_gym.support import require_sheet
from smdp_gym.support.output import write_rows

from ...workflows.evaluate import ScoredTraining, Simulation
from ..text import announce, describe, print_json, print_table

if TYPE_CHECKING:
    import pyarrow as pa

_QUANTILES = {"5%": 0.05, "50%": 0.5, "95%": 0.95}


def report_simulation(
    problem: str, result: Simulation, plot: Path | None, record: Path | None, as_json: bool
) -> None:
    """Write the episodes and the histogram if they have a path, and print the estimate."""
    estimate = result.estimate
    against = result.names[1] if len(result.names) > 1 else None
    name = " minus ".join(result.names)
    measure = "Return" if against is None else "Difference in return"
    levels = np.quantile(estimate.returns, list(_QUANTILES.values()), method="inverted_cdf")
    quantiles = dict(zip(_QUANTILES, levels.tolist(), strict=True))

    if record is not None:
        _write_episodes(record, result.steps)
    if plot is not None:
        from ...support.canvas import short
        from .figures import draw_returns

        title = f"{short(Path(problem).name)}: {short(name, 45)}"
        draw_returns(plot, title, measure, estimate.returns, estimate.mean, quantiles)

    if as_json:
        summary = {
            "policy": result.names[0],
            "against": against,
            **_sampled(result.exact, estimate),
            "seed": result.seed,
            "quantiles": quantiles,
            "plot": plot,
            "record": record,
        }
        print_json(summary)
        return

    low, high = estimate.interval
    print_table(
        f"{describe(problem, result.model)}; {len(estimate.returns):,} episodes",
        ("Policy", "Exact", "Sampled", "Std. error", "95% from", "to"),
        [(name, result.exact, estimate.mean, estimate.stderr, low, high)],
    )
    print_table(f"{measure} of one episode", list(quantiles), [list(quantiles.values())])
    announce({"Histogram": plot, "Episodes": record})


def _sampled(exact: float | None, estimate: Estimate) -> dict[str, object]:
    """An exact value beside its estimate, as JSON gives them."""
    return {
        "value": exact,
        "mean": estimate.mean,
        "stderr": estimate.stderr,
        "interval": estimate.interval,
        "episodes": len(estimate.returns),
    }


def _write_episodes(path: Path, table: "pa.Table") -> None:
    """Write a row for each step. A cell that is no number becomes text."""

    def plain(cell: object) -> object:
        if isinstance(cell, bool):
            return int(cell) if path.suffix.lower() == ".xlsx" else cell
        if isinstance(cell, list | dict):  # An observation.
            return json.dumps(cell)
        return cell if isinstance(cell, int | float | None) else str(cell)

    require_sheet(path, table.num_rows + 1, table.num_columns)
    columns = [list(map(plain, column.to_pylist())) for column in table.columns]
    labels = {cell for column in columns for cell in column if isinstance(cell, str)}
    write_rows(path, table.column_names, zip(*columns, strict=True), labels)


def report_training(
    problem: str, result: ScoredTraining, plot: Path, save: Path | None, as_json: bool
) -> None:
    """Draw the learning curve, and print each policy's score."""
    from .figures import draw_learning_curve

    curve = result.curve
    references = result.references
    draw_learning_curve(plot, f"{result.learner} on {problem}", curve, references)

    results = {
        name: {**_sampled(value, estimate), **references.measures(value)}
        for name, (value, estimate) in result.values.items()
    }
    if as_json:
        print_json({**results, "steps": curve[-1]["steps"], "curve": curve, "plot": plot})
        return

    rows = [
        (name, row["value"], row["regret"], row["score"], row["mean"], row["stderr"])
        for name, row in results.items()
    ]
    print_table(
        f"{describe(problem, result.model)}; {curve[-1]['steps']:,} steps of training",
        ("Policy", "Exact", "Regret", "Score", "Sampled", "Std. error"),
        rows,
    )
    announce({"Learning curve": plot, "Agent": save})
