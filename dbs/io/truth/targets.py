"""Targets' spectra, from arrays, spreadsheets and spectral libraries, in a scene's bands."""

import os
import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dbs.errors import InputError
from dbs.io.formats.envi import SPECTRA_NAMES
from dbs.io.opening import open_scene
from dbs.io.text_tables import is_table_file, read_spreadsheet
from dbs.io.truth.samples import TruthMissesError, choose_columns
from dbs.scene.bands import BandTable
from dbs.scene.cells import is_numeric, numbers_of
from dbs.scene.headings import find_bands
from dbs.scene.nodata import measured
from dbs.scene.scene import Scene
from dbs.scene.wavelengths import guessed_nanometres
from dbs.storage.location import Location

MOST_TARGETS = 64

# Spectral libraries mark deleted channels with numbers such as -1.23e34.
_DELETED = 1e30
_MOST_LIBRARY_VALUES = 2**26
_WAVELENGTH = re.compile(r"wave|wellenl|lambda|λ|^wv?l\b|^\W*([nuµμ]m|microns?|cm-1)\W*$", re.I)
_WAVENUMBER = re.compile(r"wave\s?n|cm\^?[-⁻][1¹]|1/cm", re.I)
_NO_SPECTRUM = re.compile(r"fwhm.*|band|channel|index|bbl|unnamed: \d+|", re.I)


# Where a band's response is sampled, in widths (FWHM) from its centre, and its height there.
_OFFSETS = np.linspace(-1.5, 1.5, 151)
_RESPONSE = 0.5 ** (2 * _OFFSETS) ** 2
# Centres this close, in nm, are one band printed twice.
_SAME_BAND = 0.06
# A step this many times those beside it spans wavelengths that were cut out.
_GAP = 5
_MOST_OVERLAPS = 3


class _Library(NamedTuple):
    spectra: NDArray  #: (target, wavelength)
    names: list[str] | None = None
    wavelengths: NDArray | None = None  #: nm


def read_targets(target: Any, bands: BandTable, column: Any) -> tuple[list[str], NDArray]:
    """Names, and (target, band) physical spectra that are NaN where a target has no value."""
    spectra, names, wavelengths = _read(target)
    names = _distinct(names or [""] * len(spectra))
    chosen = names if column is None else choose_columns(column, names, names)
    if len(chosen) > MOST_TARGETS:
        raise InputError(
            f"There are {len(chosen)} targets and dbs takes {MOST_TARGETS}; pick some with "
            f"`column=`, such as {chosen[0]!r}."
        )
    spectra = spectra[[names.index(name) for name in chosen]]
    spectra = np.where(np.abs(spectra) < _DELETED, spectra, np.nan)
    centres = bands.wavelength
    if wavelengths is not None and centres is not None:
        spectra = np.array([resample(wavelengths, s, centres, bands.fwhm) for s in spectra])
    elif spectra.shape[1] != len(bands):
        raise InputError(
            f"The target has {spectra.shape[1]} values and the scene {len(bands)} bands; give one "
            f"value for each band, or the {'target' if wavelengths is None else 'scene'}'s "
            "wavelengths."
        )
    if (empty := np.isnan(spectra).all(axis=1)).any():
        spans = ""
        if wavelengths is not None and centres is not None:
            spans = f" It spans {_span(wavelengths)}, and the scene {_span(centres)}."
        raise TruthMissesError(
            f"The target {chosen[empty.argmax()]!r} has no value in any band of the scene.{spans}"
        )
    return chosen, spectra


