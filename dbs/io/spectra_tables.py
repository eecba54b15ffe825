"""Which way a table's spectra run, and what it says of their wavelengths and unit.

Columns are spectra if they stand beside a column of rising or falling wavelengths, which needs no
heading if it is the first and the other headings are names. Spectra with a column of wavelengths
each, as WISER saves them, are interpolated to the first.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.io.instruments import as_instrument_means
from dbs.io.table_layout import Row
from dbs.io.text_tables import Sheet
from dbs.scene.cells import (
    HUGE,
    any_number,
    counts_up,
    is_missing,
    is_number,
    is_numeric,
    no_number,
    to_number,
)
from dbs.scene.headings import AXIS_HEADING, band_family, run_like_wavelengths
from dbs.scene.wavelengths import guessed_nanometres

_PLAIN_AXIS = re.compile(r"\W*(wave[\s_]?(len|num)|wellen[lz]|wv?l\b|wave\b)", re.IGNORECASE)
_WAVENUMBER = re.compile(r"wave[\s_]?n|wellenz|cm\^?[-⁻][1¹]|1/cm", re.IGNORECASE)
_NO_SPECTRUM = re.compile(r"fwhm.*|band|channel|index|bbl|unnamed: \d+|", re.IGNORECASE)
# Not a share in a name, as in "Kaolinite 50%".
_PER_CENT = re.compile(r"(?<!\d)(?<!\d )%|per ?cent", re.IGNORECASE)
_TIMES = re.compile(
    r"(?:(?<![a-z])x|[×*]|scaled? (?:by|factor)\W{0,3}) ?(10{2,6})\b", re.IGNORECASE
)
_UNIT_NOTES = ("y units", "y unit", "yunits", "units", "unit")
_SCALE_NOTES = ("reflectance scale factor", "scale factor")
# A shorter run of numbers may rise evenly by chance.
_LONG_RUN = 8


class Spectrum(NamedTuple):
    name: str
    values: NDArray  #: as written
    wavelengths: NDArray | None = None  #: nm
    full_scale: float | None = None  #: the value of a reflectance of one, where that is stated


def orient(sheet: Sheet) -> tuple[Sheet, bool]:
    """The sheet under the headings that its spectra need, and whether they are its columns."""
    sheet = as_instrument_means(sheet)
    if (in_columns := _beside_named_axis(sheet) or _beside_bare_axis(sheet)) is not None:
        return in_columns, True
    return _without_restated_bands(_under_wavelengths(sheet)), False


def _beside_named_axis(sheet: Sheet) -> Sheet | None:
    width = len(sheet.headings)
    rows = [row for row in sheet.top if len(row.cells) >= width and row.cells != sheet.headings]
    rows.insert(0, Row(0, sheet.headings))
    for count, (_, cells) in enumerate(rows[:-1]):
        axis = next((at for at, cell in enumerate(cells[:width]) if _is_axis(cell)), None)
        if axis is None and is_number(cells[0]):
            return None
        if axis is None or (count and all(map(_is_axis, cells[axis:width]))):  # A row of units.
            continue
        below = rows[count + 1 :]
        data = next((at for at, row in enumerate(below) if _is_data(row.cells, axis)), None)
        if data is None or not run_like_wavelengths(_column(below[data:], axis)):
            return None
        if run_like_wavelengths(band_family(cells).numbers) and not _is_axis_meant(
            sheet, cells[axis]
        ):
            return None
        headings = _with_units(cells[:width], below[:data])
        return replace(sheet, headings=headings, start=below[data].line)
    return None


def _is_axis(heading: str) -> bool:
    return bool(AXIS_HEADING.search(heading)) and not _NO_SPECTRUM.fullmatch(heading.strip())


def _is_data(cells: list[str], axis: int) -> bool:
    """Not a further row of headings, even if its wavelength is missing or mistyped."""
    is_label = re.fullmatch(r"[^\d#]+|.*cm.?-1\W*", cells[axis]) and not is_missing(cells[axis])
    return not is_label and any(map(is_number, cells))


def _is_axis_meant(sheet: Sheet, heading: str) -> bool:
    """Of a table whose headings could be wavelengths as well as one of its columns."""
    if is_meant := bool(_PLAIN_AXIS.match(heading)):
        warn(
            f"The headings of {sheet.name} look like wavelengths, and so does its column "
            f"{heading!r}; each column was taken as a spectrum. If each row is, rename that column."
        )
    return is_meant


def _with_units(headings: list[str], below: list[Row]) -> list[str]:
    """Of what further rows of headings say, only these units matter."""
    for _, cells in below:
        headings = [
            f"{heading} ({cell.strip()})" if _is_unit(cell) else heading
            for heading, cell in zip(headings, cells, strict=False)
        ]
    return headings


def _is_unit(cell: str) -> bool:
    return bool(_WAVENUMBER.search(cell) or _PER_CENT.search(cell))


def _beside_bare_axis(sheet: Sheet) -> Sheet | None:
    """With wavelengths in the first column, which has no heading that says so."""
    width, first = len(sheet.headings), sheet.top[0]
    data = [row for row in sheet.top if row.line >= sheet.start and len(row.cells) >= width]
    if width < 2 or len(data) < 2:
        return None
    bands = band_family(sheet.headings).numbers
    if all(is_number(cell) or is_missing(cell) for cell in first.cells) and is_number(
        first.cells[0]
    ):
        axis = _column([first, *data], 0)
        is_doubtful = run_like_wavelengths(bands) and (len(axis) < _LONG_RUN or width >= _LONG_RUN)
        if is_doubtful or not run_like_wavelengths(axis) or not _is_even(axis[:3]):
            return None
        names = [f"spectrum {number}" for number in range(1, width)]
        return replace(sheet, headings=["wavelength", *names], start=first.line)
    axis = _column(data, 0)
    if len(axis) < _LONG_RUN or not run_like_wavelengths(axis) or run_like_wavelengths(bands):
        return None
    if len(bands) > 1:
        # Numbered headings may be bands or samples, and numbers in steps of one may be an index.
        is_blank = sheet.headings[0].strip().lower() in ("", "x")
        if not is_blank or re.match(r"b(and)?[\W_]?\d", sheet.headings[1], re.IGNORECASE):
            return None
        is_axis = _is_even(axis) and np.median(np.diff(axis)) != 1
        warn(
            f"Each {'column' if is_axis else 'row'} of {sheet.name} was taken as a spectrum. To be "
            "sure, head its first column 'wavelength' if it holds those, and 'id' if not."
        )
        if not is_axis:
            return None
    elif _under_wavelengths(sheet) is not sheet:
        return None
    return replace(sheet, headings=["wavelength", *sheet.headings[1:]])


def _column(rows: Sequence[Row], at: int) -> NDArray:
    numbers = np.array([any_number(cells[at]) for _, cells in rows])
    return numbers[np.abs(numbers) < HUGE]


def _is_even(numbers: NDArray) -> bool:
    steps = np.diff(numbers)
    return bool(np.ptp(steps) <= np.abs(np.median(steps)))


def _under_wavelengths(sheet: Sheet) -> Sheet:
    """Rows above the wavelengths may give each column's kind, or the bands' numbers."""
    if run_like_wavelengths(band_family(sheet.headings).numbers):
        return sheet
    for line, cells in sheet.top[1:]:
        family = band_family(cells)
        if run_like_wavelengths(family.numbers) and len(cells) >= len(sheet.headings):
            above = {cell.strip() for cell in sheet.headings[family.positions[0] :]} - {""}
            is_labelled = any(map(AXIS_HEADING.search, cells[: family.positions[0]]))
            if family.unit or is_labelled or 2 * len(above) <= len(family.positions):
                padded = [*sheet.headings, *[""] * len(cells)]
                headings = [cell if cell.strip() else padded[at] for at, cell in enumerate(cells)]
                return replace(sheet, headings=headings, start=line + 1)
        if 2 * sum(map(is_number, cells)) > len(cells):
            break
    return sheet


def _without_restated_bands(sheet: Sheet) -> Sheet:
    """Rows under the wavelengths may give them in another unit, or give the bands' widths."""
    positions, numbers, _ = band_family(sheet.headings)
    if not run_like_wavelengths(numbers):
        return sheet
    forms = [numbers * 1e3, numbers / 1e3, 1e7 / numbers, 1e4 / numbers]
    for line, cells in (row for row in sheet.top if row.line >= sheet.start):
        if len(cells) < len(sheet.headings):
            break
        values = np.array([any_number(cells[at]) for at in positions])
        label = " ".join(cells[: positions[0]]).strip().lower()
        is_restated = any(np.allclose(values, form, rtol=2e-3, atol=0) for form in forms)
        is_restated &= len(values) >= _LONG_RUN or bool(AXIS_HEADING.search(label))
        is_counted = label.startswith("band") and (np.diff(values) == 1).all()
        if not (is_restated or is_counted or label.startswith("fwhm")):
            break
        sheet = replace(sheet, start=line + 1)
    return sheet


