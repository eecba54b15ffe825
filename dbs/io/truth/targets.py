"""Targets' spectra, from arrays, tables and spectral libraries, in a scene's bands and units.

Resampling uses a Gaussian response where the bands' widths are known, and is linear otherwise. A
target that states its unit is rescaled to run to 1, 100 or 10,000, as the scene's mean spectrum
peaks below 1.5, below 100 or higher; unless its values fit the scene as they are.
"""

import os
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.io.formats.base import opening_errors
from dbs.io.formats.envi import SPECTRA_NAMES
from dbs.io.opening import open_scene
from dbs.io.spectra_tables import (
    Spectrum,
    columns_of,
    full_scale_of,
    has_axis,
    orient,
    spectra_in_columns,
    to_wavelengths,
    without_deleted,
)
from dbs.io.text_tables import Sheet, is_table_file
from dbs.io.truth.fills import fill_among_values
from dbs.io.truth.samples import TruthMissesError, choose_columns
from dbs.scene.bands import BandTable
from dbs.scene.cells import is_number, is_numeric, numbers_of
from dbs.scene.headings import band_family, find_bands, run_like_wavelengths
from dbs.scene.nodata import measured
from dbs.scene.response import resample
from dbs.scene.scene import Scene
from dbs.storage.location import Location

MOST_TARGETS = 64

_MOST_LIBRARY_VALUES = 2**26
# Reflectance runs to 1, 100 or 10,000; the peak of a scene's mean spectrum is below these.
_FULL_SCALES = {1.0: 1.5, 100.0: 100.0, 1e4: np.inf}
# Few materials are this many times brighter or darker than a scene; units differ by 100 or more.
_OTHER_UNITS = 20
_MOST_DEVIATIONS = 100
_SPREAD = re.compile(r"sd|std\.?|st(andar)?d?\W?dev(iation)?\.?|error|uncertainty", re.IGNORECASE)


def read_targets(
    target: Any, bands: BandTable, column: Any, *, mean: NDArray | None = None
) -> tuple[list[str], NDArray]:
    """Names, and (target, band) physical spectra that are NaN where a target has no value.

    `mean`, the scene's mean spectrum, shows what a target that states its unit is rescaled to.
    Without it, that is a reflectance from 0 to 1.
    """
    library = _read(target, len(bands))
    names = _distinct([spectrum.name for spectrum in library])
    chosen = _without_spreads(names) if column is None else choose_columns(column, names, names)
    if len(chosen) > MOST_TARGETS:
        raise InputError(
            f"There are {len(chosen)} targets and dbs takes {MOST_TARGETS}; pick some with "
            f"`column=`, such as {chosen[0]!r}."
        )
    spectra = [library[names.index(name)]._replace(name=name) for name in chosen]
    return chosen, np.array([_in_units(s, _in_bands(s, bands), mean) for s in spectra])


def check_targets(spectra: NDArray, mean: NDArray, deviation: NDArray) -> None:
    """Warn of (target, band) spectra in other units than a scene with these moments."""
    if not (is_known := np.isfinite(spectra).all(axis=0)).any():
        raise InputError("The target has a value in none of the scene's usable bands.")
    spectra, mean, deviation = spectra[:, is_known], mean[is_known], deviation[is_known]
    peaks = np.abs(spectra).max(axis=1)
    is_odd = np.median(np.abs(spectra - mean) / deviation, axis=1) > _MOST_DEVIATIONS
    is_odd |= peaks > _OTHER_UNITS * (np.abs(mean) + deviation).max()
    is_odd |= peaks * _OTHER_UNITS < np.abs(mean).max()
    if is_odd.any():
        odd = spectra[is_odd.argmax()]
        warn(
            f"A target lies between {odd.min():.3g} and {odd.max():.3g}, and the scene's mean "
            f"spectrum between {mean.min():.3g} and {mean.max():.3g}; a target must be in the "
            "scene's physical units. Rescale it, or state its unit, as in 'Reflectance (%)'."
        )


def _without_spreads(names: list[str]) -> list[str]:
    """A mean spectrum is often saved beside its standard deviation."""
    spreads = list(filter(_SPREAD.fullmatch, names))
    if not 0 < len(spreads) < len(names):
        return names
    warn(f"The column {spreads[0]!r} was taken as no target; if it is one, name it in `column=`.")
    return [name for name in names if name not in spreads]


