"""Band sets and their scores: as a Dataset, and as flat rows for tables, CSV and JSON."""

from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from dbs.evaluation.methods import ALL_BANDS
from dbs.evaluation.scoring import MEASURES, Bands
from dbs.statistics.pooled import Statistics
from dbs.statistics.regression import rebuilt_share
from dbs.version import __version__

#: Band numbers by compared method and k.
BandSets = dict[str, dict[int, Bands]]


Row = dict[str, Any]


def rebuilding(statistics: Statistics, band_sets: BandSets) -> xr.Dataset:
    source = statistics.source

    def among_usable(bands: Bands) -> Any:
        return np.flatnonzero(np.isin(statistics.bands.numbers, bands))

    def shares(bands: Bands) -> Any:
        spread = np.full(len(source), np.nan)
        spread[statistics.positions] = rebuilt_share(statistics.covariance, among_usable(bands))
        return spread

    def signal(bands: Bands) -> float:
        return statistics.rebuilt_signal(among_usable(bands))

    chosen = tabulate(band_sets, lambda bands: np.isin(source.numbers, bands)) == 1
    results = xr.Dataset(
        {
            "chosen": (("selector", "k", "band"), chosen),
            "rebuilt": (("selector", "k", "band"), tabulate(band_sets, shares)),
            "rebuilt_signal": (("selector", "k"), tabulate(band_sets, signal)),
        },
        {"selector": list(band_sets), "k": list(band_sets[ALL_BANDS]), "band": source.numbers},
        {"seed": statistics.seed, "dbs_version": __version__},
    )
    if source.wavelength is not None:
        results.coords["wavelength"] = "band", source.wavelength
    return results


def tabulate(band_sets: BandSets, measure: Any) -> Any:
    """`measure` of each set, as (selector, k, …); NaN where there is no set."""
    everything = band_sets[ALL_BANDS]
    missing = np.full(np.shape(measure(next(iter(everything.values())))), np.nan)
    return np.array(
        [
            [measure(sets[count]) if count in sets else missing for count in everything]
            for sets in band_sets.values()
        ],
        float,
    )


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
        for scorer in results[judged].values.tolist():
            scores = entry.sel({judged: scorer})
            measures = {n: v for name in MEASURES[judged] for n, v in _spread(scores[name]).items()}
            rows.append({"method": method, "k": k, judged: scorer} | measures | tail)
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
