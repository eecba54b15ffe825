"""An array's attributes about its bands, which slicing and arithmetic leave as they were."""

import re
from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbs.scene.band_metadata import SYNONYMS
from dbs.scene.bands import BandTable

#: The bands that an array's lists are of, where those are not a whole file's. It is an attribute,
#: as those last as long as the lists do.
LISTED_BANDS = "dbs_listed_bands"

_ROUNDING, _LEAST_STEPS = 0.02, 4
_COLUMNS = {*chain(*SYNONYMS.values()), "band_name", "band_names"}
# As rioxarray and xarray's former open_rasterio have them.
_PER_BAND = {*_COLUMNS, "long_name", "units", "scales", "offsets", "descriptions", "nodatavals"}
# Lists that are as long as the bands are many only by chance.
_NEVER_PER_BAND = re.compile(
    r"transform|range|^res(olution)?$|shape|bounds|bbox|chunk|shards|^flag_|dimensions|^spectra_names$"
    r"|missing_value|compressors|filters|_info$|conventions|default_bands|^dbs_"
)


def is_listed(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 1
    return isinstance(value, list | tuple) and all(v is None or np.isscalar(v) for v in value)


def of_bands(
    attributes: Mapping[Any, Any], positions: NDArray, count: int, in_file: NDArray | None = None
) -> dict[Any, Any]:
    """With each list cut to these positions among an array's `count` bands.

    rioxarray lists the file's bands, however the array has been sliced or sorted since; `in_file`
    says where the array's bands are in such a list. A list that fits neither way is left as it is.
    """
    cut = dict(attributes)
    for name, value in attributes.items():
        key = str(name).lower()
        if not is_listed(value) or _NEVER_PER_BAND.search(key):
            continue
        if key in _PER_BAND and in_file is not None and len(value) > in_file.max():
            cut[name] = _taken(value, in_file[positions])
        elif len(value) == count:
            cut[name] = _taken(value, positions)
    return cut


def places_in_file(numbers: NDArray | None, array: Any) -> NDArray | None:
    """`of_bands`'s `in_file`, for an array or Dataset whose bands have these numbers."""
    # A raster that was written since has numbered its bands anew.
    is_reopened = "rasterio_dtype" in array.encoding and LISTED_BANDS not in array.encoding
    if numbers is None or is_reopened or not is_listed(array.attrs.get(LISTED_BANDS)):
        return None if numbers is None else numbers - 1
    listed = list(array.attrs[LISTED_BANDS])
    is_among = set(numbers.tolist()) <= set(listed)
    return np.array([listed.index(number) for number in numbers]) if is_among else None


def describes_one_band(name: Any, value: Any) -> bool:
    """rioxarray makes attributes of the first band's tags, and of ENVI's names for each band."""
    is_column = str(name).lower() in _COLUMNS and not is_listed(value)
    return is_column or bool(re.match(r"STATISTICS_|Band_\d+$|source_band$", str(name)))


def is_band_column(name: Any) -> bool:
    """Whether a band table holds what this attribute says."""
    return str(name).lower() in _PER_BAND - {"units"}


def looks_scaled(spectra: NDArray, bands: BandTable) -> bool:
    """Whether these (pixel, band) values are no longer packed, though their attributes say so.

    Packed values span many steps. Unpacked ones are a whole number of steps apart.
    """
    is_packed = bands.scale_or_one != 1
    values = spectra.reshape(-1, len(bands))[:, is_packed]
    if values.dtype.kind != "f" or np.array_equal(values, values.round()):
        return False
    steps = (values - bands.offset_or_zero[is_packed]) / bands.scale_or_one[is_packed]
    are_whole = np.abs(steps).max() < 2**31 and np.abs(steps - steps.round()).max() < _ROUNDING
    # Means of packed values may be whole in steps too, but only in multiples of many.
    is_unpacked = are_whole and np.gcd.reduce(steps.round().astype(np.int64), axis=None) == 1
    return bool(is_unpacked or np.ptp(values) < _LEAST_STEPS)


def _taken(values: Any, positions: NDArray) -> Any:
    if isinstance(values, np.ndarray):
        return values[positions]
    return (tuple if isinstance(values, tuple) else list)(values[at] for at in positions)
