"""The results of `evaluate` and `tune` as flat rows, for tables, CSV and JSON."""

from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from dbs.evaluation.scoring import MEASURES

Row = dict[str, Any]


def evaluation_rows(results: xr.Dataset) -> list[Row]:
    """Per method, k and classifier, value or target: the repeats' mean and deviation."""
    rows, judged = [], next((name for name in MEASURES if name in results.dims), None)
    for method, k in product(results["selector"].values.tolist(), results["k"].values.tolist()):
        entry = results.sel(selector=method, k=k)
        if not entry["chosen"].any():
            continue
        tail = {"rebuilt_signal": float(entry["rebuilt_signal"]), "bands": _bands(entry)}
        if judged is None:
            rows.append({"method": method, "k": k} | tail)
            continue
        for judge in results[judged].values.tolist():
            scores = entry.sel({judged: judge})
            measures = {n: v for name in MEASURES[judged] for n, v in _spread(scores[name]).items()}
            rows.append({"method": method, "k": k, judged: judge} | measures | tail)
    return rows


def tuning_rows(results: xr.Dataset) -> list[Row]:
    """Per setting, in the order of the grid."""
    names = [name for name, values in results.coords.items() if values.dims == ("setting",)]
    return [
        {str(name): entry[name].item() for name in (*names, "status")}
        | _spread(entry["validation_accuracy"])
        | {"bands": _bands(entry)}
        for entry in (results.isel(setting=at) for at in range(results.sizes["setting"]))
    ]


def known(value: Any) -> float | None:
    """JSON has no NaN."""
    return None if np.isnan(value) else float(value)


def _spread(repeats: xr.DataArray) -> Row:
    values = repeats.values
    deviation = known(values.std(ddof=1)) if len(values) > 1 else None
    return {str(repeats.name): known(values.mean()), f"{repeats.name}_std": deviation}


def _bands(entry: xr.Dataset) -> list[int]:
    return entry["band"].values[entry["chosen"].values].tolist()
