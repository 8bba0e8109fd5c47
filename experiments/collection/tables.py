"""The tables of results, in Markdown."""

import pandas as pd

from experiments.collection.checks import DETERMINISTIC, STOCHASTIC
from experiments.collection.models import MODELS

_COUNTS = ["compared", "wrong", "transient", "undecided", "unchecked"]


def _markdown(table: pd.DataFrame) -> str:
    rows = [[table.index.name, *table.columns], ["---", *["--:"] * len(table.columns)]]
    for name, row in table.astype(object).iterrows():
        cells = [f"{x:.2%}" if isinstance(x, float) else f"{x:,}" for x in row]
        cells = [cell.replace("nan%", "") for cell in cells]
        rows.append([name, *cells])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _summed(rows: pd.DataFrame, by: str, columns: list[str]) -> pd.DataFrame:
    table = rows.groupby(by, sort=False)[columns].sum()
    table.loc["all"] = table.sum()
    return table


def tables(results: dict[str, dict[str, dict]]) -> str:
    """From each model's verdicts, by the check's name."""
    rows = pd.DataFrame(
        {"family": MODELS[name].kind, "model": name, "check": check, "transient": 0} | verdict
        for name, verdicts in results.items()
        for check, verdict in verdicts.items()
        if verdict
    )
    if rows.empty:
        return "No check applies."
    rows["asked"] = rows.compared + rows.undecided + rows.unchecked
    # These two checks ask about all of a model's points, and of one tool alone.
    whole = rows.check.isin(["rest", "ending"])
    rows["models"] = (~rows.model.duplicated()).astype(int)
    rows["points"], rows["left"] = rows.asked * whole, rows.undecided * whole
    families = _summed(rows, "family", ["models", "points", "left", *_COUNTS[:3]])
    families.insert(3, "share", families.left / families.points)
    families.columns = ["models", "points", "undecided", "share", "comparisons", *_COUNTS[1:3]]

    order = [*DETERMINISTIC, *STOCHASTIC]
    rows = rows.assign(models=1).sort_values("check", key=lambda c: c.map(order.index))
    checks = _summed(rows, "check", ["models", *_COUNTS, "asked"]).drop("all")
    checks.insert(5, "share", checks.undecided / checks.pop("asked"))
    return f"{_markdown(families)}\n\n{_markdown(checks)}"