def _in_bands(spectrum: Spectrum, bands: BandTable) -> NDArray:
    values, wavelengths = without_deleted(spectrum.values), spectrum.wavelengths
    # Saturated and deleted channels are marked like values that were not measured.
    values = np.where(np.isin(values, fill_among_values(values, spectrum.name)), np.nan, values)
    spans = ""
    if wavelengths is not None and bands.wavelength is not None:
        values = resample(wavelengths, values, bands.wavelength, bands.fwhm)
        spans = f" It spans {_span(wavelengths)}, and the scene {_span(bands.wavelength)}."
    elif len(values) != len(bands):
        raise InputError(
            f"The target has {len(values)} values and the scene {len(bands)} bands; give one "
            f"value for each band, or the {'target' if wavelengths is None else 'scene'}'s "
            "wavelengths."
        )
    if np.isnan(values).all():
        raise TruthMissesError(
            f"The target {spectrum.name!r} has no value in any band of the scene.{spans}"
        )
    return values


def _in_units(spectrum: Spectrum, values: NDArray, mean: NDArray | None) -> NDArray:
    if (stated := spectrum.full_scale) is None:
        return values
    if mean is None:
        return values / stated
    level, peak = np.abs(mean).max(), np.nanmax(np.abs(values))
    full_scale = next(scale for scale, most in _FULL_SCALES.items() if level <= most)
    if (factor := full_scale / stated) == 1:
        return values
    said = f"The target {spectrum.name!r} states that it runs from 0 to {stated:,g}"
    # Headings often say per cent above fractions. Then the values fit better as they are.
    is_nearer = peak**2 * factor < level**2 if factor < 1 else peak**2 * factor > level**2
    if is_nearer and peak <= full_scale and (factor < 1 or peak > stated):
        warn(f"{said}, but its values fit the scene as they are, so its unit was ignored.")
        return values
    if full_scale > 1:
        warn(
            f"{said}, and was rescaled to the scene, which seems to run to {full_scale:,g}. If it "
            "does not, give the target in the scene's units, and state none."
        )
    return values * factor


def _read(target: Any, count: int) -> list[Spectrum]:
    """`count` is the scene's number of bands."""
    if isinstance(target, str | os.PathLike):
        location = Location.of(target)
        if is_table_file(location):
            return _of_sheet(Sheet.read(location))
        if location.suffix == ".npy" and (array := _load_spectra(location)) is not None:
            return _of_array(array, count)
        return _of_scene(Scene.of(open_scene(target)))
    if isinstance(target, pd.DataFrame):
        return _of_table(target)
    if isinstance(target, pd.Series) and _has_wavelengths(target, count):
        return _of_table(pd.DataFrame([target.to_numpy()], columns=target.index))
    if isinstance(target, xr.DataArray):
        return _of_dataarray(target)
    return _of_array(target, count)


def _has_wavelengths(target: pd.Series, count: int) -> bool:
    """In its index. A column that was cut from a longer table has the numbers of its rows there."""
    numbers = band_family(list(target.index)).numbers
    if len(numbers) < len(target) or not run_like_wavelengths(numbers):
        return False
    is_counted = target.index.dtype.kind in "iu" and np.median(np.abs(np.diff(numbers))) == 1
    return len(target) != count or not is_counted


def _load_spectra(location: Location) -> NDArray | None:
    """None for a cube, or what is too large for a library."""
    with opening_errors(location):
        if location.size() > 8 * _MOST_LIBRARY_VALUES:
            return None
        with location.open() as file:
            array = np.load(file, allow_pickle=False)
        return array if array.ndim < 3 else None


def _of_array(target: Any, count: int) -> list[Spectrum]:
    spectra = _as_rows(target)
    # MATLAB keeps a spectrum as a column.
    is_in_columns = len(spectra) == count and spectra.shape[1] == 1
    return _library(spectra.T if is_in_columns else spectra)


