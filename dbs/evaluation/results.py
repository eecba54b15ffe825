"""Band sets and their scores as a Dataset."""

from typing import Any

import numpy as np
import xarray as xr

from dbs.evaluation.contenders import ALL_BANDS
from dbs.evaluation.scoring import Bands
from dbs.statistics.pooled import Statistics
from dbs.statistics.rebuilding import rebuilt_share
from dbs.version import __version__

#: Band numbers by contender and k.
BandSets = dict[str, dict[int, Bands]]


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
