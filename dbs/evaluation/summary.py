"""The results of `evaluate` in words and columns, for the terminal and notebooks alike."""

from typing import Any

import pandas as pd
import xarray as xr

from dbs.errors import InputError
from dbs.evaluation.methods import ALL_BANDS
from dbs.evaluation.results import Row, evaluation_rows
from dbs.evaluation.scoring import MEASURES
from dbs.pages import render

# Each measure's heading and format.
_SHOWN = {
    "overall_accuracy": ("overall %", ".1f"),
    "average_accuracy": ("average %", ".1f"),
    "kappa": ("kappa", ".3f"),
    "r2": ("R²", ".3f"),
    "rmse": ("RMSE", ".4g"),
    "average_precision": ("average precision", ".3f"),
}
_CAPTIONS = {
    "classifier": "Overall accuracy (%) by {}",
    "value": "R² for {}",
    "target": "Average precision for {}",
}


class Summary:
    """A notebook shows it as a card."""

    def __init__(self, results: Any) -> None:
        _check(results)
        self.rows, self.head = evaluation_rows(results), dict(results.attrs)
        #: What the scores are per: "classifier", "value" or "target"; None without truth.
        self.judged = next((name for name in MEASURES if name in results.dims), None)
        if "trained_share" in results:
            self.head["trained_share"] = float(results["trained_share"].mean())
            self.head["repeats"] = results.sizes["repeat"]

    @property
    def title(self) -> str:
        return f"{self._protocol} {self.head.get('caveat', '')}".strip()

    @property
    def _protocol(self) -> str:
        if self.judged is None:
            return "Without labels: the share of the scene's signal that the bands rebuild."
        head = self.head
        counted = f"{head['pixels']} {head.get('unit', 'pixels')}"
        splits = f"over {head['repeats']} splits ({head['split']})."
        if self.judged == "target":
            return f"A matched filter on {counted}" + (
                f", {splits}" if head["trained_share"] else "."
            )
        splits = f"{head['trained_share']:.0%} training; mean and standard deviation {splits}"
        if self.judged == "value":
            return f"Ridge regression on {head['pixels']} samples; {splits}"
        return f"{counted} in {head['classes']} classes; {splits}"

    @property
    def columns(self) -> dict[str, list[Any]]:
        keys = ["method", "k", self.judged] if self.judged else ["method", "k"]
        columns = {name: [row[name] for row in self.rows] for name in keys}
        for name in MEASURES[self.judged] if self.judged else ():
            heading, style = _SHOWN[name]
            columns[heading] = [with_spread(row, name, style) for row in self.rows]
        return columns | {"rebuilt %": [f"{100 * row['rebuilt_signal']:.2f}" for row in self.rows]}

    def __repr__(self) -> str:
        return f"{self.title}\n\n{pd.DataFrame(self.columns).to_string(index=False)}"

    def _repr_html_(self) -> str:
        if (judged := self.judged) is None:
            comparisons = {"Signal rebuilt": _compared(self.rows, "rebuilt_signal", ".2%")}
        else:
            measure = MEASURES[judged][0]
            comparisons = {
                _CAPTIONS[judged].format(scorer): _compared(
                    [row for row in self.rows if row[judged] == scorer], measure, _SHOWN[measure][1]
                )
                for scorer in dict.fromkeys(row[judged] for row in self.rows)
            }
        return render(
            "evaluation_card", title=self.title, comparisons=comparisons, columns=self.columns
        )


def with_spread(row: Row, name: str, style: str = ".1f") -> str | None:
    parts = [f"{row[key]:{style}}" for key in (name, f"{name}_std") if row.get(key) is not None]
    return " ± ".join(parts) or None


def _compared(rows: list[Row], measure: str, style: str) -> dict[str, Any]:
    """One measure by k and method, and the best methods at each k."""
    cells, best = {}, {}
    for k in sorted({row["k"] for row in rows}):
        at_k = {row["method"]: row for row in rows if row["k"] == k and row[measure] is not None}
        cells[k] = {method: with_spread(row, measure, style) for method, row in at_k.items()}
        scores = {method: row[measure] for method, row in at_k.items() if method != ALL_BANDS}
        best[k] = [method for method, score in scores.items() if score == max(scores.values())]
    return {"methods": list(dict.fromkeys(r["method"] for r in rows)), "cells": cells, "best": best}


def _check(results: Any) -> None:
    needed, dimensions = {"chosen", "rebuilt_signal"}, {"selector", "k", "band"}
    for judged in set(MEASURES) & set(results.coords):
        needed |= {*MEASURES[judged], "trained_share"}
        dimensions |= {judged, "repeat"}
    is_whole = isinstance(results, xr.Dataset) and needed <= set(results.data_vars)
    if not (is_whole and dimensions <= set(results.dims)):
        raise InputError(
            "This takes the Dataset that evaluate returned, with all its variables and dimensions. "
            "To narrow it, select with lists, as in results.sel(k=[6])."
        )