def has_axis(headings: Sequence[str], columns: Sequence[Sequence[Any]], decimal: str) -> bool:
    """Whether a column of numbers is headed as wavelengths."""
    pairs = zip(headings, columns, strict=True)
    return any(_is_axis(heading) and is_numeric(cells, decimal) for heading, cells in pairs)


def spectra_in_columns(
    headings: Sequence[str],
    columns: Sequence[Sequence[Any]],
    decimal: str,
    place: Callable[[int], str],
) -> list[Spectrum]:
    """Each column of numbers, with the nearest wavelengths to its left, if there are any.

    `place` says in words where a row is.
    """
    parsed = [[to_number(cell, decimal) for cell in column] for column in columns]
    # Text in most cells makes a column of remarks; in a few, it is a fault.
    kept = [at for at, numbers in enumerate(parsed) if not _is_text(numbers)]
    kept = [at for at in kept if not _NO_SPECTRUM.fullmatch(headings[at])]
    named = [at for at in kept if AXIS_HEADING.search(headings[at])]
    values = {}
    for at in kept:
        if None in parsed[at]:
            row = parsed[at].index(None)
            raise no_number(f"{place(row)}, under {headings[at]!r},", columns[at][row], decimal)
        values[at] = without_deleted(np.array(parsed[at], float))
    kept = [at for at in kept if at in named or not _numbers_the_bands(values[at])]
    others = [at for at in named[1:] if _is_further_axis(headings[at], values[at])]
    axes = {at: to_wavelengths(values[at], headings[at]) for at in named[:1] + others}
    spectra, wavelengths = [], next(iter(axes.values()), None)
    for at in kept:
        if at in axes:
            wavelengths = axes[at]
        else:
            spectra.append(
                Spectrum(headings[at], values[at], wavelengths, full_scale_in(headings[at]))
            )
    return spectra