def _as_rows(target: Any) -> NDArray:
    try:
        spectra: NDArray = np.atleast_2d(np.ma.filled(np.ma.asarray(target, float), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"A target must be a file or a spectrum of numbers: {error}") from error
    if spectra.ndim != 2 or not spectra.size:
        raise InputError(f"Targets have the shape (band,) or (target, band), not {spectra.shape}.")
    return spectra


def _library(
    spectra: NDArray,
    names: list[str] | None = None,
    wavelengths: NDArray | None = None,
) -> list[Spectrum]:
    named = zip(names or [""] * len(spectra), spectra, strict=False)
    return [Spectrum(name, values, wavelengths) for name, values in named]


def _of_scene(scene: Scene) -> list[Spectrum]:
    if scene.values.size > _MOST_LIBRARY_VALUES or 1 not in scene.shape:
        raise InputError("The target is an image; give a spectrum, a CSV or a spectral library.")
    stored = scene.values.compute(scheduler="synchronous").reshape(len(scene.bands), -1).T
    physical = stored * scene.bands.scale_or_one + scene.bands.offset_or_zero
    good = True if scene.bands.good is None else scene.bands.good
    spectra = np.where(measured(stored, scene.nodata) & good, physical, np.nan)
    return _library(spectra, scene.attributes.get(SPECTRA_NAMES), scene.bands.wavelength)


def _of_dataarray(target: xr.DataArray) -> list[Spectrum]:
    if target.ndim == 3:
        return _of_scene(Scene.of(target))
    axis = target.coords.get("wavelength")
    if axis is not None and axis.ndim == 1:
        target = target.transpose(..., axis.dims[0])
        wavelengths = to_wavelengths(axis.values.astype(float), str(axis.attrs.get("units", "")))
    else:
        target, wavelengths = target.transpose(..., "band", missing_dims="ignore"), None
    spectra = _as_rows(target.values)
    if (fill := target.attrs.get("_FillValue")) is not None:
        spectra = np.where(spectra == fill, np.nan, spectra)
    if "band" in target.dims:  # A scene's pixel holds stored values, and their calibration.
        bands = BandTable.of(target)
        spectra = spectra * bands.scale_or_one + bands.offset_or_zero
    labels: Any = target[target.dims[0]].values if target.ndim == 2 else []
    return _library(spectra, [str(n) for n in labels if isinstance(n, str)], wavelengths)


def _of_sheet(sheet: Sheet) -> list[Spectrum]:
    sheet, is_in_columns = orient(sheet)
    if is_in_columns and (spectra := columns_of(sheet)):
        return spectra
    rows = [cells for _, cells in sheet.rows()]
    if not rows or len(sheet.headings) == 1:
        listed = [*sheet.headings, *(cells[0] for cells in rows)]
        if len(listed) > 1 and is_numeric(listed, sheet.decimal):  # A value for each band.
            return _library(numbers_of(listed, "target", sheet.decimal)[None])
    table = pd.DataFrame(rows, columns=sheet.headings, dtype=object)
    table.attrs["decimal"], stated = sheet.decimal, full_scale_of(sheet.notes)
    return [each._replace(full_scale=each.full_scale or stated) for each in _of_table(table)]


def _of_table(table: pd.DataFrame) -> list[Spectrum]:
    decimal = table.attrs.get("decimal", ".")
    table = table if isinstance(table.index, pd.RangeIndex) else table.reset_index()
    headings = [str(name).strip() for name in table.columns]
    columns = table.to_numpy(object).T.tolist()
    is_in_rows = len(band_family(headings).positions) > 1
    if len(table) and (has_axis(headings, columns, decimal) or not is_in_rows):
        spectra = spectra_in_columns(
            headings, columns, decimal, lambda at: f"Row {at + 1} of the targets"
        )
        # A number for a heading would be the first band's value.
        if spectra and (spectra[0].wavelengths is not None or not any(map(is_number, headings))):
            return spectra
    if not len(table) or not is_in_rows:
        raise InputError(
            "A table of targets needs spectra in named columns, best beside a column headed "
            "'wavelength', or in rows under headings that are wavelengths."
        )
    positions, bands = find_bands(headings, "the targets")
    others = [columns[at] for at in sorted(set(range(len(columns))) - set(positions))]
    naming = [column for column in others if not is_numeric(column, decimal)] or others
    names = [str(name).strip() for name in naming[0]] if naming else None
    values = np.array([numbers_of(columns[at], headings[at], decimal) for at in positions])
    return _library(values.T, names, bands.wavelength)


def _distinct(names: list[str]) -> list[str]:
    counts = Counter(names)
    return [
        name if name and counts[name] == 1 else f"{name or 'target'} {at + 1}"
        for at, name in enumerate(names)
    ]


def _span(wavelengths: NDArray) -> str:
    return f"{np.nanmin(wavelengths):g} to {np.nanmax(wavelengths):g} nm"