def _read(target: Any) -> _Library:
    if isinstance(target, str | os.PathLike):
        location = Location.of(target)
        if is_table_file(location):
            return _of_table(read_spreadsheet(location))
        return _of_scene(Scene.of(open_scene(target)))
    if isinstance(target, pd.DataFrame):
        return _of_table(target)
    if isinstance(target, xr.DataArray):
        return _of_dataarray(target)
    try:
        spectra: NDArray = np.atleast_2d(np.ma.filled(np.ma.asarray(target, float), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"A target must be a file or a spectrum of numbers: {error}") from error
    if spectra.ndim != 2 or not spectra.size:
        raise InputError(f"Targets have the shape (band,) or (target, band), not {spectra.shape}.")
    return _Library(spectra)


def _of_scene(scene: Scene) -> _Library:
    if scene.values.size > _MOST_LIBRARY_VALUES or 1 not in scene.shape:
        raise InputError("The target is an image; give a spectrum, a CSV or a spectral library.")
    stored = scene.values.compute(scheduler="synchronous").reshape(len(scene.bands), -1).T
    physical = stored * scene.bands.scale_or_one + scene.bands.offset_or_zero
    good = True if scene.bands.good is None else scene.bands.good
    spectra = np.where(measured(stored, scene.nodata) & good, physical, np.nan)
    return _Library(spectra, scene.attributes.get(SPECTRA_NAMES), scene.bands.wavelength)


def _of_dataarray(target: xr.DataArray) -> _Library:
    if target.ndim == 3:
        return _of_scene(Scene.of(target))
    axis = target.coords.get("wavelength")
    if axis is not None and axis.ndim == 1:
        target = target.transpose(..., axis.dims[0])
        wavelengths = _nanometres(axis.values.astype(float), str(axis.attrs.get("units", "")))
    else:
        target, wavelengths = target.transpose(..., "band", missing_dims="ignore"), None
    spectra = _read(target.values).spectra
    if (fill := target.attrs.get("_FillValue")) is not None:
        spectra = np.where(spectra == fill, np.nan, spectra)
    if "band" in target.dims:  # A scene's pixel holds stored values, and their calibration.
        bands = BandTable.of(target)
        spectra = spectra * bands.scale_or_one + bands.offset_or_zero
    labels: Any = target[target.dims[0]].values if target.ndim == 2 else []
    return _Library(spectra, [str(n) for n in labels if isinstance(n, str)] or None, wavelengths)


def _of_table(table: pd.DataFrame) -> _Library:
    decimal = table.attrs.get("decimal", ".")
    table = table if isinstance(table.index, pd.RangeIndex) else table.reset_index()
    headings = [str(name).strip() for name in table.columns]
    cells = [table.iloc[:, at] for at in range(len(headings))]

    def numbers(positions: list[int]) -> NDArray:
        return np.array([numbers_of(cells[at], headings[at], decimal) for at in positions])

    axis = next((at for at, name in enumerate(headings) if _WAVELENGTH.search(name)), None)
    if len(table) and axis is not None and is_numeric(cells[axis], decimal):
        beside = [
            at
            for at, name in enumerate(headings)
            if at != axis and not _NO_SPECTRUM.fullmatch(name)
        ]
        if any(_WAVELENGTH.match(headings[at]) for at in beside):
            raise InputError("The targets have several columns of wavelengths; keep one.")
        if beside:
            wavelengths = _nanometres(numbers([axis])[0], headings[axis])
            return _Library(numbers(beside), [headings[at] for at in beside], wavelengths)
    if not len(table) or sum(any(map(str.isdigit, name)) for name in headings) < 2:
        named = [at for at, name in enumerate(headings) if not _NO_SPECTRUM.fullmatch(name)]
        # A number for a heading would be the first band's value.
        has_names = not any(is_numeric(pd.Series([headings[at]]), decimal) for at in named)
        is_spectra = all(is_numeric(cells[at], decimal) for at in named)
        if axis is None and len(table) and named and has_names and is_spectra:
            return _Library(numbers(named), [headings[at] for at in named])
        raise InputError(
            "A table of targets needs spectra in named columns, best beside a column headed "
            "'wavelength', or in rows under headings that are wavelengths."
        )
    positions_of_bands, table_bands = find_bands(headings, "the targets")
    others = [column for at, column in enumerate(cells) if at not in positions_of_bands]
    naming = [column for column in others if not is_numeric(column, decimal)] or others
    names = [str(name).strip() for name in naming[0]] if naming else None
    return _Library(numbers(positions_of_bands).T, names, table_bands.wavelength)


def _nanometres(values: NDArray, heading: str) -> NDArray:
    if not (values > 0).any():
        raise InputError("The target's wavelengths must be positive numbers.")
    values = np.where(values > 0, values, np.nan)
    return 1e7 / values if _WAVENUMBER.search(heading) else guessed_nanometres(values)


def _distinct(names: list[str]) -> list[str]:
    counts = Counter(names)
    return [
        name if name and counts[name] == 1 else f"{name or 'target'} {at + 1}"
        for at, name in enumerate(names)
    ]


def _span(wavelengths: NDArray) -> str:
    return f"{np.nanmin(wavelengths):g} to {np.nanmax(wavelengths):g} nm"


def resample(
    wavelengths: NDArray, values: NDArray, centres: NDArray, widths: NDArray | None
) -> NDArray:
    """A spectrum as a scene's bands would measure it; NaN where it does not cover their centres."""
    distances = np.nan_to_num(np.abs(wavelengths[:, None] - centres), nan=np.inf)
    nearest = values[distances.argmin(axis=0)]
    known = np.isfinite(wavelengths)
    wavelengths, values = _sorted_with_gaps(wavelengths[known], values[known])
    at_centres = np.interp(centres, wavelengths, values, np.nan, np.nan)
    if (distances.min(axis=1)[known] <= _SAME_BAND).all():
        # It is in the sensor's own bands, whose response must not blur it a second time.
        return np.where(distances.min(axis=0) <= _SAME_BAND, nearest, at_centres)
    if widths is None:
        return at_centres
    places = centres[:, None] + np.where(widths > 0, widths, 0)[:, None] * _OFFSETS
    around = np.interp(places, wavelengths, values, np.nan, np.nan)
    weights = np.isfinite(around) @ _RESPONSE
    return np.nan_to_num(around) @ _RESPONSE / np.where(np.isfinite(at_centres), weights, np.nan)


def _sorted_with_gaps(listed: NDArray, values: NDArray) -> tuple[NDArray, NDArray]:
    """With NaN amid each step that is far longer than those at both its ends."""
    wavelengths, first = np.unique(listed, return_index=True)
    spacing = _spacing(wavelengths)
    # Where detectors overlap, their bands interleave; each has the spacing of its own.
    if np.count_nonzero(np.diff(np.sign(np.diff(listed)))) <= 2 * _MOST_OVERLAPS:
        spacing = np.maximum(spacing, _spacing(listed)[first])
    steps = np.diff(wavelengths)
    gaps = np.flatnonzero(steps > _GAP * np.maximum(spacing[:-1], spacing[1:]))
    middles = wavelengths[gaps] + steps[gaps] / 2
    return np.insert(wavelengths, gaps + 1, middles), np.insert(values[first], gaps + 1, np.nan)


def _spacing(wavelengths: NDArray) -> NDArray:
    """The shorter of the steps before and after each."""
    steps = np.r_[np.inf, np.abs(np.diff(wavelengths)), np.inf]
    return np.minimum(steps[:-1], steps[1:])