def _numbers_the_bands(values: NDArray) -> bool:
    return len(values) >= _LONG_RUN and counts_up(values)


def _is_further_axis(heading: str, values: NDArray) -> bool:
    """Not a spectrum with a name such as "Waveland soil", or "microwave"."""
    is_named = _PLAIN_AXIS.match(heading) or AXIS_HEADING.fullmatch(heading)
    return bool(is_named and (values > 0).any())


def _is_text(numbers: list[float | None]) -> bool:
    return numbers.count(None) > sum(n is not None and not np.isnan(n) for n in numbers)


def columns_of(sheet: Sheet) -> list[Spectrum]:
    """The spectra of a sheet that has them in columns."""
    rows = list(sheet.rows())
    columns = list(zip(*(cells for _, cells in rows), strict=True))
    headings = [heading.strip() for heading in sheet.headings]
    stated = full_scale_of(sheet.notes)
    spectra = spectra_in_columns(
        headings, columns, sheet.decimal, lambda at: f"Line {rows[at].line} of {sheet.name}"
    )
    return [each._replace(full_scale=each.full_scale or stated) for each in spectra]


def without_deleted(values: NDArray) -> NDArray:
    return np.where(np.abs(values) < HUGE, values, np.nan)


def to_wavelengths(values: NDArray, heading: str) -> NDArray:
    """In nm, from a column with this heading or unit."""
    if not (values > 0).any():
        raise InputError(f"The wavelengths under {heading!r} must be positive numbers.")
    values = np.where(values > 0, values, np.nan)
    return 1e7 / values if _WAVENUMBER.search(heading) else np.round(guessed_nanometres(values), 9)


def full_scale_in(unit: str) -> float | None:
    """100 for "Reflectance (%)", and 10000 for "Reflectance x 10000"."""
    if times := _TIMES.search(unit):
        return float(times[1])
    return 100.0 if _PER_CENT.search(unit) else None


def full_scale_of(notes: Mapping[str, str]) -> float | None:
    for key in _SCALE_NOTES:
        if 0 < (factor := any_number(notes.get(key, ""))) < np.inf and factor != 1:
            return max(factor, 1 / factor)  # Some multiply by it, and some divide.
    return full_scale_in(" ".join(notes.get(key, "") for key in _UNIT_NOTES))
