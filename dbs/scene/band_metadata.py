"""What a header, a tag, a variable or a sidecar says of the bands, and the table that results."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbs.scene.axes import WAVELENGTH_NAMES
from dbs.scene.bands import BandTable
from dbs.scene.wavelengths import (
    MICROMETRES,
    guess_unit,
    nanometres_per,
    to_nanometres,
    wavelengths_in_names,
)

#: What files call each column of the band table, in lower case and in order of trust. A scale and
#: an offset have no synonyms: what such a name means depends on the format.
SYNONYMS = {
    "wavelength": (
        *("wavelength", "wavelengths", "central_wavelength", "center_wavelength"),
        # GDAL names a band's place along a NetCDF or zarr dimension after that dimension.
        *(
            key
            for name in (*WAVELENGTH_NAMES, "radiation_wavelength")
            for key in (f"netcdf_dim_{name}", f"dim_{name}_value")
        ),
        *("centre_wavelength", "radiation_wavelength", "wavelength_nm", "wave_nm"),
        *("wl", "wvl", "lambda", "wave", "wvls", "centers", "band_centers"),
    ),
    "fwhm": ("fwhm", "fwhms", "bandwidth", "full_width_half_max"),
    "good": ("bbl", "good_wavelengths", "good_wavelength", "good_band", "good"),
}
#: What stands in each column for a band of which nothing is known.
NEUTRAL = {"wavelength": np.nan, "fwhm": np.nan, "good": True, "scale": 1.0, "offset": 0.0}
# Widths below this, with no centres beside them, are in micrometres.
_NARROWEST_NM = 0.5


@dataclass(frozen=True, kw_only=True)
class BandMetadata:
    """What one source states. Each column has an entry per band, or is None."""

    wavelength: Any = None
    fwhm: Any = None
    unit: Any = None  #: of both
    good: Any = None
    scale: Any = None
    offset: Any = None
    band_name: Any = None
    origin: str = ""  #: the source, in words


def band_table(
    count: int, sources: Iterable[BandMetadata], names: Sequence[str | None] = ()
) -> tuple[BandTable, dict[str, str]]:
    """Each column from the first source that has it; the names are the last resort.

    Also says where the "wavelengths" and the "scale" came from, if there are any.
    """
    columns: dict[str, Any] = {}
    origins: dict[str, str] = {}
    sources = [*sources, metadata_of_names(names)]
    for source in sources:
        if columns.get("wavelength") is None:
            centres, widths = to_nanometres(source.wavelength, source.fwhm, source.unit)
            columns |= {"wavelength": centres, "fwhm": widths}
            origins |= {} if centres is None else {"wavelengths": source.origin}
        if columns.get("good") is None:
            columns["good"] = source.good
        # A scale and its offset belong together.
        is_scaled = source.scale is not None and np.any(np.asarray(source.scale) != 1)
        if "scale" not in columns and (is_scaled or np.any(source.offset)):
            columns |= {"scale": source.scale, "offset": source.offset}
            origins["scale"] = source.origin
    if columns["wavelength"] is not None and columns["fwhm"] is None:
        columns["fwhm"] = _widths_in_nm(first_with("fwhm", sources))
    if len(names) == count and any(names):
        columns["band_name"] = [name or "" for name in names]
    return BandTable.numbered(count, **columns), origins


def band_coordinates(sources: Sequence[BandMetadata]) -> dict[str, Any]:
    """Each column from the first source that has it, as a DataArray's coordinates."""
    coordinates = {}
    for column in (*NEUTRAL, "band_name"):
        if source := first_with(column, sources):
            values = getattr(source, column)
            # xarray deep-copies coordinates, and early NumPy 2 crashes on that for its own strings.
            values = values.astype(object) if values.dtype.kind == "T" else values
            has_unit = source.unit and column in ("wavelength", "fwhm")
            coordinates[column] = "band", values, {"units": source.unit} if has_unit else {}
    return coordinates


def first_with(column: str, sources: Iterable[BandMetadata]) -> BandMetadata | None:
    return next((source for source in sources if getattr(source, column) is not None), None)


def metadata_of_names(names: Sequence[str | None]) -> BandMetadata:
    centres, unit = wavelengths_in_names(names)
    return BandMetadata(wavelength=centres, unit=unit, origin="the bands' names")


def _widths_in_nm(source: BandMetadata | None) -> NDArray | None:
    """Of a source that did not give the centres."""
    if source is None:
        return None
    if source.wavelength is not None:
        is_micro = guess_unit(source.wavelength) == MICROMETRES
    else:
        is_micro = np.nanmax(source.fwhm) < _NARROWEST_NM
    factor = nanometres_per(source.unit) or (1e3 if is_micro else 1.0)
    return np.round(np.asarray(source.fwhm) * factor, 9)
